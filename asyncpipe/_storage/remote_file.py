"""Requests on fsspec's I/O thread: a group that stops together, one file, and one range of it."""

import abc
import asyncio
import contextlib
import queue
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

from .listed_file import ListedFile, Version
from .retry_policy import Options, RetryLoop, is_transient

T = TypeVar("T")
Chunk = bytes | memoryview
# Takes an offset and the bytes there, and says whether more are wanted.
Deliver = Callable[[int, Chunk], Awaitable[bool]]

_PATIENCE = 2.0  # seconds for connections to close, which takes a few turns of the loop
_STALE = 10.0  # seconds, after which a failure that nobody has seen says little about the server


class StoppedError(Exception):
    """The storage was stopped. It is no `OSError`, which would be taken for a file's fault."""


def io_loop() -> asyncio.AbstractEventLoop:
    from fsspec.asyn import get_loop

    loop: asyncio.AbstractEventLoop = get_loop()
    return loop


class RequestGroup:
    """The requests and clients of one `Storage`, which one `stop` ends. Any thread may use it."""

    def __init__(self, options: Options, retries: int) -> None:
        self.options, self._retries = options, retries
        self._lock = threading.RLock()
        self._has_stopped = threading.Event()
        self._futures: set[Future[Any]] = set()
        self._tasks: set[asyncio.Task[Any]] = set()  # only the loop touches this
        self._closers: list[Callable[[], Awaitable[object]]] = []
        self._loop: asyncio.AbstractEventLoop | None = None
        self._closing: Future[None] | None = None

    def retry_loop(self, url: str) -> RetryLoop:
        return RetryLoop(url, self.options, self._retries)

    def start(self, work: Callable[[], Awaitable[T]]) -> Future[T]:
        loop = io_loop()
        with self._lock:
            self.check()
            self._loop = loop
            future = asyncio.run_coroutine_threadsafe(self._tracked(work), loop)
            self._futures.add(future)
        future.add_done_callback(self._forget)
        return future

    def result(self, future: Future[T]) -> T:
        with contextlib.suppress(CancelledError):
            return future.result()
        raise StoppedError

    def retry(self, url: str, attempt: Callable[[], Awaitable[T]]) -> T:
        """Do work on `url` on the I/O thread, with retries, and wait for it."""
        return self.result(self.start(lambda: self.retry_loop(url).run(attempt)))

    def retry_blocking(self, url: str, attempt: Callable[[], T]) -> T:
        """Do blocking work on `url` in this thread, with retries."""
        self.check()
        try:
            return self.retry_loop(url).run_blocking(attempt, self._sleep)
        except Exception:
            self.check()  # the stop closes connections, which then seem to have failed
            raise

    def close_later(self, close: Callable[[], Awaitable[object]]) -> None:
        """Have a client closed at the stop. Call this before its first request."""
        loop = io_loop()
        with self._lock:
            self.check()
            self._loop = loop
            self._closers.append(close)

    def check(self) -> None:
        if self._has_stopped.is_set():
            raise StoppedError

    def stop(self) -> None:
        """Cancel every request, wake whoever waits for one, and start to close the clients."""
        with self._lock:
            if self._has_stopped.is_set():
                return
            self._has_stopped.set()
            for future in list(self._futures):
                future.cancel()
            if self._loop is not None:
                self._closing = asyncio.run_coroutine_threadsafe(self._close(), self._loop)

    def close(self) -> None:
        """Stop, and wait until the connections are closed."""
        self.stop()
        if self._closing is not None:
            with contextlib.suppress(TimeoutError):
                self._closing.result(_PATIENCE)

    def _sleep(self, seconds: float) -> None:
        self._has_stopped.wait(seconds)
        self.check()

    def _forget(self, future: Future[Any]) -> None:
        with self._lock:
            self._futures.discard(future)

    async def _tracked(self, work: Callable[[], Awaitable[T]]) -> T:
        task = asyncio.current_task()
        assert task is not None
        self._tasks.add(task)
        try:
            return await work()
        finally:
            self._tasks.discard(task)

    async def _close(self) -> None:
        # A cancellation can be lost in `asyncio.wait_for`, so it is repeated.
        while self._tasks:
            for task in (await asyncio.wait(self._tasks, timeout=0.1))[1]:
                task.cancel()
        while self._closers:
            await self._closers.pop()()
        await asyncio.sleep(0)  # a transport closes its socket on the next turn


