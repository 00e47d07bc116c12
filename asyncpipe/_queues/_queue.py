"""The closable queue that tasks, threads and several loops can share."""

from __future__ import annotations

import itertools
import math
import threading
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from time import monotonic
from types import TracebackType
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

from anyio import WouldBlock

from .. import _checks
from .._errors import EnqueueCancelledError, OutOfRangeError, as_failure
from ._blocking import BlockingQueue
from ._signature import item_checker
from ._waiting import Signal, new_waiter, take_turns, time_slice

T = TypeVar("T")

_serial_numbers = itertools.count(1)


class Store(Protocol):
    """Holds a queue's items and decides which leaves next."""

    def __len__(self) -> int: ...
    def append(self, item: Any, /) -> None: ...
    def popleft(self) -> Any: ...


@dataclass(frozen=True)
class QueueStatistics:
    size: int
    capacity: int | None
    closed: bool
    waiting_enqueues: int
    waiting_dequeues: int
    unfinished_tasks: int


class _Turn:
    """A place in the line of waiting enqueues or dequeues."""

    __slots__ = ("called", "count", "waiter")

    def __init__(self, count: int) -> None:
        self.count = count
        self.called = False
        self.waiter = new_waiter()

    def call(self) -> None:
        if not self.called:
            self.called = True
            self.waiter.wake()

    async def wait(self, deadline: float | None) -> None:
        await self.waiter.sleep(None if deadline is None else max(0.0, deadline - monotonic()))
        if not self.called:
            raise TimeoutError("timed out waiting for the queue")


