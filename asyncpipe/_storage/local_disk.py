"""Files on this machine: listing them, and reading them."""

import errno
import fnmatch
import os
import re
import stat
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

from .listed_file import (
    UNKNOWN_VERSION,
    ChangedError,
    File,
    ListedFile,
    SharedListing,
    Span,
    Version,
)
from .patterns import WILDCARD, is_bookkeeping

_BLOCK_BYTES = 1024 * 1024
_SEPARATORS = re.compile(f"[{re.escape(os.sep + (os.altsep or ''))}]+")
# What only says that nothing is there. Any other failure could hide files.
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


class LocalFile(File):
    """A file or a pipe on this machine."""

    def open(self, stop: int | None = None) -> "LocalSource":
        return LocalSource(self)

    def open_ranges(self, *, wants_all: bool, tail_bytes: int | None = None) -> "LocalRanges":
        if self.is_pipe:
            raise OSError(f"{self.path} is a pipe or a stream, and this format needs to seek")
        return LocalRanges(open(self.path, "rb"), self.path, self.entry.version)


class LocalSource:
    """A local `ByteStream`. `read` returns what is ready, so a pipe's data is never held back."""

    def __init__(self, file: File) -> None:
        self._path, self._version = file.path, file.entry.version
        self._file: IO[bytes] = open(file.path, "rb", buffering=0)  # noqa: SIM115
        # Each system call hands the GIL to another thread, so a large file is read in blocks.
        self._least = _BLOCK_BYTES if (file.size or 0) > _BLOCK_BYTES else 0
        self._block, self._taken = b"", 0
        self._offset = 0  # of the byte after the block

    def read(self, size: int) -> bytes:
        if self._taken == len(self._block):
            if self._offset and self._offset == self._version.size:
                return b""
            self._block, self._taken = b"", 0
            block = self._file.read(max(size, self._least))
            _check_unchanged(self._file, self._path, self._version)
            self._block, self._offset = block, self._offset + len(block)
        data = self._block[self._taken : self._taken + size]
        self._taken += len(data)
        return data

    def jump(self, offset: int, stop: int | None = None) -> bool:
        if can_seek := self._file.seekable():
            self._block, self._taken, self._offset = b"", 0, self._file.seek(offset)
        return can_seek

    def close(self) -> None:
        self._file.close()


class LocalRanges:
    """A local `ByteRanges`. The system reads ahead by itself, so it is not told what to expect."""

    def __init__(self, file: IO[bytes], path: str, version: Version = UNKNOWN_VERSION) -> None:
        self._file, self._path, self._version = file, path, version
        # The listed size, so that a file that has been emptied is read, and found to have changed.
        self.size = version.size or file.seek(0, os.SEEK_END)

    def read_at(self, offset: int, size: int) -> bytes:
        self._file.seek(offset)
        data = self._file.read(size)
        _check_unchanged(self._file, self._path, self._version)
        if len(data) < size:
            raise OSError(f"a read of {self._path} gave {len(data)} of {size} bytes")
        return data

    def expect(self, steps: Iterable[Sequence[Span]]) -> None:
        pass

    def end_step(self) -> None:
        pass

    def close(self) -> None:
        self._file.close()


def _check_unchanged(file: IO[bytes], path: str, version: Version) -> None:
    """Call this after a read: if the file is still the listed one, so are the bytes."""
    if version.size is not None:
        try:
            version.confirmed_by(_version_of(os.fstat(file.fileno())))
        except ChangedError as change:
            raise OSError(f"could not read {path}: {change}") from None


def _version_of(status: os.stat_result) -> Version:
    if not stat.S_ISREG(status.st_mode):
        return UNKNOWN_VERSION
    # The files of /proc seem empty, and their dates mean nothing.
    return Version(status.st_size, date=status.st_mtime_ns if status.st_size else None)


def local_file(path: str | os.PathLike[str]) -> LocalFile:
    """Describe the one file at `path`, which is not a glob, so that it can be opened."""
    return LocalFile(local_entry(os.fsdecode(path), SharedListing()))


def local_entry(path: str, listing: SharedListing) -> ListedFile:
    path = os.path.expanduser(path)
    status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        raise is_a_folder(path)
    return ListedFile(path, listing, _version_of(status))


def is_a_folder(path: str) -> IsADirectoryError:
    hint = f"Is a directory; name its files with a glob such as {os.path.join(path, '*')!r}"
    return IsADirectoryError(errno.EISDIR, hint, path)


def local_data_files(folder: str, listing: SharedListing, depth: int = 0) -> Iterator[ListedFile]:
    """Yield the files at any depth under `folder`, but for those of a writer's bookkeeping."""
    with os.scandir(os.path.expanduser(folder)) as found:
        children = [child for child in found if not is_bookkeeping(child.name)]
    for child in children:
        if child.is_dir():
            yield from local_data_files(child.path, listing, depth + 1)
        else:
            version = _version_of(os.stat(child.path))
            yield ListedFile(child.path, listing, version, is_matched=True, depth=depth)


def glob_locally(pattern: str, listing: SharedListing) -> list[ListedFile]:
    """Match as the `glob` module does, which would take a folder that it cannot read for empty."""
    pattern = os.path.expanduser(pattern)
    # A folder that exists is meant literally, as in "photos [2024]/*.tar".
    folder = os.path.dirname(pattern)
    while folder != os.path.dirname(folder) and not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    segments = _SEPARATORS.split(pattern[len(folder) :])
    paths = set(_matches(folder, segments if segments[0] else segments[1:]))
    found = ((path, os.stat(path)) for path in sorted(paths))
    return [
        ListedFile(path, listing, _version_of(status), is_matched=True)
        for path, status in found
        if not stat.S_ISDIR(status.st_mode)
    ]


def _matches(path: str, segments: list[str]) -> Iterator[str]:
    """Yield what `segments` match below `path`."""
    if not segments:
        yield path
        return
    segment, *rest = segments
    if segment == "**":
        yield from _matches(path, rest or ["*"])
        names, rest = _names_like(path, "*", folders_only=True), segments
    elif WILDCARD.search(segment):
        names = _names_like(path, segment, folders_only=bool(rest))
    else:
        names = [segment] if rest or _exists(os.path.join(path, segment)) else []
    for name in names:
        yield from _matches(os.path.join(path, name), rest)


def _names_like(folder: str, segment: str, *, folders_only: bool) -> list[str]:
    names = []
    try:
        with os.scandir(folder or os.curdir) as children:
            for child in children:
                # Whether a link leads to a folder shows when it is followed, as does a failure.
                if not folders_only or child.is_symlink() or child.is_dir():
                    names.append(child.name)
    except OSError as error:
        if error.errno not in _ABSENT:
            raise
    shows_hidden = segment.startswith(".")
    return [name for name in fnmatch.filter(names, segment) if shows_hidden or name[0] != "."]


def _exists(path: str) -> bool:
    try:
        os.lstat(path)
    except OSError as error:
        if error.errno not in _ABSENT:
            raise
        return False
    return True
