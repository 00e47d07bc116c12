import pytest

from asyncpipe._batcher import batcher
from asyncpipe._coordination import asyncio_tasks, coordinator
from asyncpipe._engine import engine


@pytest.fixture
def impatient(monkeypatch):
    """Cleanup gets next to no time."""
    for module, name in [
        (engine, "GRACE"),
        (engine, "_INTERRUPTED_GRACE"),
        (coordinator, "_INTERRUPTED_GRACE"),
        (batcher, "_CLEANUP_SECONDS"),
        (asyncio_tasks, "_LEAST_CLEANUP"),
        (asyncio_tasks, "_INSIST"),
    ]:
        monkeypatch.setattr(module, name, 0.01)
