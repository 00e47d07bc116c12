"""What a file is to the code that reads it, wherever it is stored, and which version is read."""

import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

from .patterns import is_url, without_secrets

Span = tuple[int, int]  # of bytes: the first, and the one after the last


class ChangedError(OSError):
    """A file is no longer the version that the run first saw."""

    def __init__(self, how: str) -> None:
        super().__init__(f"it changed while it was being read, or since it was listed: {how}")


class Version(NamedTuple):
    """What a listing or an answer says of a file's content. What it does not say is None."""

    size: int | None = None
    tag: str | None = None  # an ETag or the like, without its quotes
    date: object = None
    is_weak: bool = False  # the tag may stay the same when the bytes change
    issuer: str = ""  # who made up the tag. Two mirrors have two tags for the same bytes
    is_gzip_encoded: bool = False  # a store keeps it compressed, and expands it unless asked not to

    def confirmed_by(self, later: "Version") -> "Version":
        """Return all that the two say together, or raise `ChangedError` if they disagree."""
        if later == self:
            return self
        if self.size is not None and later.size not in (None, self.size):
            raise ChangedError(f"its size was {self.size} and is now {later.size}")
        has_dates = self.date is not None and type(self.date) is type(later.date)
        is_settled = False
        if self.tag and self.tag == later.tag:
            is_settled = not (self.is_weak or later.is_weak)
        elif self.tag and later.tag and (self.issuer == later.issuer or not has_dates):
            raise ChangedError("it has another ETag")
        if has_dates and not is_settled and self.date != later.date:
            raise ChangedError("it has another date")
        return (self if self.tag else later)._replace(
            size=later.size if self.size is None else self.size,
            date=later.date if self.date is None else self.date,
        )

    @property
    def is_identified(self) -> bool:
        """Whether a change that keeps the size would show."""
        return bool(self.tag) or self.date is not None


UNKNOWN_VERSION = Version()


class SharedListing:
    """What the files that were listed together have in common, for as long as their run lasts."""

    def __init__(self) -> None:
        self.began_at = time.time()
        self.urls: list[str] = []  # of those on servers, which the cache must not push out
        self.commits: dict[tuple[str, ...], str] = {}  # for each repository and branch of the hub


class ListedFile:
    """A file in a listing, and what the run has learnt of it. `path` is `url` without secrets.

    `size` is None for a pipe, and until a server has said it. Unless the listing itself gave it
    (`is_sized`), it is filled in by whichever request learns it.
    """

    __slots__ = (
        "cache_key",
        "depth",
        "has_ranges",
        "is_matched",
        "is_remote",
        "is_sized",
        "listing",
        "path",
        "size",
        "url",
        "version",
    )

    def __init__(
        self,
        url: str,
        listing: SharedListing,
        version: Version = UNKNOWN_VERSION,
        *,
        is_matched: bool = False,
        depth: int = 0,
    ) -> None:
        self.url, self.listing, self.is_remote = url, listing, is_url(url)
        self.path = without_secrets(url) if self.is_remote else url
        self.version, self.size, self.is_sized = version, version.size, version.size is not None
        self.is_matched = is_matched  # found by a glob, and not named
        self.depth = depth
        self.has_ranges = False  # true once its server has given one
        self.cache_key: str | None = None

    def confirm(self, version: Version) -> None:
        """Raise `ChangedError` unless this is the version that the run first saw."""
        self.version = self.version.confirmed_by(version)

    def learn_size(self, size: int | None) -> None:
        if self.size is None:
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


class File:
    """A listed file that can be opened, or the `span` of it that one part reads.

    Unless `span` is None, only the records that start within it are wanted.
    """

    def __init__(self, entry: ListedFile, span: Span | None = None) -> None:
        self.entry, self.span = entry, span
        self.path = entry.path  # which holds no secrets
        self.depth = entry.depth  # if it lies in a folder that was named: the folders in between
        self.is_pipe = entry.size is None and not entry.is_remote

    @property
    def size(self) -> int | None:
        """If it can be known at all, it is known after the first read."""
        return self.entry.size

    def open(self, stop: int | None = None) -> ByteStream:
        """Open it at its start. Past `stop`, reading runs no further ahead than it has come."""
        raise NotImplementedError

    def open_ranges(self, *, wants_all: bool, tail_bytes: int | None = None) -> ByteRanges:
        """Open it for a format that starts at the end. Unless `wants_all`, nothing is guessed.

        `tail_bytes` is how much of the end a server is asked for at once. With 0, a file that
        has been opened this way before is opened again with no request.
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self.entry)
