"""Finding the fsspec file system of a URL, and reading those whose calls block.

Archives, chains, SFTP and the like are read in the caller's thread, since many allow no other.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import IO, Any, TypeVar

from .._checks import require
from .client_internals import name_in
from .disk_cache import EXTENT_BYTES, DiskCache
from .globbing import (
    FolderQuery,
    Matches,
    by_url,
    children_in,
    files_among,
    ls_name,
    version_in,
    walk_glob,
)
from .listed_file import ListedFile, Span, Version
from .local_disk import is_a_folder
from .patterns import is_http, is_url, protocols, without_secrets
from .remote_file import RequestGroup, StoppedError
from .retry_policy import Options

T = TypeVar("T")

_ARCHIVES = ("zip", "tar", "libarchive")
_ON_THIS_MACHINE = ("file", "local", "memory")
_COPIES = ("simplecache", "filecache")  # which fetch a whole file when it is opened
AT_HAND = (*_ON_THIS_MACHINE, *_ARCHIVES)  # a look at one of their files costs no request
FSSPEC_CACHES = (*_COPIES, "blockcache", "cached")

# For each protocol: the package that it needs, and the extra that has it.
_NEEDS = {
    **dict.fromkeys(("http", "https"), ("aiohttp", "http")),
    **dict.fromkeys(("s3", "s3a"), ("s3fs", "s3")),
    **dict.fromkeys(("gs", "gcs"), ("gcsfs", "gcs")),
    "hf": ("huggingface_hub", "hf"),
}
_MOST_IDLE_ARCHIVES = 8
_BLOCK_BYTES = 1024 * 1024


def filesystem_of(url: str, options: Options) -> tuple[Any, str]:
    """Return the fsspec file system of a URL, and the file's name in it."""
    from fsspec.core import url_to_fs

    require_packages(url)
    options = dict(options or {})
    if is_http(url):
        from .web_session import TIMEOUT

        options["client_kwargs"] = {"timeout": TIMEOUT, **options.get("client_kwargs", {})}
        # An address is never a chain, whatever colons it holds.
        return url_to_fs(url.partition("://")[0] + "://", **options)[0], url
    filesystem, name = url_to_fs(url, **options)
    return filesystem, name


def require_packages(url: str) -> None:
    """Name the extra that a URL needs, unless the program has a file system of its own for it."""
    from fsspec import registry

    for protocol in protocols(url):
        if protocol in _NEEDS:
            package, extra = _NEEDS[protocol]
            home = registry[protocol].__module__ if protocol in registry else package
            if home.startswith((package, "fsspec.implementations.http")):
                require(package, needed_for=f"{protocol}://", extra=extra)


def create(path: str, options: Options) -> IO[bytes]:
    """Open a path or URL for writing."""
    if not is_url(path):
        return open(os.path.expanduser(path), "wb")
    filesystem, name = filesystem_of(path, options)
    file: IO[bytes] = filesystem.open(name, "wb")
    return file


def forget_listings(fs: Any, name: str) -> None:
    """Make the next `info` ask the server. Some file systems answer from the folder's listing."""
    fs.invalidate_cache(name)
    if folder := name.rpartition("/")[0]:
        fs.invalidate_cache(folder)


def version_of_file(info: Mapping[str, Any], url: str) -> Version:
    if info["type"] == "directory":
        raise is_a_folder(without_secrets(url))
    return version_in(info)


class BlockingFilesystems:
    """Lends out file systems. An archive's is used again, since making one reads its index."""

    def __init__(self, requests: RequestGroup) -> None:
        self.requests = requests
        self._lock = threading.Lock()
        self._idle: list[tuple[tuple[str, str], Any]] = []

    @contextlib.contextmanager
    def borrow(self, url: str) -> Iterator[tuple[Any, str]]:
        """Give the file system of `url` to one user at a time, with the file's name in it."""
        protocol, (member, _, archive) = protocols(url)[0], url.partition("::")
        if protocol not in _ARCHIVES:
            yield self._connect(url)
            return
        key = (protocol, archive)
        with self._lock:
            index = next((at for at, idle in enumerate(self._idle) if idle[0] == key), None)
            fs = None if index is None else self._idle.pop(index)[1]
        if fs is None:
            fs = self._connect(url)[0]
        try:
            yield fs, name_in(fs, member)
        finally:
            with self._lock:
                self._idle.append((key, fs))
                surplus = self._idle[:-_MOST_IDLE_ARCHIVES]
                del self._idle[:-_MOST_IDLE_ARCHIVES]
            _close_archives(surplus)

    def probe(self, entry: ListedFile) -> None:
        """Make sure that the file exists, and learn its version."""

        def look() -> None:
            with self.borrow(entry.url) as (fs, name):
                _look_at(fs, name, entry)

        self.requests.retry_blocking(entry.url, look)

    def glob(self, pattern: str) -> Matches:
        def search_index() -> Matches:
            with self.borrow(pattern) as (fs, inner):
                return by_url(files_among(fs.glob(inner, detail=True)), pattern, inner, fs)

        def list_folder(query: FolderQuery) -> Iterable[tuple[str, Version]]:
            return children_in(retry(pattern, lambda: fs.ls(ls_name(query), detail=True)), query)

        retry = self.requests.retry_blocking
        if protocols(pattern)[0] in (*_ARCHIVES, "memory"):  # which have no folder that could fail
            return retry(pattern, search_index)
        fs, inner = retry(pattern, lambda: self._connect(pattern))
        fs.invalidate_cache()
        try:
            return by_url(walk_glob(inner, list_folder), pattern, inner, fs)
        except NotImplementedError:  # it has no `ls`, so its `glob` is its own
            return retry(pattern, search_index)

    def close(self) -> None:
        with self._lock:
            idle, self._idle = self._idle, []
        _close_archives(idle)

    def _connect(self, url: str) -> tuple[Any, str]:
        options, links = dict(self.requests.options or {}), protocols(url)
        if len(links) > 1 and links[-1] in ("http", "https"):
            from .web_session import link_options

            is_ours = all(link in _ARCHIVES for link in links[:-1])
            given = options.get(links[-1], {})
            options[links[-1]] = link_options(given, self.requests if is_ours else None)
        return filesystem_of(url, options)


