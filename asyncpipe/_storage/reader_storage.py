"""The way in: from patterns to listed files, and from a listed file to one that can be read."""

import contextlib
import errno
import glob
import importlib.util
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Self, cast

from .disk_cache import CachedRemoteFile, DiskCache
from .filesystems import (
    AT_HAND,
    FSSPEC_CACHES,
    BlockingFile,
    BlockingFilesystems,
    filesystem_of,
    require_packages,
)
from .globbing import Matches
from .listed_file import ByteRanges, ByteStream, File, ListedFile, SharedListing, Span
from .local_disk import LocalFile, LocalRanges, glob_locally, local_data_files, local_entry
from .object_stores import AzureStore, GoogleStore, ObjectStore, S3Store, Store
from .patterns import (
    expand_braces,
    has_braces,
    is_bookkeeping,
    is_glob,
    is_http,
    is_url,
    names_in,
    protocols,
    split_around_path,
    split_query,
    without_secrets,
)
from .read_ahead import ReadAhead, RemoteRanges, RemoteStream
from .remote_file import RemoteFile, RequestGroup, io_loop
from .retry_policy import RETRIES, Options

_PROBES_AT_ONCE = 32
_NAMES_ON_TRUST = 10_000  # before braces write out more URLs than this, the first is asked for
_FOOTER_BYTES = 4096
_COPY_BYTES = 1024 * 1024
_STORES_BY_PACKAGE: dict[str, type[Store]] = {
    "s3fs": S3Store,
    "gcsfs": GoogleStore,
    "adlfs": AzureStore,
}


