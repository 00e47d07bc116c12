"""The bytes of a file as they are stored, on this machine or another."""

import contextlib
from collections.abc import Iterator
from typing import IO

from .._errors import add_note
from ._files import File, is_http, is_url, locate

_READ_AHEAD = 1024 * 1024


class LocalFile:
    """`read` returns what is ready, so a pipe's data is never held back."""

    def __init__(self, file: File) -> None:
        # Each system call hands the GIL to another thread, so a regular file makes few of them.
        buffering = _READ_AHEAD if (file.size or 0) > _READ_AHEAD else 0
        self._file: IO[bytes] = open(file.path, "rb", buffering=buffering)  # noqa: SIM115

    def read(self, size: int) -> bytes:
        return self._file.read(size)

    def jump(self, offset: int) -> bool:
        """Go to `offset`, which lies in the file, and say whether that was possible."""
        if self._file.seekable():
            self._file.seek(offset)
            return True
        return False

    def close(self) -> None:
        self._file.close()


class RemoteFile:
    """The same through fsspec. Every failure is an `OSError`, and so is an early end."""

    def __init__(self, file: File) -> None:
        self._url, self._size = file.path, file.size
        self._filesystem, self._name = locate(file.path, file.storage_options)
        self._offset = 0
        self._is_http = is_http(file.path)
        # One streamed response, which any server can give, and not a request for each block.
        options = {"block_size": 0} if self._is_http else {}
        with as_os_error(self._url):
            self._file = self._filesystem.open(self._name, "rb", **options)

    def read(self, size: int) -> bytes:
        with as_os_error(self._url):
            data: bytes = self._file.read(size)
        self._offset += len(data)
        if not data and self._offset < (self._size or 0):
            raise ConnectionError(f"{self._url} ended after {self._offset} of {self._size} bytes")
        return data

    def jump(self, offset: int) -> bool:
        with as_os_error(self._url):
            if self._is_http and not self._use_ranges(offset):
                return False
            if not self._file.seekable():
                return False
            self._file.seek(offset)
        self._offset = offset
        return True

    def close(self) -> None:
        self._file.close()

    def _use_ranges(self, offset: int) -> bool:
        """Change from one long response to range requests, if the server honours them."""
        ranged = self._filesystem.open(self._name, "rb")
        try:
            ranged.seek(offset)
            ranged.read(1)
        except ValueError:
            ranged.close()
            return False
        self._file.close()
        self._file, self._is_http = ranged, False
        return True


@contextlib.contextmanager
def as_os_error(path: str) -> Iterator[None]:
    """Give the many error types of network libraries the one that callers expect of a file."""
    try:
        yield
    except OSError as error:
        if path not in str(error):
            add_note(error, f"while reading {path}")
        raise
    except Exception as error:
        kind = ConnectionError if is_http(path) else OSError
        raise kind(f"could not read {path}: {error!r}") from error


def open_raw(file: File) -> LocalFile | RemoteFile:
    return RemoteFile(file) if is_url(file.path) else LocalFile(file)


def open_seekable(file: File) -> IO[bytes]:
    """Open a file for a format that must read it out of order."""
    if file.size is None:
        raise OSError(f"{file.path} is a pipe or a stream, and this format needs to seek")
    if not is_url(file.path):
        return open(file.path, "rb")
    filesystem, name = locate(file.path, file.storage_options)
    opened: IO[bytes] = filesystem.open(name, "rb")
    return opened
