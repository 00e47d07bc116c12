"""A queue's state, and the rules for who may move items when."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable
from types import TracebackType
from typing import Any, Generic, Protocol, TypeVar

from .._errors import EnqueueCancelledError, OutOfRangeError
from .._waiting import Signal
from ._line import Line, Turn
from ._signature import Check

T = TypeVar("T")

NOTHING: Any = object()


class Store(Protocol):
    """Holds a queue's items and decides which leaves next."""

    def __len__(self) -> int: ...
    def append(self, item: Any, /) -> None: ...
    def popleft(self) -> Any: ...


class QueueCore(Generic[T]):
    """What `Queue` offers to tasks and `BlockingQueue` to threads. Its coroutines serve both.

    No item is ever handed to a waiter. The first in each line is woken when it can succeed, and
    moves its own items once it runs, so there is no moment at which cancelling it could lose one.
    What it was woken for is still there, since nobody may take what a line claims.
    """

    def __init__(
        self, name: str, capacity: int | None, store: Store, reserve: int, check: Check | None
    ) -> None:
        self._name = name
        self._capacity = capacity
        self._limit = capacity or math.inf
        self._items = store
        self._reserve = reserve  # how many items a dequeue must leave while more may come
        self._check = check
        self._lock = threading.RLock()  # reentrant, so that a signal handler can close
        self._enqueuers = Line()
        self._dequeuers = Line()
        self._closed = False
        self._cancelled = False
        self._error: tuple[BaseException, TracebackType | None] | None = None
        self._unfinished = 0
        self._finished = Signal()
        self._before_dequeue_waits: Callable[[], None] | None = None

    def _try_enqueue(self, item: T) -> bool:
        """Store an item if that needs no waiting."""
        if self._check is not None:
            self._check(item)
        with self._lock:
            if self._closed or len(self._items) + self._enqueuers.claim >= self._limit:
                self._refuse_if(self._closed)
                if self._enqueue_must_wait(1):
                    return False
            self._items.append(item)
            self._unfinished += 1
            if self._dequeuers.next is not None:
                self._call_next()
            return True

    def _try_dequeue(self) -> Any:
        """Take an item if there is plainly one to spare. Otherwise return `NOTHING`."""
        with self._lock:
            if len(self._items) <= self._reserve + self._dequeuers.claim:
                return NOTHING
            item = self._items.popleft()
            if self._enqueuers.next is not None:
                self._call_next()
            return item

    async def _enqueue(self, pending: deque[T], deadline: float | None) -> None:
        line, turn = self._enqueuers, None
        try:
            with self._lock:
                self._refuse_if(self._closed)
                if not line.turns or not self._enqueue_must_wait(len(pending)):
                    self._store(pending)
                if pending:
                    spare = self._limit - len(self._items)
                    turn = Turn(len(pending))
                    line.join(turn, spare)
                self._call_next()
            while turn is not None:
                await turn.sleep(deadline)
                with self._lock:
                    self._refuse_if(self._cancelled)
                    self._time_out_unless(turn.called)
                    self._store(pending)
                    if pending:
                        line.wait_again(turn)
                    else:
                        line.leave(turn)
                        turn = None
                    self._call_next()
        except BaseException:
            self._give_up(line, turn)
            raise

    async def _dequeue(self, count: int, least: int, deadline: float | None) -> list[T]:
        """Take `count` items or, at the end, those that remain if they are at least `least`."""
        if self._before_dequeue_waits is not None and self._dequeue_must_wait(count):
            self._before_dequeue_waits()
        line, turn = self._dequeuers, None
        try:
            with self._lock:
                if not self._dequeue_must_wait(count):
                    return self._take(count, least)
                turn = Turn(count)
                line.join(turn, len(self._items) - self._reserve)
                self._call_next()
            await turn.sleep(deadline)
            with self._lock:
                self._time_out_unless(turn.called)
                line.leave(turn)
                return self._take(count, least)
        except BaseException:
            self._give_up(line, turn)
            raise

    def _checked(self, items: Iterable[T]) -> deque[T]:
        pending = deque(items)
        if self._check is not None:
            for item in pending:
                self._check(item)
        return pending

    def _room(self) -> float:
        # The queue stretches for a dequeue that needs more than the capacity, so that the items
        # stay in it until that dequeue can have them all.
        turns = self._dequeuers.turns
        needed = turns[0].count + self._reserve if turns else 0
        return (needed if needed > self._limit else self._limit) - len(self._items)

    def _enqueue_must_wait(self, count: int) -> bool:
        with self._lock:
            if self._closed or not count:
                return False
            if self._enqueuers.turns:
                return count + self._enqueuers.claim > self._limit - len(self._items)
            return count > self._room()

    def _dequeue_must_wait(self, count: int) -> bool:
        if not count or (self._closed and not self._enqueuers.turns and not self._dequeuers.turns):
            return False
        return count + self._dequeuers.claim > len(self._items) - self._reserve

    def _store(self, pending: deque[T]) -> None:
        """Store as many as there is room for."""
        room = self._room()
        while pending and room > 0:
            self._items.append(pending.popleft())
            self._unfinished += 1
            room -= 1

    def _take(self, count: int, least: int) -> list[T]:
        size = len(self._items)
        if size < least:
            self._raise_error()
            raise OutOfRangeError(f"queue {self._name!r} is closed: it has {size} of {least} items")
        take = self._items.popleft
        items = [take()] if count == least == 1 else [take() for _ in range(min(count, size))]
        self._call_next()
        return items

    def _give_up(self, line: Line, turn: Turn | None) -> None:
        with self._lock:
            if turn is not None:
                line.leave(turn)
            self._call_next()

    def _call_next(self) -> None:
        """Wake the first in each line if it can now succeed, and all who never will."""
        enqueuers, dequeuers = self._enqueuers, self._dequeuers
        if self._cancelled:
            enqueuers.dismiss()
        elif enqueuers.next is not None and self._room() > 0:
            enqueuers.call_next()
        if self._closed and not enqueuers.turns:  # no more items can come
            if self._items:
                dequeuers.call_next()
            else:
                dequeuers.dismiss()
        elif dequeuers.next and len(self._items) >= dequeuers.next.count + self._reserve:
            dequeuers.call_next()

    def _time_out_unless(self, called: bool) -> None:
        if not called:
            raise TimeoutError(f"timed out waiting for queue {self._name!r}")

    def _refuse_if(self, closed: bool) -> None:
        if closed:
            raise EnqueueCancelledError(f"queue {self._name!r} is closed")

    def _raise_error(self) -> None:
        if self._error is not None:
            error, traceback = self._error
            raise error.with_traceback(traceback)

    async def _join(self, timeout: float | None) -> None:
        if not await self._finished.wait(lambda: not self._unfinished or self._error, timeout):
            raise TimeoutError(f"timed out waiting for the work in {self._name!r} to be done")
        if self._unfinished:
            self._raise_error()
