import pytest

from asyncpipe._batcher import batcher
from asyncpipe._coordination import _coordinator, _on_asyncio
from asyncpipe._engine import engine


@pytest.fixture
def impatient(monkeypatch):
    """Cleanup gets next to no time."""
    for module, name in [
        (engine, "GRACE"),
        (engine, "_INTERRUPTED_GRACE"),
        (_coordinator, "_INTERRUPTED_GRACE"),
        (batcher, "_CLEANUP_SECONDS"),
        (_on_asyncio, "_LEAST_CLEANUP"),
        (_on_asyncio, "_INSIST"),
    ]:
        monkeypatch.setattr(module, name, 0.01)
