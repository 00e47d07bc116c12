"""The public queues: their calls for tasks and for threads, and the three orders of their items."""

import bisect
import itertools
import random
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, ClassVar, Generic, Self, TypeVar

from anyio import WouldBlock

from .. import _checks
from .._errors import OutOfRangeError, as_failure
from .._waiting import block_on, check_in, clock, next_check_in, refuse_on_loop
from .item_checks import item_checker
from .queue_core import NOTHING, ItemStore, QueueCore

T = TypeVar("T")

_serial_numbers = itertools.count(1)

# Reading the clock and looking at the lines is half of what a call costs. So once `_BURST` calls
# have come within a time slice, one call does that for the next `_PASSES` too.
_BURST = 16
_PASSES = 31


@dataclass(frozen=True)
class QueueStatistics:
    """What `Queue.statistics` returns: the size, the waiters and the work at one moment."""

    size: int
    capacity: int | None
    closed: bool
    waiting_enqueues: int
    waiting_dequeues: int
    unfinished_tasks: int


class BlockingQueue(Generic[T]):
    """`queue.blocking`: a queue's waiting calls for threads, each with a `timeout` in seconds.

    A call that times out raises `TimeoutError` and leaves what a cancelled one would. On the
    thread of an event loop every call raises `RuntimeError`.
    """

    __slots__ = ("_queue",)

    def __init__(self, queue: QueueCore[T]) -> None:
        self._queue = queue

    def enqueue(self, item: T, timeout: float | None = None) -> None:
        deadline = _deadline_for_thread("await queue.enqueue(item)", timeout)
        if not self._queue._try_enqueue(item):
            block_on(self._queue._enqueue(deque([item]), deadline))

    def enqueue_many(self, items: Iterable[T], timeout: float | None = None) -> None:
        deadline = _deadline_for_thread("await queue.enqueue_many(items)", timeout)
        block_on(self._queue._enqueue(self._queue._checked(items), deadline))

    def dequeue(self, timeout: float | None = None) -> T:
        deadline = _deadline_for_thread("await queue.dequeue()", timeout)
        item: T = self._queue._try_dequeue()
        return item if item is not NOTHING else block_on(self._queue._dequeue(1, 1, deadline))[0]

    def dequeue_many(self, n: int, timeout: float | None = None) -> list[T]:
        deadline = _deadline_for_thread("await queue.dequeue_many(n)", timeout)
        n = _checks.integer("n", n, least=0)
        return block_on(self._queue._dequeue(n, n, deadline))

    def dequeue_up_to(self, n: int, timeout: float | None = None) -> list[T]:
        deadline = _deadline_for_thread("await queue.dequeue_up_to(n)", timeout)
        n = _checks.integer("n", n, least=0)
        return block_on(self._queue._dequeue(n, min(n, 1), deadline))

    def join(self, timeout: float | None = None) -> None:
        _deadline_for_thread("await queue.join()", timeout)
        block_on(self._queue._join(timeout))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        try:
            return self.dequeue()
        except OutOfRangeError:
            raise StopIteration from None


def _deadline_for_thread(async_form: str, timeout: float | None) -> float | None:
    """Check that this thread may block, and return the deadline."""
    refuse_on_loop(async_form)
    return None if timeout is None else clock() + _checks.seconds("timeout", timeout)