class Storage:
    """The connections, read-ahead and cache of one reader. Any thread may use it; close it after.

    `allowance(nbytes)` replaces its claim on memory and returns what is granted. `lanes` is how
    many files it will have open at once. The files that it lists may be read through another.
    """

    def __init__(
        self,
        options: Options = None,
        retries: int = RETRIES,
        *,
        allowance: Callable[[int], float] = lambda nbytes: nbytes,
        lanes: int = 1,
        cache_dir: str | None = None,
        cache_bytes: int | None = None,
    ) -> None:
        self._listing = SharedListing()
        self._clients = _Clients(options, retries, cache_dir, cache_bytes)
        self._ahead = ReadAhead(self._clients.requests, self._clients.open, allowance, lanes)
        self._asks_about_folders = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def find(self, patterns: Iterable[str], *, folders: bool = False) -> list[ListedFile]:
        """List the files, sorted within each glob. No server is asked about a plain name.

        With `folders`, a name may be a folder's, and so a store is asked about the first.
        """
        self._asks_about_folders = True
        named = self._file_or_folder if folders else lambda name: [self.entry(name)]
        entries = [entry for pattern in patterns for entry in self._find(pattern, named)]
        self._listing.urls += [entry.url for entry in entries if entry.is_remote]
        return entries

    def entry(self, path: str) -> ListedFile:
        """Describe the one file at `path`, which is not a pattern."""
        if not is_url(path):
            return local_entry(path, self._listing)
        require_packages(path)
        entry = ListedFile(path, self._listing)
        if protocols(path)[0] in AT_HAND:
            self._clients.blocking.probe(entry)
            entry.is_sized = entry.size is not None
        return entry

    def probed(
        self, entries: Iterable[ListedFile], *, matches_too: bool = True
    ) -> Iterator[ListedFile]:
        """Yield each entry once it is known to exist, with its size. Many are asked at once."""

        def ask(entry: ListedFile) -> tuple[ListedFile, Callable[[], object] | None]:
            is_known = entry.size is not None or (entry.is_matched and not matches_too)
            return entry, None if is_known or not entry.is_remote else self._clients.probe(entry)

        rest = map(ask, entries)
        asked = deque(islice(rest, _PROBES_AT_ONCE))
        while asked:
            entry, wait = asked.popleft()
            if wait is not None:
                wait()
            yield entry
            asked.extend(islice(rest, 1))

    def file(
        self, entry: ListedFile, upcoming: Sequence[ListedFile] = (), span: Span | None = None
    ) -> File:
        """Once the file is open, those in `upcoming` are begun too. Each must get its turn."""
        if not entry.is_remote:
            return LocalFile(entry, span)
        self._ahead.foresee(entry, upcoming)
        return _UrlFile(entry, span, self._clients, self._ahead)

    def stop(self) -> None:
        """Make every call that waits for a server raise `StoppedError`. This one does not block."""
        self._clients.requests.stop()

    def close(self) -> None:
        self.stop()
        self._ahead.close()
        self._clients.close()

    def _find(
        self, pattern: str, named: Callable[[str], list[ListedFile]], *, is_expanded: bool = False
    ) -> list[ListedFile]:
        """A name that exists is not a glob, and braces are the last resort."""
        may_expand = not is_expanded and has_braces(pattern)
        if not (may_expand or is_glob(pattern)):
            return named(pattern)
        # Not only a missing file: Windows and some servers refuse a star in a name.
        with contextlib.suppress(OSError):
            return list(self.probed(named(pattern)))
        if is_glob(pattern):
            try:
                if found := self._glob(pattern):
                    return found
            except OSError:
                if not may_expand:
                    raise
        if not may_expand:
            raise FileNotFoundError(errno.ENOENT, "No file matches", without_secrets(pattern))
        expansion, entries = expand_braces(pattern), list[ListedFile]()
        for name in expansion.names():
            found = self._find(name, named, is_expanded=True)
            if not entries and expansion.number > _NAMES_ON_TRUST:
                found = list(self.probed(found, matches_too=False))
            entries += found
        return entries

    def _glob(self, pattern: str) -> list[ListedFile]:
        if not is_url(pattern):
            return glob_locally(pattern, self._listing)
        matches = self._clients.glob(pattern, self._listing)
        # In the order of the paths, which what follows them in a URL must not change.
        urls = sorted(matches, key=lambda url: split_around_path(url)[1:])
        return [ListedFile(url, self._listing, matches[url], is_matched=True) for url in urls]

    def _file_or_folder(self, name: str) -> list[ListedFile]:
        """The file of this name, or the data files at any depth under it, in sorted order.

        A store is asked about each name until one is a file, so that a long list of files costs
        one request. From then on, and always on the web, only a final slash marks a folder.
        """
        if not is_url(name) or not split_around_path(name)[1].endswith("/"):
            with contextlib.suppress(IsADirectoryError):
                entries = [self.entry(name)]
                if self._asks_about_folders and is_url(name) and not is_http(name):
                    entries, self._asks_about_folders = list(self.probed(entries)), False
                return entries
        if is_url(name):
            entries = list(self._remote_data_files(name))
        else:
            entries = sorted(local_data_files(name, self._listing), key=lambda each: each.url)
        if not entries:
            raise FileNotFoundError(errno.ENOENT, "No data files in folder", without_secrets(name))
        return entries

    def _remote_data_files(self, folder: str) -> Iterator[ListedFile]:
        require_packages(folder)
        before, path, after = split_around_path(folder)
        inside = f"{glob.escape(path.rstrip('/'))}/" if path else ""
        above = len(names_in(folder))
        for entry in self._glob(f"{before}{inside}**{after}"):
            names = names_in(entry.url)[above:]
            if names and not any(map(is_bookkeeping, names)):
                entry.depth = len(names) - 1
                yield entry


