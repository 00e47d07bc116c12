"""`cache_dir`: keeps what is fetched from servers in a folder that processes may share.

Each URL has a folder, named by its hash. Each file in that folder is an extent: bytes of one
version, as one request fetched them. Its name says which bytes, and holds their checksum. An extent
appears by a rename and never changes, so there are no locks. Whatever is wrong with one, it counts
as missing and is fetched again.
"""

import asyncio
import bisect
import contextlib
import ctypes
import hashlib
import io
import logging
import mmap
import os
import re
import shutil
import threading
import time
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from .listed_file import ListedFile, SharedListing
from .patterns import split_query, without_secrets
from .remote_file import Chunk, Deliver, RemoteFile
from .retry_policy import Options

try:
    from isal.isal_zlib import crc32
except ImportError:  # it has no wheel for this platform, and only adds speed
    from zlib import crc32

T = TypeVar("T")

logger = logging.getLogger("asyncpipe")

EXTENT_BYTES = 4 * 1024 * 1024  # at most, since an extent is read whole to be checked

_LAYOUT = "asyncpipe-1"  # nothing outside this subfolder is touched
_URL_FOLDER = re.compile(r"[0-9a-f]{32}")
_EXTENT = re.compile(r"([0-9a-f]{24})-([0-9]+)-([0-9]+)-([0-9]*)-([rs])-([0-9a-f]{8})")
_STREAMED_BYTES = 1024 * 1024  # held for an extent where no range bounds it
_DISK_BLOCK = 4096
_THREADS = 2
_FEW_EXTENTS = 1000  # so few are listed again at each miss, to find what others have added
_ABANDONED_AFTER = 60.0  # seconds, after which a temporary file is that of a killed process
_TOLERATED_EXCESS = 1.1  # processes that write at the same moment can overshoot the limit
_PAUSE_FOR_EACH_SECOND_OF_SCAN = 50

# By the parameter that holds a signature: the others that change with it, in lower case.
_V4 = ("algorithm", "credential", "date", "expires", "signedheaders", "security-token")
_SIGNATURES = {
    "x-amz-signature": {f"x-amz-{name}" for name in _V4},
    "x-goog-signature": {f"x-goog-{name}" for name in _V4},
    "signature": {  # CloudFront, and the older signatures of S3 and GCS
        *("awsaccesskeyid", "googleaccessid", "x-amz-security-token"),
        *("expires", "policy", "key-pair-id", "hash-algorithm"),
    },
    "sig": {  # Azure
        *("sv", "ss", "srt", "sr", "sp", "st", "se", "sip", "spr", "si", "sdd", "ses", "scid"),
        *("skoid", "sktid", "skt", "ske", "sks", "skv", "skdutid", "saoid", "suoid", "sduoid"),
    },
}
# The options that, beside the URL, say which object is meant.
_ADDRESS_OPTIONS = ("account_name", "endpoint", "endpoint_url", "host", "params", "port")


class _DataSet:
    """What this process knows of one listing's place in a cache."""

    def __init__(self, folders: set[str]) -> None:
        self.folders = folders  # of its own files
        self.evictable: list[str] | None = None  # the folders of others, the stalest last


# A run makes a `DiskCache` for each pass, so what lasts for the run is kept by its listing.
_data_sets: weakref.WeakKeyDictionary[SharedListing, dict[str, _DataSet]]
_data_sets = weakref.WeakKeyDictionary()
_being_read: "dict[DiskCache, SharedListing]" = {}  # now, in this process
_warned_of: set[str] = set()


