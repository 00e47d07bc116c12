"""Files on this machine."""

import errno
import glob
import os
import stat
from collections.abc import Iterable, Sequence
from typing import IO, NamedTuple

from ._file import ListedFile, Span

_BUFFER_BYTES = 1024 * 1024


class LocalFile(NamedTuple):
    path: str
    size: int | None
    span: Span | None = None
    depth: int = 0

    @property
    def is_pipe(self) -> bool:
        return self.size is None

    def open(self, stop: int | None = None) -> "LocalSource":
        return LocalSource(self)

    def open_ranges(self, *, wants_all: bool) -> "LocalRanges":
        if self.is_pipe:
            raise OSError(f"{self.path} is a pipe or a stream, and this format needs to seek")
        return LocalRanges(open(self.path, "rb"), self.path)


class LocalSource:
    """`read` returns what is ready, so a pipe's data is never held back."""

    def __init__(self, file: LocalFile) -> None:
        # Each system call hands the GIL to another thread, so a regular file makes few of them.
        buffering = _BUFFER_BYTES if (file.size or 0) > _BUFFER_BYTES else 0
        self._file: IO[bytes] = open(file.path, "rb", buffering=buffering)  # noqa: SIM115

    def read(self, size: int) -> bytes:
        return self._file.read(size)

    def jump(self, offset: int, stop: int | None = None) -> bool:
        if self._file.seekable():
            self._file.seek(offset)
            return True
        return False

    def close(self) -> None:
        self._file.close()


class LocalRanges:
    """The system reads ahead by itself, so it is not told what to expect."""

    def __init__(self, file: IO[bytes], path: str) -> None:
        self._file, self._path = file, path
        self.size = file.seek(0, os.SEEK_END)

    def read_at(self, offset: int, size: int) -> bytes:
        self._file.seek(offset)
        if len(data := self._file.read(size)) < size:
            raise OSError(f"a read of {self._path} gave {len(data)} of {size} bytes")
        return data

    def expect(self, steps: Iterable[Sequence[Span]]) -> None:
        pass

    def end_step(self) -> None:
        pass

    def close(self) -> None:
        self._file.close()


def local_file(path: str | os.PathLike[str]) -> LocalFile:
    """Describe the one file at `path`, which is not a glob."""
    path = os.path.expanduser(os.fsdecode(path))
    status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        raise is_a_folder(path)
    return LocalFile(path, _size(status))


def glob_locally(pattern: str) -> list[ListedFile]:
    pattern = os.path.expanduser(pattern)
    # A folder that exists is meant literally, as in "photos [2024]/*.tar".
    folder = os.path.dirname(pattern)
    while folder != os.path.dirname(folder) and not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    paths = glob.glob(glob.escape(folder) + pattern[len(folder) :], recursive=True)
    found = ((path, os.stat(path)) for path in sorted(set(paths)))
    return [
        ListedFile(path, _size(status), is_matched=True)
        for path, status in found
        if not stat.S_ISDIR(status.st_mode)
    ]


def _size(status: os.stat_result) -> int | None:
    return status.st_size if stat.S_ISREG(status.st_mode) else None


def is_a_folder(path: str) -> IsADirectoryError:
    hint = f"Is a directory; name its files with a glob such as {os.path.join(path, '*')!r}"
    return IsADirectoryError(errno.EISDIR, hint, path)