class BlockingFile:
    """A `ByteStream` and a `ByteRanges` over fsspec's `open`. After a failure it opens again.

    Bytes come without their version, so that is looked up after each block, before it counts.
    """

    def __init__(
        self,
        filesystems: BlockingFilesystems,
        entry: ListedFile,
        cache: DiskCache | None,
        *,
        in_order: bool,
    ) -> None:
        self._filesystems, self._entry, self._in_order = filesystems, entry, in_order
        self._block, self._taken = b"", 0
        self._offset = 0  # of the byte after the block
        self._opened = contextlib.ExitStack()
        self._file: Any = None
        self._position = 0  # of `_file`
        links = protocols(entry.url)
        # An archive's index and a local copy stay as they were when they were opened.
        self._can_change = links[0] not in (*_ARCHIVES, *_COPIES)
        self._needs_a_look = not entry.is_sized  # a listing for this run is fresh enough
        self._can_seek = self._retry(lambda: bool(self._file.seekable()))
        self.size = entry.size or 0
        has_ranges = self._can_seek and entry.size is not None
        if not in_order and not has_ranges:
            self.close()
            raise OSError(f"{entry.path} is a stream, and this format needs to seek")
        is_on_server = links[-1] not in AT_HAND and links[0] not in FSSPEC_CACHES
        self._cached = cache.open(entry) if cache and has_ranges and is_on_server else None

    def read(self, size: int) -> bytes:
        if self._taken == len(self._block):
            self._block, self._taken = b"", 0
            self._block = self._next_block(size)
            self._offset += len(self._block)
        data = self._block[self._taken : self._taken + size]
        self._taken += len(data)
        return data

    def jump(self, offset: int, stop: int | None = None) -> bool:
        if self._can_seek:
            self._block, self._taken, self._offset = b"", 0, offset
        return self._can_seek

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

    def _next_block(self, size: int) -> bytes:
        if self._offset and self._offset == self._entry.size:
            return b""
        if self._in_order and self._entry.size is not None:
            size = max(size, self._block_bytes)
        if self._cached is None:
            return self._retry(lambda: self._fetch(size))
        if (data := self._cached.read(self._offset, self._offset + size)) is None:
            data = self._retry(lambda: self._fetch(size))
            self._cached.write(self._offset, [data], self.size, has_ranges=True)
        return bytes(data)

    def _fetch(self, size: int) -> bytes:
        if self._position != self._offset:
            self._file.seek(self._offset)
        data: bytes = self._file.read(size)
        self._position = self._offset + len(data)
        length = self._entry.size
        if self._can_change and (length is not None or not data):
            _look_at(self._fs, self._name, self._entry)
        if not data and self._offset < (length or 0):
            raise ConnectionError(f"it ended after {self._offset} of {length} bytes")
        return data

    def _retry(self, action: Callable[[], T]) -> T:
        def attempt() -> T:
            try:
                if self._file is None:
                    self._open()
                return action()
            except Exception:
                self._needs_a_look = True
                with contextlib.suppress(Exception):  # the first error is the one that tells
                    self.close()
                raise

        try:
            return self._filesystems.requests.retry_blocking(self._entry.url, attempt)
        except (OSError, StoppedError):
            raise
        except Exception as error:
            raise OSError(f"could not read {self._entry.path}: {error!r}") from error

    def _open(self) -> None:
        self._fs, self._name = self._opened.enter_context(self._filesystems.borrow(self._entry.url))
        if self._needs_a_look or not self._can_change:
            _look_at(self._fs, self._name, self._entry)
        self._file, self._position = self._opened.enter_context(self._fs.open(self._name, "rb")), 0
        self._block_bytes = _BLOCK_BYTES
        buffer: Any = getattr(self._file, "cache", None)
        if getattr(buffer, "name", None) in ("readahead", "bytes"):
            self._block_bytes = min(buffer.blocksize, EXTENT_BYTES)
            if not self._in_order:  # what follows a column is of no use
                from fsspec.caching import BaseCache

                self._file.cache = BaseCache(buffer.blocksize, buffer.fetcher, buffer.size)


def _look_at(fs: Any, name: str, entry: ListedFile) -> None:
    forget_listings(fs, name)
    version = version_of_file(fs.info(name), entry.url)
    entry.confirm(version)
    entry.learn_size(version.size)


def _close_archives(archives: Iterable[tuple[object, Any]]) -> None:
    """fsspec leaves the file under an archive to the garbage collector."""
    for _, fs in archives:
        if hasattr(getattr(fs, "of", None), "fobjects"):  # else it is the user's own
            fs.of.close()