class DiskCache:
    """One `Storage`'s use of a cache folder. No failure of the disk is ever raised.

    With a `limit`, a full cache makes room only at the cost of other data sets that have lain idle
    since this run began. Pushing out the oldest entry would take away, in each epoch of a large
    data set, just what is about to be read again.
    """

    def __init__(self, folder: str, limit: int | None, options: Options) -> None:
        self._root = os.path.join(os.path.abspath(os.path.expanduser(folder)), _LAYOUT)
        self._limit, self._usage = limit, _UsageFile(self._root)
        self._address = [(options or {}).get(name) for name in _ADDRESS_OPTIONS]
        self._lock = threading.Lock()
        self._pool = ThreadPoolExecutor(_THREADS, "asyncpipe cache")
        self._spare_buffers: deque[mmap.mmap] = deque(maxlen=_THREADS)

    def open(self, entry: ListedFile) -> "CachedObject | None":
        """Find what is kept of the version that the run has seen, unless nothing identifies it."""
        version = entry.version
        if not version.is_identified:
            return None
        if entry.cache_key is None:  # later answers may add to the version, and must not move it
            date = str(version.date) if version.is_weak or not version.tag else None
            entry.cache_key = _hash(entry.size, version.tag, date)[:24]
        folder = os.path.join(self._root, self._folder_name(entry.url))
        cached = CachedObject(self, folder, entry.cache_key, entry.listing)
        if self not in _being_read:
            _being_read[self] = entry.listing
            with self.forgiving():
                self.reserve(0, entry.listing)  # the limit may be lower than it was
        return cached

    def submit(self, work: Callable[..., T], *args: Any, **options: Any) -> Future[T]:
        """Do work on the disk in a thread, so that the I/O thread never waits for the disk."""
        return self._pool.submit(work, *args, **options)

    async def run(self, work: Callable[..., T], *args: Any) -> T:
        return await asyncio.wrap_future(self.submit(work, *args))

    def read_extent(self, file: io.BufferedReader, size: int) -> Chunk:
        """Read up to `size` bytes. The memory of a large extent is used again once it is dropped.

        The page faults of fresh memory cost more than reading and checking it.
        """
        if size <= EXTENT_BYTES // 2:
            return file.read(size)
        try:
            memory = self._spare_buffers.pop()
        except IndexError:
            # Not a `bytearray`, which would touch every page while it holds the GIL.
            memory = mmap.mmap(-1, EXTENT_BYTES, access=mmap.ACCESS_COPY)
        # Every view keeps this object alive, and unlike a view it can be referred to weakly.
        lent = (ctypes.c_ubyte * EXTENT_BYTES).from_buffer(memory)
        weakref.finalize(lent, self._spare_buffers.append, memory)
        view = memoryview(lent).cast("B")
        return view[: file.readinto(view[:size])]

    def close(self) -> None:
        self._pool.shutdown()
        _being_read.pop(self, None)

    @contextlib.contextmanager
    def forgiving(self) -> Iterator[None]:
        """Go on after a failure to write, and log the first."""
        try:
            yield
        except OSError as error:
            if self._root not in _warned_of:
                _warned_of.add(self._root)
                logger.warning("what cannot be written to cache_dir is not cached: %s", error)

    def reserve(self, nbytes: int, listing: SharedListing) -> bool:
        """Count `nbytes` more against the limit, if room can be made for them."""
        if self._limit is None:
            return True
        with self._lock:
            used = self._usage.read()
            if used + nbytes > self._limit:
                used = self._evict(self._limit - nbytes, listing)
            if fits := used + nbytes <= self._limit:
                self._usage.add(nbytes)
            return fits

    def release(self, nbytes: int) -> None:
        if self._limit is not None and nbytes:
            with self._lock, self.forgiving():
                self._usage.add(-nbytes)

    def _evict(self, goal: int, listing: SharedListing) -> int:
        """Remove folders until `goal` bytes are left or no more may go. Return what is left."""
        assert self._limit is not None
        data_set = self._data_set(listing)
        if data_set.evictable is None:
            ages = self._usage.scan()
            data_set.evictable = sorted(ages.keys() - data_set.folders, key=ages.__getitem__)[::-1]
        readers = [pair for pair in _being_read.copy().items() if pair[0]._root == self._root]
        in_use = [cache._data_set(other).folders for cache, other in readers]
        while (used := self._usage.read()) > goal and data_set.evictable:
            name = data_set.evictable.pop()
            with contextlib.suppress(OSError):
                is_idle = os.stat(os.path.join(self._root, name)).st_mtime <= listing.began_at
                if is_idle and not any(name in folders for folders in in_use):
                    self._usage.remove(name)
        if used > _TOLERATED_EXCESS * self._limit:
            ages = self._usage.scan()
            for name in sorted(ages, key=ages.__getitem__):
                if (used := self._usage.read()) <= self._limit:
                    break
                self._usage.remove(name)
        return used

    def _data_set(self, listing: SharedListing) -> _DataSet:
        by_root = _data_sets.setdefault(listing, {})
        if self._root not in by_root:
            by_root[self._root] = _DataSet(set(map(self._folder_name, listing.urls)))
        return by_root[self._root]

    def _folder_name(self, url: str) -> str:
        """Hash a URL, less its password and signature: a URL that is signed anew has the same."""
        parameters = split_query(url)[1][1:].split("&")
        names = [each.partition("=")[0].lower() for each in parameters]
        signed = {
            each for name in _SIGNATURES.keys() & names for each in (name, *_SIGNATURES[name])
        }
        kept = [each for each, name in zip(parameters, names, strict=True) if name not in signed]
        return _hash(without_secrets(url), list(filter(None, kept)), self._address)[:32]


