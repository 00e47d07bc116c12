"""`nox` runs lint, types and tests. The other sessions are heavier, and run by name."""

import nox

nox.needs_version = ">=2025.2.9"
nox.options.sessions = ["lint", "types", "tests"]
nox.options.reuse_venv = "yes"

PROJECT = nox.project.load_toml("pyproject.toml")
LIGHT_EXTRAS = ["http", "images", "parquet", "progress", "tfrecord", "zstd"]
ALL_EXTRAS = [*LIGHT_EXTRAS, "dask", "hf", "s3"]


def install(session, extras, *groups):
    requirements = nox.project.dependency_groups(PROJECT, *groups)
    session.install("-e", f".[{','.join(extras)}]", *requirements)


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
    project = PROJECT["project"]
    extras = [each for name in LIGHT_EXTRAS for each in project["optional-dependencies"][name]]
    pins = [each.partition(",")[0].replace(">=", "==") for each in project["dependencies"] + extras]
    session.install("-e", ".", *pins, *nox.project.dependency_groups(PROJECT, "test"))
    session.run("pytest", *session.posargs)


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