class Queue(Generic[T]):
    """The base of `FIFOQueue`, `RandomShuffleQueue` and `PriorityQueue`.

    Waiters are served in order. A cancelled dequeue takes nothing, a cancelled `enqueue` stores
    nothing, and a cancelled `enqueue_many` leaves a prefix.
    """

    # No item is ever handed to a waiter. The first in each line is woken when it can succeed,
    # and moves its own items once it runs, so there is no moment at which cancelling it could
    # lose one. Nobody may pass the line, so what it was woken for is still there.

    _kind: ClassVar[str]

    def __init__(
        self,
        capacity: int | None,
        store: Store,
        *,
        reserve: int = 0,
        name: str | None,
        shapes: Any,
        dtypes: Any,
    ) -> None:
        if not isinstance(name, str | None):
            raise TypeError(f"name must be a string, got {name!r}")
        self._capacity = _checks.optional_integer("capacity", capacity)
        self._name = name or f"{self._kind}_{next(_serial_numbers)}"
        self._check = item_checker(self._name, shapes, dtypes)
        self._items = store
        self._reserve = reserve  # how many items a dequeue must leave while more may come
        self._limit = self._capacity or math.inf
        self._lock = threading.RLock()  # reentrant, so that a signal handler can close
        self._enqueuers: deque[_Turn] = deque()
        self._dequeuers: deque[_Turn] = deque()
        self._closed = False
        self._cancelled = False
        self._error: tuple[BaseException, TracebackType | None] | None = None
        self._unfinished = 0
        self._finished = Signal()
        self._before_dequeue_waits: Callable[[], None] | None = None

    @property
    def capacity(self) -> int | None:
        return self._capacity

    @property
    def name(self) -> str:
        return self._name

    @property
    def blocking(self) -> BlockingQueue[T]:
        """The waiting calls, for threads."""
        return BlockingQueue(self)

    def size(self) -> int:
        return len(self._items)

    def is_closed(self) -> bool:
        return self._closed

    def statistics(self) -> QueueStatistics:
        with self._lock:
            return QueueStatistics(
                size=len(self._items),
                capacity=self._capacity,
                closed=self._closed,
                waiting_enqueues=len(self._enqueuers),
                waiting_dequeues=len(self._dequeuers),
                unfinished_tasks=self._unfinished,
            )

    def __repr__(self) -> str:
        state = ", closed" if self._closed else ""
        return f"<{type(self).__name__} {self._name!r}: {self.size()} of {self._capacity}{state}>"

    def enqueue_nowait(self, item: T) -> None:
        """Store an item, or raise `anyio.WouldBlock`."""
        if self._check is not None:
            self._check(item)
        with self._lock:
            if self._closed or self._enqueuers or len(self._items) >= self._limit:
                self._refuse_if(self._closed)
                if self._enqueuers or not self._has_room():
                    raise WouldBlock
            self._items.append(item)
            self._unfinished += 1
            if self._dequeuers and not self._dequeuers[0].called:
                self._call_next()

    async def enqueue(self, item: T) -> None:
        """Store an item, waiting for room. A closed queue raises `EnqueueCancelledError`."""
        # A call that must wait joins the line before it yields, so that it keeps its place.
        if monotonic() >= time_slice.ends and not self._enqueuers and self._has_room():
            await take_turns()
        try:
            return self.enqueue_nowait(item)
        except WouldBlock:
            pass
        await self._enqueue(deque([item]), None)
        return None

    async def enqueue_many(self, items: Iterable[T]) -> None:
        """Store the items, however many, with no other producer's items between them."""
        pending = self._checked(items)
        if not self._enqueuers and len(self._items) + len(pending) <= self._limit:
            await take_turns()
        await self._enqueue(pending, None)

    def dequeue_nowait(self) -> T:
        """Take an item, or raise `anyio.WouldBlock`."""
        with self._lock:
            if self._dequeuers or len(self._items) <= self._reserve:
                if self._must_wait(1):
                    raise WouldBlock
                return self._take(1, 1)[0]
            item: T = self._items.popleft()
            if self._enqueuers and not self._enqueuers[0].called:
                self._call_next()
            return item

    async def dequeue(self) -> T:
        """Take an item, waiting for one. A closed, empty queue raises `OutOfRangeError`."""
        if monotonic() >= time_slice.ends and not self._must_wait(1):
            await take_turns()
        try:
            return self.dequeue_nowait()
        except WouldBlock:
            pass
        return (await self._dequeue(1, 1, None))[0]

    async def dequeue_many(self, n: int) -> list[T]:
        """Take exactly `n` items. If the queue closes with fewer, raise and leave them."""
        n = _checks.integer("n", n, least=0)
        if not self._must_wait(n):
            await take_turns()
        return await self._dequeue(n, n, None)

    async def dequeue_up_to(self, n: int) -> list[T]:
        """Take `n` items or, once the queue is closed, those that remain."""
        n = _checks.integer("n", n, least=0)
        if not self._must_wait(n):
            await take_turns()
        return await self._dequeue(n, min(n, 1), None)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        try:
            return await self.dequeue()
        except OutOfRangeError:
            raise StopAsyncIteration from None

    def close(
        self, cancel_pending_enqueues: bool = False, *, error: BaseException | None = None
    ) -> None:
        """Refuse new enqueues, and wake every waiter that can no longer succeed.

        Enqueues that already wait complete, unless `cancel_pending_enqueues`. With `error`,
        readers drain the queue and then get it in place of the end. A later call may cancel
        pending enqueues or add the error; the first error stays.
        """
        if not isinstance(error, BaseException | None):
            raise TypeError(f"error must be an exception, got {error!r}")
        with self._lock:
            if error is not None and self._error is None:
                error = as_failure(error)
                self._error = error, error.__traceback__
            self._closed = True
            if cancel_pending_enqueues:
                self._cancelled = True
                for turn in tuple(self._enqueuers):
                    turn.call()
            self._call_next()
        self._finished.wake_all()

    def task_done(self) -> None:
        """Say that the work on one dequeued item is complete."""
        with self._lock:
            if not self._unfinished:
                raise ValueError(f"task_done() was called more often than {self._name!r} had items")
            self._unfinished -= 1
            if not self._unfinished:
                self._finished.wake_all()

    async def join(self) -> None:
        """Wait for a `task_done` for every item, or raise the error that closed the queue."""
        await take_turns()
        await self._join(None)

    async def _join(self, timeout: float | None) -> None:
        if not await self._finished.wait(lambda: not self._unfinished or self._error, timeout):
            raise TimeoutError(f"timed out waiting for the work in {self._name!r} to be done")
        if self._unfinished:
            self._raise_error()

    async def _enqueue(self, pending: deque[T], deadline: float | None) -> None:
        with self._lock:
            self._refuse_if(self._closed)
            if not pending or (not self._enqueuers and self._store(pending)):
                return
            turn = _Turn(0)
            self._enqueuers.append(turn)
        try:
            while True:
                await turn.wait(deadline)
                with self._lock:
                    self._refuse_if(self._cancelled)
                    if self._store(pending):
                        return
                    turn.waiter, turn.called = new_waiter(), False
        finally:
            self._leave(self._enqueuers, turn)

    async def _dequeue(self, count: int, least: int, deadline: float | None) -> list[T]:
        if self._before_dequeue_waits is not None and self._must_wait(count):
            self._before_dequeue_waits()
        with self._lock:
            if not self._must_wait(count):
                return self._take(count, least)
            turn = _Turn(count)
            self._dequeuers.append(turn)
            self._call_next()
        try:
            await turn.wait(deadline)
            with self._lock:
                return self._take(count, least)
        finally:
            self._leave(self._dequeuers, turn)

    def _checked(self, items: Iterable[T]) -> deque[T]:
        pending = deque(items)
        if self._check is not None:
            for item in pending:
                self._check(item)
        return pending

    def _has_room(self) -> bool:
        # The queue stretches for a dequeue that needs more than the capacity, so that the items
        # stay in it until that dequeue can have them all.
        with self._lock:
            needed = self._dequeuers[0].count + self._reserve if self._dequeuers else 0
            return len(self._items) < max(self._limit, needed)

    def _has_ended(self) -> bool:
        return self._closed and (self._cancelled or not self._enqueuers)

    def _must_wait(self, count: int) -> bool:
        if self._has_ended():
            return bool(count and self._dequeuers and self._items)
        return bool(count and (self._dequeuers or len(self._items) < count + self._reserve))

    def _store(self, pending: deque[T]) -> bool:
        """Store as many as there is room for, and return whether that was all."""
        try:
            while pending and (len(self._items) < self._limit or self._has_room()):
                self._items.append(pending.popleft())
                self._unfinished += 1
        finally:
            self._call_next()
        return not pending

    def _take(self, count: int, least: int) -> list[T]:
        size = len(self._items)
        if size < least:
            self._raise_error()
            raise OutOfRangeError(f"queue {self._name!r} is closed: it has {size} of {least} items")
        items = [self._items.popleft() for _ in range(min(count, size))]
        self._call_next()
        return items

    def _leave(self, line: deque[_Turn], turn: _Turn) -> None:
        with self._lock:
            line.remove(turn)
            self._call_next()

    def _call_next(self) -> None:
        """Wake the first in each line, if it can now succeed or never will."""
        if self._enqueuers and not self._enqueuers[0].called and self._has_room():
            self._enqueuers[0].call()
        if self._dequeuers:
            first = self._dequeuers[0]
            if self._has_ended() or len(self._items) >= first.count + self._reserve:
                first.call()

    def _refuse_if(self, closed: bool) -> None:
        if closed:
            raise EnqueueCancelledError(f"queue {self._name!r} is closed")

    def _raise_error(self) -> None:
        if self._error is not None:
            error, traceback = self._error
            raise error.with_traceback(traceback)