class _UsageFile:
    """The size of a cache, kept in a small file so that processes see each other's writes.

    Two processes may update it at once, and users delete entries. So the count is made afresh
    from time to time, more rarely the longer that takes.
    """

    def __init__(self, root: str) -> None:
        self._root, self._path = root, os.path.join(root, "usage")
        self._used, self._counted_at, self._good_for = 0, 0.0, 0.0

    def read(self) -> int:
        with contextlib.suppress(OSError, ValueError), open(self._path, "rb") as file:
            used, counted_at, good_for, check = file.read(80).split()
            if int(check) == crc32(b" ".join((used, counted_at, good_for))):
                self._used = int(used)
                self._counted_at, self._good_for = float(counted_at), float(good_for)
        if not 0 <= time.time() - self._counted_at <= self._good_for:
            self.scan()
        return self._used

    def add(self, nbytes: int) -> None:
        if nbytes:
            self._used = max(self.read() + nbytes, 0)
            self._write()

    def remove(self, name: str) -> None:
        folder, before = os.path.join(self._root, name), self.read()
        nbytes = _bytes_in(folder)
        shutil.rmtree(folder, ignore_errors=True)
        self._used = max(before - nbytes + _bytes_in(folder), 0)
        self._write()

    def scan(self) -> dict[str, float]:
        """Count the bytes, and return when each URL's folder was last used."""
        began, used, ages = time.monotonic(), 0, {}
        for name in filter(_URL_FOLDER.fullmatch, _names_in(self._root)):
            with contextlib.suppress(OSError):
                ages[name] = os.stat(folder := os.path.join(self._root, name)).st_mtime
                used += _bytes_in(folder)
        self._used, self._counted_at = used, time.time()
        self._good_for = _PAUSE_FOR_EACH_SECOND_OF_SCAN * max(time.monotonic() - began, 0.001)
        self._write()
        return ages

    def _write(self) -> None:
        text = b"%d %.3f %.3f" % (self._used, self._counted_at - 0.001, self._good_for)
        # If this fails, as on a full disk, the count is this process's own until the next scan.
        with contextlib.suppress(OSError):
            os.makedirs(self._root, exist_ok=True)
            # In place and always as long, so that no reader finds the file empty.
            with open(self._path, "r+b" if os.path.exists(self._path) else "wb") as file:
                file.write((b"%b %d" % (text, crc32(text))).ljust(80))


class _Extent(NamedTuple):
    """One file of the cache. It also records what the server had said of the whole object."""

    start: int
    stop: int
    length: int | None
    has_ranges: bool
    name: str