class _Clients:
    """Chooses the `Store` for a URL, and keeps it. A URL with none is left to `blocking`."""

    def __init__(
        self, options: Options, retries: int, cache_dir: str | None, cache_bytes: int | None
    ) -> None:
        self.requests = RequestGroup(options, retries)
        self.blocking = BlockingFilesystems(self.requests)
        self.cache = None if cache_dir is None else DiskCache(cache_dir, cache_bytes, options)
        self._lock = threading.Lock()
        self._stores: dict[tuple[object, ...], Store | None] = {}

    def open(self, entry: ListedFile) -> RemoteFile | None:
        if not entry.is_remote or (store := self._store(entry.url)) is None:
            return None
        remote = store.open(entry)
        return remote if self.cache is None else CachedRemoteFile(remote, self.cache)

    def probe(self, entry: ListedFile) -> Callable[[], object]:
        """Start to ask for a file's version, and return a function that waits for the answer."""
        if (store := self._store(entry.url)) is None:
            return partial(self.blocking.probe, entry)
        work = partial(self.requests.retry_loop(entry.url).run, store.open(entry).probe)
        return partial(self.requests.result, self.requests.start(work))

    def glob(self, pattern: str, listing: SharedListing) -> Matches:
        *outer_links, protocol = protocols(pattern)
        before, store = "", self._store(pattern)
        if outer_links and set(outer_links) <= set(FSSPEC_CACHES) and protocol in ("http", "https"):
            # These only keep copies, and would list with fsspec's own reading of an index page.
            before = pattern[: pattern.index(f"{protocol}://")]
            options = (self.requests.options or {}).get(protocol)
            store = self._connect(pattern[len(before) :], options)
        if store is None:
            return self.blocking.glob(pattern)
        matches = store.glob(pattern[len(before) :], listing)
        return {before + url: version for url, version in matches.items()}

    def close(self) -> None:
        self.blocking.close()
        self.requests.close()
        if self.cache is not None:
            self.cache.close()

    def _store(self, url: str) -> Store | None:
        protocol, *inner_links = protocols(url)
        if inner_links or protocol in AT_HAND:
            return None
        key: tuple[object, ...] = (protocol,)
        if protocol not in ("http", "https"):
            # A file system may take options from the host, and S3's from a version in the query.
            key += (url.split("/")[2], bool(split_query(url)[1]))
        with self._lock:
            if key not in self._stores:
                require_packages(url)
                connect = partial(self._connect, url, self.requests.options)
                self._stores[key] = self.requests.retry_blocking(url, connect)
            return self._stores[key]

    def _connect(self, url: str, options: Options) -> Store | None:
        fs = filesystem_of(url, options)[0]
        package, name = type(fs).__module__.partition(".")[0], type(fs).__name__
        has_commits = package == "huggingface_hub" and url.split("/")[2] != "buckets"
        if has_commits and importlib.util.find_spec("aiohttp"):
            from .web_stores import HubStore

            return HubStore(fs, self.requests)
        if not fs.async_impl or getattr(fs, "loop", None) is not io_loop():
            return None
        if (package, name) == ("fsspec", "HTTPFileSystem"):
            from .web_stores import WebStore

            return WebStore(fs, self.requests)
        # fsspec's others wrap a file system that may block, and a subclass may have its own `open`.
        if any(kind.__module__.startswith("fsspec.impl") for kind in type(fs).__mro__):
            return None
        return _STORES_BY_PACKAGE.get(package, ObjectStore)(fs, self.requests)


class _UrlFile(File):
    """A file that a URL names."""

    def __init__(
        self, entry: ListedFile, span: Span | None, clients: _Clients, ahead: ReadAhead
    ) -> None:
        super().__init__(entry, span)
        self._clients, self._ahead = clients, ahead

    def open(self, stop: int | None = None) -> ByteStream:
        if (remote := self._clients.open(self.entry)) is None:
            return self._open_blocking(in_order=True)
        whole = partial(RemoteStream, self._ahead)
        return cast(RemoteStream, self._ahead.open(remote, partial(whole, stop=stop), whole))

    def open_ranges(self, *, wants_all: bool, tail_bytes: int | None = None) -> ByteRanges:
        if (remote := self._clients.open(self.entry)) is None:
            return self._open_blocking(in_order=False)

        def begin(remote: RemoteFile, first_bytes: int) -> RemoteRanges:
            if tail_bytes == 0 and remote.entry.has_ranges:
                return RemoteRanges(self._ahead, remote, 0)
            usual = first_bytes if wants_all else _FOOTER_BYTES
            return RemoteRanges(self._ahead, remote, tail_bytes or usual)

        ranges = cast(RemoteRanges, self._ahead.open(remote, begin, begin))
        with contextlib.ExitStack() as stack:
            stack.callback(ranges.close)
            if ranges.wait_for_tail():
                stack.pop_all()
                return ranges
        return self._copy(remote)

    def _open_blocking(self, *, in_order: bool) -> BlockingFile:
        clients = self._clients
        return BlockingFile(clients.blocking, self.entry, clients.cache, in_order=in_order)

    def _copy(self, remote: RemoteFile) -> ByteRanges:
        """Let a temporary file give the ranges that the server does not."""
        stream = cast(RemoteStream, self._ahead.open(remote, partial(RemoteStream, self._ahead)))
        with contextlib.closing(stream), contextlib.ExitStack() as stack:
            copy = stack.enter_context(tempfile.TemporaryFile())
            while data := stream.read(_COPY_BYTES):
                copy.write(data)
            stack.pop_all()
        return LocalRanges(copy, self.path)
