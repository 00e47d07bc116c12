"""What a file is to the code that reads it, wherever it is stored."""

from collections.abc import Iterable, Sequence
from typing import Protocol

from ._names import is_url, without_secrets

Span = tuple[int, int]  # of bytes: the first, and the one after the last


class ListedFile:
    """A file in a listing. `url` is whole, and `path` is the same without its secrets.

    `size` is None for a pipe, and until a server has said it. Unless the listing itself gave it
    (`is_sized`), it is filled in by whichever request learns it.
    """

    __slots__ = ("depth", "is_matched", "is_remote", "is_sized", "path", "size", "url")

    def __init__(
        self, url: str, size: int | None = None, *, is_matched: bool = False, depth: int = 0
    ) -> None:
        self.url, self.is_remote = url, is_url(url)
        self.path = without_secrets(url) if self.is_remote else url
        self.size, self.is_sized = size, size is not None
        self.is_matched = is_matched  # found by a glob, and not named
        self.depth = depth

    def learn_size(self, size: int | None) -> None:
        if size is not None and not self.is_sized:
            self.size = size

    def __repr__(self) -> str:
        return f"File({self.path!r}, {self.size})"


class ByteStream(Protocol):
    """A file's bytes in order. Failures of I/O are raised as `OSError`, and so is an early end."""

    def read(self, size: int) -> bytes:
        """Return up to `size` bytes, waiting only for the first. Empty at the end."""

    def jump(self, offset: int, stop: int | None = None) -> bool:
        """Go forward to `offset`, if that is possible. `stop` replaces that of `File.open`."""

    def close(self) -> None: ...


class ByteRanges(Protocol):
    """A file's bytes in any order."""

    size: int

    def read_at(self, offset: int, size: int) -> bytes:
        """Return exactly these bytes, which must lie in the file."""

    def expect(self, steps: Iterable[Sequence[Span]]) -> None:
        """Say what will be read: one step after another, and the spans of a step side by side."""

    def end_step(self) -> None:
        """Say that no more of the current step will be read."""

    def close(self) -> None: ...


class File(Protocol):
    """A file that can be opened. Its `path` holds no secrets."""

    @property
    def path(self) -> str: ...

    @property
    def size(self) -> int | None:
        """If it can be known at all, it is known after the first read."""

    @property
    def span(self) -> Span | None:
        """Unless None, only the records that start within it are wanted. See `Format.cuts`."""

    @property
    def depth(self) -> int:
        """If it was found in a folder that was named: how many more folders lie between."""

    @property
    def is_pipe(self) -> bool: ...

    def open(self, stop: int | None = None) -> ByteStream:
        """Open it at its start. Past `stop`, reading runs no further ahead than it has come."""

    def open_ranges(self, *, wants_all: bool) -> ByteRanges:
        """Open it for a format that starts at the end. Unless `wants_all`, nothing is guessed."""
