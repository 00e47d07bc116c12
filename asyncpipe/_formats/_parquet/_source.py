"""A stored file, as pyarrow wants one."""

import contextlib
import io
from collections.abc import Iterable, Iterator
from typing import Any

from ..._storage import ByteRanges, Span, is_url

CHECKED_BYTES = 1024  # at the end, since the footer describes all the rest


class Source(io.RawIOBase):
    """Remembers a failure of I/O, since pyarrow raises `OSError` for bad data too."""

    def __init__(self, stored: ByteRanges, path: str) -> None:
        self.stored, self._offset = stored, 0
        self.local_path = None if is_url(path) else path
        self._held: dict[Span, bytes] = {}
        self._failure: Exception | None = None

    def read(self, size: int = -1) -> bytes:
        data = self._read_at(self._offset, size)
        self._offset += len(data)
        return data

    def last(self, size: int) -> bytes:
        return self._read_at(max(0, self.stored.size - size), size)

    @contextlib.contextmanager
    def reopened(self) -> Iterator[Any]:
        """The local file once more, as one that pyarrow's threads can read without the GIL."""
        import pyarrow as pa

        tail, size = self.last(CHECKED_BYTES), self.stored.size
        with pa.OSFile(self.local_path) as native:
            if native.size() != size or native.read_at(len(tail), size - len(tail)) != tail:
                raise OSError(f"{self.local_path} has been replaced")
            yield native

    def hold(self, spans: Iterable[Span]) -> None:
        """Keep these bytes, in place of any others, so that to read them twice fetches once."""
        self._held = {}
        self._held = {(start, stop): self._read_at(start, stop - start) for start, stop in spans}

    def blame_data(self, error: Exception) -> str:
        """Say what is wrong with the data, or raise what went wrong in reading it."""
        if self._failure:
            raise self._failure
        cause = str(error).strip()
        return cause if type(error) is LookupError else f"invalid Parquet ({cause})"

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._offset = offset + (0, self._offset, self.stored.size)[whence]
        return self._offset

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._offset

    def _read_at(self, offset: int, size: int) -> bytes:
        if offset < 0:
            raise ValueError(f"the footer points to byte {offset}")
        for (start, stop), data in self._held.items():
            if start <= offset <= stop - size:
                return data[offset - start : offset - start + size]
        try:
            return self.stored.read_at(offset, max(0, min(size, self.stored.size - offset)))
        except Exception as error:
            self._failure = error
            raise
