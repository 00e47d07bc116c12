"""The requests of one `Storage`, which run on fsspec's I/O thread, and their end."""

import asyncio
import contextlib
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

from ._failures import Attempts, Options

T = TypeVar("T")

_PATIENCE = 2.0  # seconds for connections to close, which takes a few turns of the loop


class StoppedError(Exception):
    """The storage was stopped. It is no `OSError`, which would be taken for a file's fault."""


def io_loop() -> asyncio.AbstractEventLoop:
    from fsspec.asyn import get_loop

    loop: asyncio.AbstractEventLoop = get_loop()
    return loop


class Requests:
    """Every method may be called from any thread."""

    def __init__(self, options: Options, retries: int) -> None:
        self.options, self._retries = options, retries
        self._lock = threading.RLock()
        self._has_stopped = threading.Event()
        self._futures: set[Future[Any]] = set()
        self._tasks: set[asyncio.Task[Any]] = set()  # only the loop touches this
        self._closers: list[Callable[[], Awaitable[object]]] = []
        self._loop: asyncio.AbstractEventLoop | None = None
        self._closing: Future[None] | None = None

    def attempts(self, url: str) -> Attempts:
        return Attempts(url, self.options, self._retries)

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

    def persist_blocking(self, url: str, attempt: Callable[[], T]) -> T:
        """Do blocking work on `url` in this thread, with retries."""
        self.check()
        try:
            return self.attempts(url).persist_blocking(attempt, self._sleep)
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