class CachedObject:
    """The extents that are kept of one version of a file. Any thread may call it, and it blocks."""

    def __init__(self, cache: DiskCache, folder: str, key: str, listing: SharedListing) -> None:
        self._cache, self._folder, self._key, self._listing = cache, folder, key, listing
        self._extents: list[_Extent] = []  # in order, and none lies within another
        self._damaged: set[str] = set()
        self._is_listed = False
        # What the server had said of the whole file, as the extents that were read record it.
        self.length: int | None = None
        self.has_ranges: bool | None = None
        with contextlib.suppress(OSError):
            os.utime(folder)  # so that other readers see that it is in use

    def read(self, start: int, stop: int | None) -> Chunk | None:
        """Return bytes from `start`, up to `stop` or the end of their extent, if they are kept."""
        if not self._is_listed or (not self._at(start) and len(self._extents) < _FEW_EXTENTS):
            self._list()
        if (extent := self._at(start)) is None:
            return None
        label, _, checksum = extent.name.rpartition("-")
        path = os.path.join(self._folder, extent.name)
        with contextlib.suppress(OSError), open(path, "rb") as file:
            data = self._cache.read_extent(file, size := extent.stop - extent.start)
            if len(data) == size and self._sum(label, [data]) == checksum:
                self.length, self.has_ranges = extent.length or self.length, extent.has_ranges
                part = data[start - extent.start : None if stop is None else stop - extent.start]
                # A view would keep all of the extent in memory.
                return part if 2 * len(part) > len(data) else bytes(part)
        self._damaged.add(extent.name)
        self._extents = [each for each in self._extents if each != extent]
        self._remove(extent.name)
        return None

    def next_start(self, offset: int) -> int | None:
        """Return where the first extent after `offset` starts."""
        extents = self._extents
        index = bisect.bisect_right(extents, offset, key=lambda each: each.start)
        return extents[index].start if index < len(extents) else None

    def write(
        self, start: int, chunks: Sequence[Chunk], length: int | None, *, has_ranges: bool
    ) -> None:
        """Keep these bytes of a file of `length`, if there is room and they are new."""
        stop = start + sum(map(len, chunks))
        if stop - start > EXTENT_BYTES:
            data = b"".join(chunks)
            for at in range(0, len(data), EXTENT_BYTES):
                self.write(
                    start + at, [data[at : at + EXTENT_BYTES]], length, has_ranges=has_ranges
                )
            return
        if stop == start or ((kept := self._at(start)) and kept.stop >= stop):
            return
        label = f"{self._key}-{start}-{stop}-{length or ''}-{'r' if has_ranges else 's'}"
        nbytes = _on_disk(stop - start) + _DISK_BLOCK * (not os.path.isdir(self._folder))
        with self._cache.forgiving(), contextlib.ExitStack() as undo:
            if not self._cache.reserve(nbytes, self._listing):
                return
            undo.callback(self._cache.release, nbytes)
            name = f"{label}-{self._sum(label, chunks)}"
            path, temporary = (os.path.join(self._folder, n) for n in (name, uuid.uuid4().hex))
            if os.path.exists(path):  # another process was quicker
                return
            # The folder may be evicted or deleted at any moment, which is no fault of the disk.
            with contextlib.suppress(FileNotFoundError):
                os.makedirs(self._folder, exist_ok=True)
                undo.callback(_remove_file, temporary)
                with open(temporary, "wb") as file:
                    file.write(b"".join(chunks))
                os.replace(temporary, path)
                self._damaged.discard(name)
                undo.pop_all()

    def _at(self, offset: int) -> _Extent | None:
        extents = self._extents
        index = bisect.bisect_right(extents, offset, key=lambda each: each.start) - 1
        return extents[index] if index >= 0 and offset < extents[index].stop else None

    def _list(self) -> None:
        """Find the extents, and remove those of other versions and what is of no more use."""
        found, extents = [], list[_Extent]()
        for name in _names_in(self._folder):
            if not (parts := _EXTENT.fullmatch(name)):
                with contextlib.suppress(OSError):
                    written_at = os.stat(os.path.join(self._folder, name)).st_mtime
                    if time.time() - written_at > _ABANDONED_AFTER:
                        self._remove(name)
            elif parts[1] != self._key or not 0 < int(parts[3]) - int(parts[2]) <= EXTENT_BYTES:
                self._remove(name)
            elif name not in self._damaged:
                length = int(parts[4]) if parts[4] else None
                found.append(_Extent(int(parts[2]), int(parts[3]), length, parts[5] == "r", name))
        for extent in sorted(found, key=lambda each: (each.start, -each.stop, each.name)):
            if extents and extent.stop <= extents[-1].stop:
                self._remove(extent.name)
            else:
                extents.append(extent)
        self._extents, self._is_listed = extents, True

    def _sum(self, label: str, chunks: Sequence[Chunk]) -> str:
        """The checksum also covers the names, so that an extent in the wrong place fails it."""
        value = crc32(f"{os.path.basename(self._folder)}/{label}".encode())
        for chunk in chunks:
            value = crc32(chunk, value)
        return f"{value:08x}"

    def _remove(self, name: str) -> None:
        self._cache.release(_remove_file(os.path.join(self._folder, name)))


