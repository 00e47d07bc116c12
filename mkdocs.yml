site_name: asyncpipe
site_dir: build/site
strict: true
exclude_docs: /hooks.py
hooks: [docs/hooks.py]
watch: [README.md, asyncpipe]

nav:
  - Home: index.md
  - Pipelines:
      - pipelines.md
      - unordered.md
      - files.md
      - remote.md
      - writing.md
      - images.md
      - statistics.md
      - scaling.md
  - Training:
      - training.md
      - resume.md
  - serving.md
  - Structured concurrency:
      - queues.md
      - porting.md
  - Examples: examples/index.md
  - Reference:
      - Index and extras: reference.md
      - reference/asyncpipe.md
      - reference/asyncpipe.formats.md
      - reference/asyncpipe.train.md
  - performance.md
  - architecture.md

not_in_nav: /examples/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # or each page would load one from Google
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            filters: ["!^_", "^__(call|len)__$"]
            line_length: 80
            members_order: source
            separate_signature: true
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