class Queue(QueueCore[T]):
    """The base type of `FIFOQueue`, `RandomShuffleQueue` and `PriorityQueue`, not made directly.

    An item is any object, and `async for` dequeues to the end of input. Waiters are served in
    order. A cancelled dequeue takes nothing, a cancelled `enqueue` stores nothing, and a cancelled
    `enqueue_many` leaves a prefix.

    `shapes` and `dtypes` check each item at enqueue. Give one for the whole item, or a list or dict
    with an entry for each component.
    """

    _kind: ClassVar[str]

    def __init__(
        self,
        capacity: int | None,
        store: ItemStore[T],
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
        self._recent_enqueues = self._recent_dequeues = 0  # estimates, which need no lock

    @property
    def capacity(self) -> int | None:
        """The most items that it holds, or `None` if it is unbounded."""
        return self._capacity

    @property
    def name(self) -> str:
        """For errors and protocol buffers. By default its kind and a serial number."""
        return self._name

    @property
    def blocking(self) -> BlockingQueue[T]:
        """The waiting calls and iteration, for threads. Each call also takes `timeout=`."""
        return BlockingQueue(self)  # not kept: the cycle would delay freeing the items

    def size(self) -> int:
        """Return the number of items that it holds now."""
        return len(self._items)

    def is_closed(self) -> bool:
        """Return whether it has been closed. It may still hold items."""
        return self._closed

    def statistics(self) -> QueueStatistics:
        """Take a snapshot.

        It has `size`, `capacity`, `closed`, `waiting_enqueues`, `waiting_dequeues` and
        `unfinished_tasks`.
        """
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
            with self._lock:
                if self._closed:
                    raise self._refusal()
                if self._enqueue_must_wait(1):
                    raise WouldBlock
                self._store(deque([item]))
                self._call_next()

    async def enqueue(self, item: T) -> None:
        """Store an item, waiting for room. A closed queue raises `EnqueueCancelledError`."""
        if self._enqueue_passes:
            try:  # `with` would cost twice as much
                self._lock.acquire()
                if passes := self._enqueue_passes:
                    self._enqueue_passes = passes - 1
                    self._items.append(item)
                    self._stored += 1
                    return
            finally:
                self._lock.release()
        self._recent_enqueues += 1
        if clock() >= next_check_in():
            self._recent_enqueues = 0
            if not self._enqueue_must_wait(1):  # or it would lose its place in line
                await check_in()
        if not self._try_enqueue(item, _PASSES if self._recent_enqueues >= _BURST else 0):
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
        if self._dequeue_passes:
            try:
                self._lock.acquire()
                if passes := self._dequeue_passes:
                    self._dequeue_passes = passes - 1
                    return self._items.popleft()
            finally:
                self._lock.release()
        self._recent_dequeues += 1
        if clock() >= next_check_in():
            self._recent_dequeues = 0
            if not self._dequeue_must_wait(1):
                await check_in()
        item: T = self._try_dequeue(_PASSES if self._recent_dequeues >= _BURST else 0)
        return item if item is not NOTHING else (await self._dequeue(1, 1, None))[0]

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
            if self._done == self._stored:
                raise ValueError(f"task_done() was called more often than {self._name!r} had items")
            self._done += 1
            if self._done == self._stored:
                self._finished.wake_all()

    async def join(self) -> None:
        """Wait for a `task_done` for every item, or raise the error that closed the queue."""
        await check_in()
        await self._join(None)


def count_stored(queue: Queue[Any]) -> int:
    """Return how many items have ever been enqueued."""
    return queue._stored


def before_dequeue_waits(queue: Queue[Any], callback: Callable[[], None] | None) -> None:
    """Have each dequeue that is about to wait call `callback` first."""
    queue._before_dequeue_waits = callback


class FIFOQueue(Queue[T]):
    """First in, first out. `capacity=None` is unbounded."""

    _kind = "fifo_queue"

    def __init__(
        self,
        capacity: int | None,
        *,
        name: str | None = None,
        shapes: Any = None,
        dtypes: Any = None,
    ) -> None:
        super().__init__(capacity, deque(), name=name, shapes=shapes, dtypes=dtypes)


class RandomShuffleQueue(Queue[T]):
    """Gives a random item, and keeps `min_after_dequeue` to choose from until it is closed."""

    _kind = "random_shuffle_queue"

    def __init__(
        self,
        capacity: int | None,
        min_after_dequeue: int,
        *,
        seed: int | None = None,
        name: str | None = None,
        shapes: Any = None,
        dtypes: Any = None,
    ) -> None:
        reserve = _checks.integer("min_after_dequeue", min_after_dequeue, least=0)
        store = _RandomStore(_checks.optional_integer("seed", seed, least=0))
        super().__init__(capacity, store, reserve=reserve, name=name, shapes=shapes, dtypes=dtypes)
        if capacity is not None and reserve >= capacity:
            raise ValueError(
                f"min_after_dequeue must be below the capacity of {capacity}, got {reserve}"
            )


class PriorityQueue(Queue[T]):
    """Gives the least item, or the one with the least `key(item)`; ties in order of arrival."""

    _kind = "priority_queue"

    def __init__(
        self,
        capacity: int | None,
        *,
        key: Callable[[T], Any] | None = None,
        name: str | None = None,
        shapes: Any = None,
        dtypes: Any = None,
    ) -> None:
        if key is not None:
            _checks.function("key", key)
        super().__init__(capacity, _SortedStore(key), name=name, shapes=shapes, dtypes=dtypes)


class _RandomStore(list[Any]):
    """The items of a `RandomShuffleQueue`, of which `popleft` takes a random one."""

    def __init__(self, seed: int | None) -> None:
        self._random = random.Random(seed)

    def popleft(self) -> Any:
        chosen = self._random.randrange(len(self))
        self[chosen], self[-1] = self[-1], self[chosen]
        return self.pop()


class _SortedStore:
    """The items of a `PriorityQueue`, as sorted runs of `(priority, item)`.

    A heap compares while it moves items, so one incomparable priority would break it for every
    reader. Here all comparing happens before anything moves, and fails only that enqueue.
    """

    _LONGEST_RUN = 1024

    def __init__(self, key: Callable[[Any], Any] | None) -> None:
        self._key = key
        self._runs: list[list[tuple[Any, Any]]] = []
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def append(self, item: Any) -> None:
        priority = item if self._key is None else self._key(item)
        runs = self._runs or [[]]
        try:
            at = bisect.bisect(runs, priority, lo=1, key=lambda run: run[0][0]) - 1
            bisect.insort(runs[at], (priority, item), key=itemgetter(0))
        except (TypeError, ValueError) as error:
            error.add_note("priorities must be comparable: key= picks the part of an item to use")
            raise
        if len(run := runs[at]) > self._LONGEST_RUN:
            runs[at : at + 1] = run[: len(run) // 2], run[len(run) // 2 :]
        self._runs = runs
        self._size += 1

    def popleft(self) -> Any:
        _, item = self._runs[0].pop(0)
        if not self._runs[0]:
            del self._runs[0]
        self._size -= 1
        return item
