import contextlib

import pytest

from asyncpipe._storage import retry_policy

from .server import Server


@pytest.fixture
def serve():
    """Start a server for some files. Keywords set its habits."""
    with contextlib.ExitStack() as stack:

        def serve(files, **habits):
            server = Server(files)
            vars(server).update(habits)
            return stack.enter_context(server.running())

        yield serve


@pytest.fixture(autouse=True)
def no_back_off(monkeypatch):
    monkeypatch.setattr(retry_policy, "_FIRST_DELAY", 0)
