"""The site's pages that are made from other files: the README, the examples and the docstrings."""

import ast
import importlib
import re
from pathlib import Path

from mkdocs.structure.files import File

DOCS = Path(__file__).parent
MODULES = [importlib.import_module(f"asyncpipe{part}") for part in ("", ".formats", ".train")]
NOT_MADE_BY_USERS = {"Loader", "Pipeline", "Queue", "Run", "Writer"}


def on_files(files, config):
    examples = sorted(DOCS.glob("examples/*.py"))
    pages = {
        "index.md": home(),
        "examples/index.md": "# Examples\n\n| file | |\n|---|---|\n" + "".join(map(row, examples)),
        **{f"examples/{path.stem}.md": listing(path) for path in examples},
        **{f"reference/{module.__name__}.md": reference(module) for module in MODULES},
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    """Lead links to an example to its page, and the names of the index to their entries."""
    markdown = re.sub(r"\]\(examples/?\)", "](examples/index.md)", markdown)
    markdown = re.sub(r"\]\((examples/\w+)\.py\)", r"](\1.md)", markdown)
    markdown = markdown.replace(r"`\|`", "`|`")  # only GitHub needs that escape in a table
    if page.file.src_uri == "reference.md":
        for module in MODULES:
            for name in module.__all__:
                markdown = markdown.replace(f"`{name}`", f"[`{name}`][{module.__name__}.{name}]")
    return markdown


def home():
    return (DOCS.parent / "README.md").read_text("utf-8").replace("](docs/", "](")


def row(path):
    summary = ast.get_docstring(ast.parse(path.read_text("utf-8"))).splitlines()[0]
    return f"| [{path.name}]({path.stem}.md) | {summary} |\n"


def listing(path):
    source = path.read_text("utf-8")
    return f"# {path.name}\n\n[Download]({path.name})\n\n````python\n{source}````\n"


def reference(module):
    names = sorted(module.__all__, key=str.lower)
    entries = (entry(module, name) for name in names)
    return "\n\n".join([f"# {module.__name__}", module.__doc__, *entries])


def entry(module, name):
    public = getattr(module, name)
    bases = {base.__name__ for base in getattr(public, "__bases__", ())}
    has_public_base = not bases.isdisjoint(module.__all__)
    options = {
        "inherited_members": not has_public_base,
        "show_bases": has_public_base,
        "merge_init_into_class": name not in NOT_MADE_BY_USERS,
    }
    return f"::: {module.__name__}.{name}\n    options: {options}"
