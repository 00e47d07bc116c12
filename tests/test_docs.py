"""Every `python` block of the docs runs, and every public name is in the reference."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import asyncpipe

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks_of(page):
    text = page.read_text()
    for match in re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        yield "\n" * text.count("\n", 0, match.start(1)) + match[1]  # to keep its line numbers


@pytest.mark.asyncio_only
@pytest.mark.parametrize("page", [p for p in PAGES if any(blocks_of(p))], ids=lambda p: p.name)
async def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks_of(page):
        code = compile(block, str(page), "exec", flags=ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
        if inspect.iscoroutine(result := eval(code, namespace)):
            await result
    assert "asyncpipe" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


@pytest.mark.parametrize("module", [asyncpipe, asyncpipe.train, asyncpipe.formats])
def test_every_public_name_is_in_the_reference(module):
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in module.__all__ if not re.search(rf"`{name}\b", reference)] == []


def test_importing_asyncpipe_imports_nothing_heavy():
    heavy = "{'numpy', 'fsspec', 'cloudpickle', 'multiprocessing', 'trio'}"
    script = f"import sys, asyncpipe; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