class CachedRemoteFile(RemoteFile):
    """Reads a remote file from the cache where it can, and adds to the cache what it fetches."""

    def __init__(self, remote: RemoteFile, cache: DiskCache) -> None:
        super().__init__(remote.entry)
        self._remote, self._cache = remote, cache
        self._cached: CachedObject | None = None
        self._is_probed = False

    async def probe(self) -> None:
        """Ask the server only if the run does not know the version yet."""
        entry, remote = self.entry, self._remote
        if not self._is_probed:
            if not entry.version.is_identified:
                await remote.probe()
            self._cached = await self._cache.run(self._cache.open, entry)
            self._is_probed = True
            self.length = remote.length = entry.version.size

    async def fetch(self, start: int, stop: int | None, deliver: Deliver) -> None:
        """Deliver one extent, or fetch one gap between extents. The caller asks for the rest."""
        await self.probe()
        cached, remote = self._cached, self._remote
        if self.length is not None and start >= self.length:
            return
        if self.has_ranges is not None:
            remote.has_ranges = self.has_ranges
        if cached and (data := await self._cache.run(cached.read, start, stop)):
            self.length = self.length or cached.length
            if self.has_ranges is None:
                self.has_ranges = cached.has_ranges and self.length is not None
            self.is_on_disk = True
            await deliver(start, data)
            return
        self.is_on_disk = False
        if cached and stop is not None and self.has_ranges:
            stop = min(stop, cached.next_start(start) or stop)
        await self._fetch_gap(start, stop, deliver)

    async def _fetch_gap(self, start: int, stop: int | None, deliver: Deliver) -> None:
        remote, chunks = self._remote, list[Chunk]()
        first = reached = start

        def learn() -> None:
            self.length = self.length if remote.length is None else remote.length
            if self.has_ranges is None:
                self.has_ranges = remote.has_ranges

        def flush() -> Future[None] | None:
            nonlocal chunks, first
            if self._cached is None or not chunks:
                return None
            whole = None if remote.may_be_cut else self.length
            write = self._cache.submit(
                self._cached.write, first, chunks, whole, has_ranges=bool(self.has_ranges)
            )
            chunks, first = [], reached
            return write

        async def keep(offset: int, data: Chunk) -> bool:
            nonlocal reached
            learn()
            if self._cached and offset <= reached < offset + len(data):
                # Before more is added, so that the last extent is written when the end is known.
                is_full = reached - first >= (EXTENT_BYTES if self.has_ranges else _STREAMED_BYTES)
                if is_full and (write := flush()):
                    await asyncio.shield(asyncio.wrap_future(write))
                chunks.append(data[reached - offset :])
                reached = offset + len(data)
            return await deliver(offset, data)

        try:
            await remote.fetch(start, stop, keep)
        finally:  # what has arrived is sound, and a reader that has all it wants cancels at once
            learn()
            write = flush()
        if write:  # waiting keeps a slow disk from piling up bytes in memory
            await asyncio.shield(asyncio.wrap_future(write))


def _hash(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def _on_disk(nbytes: int) -> int:
    return -(-nbytes // _DISK_BLOCK) * _DISK_BLOCK


def _names_in(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


def _bytes_in(folder: str) -> int:
    total = _DISK_BLOCK * os.path.isdir(folder)
    for name in _names_in(folder):
        with contextlib.suppress(OSError):
            total += _on_disk(os.stat(os.path.join(folder, name)).st_size)
    return total


def _remove_file(path: str) -> int:
    """Remove a file if that is possible, and return the bytes that this has freed."""
    try:
        nbytes = os.stat(path).st_size
        os.remove(path)
    except OSError:
        return 0
    return _on_disk(nbytes)
