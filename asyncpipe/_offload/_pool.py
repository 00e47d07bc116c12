"""What both executors are: a closable queue of calls, and the threads that serve it."""

from __future__ import annotations

import itertools
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any, Self, TypeVar

import anyio

from .. import _checks
from .._errors import EnqueueCancelledError
from .._queues import FIFOQueue
from .._waiting import WaitQueue

T = TypeVar("T")

logger = logging.getLogger("asyncpipe")

_serial_numbers = itertools.count(1)

# How long running calls get to return when an `async with` block is cancelled or interrupted.
_INTERRUPTED_GRACE = 0.5


class Pool(Executor):
    """Starts threads as calls need them. A subclass's `submit` says what a call is."""

    def __init__(self, max_workers: int) -> None:
        self._max_workers = _checks.integer("max_workers", max_workers)
        self._name = f"asyncpipe executor {next(_serial_numbers)}"
        self._calls: FIFOQueue[tuple[Future[Any], Callable[[], Any]]] = FIFOQueue(None)
        self._lock = threading.RLock()
        self._threads: list[threading.Thread] = []
        self._unfinished: set[Future[Any]] = set()
        self._working = 0
        self._worker_ended = WaitQueue()

    def _enqueue(self, call: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        with self._lock:
            try:
                self._calls.enqueue_nowait((future, call))
            except EnqueueCancelledError:
                raise RuntimeError("cannot submit to an executor after its shutdown") from None
            self._unfinished.add(future)
            if len(self._threads) < min(len(self._unfinished), self._max_workers):
                name = f"{self._name} thread {len(self._threads)}"
                thread = threading.Thread(target=self._work, name=name, daemon=True)
                thread.start()
                self._threads.append(thread)
                self._working += 1
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Refuse new calls. `cancel_futures` cancels those not begun; `wait` waits for the rest."""
        with self._lock:
            self._calls.close()
        if cancel_futures:
            for future in tuple(self._unfinished):
                future.cancel()
        if wait:
            for thread in self._threads:
                thread.join()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, exc_type: object, error: BaseException | None, tb: object) -> None:
        try:
            if isinstance(error, Exception | None):
                self.shutdown(wait=False)
                await self._join()
        finally:
            self._abort()
            with anyio.move_on_after(_INTERRUPTED_GRACE, shield=True):
                await self._join()
            if stuck := [thread.name for thread in self._threads if thread.is_alive()]:
                logger.warning("abandoned threads that are still running: %s", ", ".join(stuck))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self._threads)} of {self._max_workers} workers>"

    def _abort(self) -> None:
        """Give up on the calls that are left, without waiting."""
        self.shutdown(wait=False, cancel_futures=True)

    async def _join(self) -> None:
        await self._worker_ended.wait(lambda: not self._working)
        while any(thread.is_alive() for thread in self._threads):  # noqa: ASYNC110
            await anyio.sleep(0.001)  # they have only to exit

    def _work(self) -> None:
        try:
            self._serve()
        finally:
            with self._lock:
                self._working -= 1
            self._worker_ended.wake_all()

    def _serve(self) -> None:
        for future, call in self._calls.blocking:
            self._run(future, call)
            del future, call  # an idle worker keeps nothing alive

    def _run(self, future: Future[Any], call: Callable[[], Any]) -> None:
        settle: Callable[[], object] = bool
        if future.set_running_or_notify_cancel():
            try:
                settle = partial(future.set_result, call())
            except BaseException as error:
                settle = partial(future.set_exception, error)
        with self._lock:  # before the caller hears, so that its next call reuses this thread
            self._unfinished.remove(future)
        settle()
        del settle, future, call  # a traceback keeps this frame
