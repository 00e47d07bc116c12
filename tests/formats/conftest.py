import pytest

from asyncpipe._formats import content_stream


@pytest.fixture
def write(tmp_path):
    """Write text or bytes, exactly as given, and return the path."""

    def write(content, name="data"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read_size(monkeypatch):
    """Set how much one read of a file gives, so that small files meet every boundary."""
    return lambda size: monkeypatch.setattr(content_stream, "CHUNK_BYTES", size)
