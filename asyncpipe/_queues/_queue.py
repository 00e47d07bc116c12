"""The closable queue that tasks, threads and several loops can share."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

from anyio import WouldBlock

from .. import _checks
from .._errors import OutOfRangeError, as_failure
from .._waiting import check_in, clock, next_check_in
from ._blocking import BlockingQueue
from ._core import QueueCore, Store
from ._signature import item_checker

T = TypeVar("T")

_serial_numbers = itertools.count(1)


@dataclass(frozen=True)
class QueueStatistics:
    size: int
    capacity: int | None
    closed: bool
    waiting_enqueues: int
    waiting_dequeues: int
    unfinished_tasks: int


class Queue(QueueCore[T]):
    """The base of `FIFOQueue`, `RandomShuffleQueue` and `PriorityQueue`.

    Waiters are served in order. A cancelled dequeue takes nothing, a cancelled `enqueue` stores
    nothing, and a cancelled `enqueue_many` leaves a prefix.
    """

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
        capacity = _checks.optional_integer("capacity", capacity)
        name = name or f"{self._kind}_{next(_serial_numbers)}"
        super().__init__(name, capacity, store, reserve, item_checker(name, shapes, dtypes))

    @property
    def capacity(self) -> int | None:
        return self._capacity

    @property
    def name(self) -> str:
        return self._name

    @property
    def blocking(self) -> BlockingQueue[T]:
        """The waiting calls, for threads."""
        return BlockingQueue(self)  # not kept: the cycle would delay freeing the items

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
                waiting_enqueues=len(self._enqueuers.turns),
                waiting_dequeues=len(self._dequeuers.turns),
                unfinished_tasks=self._unfinished,
            )

    def __repr__(self) -> str:
        state = ", closed" if self._closed else ""
        return f"<{type(self).__name__} {self._name!r}: {self.size()} of {self._capacity}{state}>"

    def enqueue_nowait(self, item: T) -> None:
        """Store an item, or raise `anyio.WouldBlock`."""
        if not self._try_enqueue(item):
            raise WouldBlock

    async def enqueue(self, item: T) -> None:
        """Store an item, waiting for room. A closed queue raises `EnqueueCancelledError`."""
        # A call that must wait joins the line without yielding first, so that it keeps its place.
        if clock() >= next_check_in() and not self._enqueue_must_wait(1):
            await check_in()
        # `_try_enqueue`, written out: the call and its `with` would cost a third more per item.
        if self._check is not None:
            self._check(item)
        try:
            self._lock.acquire()
            if len(self._items) + self._enqueuers.claim < self._limit and not self._closed:
                self._items.append(item)
                self._unfinished += 1
                if self._dequeuers.next is not None:
                    self._call_next()
                return
        finally:
            self._lock.release()
        await self._enqueue(deque([item]), None)

    async def enqueue_many(self, items: Iterable[T]) -> None:
        """Store the items, however many, with no other producer's items between them."""
        pending = self._checked(items)
        if not self._enqueue_must_wait(len(pending)):
            await check_in()
        await self._enqueue(pending, None)

    def dequeue_nowait(self) -> T:
        """Take an item, or raise `anyio.WouldBlock`."""
        with self._lock:
            if self._dequeue_must_wait(1):
                raise WouldBlock
            return self._take(1, 1)[0]

    async def dequeue(self) -> T:
        """Take an item, waiting for one. A closed, empty queue raises `OutOfRangeError`."""
        if clock() >= next_check_in() and not self._dequeue_must_wait(1):
            await check_in()
        try:  # `_try_dequeue`, written out as in `enqueue`
            self._lock.acquire()
            if len(self._items) > self._reserve + self._dequeuers.claim:
                item: T = self._items.popleft()
                if self._enqueuers.next is not None:
                    self._call_next()
                return item
        finally:
            self._lock.release()
        return (await self._dequeue(1, 1, None))[0]

    async def dequeue_many(self, n: int) -> list[T]:
        """Take exactly `n` items. If the queue closes with fewer, raise and leave them."""
        n = _checks.integer("n", n, least=0)
        if not self._dequeue_must_wait(n):
            await check_in()
        return await self._dequeue(n, n, None)

    async def dequeue_up_to(self, n: int) -> list[T]:
        """Take `n` items or, once the queue is closed, those that remain."""
        n = _checks.integer("n", n, least=0)
        if not self._dequeue_must_wait(n):
            await check_in()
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
        await check_in()
        await self._join(None)


def before_dequeue_waits(queue: Queue[Any], callback: Callable[[], None] | None) -> None:
    """Have each dequeue that is about to wait call `callback` first."""
    queue._before_dequeue_waits = callback
