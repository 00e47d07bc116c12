"""A package uses another only through what its `__init__` exports. import-linter holds the rest."""

import ast
import re
from pathlib import Path

import pytest

import asyncpipe
from asyncpipe._engine import StageContext, StageInput

ROOT = Path(asyncpipe.__file__).parent
PACKAGES = sorted(path.parent for path in ROOT.rglob("__init__.py"))
# Names of the standard library, which a package of ours may happen to define too.
FOREIGN = {"_replace", "_make", "_fields", "_asdict", "_getframe", "_exit"}


def nodes_in(path):
    return list(ast.walk(ast.parse(path.read_text())))


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


@pytest.mark.parametrize("package", PACKAGES, ids=lambda path: path.name)
def test_a_package_is_imported_from_outside_only_through_its_init(package):
    reaching = []
    for path in package.glob("*.py"):
        for node in nodes_in(path):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                is_inside = target.parent in path.parents or target in path.parents
                from_other = target.is_dir() and target not in path.parents
                if not is_inside or (from_other and any(is_private(n.name) for n in node.names)):
                    reaching.append(f"{path.name}:{node.lineno}")
    assert reaching == []


def defined_in(package):
    names = set()
    for node in (node for path in package.rglob("*.py") for node in nodes_in(path)):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            names.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            if isinstance(node, ast.Name):
                names.add(node.id)
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "self":
                names.add(node.attr)
    return names


def test_no_package_touches_the_private_attributes_of_another():
    tops = [package for package in PACKAGES if package.parent == ROOT]
    own = {package: defined_in(package) for package in tops}
    ours = set().union(*own.values())
    touched = [
        f"{path.relative_to(ROOT)}:{node.lineno}: {node.attr}"
        for package in tops
        for path in package.rglob("*.py")
        for node in nodes_in(path)
        if isinstance(node, ast.Attribute) and is_private(node.attr)
        if node.attr in ours - own[package] - FOREIGN
    ]
    assert touched == []


@pytest.mark.parametrize("interface", [StageContext, StageInput])
def test_the_architecture_page_names_all_that_a_stage_sees(interface):
    page = (ROOT.parent / "docs" / "architecture.md").read_text()
    names = [name for name in (*vars(interface), *interface.__annotations__) if name[0] != "_"]
    assert [name for name in names if not re.search(rf"`{name}\b", page)] == []


def test_every_file_that_the_architecture_page_names_exists():
    page = (ROOT.parent / "docs" / "architecture.md").read_text()
    paths = [*ROOT.rglob("*.py"), *ROOT.parent.glob("tests/**/*.py")]
    files = [path.as_posix() for path in paths]
    names = re.findall(r"[\w/]+\.py\b", page)
    assert names
    assert [name for name in names if not any(file.endswith(f"/{name}") for file in files)] == []