class RemoteFile(abc.ABC):
    """One opening of a file on a server. Its coroutines make one attempt, on the I/O thread."""

    def __init__(self, entry: ListedFile) -> None:
        self.entry = entry
        self.length: int | None = None  # None until an answer to this opening has said it
        self.has_ranges: bool | None = None  # settled by the first answer that has bytes
        self.may_be_cut = False  # `length` is only where a connection closed
        self.is_on_disk = False  # its latest bytes came from a cache

    @abc.abstractmethod
    async def probe(self) -> None:
        """Make sure that the file exists, and learn its version and, if possible, its length."""

    @abc.abstractmethod
    async def fetch(self, start: int, stop: int | None, deliver: Deliver) -> None:
        """Deliver bytes from `start` or before. Only without ranges is `stop` ever None."""

    def _confirm(self, version: Version) -> None:
        """Call this with what an answer says of the file, before its bytes are delivered."""
        self.entry.confirm(version)
        if version.size is not None:
            self.length = version.size


class RangeFetch:
    """Fetches `size` bytes from `start`, with retries, and hands them to the thread that reads.

    A negative `start` counts from the end. A server without ranges answers with the whole file.
    If `runs_on`, the fetch then takes all the rest, and holds no more than `size` at a time.
    """

    def __init__(
        self,
        requests: RequestGroup,
        remote: RemoteFile,
        start: int,
        size: int,
        *,
        runs_on: bool = False,
    ) -> None:
        self._requests, self._remote = requests, remote
        self.start, self.size, self._runs_on = start, size, runs_on
        self._is_tail = start < 0
        self._reached = self._taken = start  # by the I/O thread, and by the reader
        self._chunks: queue.SimpleQueue[Chunk] = queue.SimpleQueue()
        self._has_room = asyncio.Event()
        self._begin()

    @property
    def is_done(self) -> bool:
        return self._future.done()

    @property
    def held(self) -> int:
        """The most bytes that this fetch can have in memory."""
        length = self._remote.length
        return self.size if length is None else max(0, min(self.size, length - max(self.start, 0)))

    def take(self) -> Chunk:
        """Wait for the next bytes. Empty at the end. A failure comes after all before it."""
        while not (chunk := self._chunks.get()):
            if not self._has_failed_long_ago():
                self._chunks.put(b"")
                self._requests.result(self._future)
                break
            self._begin()
        self._taken += len(chunk)
        if self._stop is None:
            io_loop().call_soon_threadsafe(self._has_room.set)
        return chunk

    def take_all(self) -> bytes:
        return b"".join(iter(self.take, b""))

    def run_on(self) -> None:
        # On the loop, where it cannot come between a chunk that was cut at the stop and the next.
        io_loop().call_soon_threadsafe(setattr, self, "_runs_on", True)

    def cancel(self) -> None:
        self._future.cancel()

    @property
    def _stop(self) -> int | None:
        if self._runs_on and self._remote.has_ranges is False:
            return None
        return self.start + self.size

    def _begin(self) -> None:
        self._retries = self._requests.retry_loop(self._remote.entry.url)
        self._future = self._requests.start(lambda: self._retries.run(self._fetch))
        self._future.add_done_callback(self._end)

    def _end(self, future: Future[None]) -> None:
        self._ended_at = time.monotonic()
        self._chunks.put(b"")

    def _has_failed_long_ago(self) -> bool:
        if self._future.cancelled() or (error := self._future.exception()) is None:
            return False
        is_passing = is_transient(error) and not isinstance(error, PermissionError)
        return is_passing and time.monotonic() - self._ended_at > _STALE

    async def _fetch(self) -> None:
        remote = self._remote
        if self.start < 0:
            # A size that the run knows needs no request: the answer with the bytes confirms it.
            if known := remote.entry.version.size:
                remote.length = known
            else:
                await remote.probe()
            if remote.length is None:
                return
            self.start = self._reached = self._taken = max(0, remote.length - self.size)
        while self._wants_more():
            before, stop = self._reached, self._stop
            if stop is not None and remote.length is not None:
                stop = min(stop, remote.length)
            await remote.fetch(before, stop, self._deliver)
            # A server may give less than was asked for, but it must give something.
            if self._reached == before and self._wants_more():
                raise ConnectionError(f"the answer ended at byte {before} of {remote.length}")

    def _wants_more(self) -> bool:
        if self._is_tail and self.start and self._remote.has_ranges is False:
            return False  # all that comes before it would be fetched in vain
        return all(end is None or self._reached < end for end in (self._stop, self._remote.length))

    async def _deliver(self, offset: int, data: Chunk) -> bool:
        stop = self._stop
        if chunk := data[self._reached - offset : None if stop is None else stop - offset]:
            self._retries.failures = 0
            self._reached += len(chunk)
            self._chunks.put(chunk)
        while stop is None and self._reached - self._taken > self.size:
            self._has_room.clear()
            await self._has_room.wait()
        return self._wants_more()
