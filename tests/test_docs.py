"""Every `python` block of the docs runs, and every public name is in the index and on the site."""

import ast
import html
import inspect
import re
import subprocess
import sys
from pathlib import Path

import anyio
import pytest

import asyncpipe

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [asyncpipe, asyncpipe.train, asyncpipe.formats]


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
        if code.co_flags & inspect.CO_COROUTINE:
            await eval(code, namespace)
        else:  # as in a script, where no loop runs
            await anyio.to_thread.run_sync(exec, code, namespace)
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


@pytest.mark.parametrize("module", MODULES)
def test_every_public_name_is_in_the_index(module):
    index = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in module.__all__ if f"`{name}`" not in index] == []


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """It is built by a process that can neither look up a host nor connect to one."""
    pytest.importorskip("mkdocstrings", reason="`nox -s docs` tests the site")
    script = """if True:
        import os, runpy, sys

        def refuse(event, arguments):
            if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname"):
                print(event, arguments, file=sys.stderr, flush=True)
                os._exit(1)  # an exception might be caught

        sys.addaudithook(refuse)
        runpy.run_module("mkdocs", run_name="__main__")
    """
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-c", script, "build", "-d", folder], cwd=ROOT, check=True)
    return folder


def public_objects(module):
    """Each name, and the methods and properties that a class has from no other public one."""
    publics = {name: getattr(module, name) for name in module.__all__}
    for name, public in publics.items():
        yield name, public
        for owner in getattr(public, "__mro__", ()):
            if owner is not public and owner in publics.values():
                break
            if owner.__module__.startswith("asyncpipe"):
                for key in (key for key in vars(owner) if key[0] != "_" or key == "__call__"):
                    member = getattr(public, key)
                    if inspect.isroutine(member) or isinstance(member, property):
                        yield f"{name}.{key}", member


def parameters_of(public):
    if getattr(public, "__name__", None) in ("Loader", "Pipeline", "Queue", "Run", "Writer"):
        return []  # users do not make these
    function = public.__init__ if inspect.isclass(public) else public
    if not inspect.isfunction(getattr(function, "__func__", function)):
        return []
    return [name for name in inspect.signature(function).parameters if name != "self"]


@pytest.mark.parametrize("module", MODULES)
def test_every_public_name_is_on_the_site_with_its_signature(site, module):
    page = (site / "reference" / module.__name__ / "index.html").read_text()
    _, *pieces = re.split(rf'<h\d id="{module.__name__}\.([\w.]+)"', page)
    entries = dict(zip(pieces[::2], pieces[1::2], strict=True))
    search = (site / "search" / "search_index.json").read_text()
    for name, public in public_objects(module):
        assert name in entries
        assert f'#{module.__name__}.{name}"' in search
        shown = re.search(r'<div class="doc-signature.*?</div>', entries[name], re.DOTALL)
        signature = html.unescape(re.sub("<.*?>", "", shown[0])) if shown else ""
        assert set(parameters_of(public)) <= set(re.findall(r"(\w+)[:=,)]", signature)), name


def test_the_readme_is_the_home_page_on_the_site_and_the_examples_are_there(site):
    home = (site / "index.html").read_text()
    for heading in re.findall(r"^## (.*)", (ROOT / "README.md").read_text(), re.MULTILINE):
        assert f">{heading}<" in home
    for example in ROOT.glob("docs/examples/*.py"):
        assert (site / "examples" / example.name).read_text() == example.read_text()
        assert (site / "examples" / example.stem / "index.html").exists()


def test_importing_asyncpipe_imports_nothing_heavy():
    heavy = "{'numpy', 'fsspec', 'cloudpickle', 'multiprocessing', 'trio'}"
    script = f"import sys, asyncpipe; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
