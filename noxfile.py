"""`nox` runs lint, types and tests. The other sessions are heavier, and run by name."""

import nox

nox.needs_version = ">=2025.2.9"
nox.options.sessions = ["lint", "types", "tests"]
nox.options.reuse_venv = "yes"

PROJECT = nox.project.load_toml("pyproject.toml")
LIGHT_EXTRAS = ["http", "images", "parquet", "progress", "tfrecord", "zstd"]
TEST_RUNNER = ["pytest", "pytest-asyncio", "pytest-timeout", "trio", "uvloop"]
ALL_EXTRAS = [*LIGHT_EXTRAS, "dask", "hf", "s3"]


def install(session, extras, *groups):
    requirements = nox.project.dependency_groups(PROJECT, *groups)
    session.install("-e", f".[{','.join(extras)}]", *requirements)


def lowest_pins(extras):
    project = PROJECT["project"]
    needed = [each for name in extras for each in project["optional-dependencies"][name]]
    return [each.partition(",")[0].replace(">=", "==") for each in project["dependencies"] + needed]


@nox.session
def lint(session):
    session.install("ruff")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def types(session):
    install(session, LIGHT_EXTRAS, "types")
    session.run("mypy")
    session.run("mypy", "tests/typed_chain.py")
    session.run("lint-imports")


@nox.session
def tests(session):
    """The light suite. For another Python: nox -s tests --force-python 3.15"""
    install(session, LIGHT_EXTRAS, "test")
    session.run("pytest", *session.posargs)


@nox.session
def docs(session):
    """The manual and the reference as a searchable site, in build/site."""
    session.install("-e", ".", *nox.project.dependency_groups(PROJECT, "docs"))
    session.run("mkdocs", "build")
    session.run("pytest", "tests/test_docs.py", "-k", "on_the_site")


@nox.session
def lowest(session):
    """The light suite on the lowest version that each dependency is declared with."""
    session.install(
        "-e", ".", *lowest_pins(LIGHT_EXTRAS), *nox.project.dependency_groups(PROJECT, "test")
    )
    session.run("pytest", *session.posargs)


@nox.session
def lowest_stores(session):
    """The faults of every kind of store, on the lowest versions of their clients."""
    # Azure has no extra. This is the adlfs of the same summer as the lowest fsspec.
    tools = ["adlfs==2024.7.0", "trustme", *TEST_RUNNER]
    session.install("-e", ".", *lowest_pins(["gcs", "hf", "http", "parquet", "s3"]), *tools)
    session.run("pytest", "tests/interop/test_stores.py", "tests/interop/test_hub.py")


@nox.session(venv_backend="none")
def free_threaded(session):
    """The light suite on free-threaded 3.14 with the GIL off. It needs micromamba."""
    prefix = session.cache_dir / "free-threaded"
    python = str(prefix / "bin" / "python")
    if not prefix.exists():
        packages = ["python-freethreading=3.14", "pip", "zstandard"]
        session.run("micromamba", "create", "-y", "-p", str(prefix), "-c", "conda-forge", *packages)
    # The two libraries that only speed images up have no builds for this Python.
    extras = ",".join(name for name in LIGHT_EXTRAS if name != "images")
    tests = nox.project.dependency_groups(PROJECT, "test")
    session.run(python, "-m", "pip", "install", "-e", f".[{extras}]", "pillow", *tests)
    session.run(python, "-m", "pytest", *session.posargs, env={"PYTHON_GIL": "0"})


@nox.session
def interop(session):
    """Tests beside TensorFlow, PyTorch, Dask, webdataset and a real web server."""
    install(session, ALL_EXTRAS, "test", "interop")
    session.run("pytest", "--timeout=300", *(session.posargs or ["tests/interop"]))


@nox.session
def soak(session):
    """Random scenarios under stress. To replay one: nox -s soak -- --seed N"""
    install(session, LIGHT_EXTRAS, "test")
    session.run("python", "-m", "tests.soak", *(session.posargs or ["--scenarios", "10000"]))


@nox.session
def long_run(session):
    """A training job against a faulty server, for twenty minutes. For less: -- --minutes 5"""
    install(session, LIGHT_EXTRAS, "test")
    session.run("python", "-m", "tests.soak.long_run", *session.posargs)


@nox.session
def fuzz(session):
    """Each of our parsers for ten minutes. For one, and less: nox -s fuzz -- csv --seconds 30"""
    install(session, LIGHT_EXTRAS, "test", "fuzz")
    session.run("python", "-m", "tests.fuzz", *session.posargs)


@nox.session
def benchmarks(session):
    """asyncpipe beside its peers. For some workloads only: nox -s benchmarks -- queue io"""
    install(session, ALL_EXTRAS, "test", "interop", "peers")
    # An installed package is compiled, and start-up is part of what is measured.
    session.run("python", "-m", "compileall", "-q", "asyncpipe", "benchmarks")
    session.run("python", "-m", "benchmarks", *session.posargs)
