import pytest

from asyncpipe.train import _graph


@pytest.fixture(autouse=True)
def empty_default_graph(monkeypatch):
    """Leave no runner of one test for the next to start."""
    monkeypatch.setattr(_graph._default, "_collections", {})
