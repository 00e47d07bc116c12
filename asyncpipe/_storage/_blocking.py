"""Files behind fsspec's blocking calls: archives, caches, SFTP and the like.

They are read in the caller's thread, since many of these file systems allow no other.
"""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from ._failures import ChangedError
from ._file import ListedFile, Span
from ._filesystems import Listing, check_is_file, locate, version_in
from ._names import protocols
from ._requests import Requests, StoppedError

T = TypeVar("T")

_ARCHIVES = ("zip", "tar", "libarchive")
AT_HAND = ("file", "local", "memory", *_ARCHIVES)  # a look at one of their files costs no request
_MOST_IDLE = 8


class Filesystems:
    """Lends out file systems. An archive's is used again, since making one reads its index."""

    def __init__(self, requests: Requests) -> None:
        self.requests = requests
        self._lock = threading.Lock()
        self._idle: list[tuple[tuple[str, str], Any]] = []

    @contextlib.contextmanager
    def borrow(self, url: str) -> Iterator[tuple[Any, str]]:
        """Give the file system of `url` to one user at a time, with the file's name in it."""
        protocol, (member, _, archive) = protocols(url)[0], url.partition("::")
        if protocol not in _ARCHIVES:
            yield locate(url, self._options(url))
            return
        key = (protocol, archive)
        with self._lock:
            index = next((at for at, idle in enumerate(self._idle) if idle[0] == key), None)
            fs = None if index is None else self._idle.pop(index)[1]
        if fs is None:
            fs = locate(url, self._options(url))[0]
        try:
            yield fs, fs._strip_protocol(member)
        finally:
            with self._lock:
                self._idle.append((key, fs))
                surplus, self._idle = self._idle[:-_MOST_IDLE], self._idle[-_MOST_IDLE:]
            _close(surplus)

    def size(self, entry: ListedFile) -> int | None:
        def look() -> int | None:
            with self.borrow(entry.url) as (fs, name):
                return _describe(fs, name, entry)[0]

        return self.requests.persist_blocking(entry.url, look)

    def glob(self, pattern: str) -> list[ListedFile]:
        def look() -> list[ListedFile]:
            with self.borrow(pattern) as (fs, inner):
                return Listing.of(fs, pattern, inner).entries(pattern)

        return self.requests.persist_blocking(pattern, look)

    def close(self) -> None:
        with self._lock:
            idle, self._idle = self._idle, []
        _close(idle)

    def _options(self, url: str) -> dict[str, Any]:
        options, links = dict(self.requests.options or {}), protocols(url)
        if len(links) > 1 and links[-1] in ("http", "https"):
            from ._sites import link_options

            is_ours = all(link in _ARCHIVES for link in links[:-1])
            given = options.get(links[-1], {})
            options[links[-1]] = link_options(given, self.requests if is_ours else None)
        return options


class BlockingFile:
    """A `ByteStream` and a `ByteRanges`. After a failure it opens the file again, where it was."""

    def __init__(self, filesystems: Filesystems, entry: ListedFile, *, in_order: bool) -> None:
        self._filesystems, self._entry, self._in_order = filesystems, entry, in_order
        self._offset = 0
        self._opened = contextlib.ExitStack()
        self._file: Any = None
        self._seen: tuple[int | None, object] | None = None
        self._persist(lambda: None)
        self.size = entry.size or 0
        if not in_order and (entry.size is None or not self.jump(0)):
            self.close()
            raise OSError(f"{entry.path} is a stream, and this format needs to seek")

    def read(self, size: int) -> bytes:
        return self._persist(lambda: self._read(size))

    def jump(self, offset: int, stop: int | None = None) -> bool:
        if can_seek := bool(self._file.seekable()):
            self._persist(lambda: self._file.seek(offset))
            self._offset = offset
        return can_seek

    def read_at(self, offset: int, size: int) -> bytes:
        self.jump(offset)
        parts = []
        while size > 0 and (data := self.read(size)):
            parts.append(data)
            size -= len(data)
        return b"".join(parts)

    def expect(self, steps: Iterable[Sequence[Span]]) -> None:
        pass

    def end_step(self) -> None:
        pass

    def close(self) -> None:
        self._file = None
        self._opened.close()

    def _persist(self, action: Callable[[], T]) -> T:
        def attempt() -> T:
            try:
                if self._file is None:
                    self._open()
                return action()
            except Exception:
                with contextlib.suppress(Exception):  # the first error is the one that tells
                    self.close()
                raise

        try:
            return self._filesystems.requests.persist_blocking(self._entry.url, attempt)
        except (OSError, StoppedError):
            raise
        except Exception as error:
            raise OSError(f"could not read {self._entry.path}: {error!r}") from error

    def _open(self) -> None:
        self._fs, self._name = self._opened.enter_context(self._filesystems.borrow(self._entry.url))
        self._check_version()
        self._file = self._opened.enter_context(self._fs.open(self._name, "rb"))
        cache: Any = getattr(self._file, "cache", None)
        self._is_in_blocks = getattr(cache, "name", None) in ("readahead", "bytes")
        if self._is_in_blocks and not self._in_order:
            from fsspec.caching import BaseCache

            self._file.cache = BaseCache(cache.blocksize, cache.fetcher, cache.size)
        if self._offset:
            self._file.seek(self._offset)

    def _read(self, size: int) -> bytes:
        data: bytes = self._file.read(size)
        self._offset += len(data)
        if not data and self._seen is not None:
            length = self._seen[0] or 0
            if self._offset < length:
                raise ConnectionError(f"it ended after {self._offset} of {length} bytes")
            if self._is_in_blocks and length > self._file.blocksize:  # it took several requests
                self._check_version()
        return data

    def _check_version(self) -> None:
        # A listing that was made for this run is fresh enough for the first look.
        is_listed = self._seen is None and self._entry.is_sized
        found = _describe(self._fs, self._name, self._entry, afresh=not is_listed)
        if self._seen not in (None, found):
            raise ChangedError
        self._seen = found


def _describe(
    fs: Any, name: str, entry: ListedFile, afresh: bool = True
) -> tuple[int | None, object]:
    """Return a file's size and version."""
    if afresh:
        fs.invalidate_cache(name)
    info = fs.info(name)
    check_is_file(info, entry.path)
    entry.learn_size(info.get("size"))
    tag, date = version_in(info)
    return info.get("size"), tag or date


def _close(archives: Iterable[tuple[object, Any]]) -> None:
    """fsspec leaves the file under an archive to the garbage collector."""
    for _, fs in archives:
        if hasattr(getattr(fs, "of", None), "fobjects"):  # else it is the user's own
            fs.of.close()
