"""A queue's state, and the rules for who may move items when."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from types import TracebackType
from typing import Any, Generic, Protocol, TypeVar

from .._errors import EnqueueCancelledError, OutOfRangeError
from .._waiting import WaitQueue, clock, new_waiter
from .item_checks import Check

T = TypeVar("T")

NOTHING: Any = object()
ENDLESS = sys.maxsize  # not `math.inf`, as each item would pay for mixing floats with integers

# Called with each closed queue of which a dequeue in this context meets the end.
on_end_of_queue: ContextVar[Callable[[Any], None]] = ContextVar(
    "asyncpipe end", default=lambda _: None
)


class ItemStore(Protocol[T]):
    """Holds a queue's items and decides which leaves next."""

    def __len__(self) -> int: ...
    def append(self, item: T, /) -> None: ...
    def popleft(self) -> T: ...


class TurnInLine:
    """The place of one waiting enqueue or dequeue in its line, for `count` items.

    Its wait is likely to be `brief` if it is first, and a call on the other side is about to run.
    """

    __slots__ = ("called", "count", "waiter")

    def __init__(self, count: int, brief: bool) -> None:
        self.count = count
        self.called = False
        self.waiter = new_waiter(brief)


class WaitingLine:
    """The enqueues, or the dequeues, that wait on a queue. The queue's lock guards it.

    Each has a turn, and the turns are called one at a time and in order.

    When the first turn has to wait for the other side, the line halts, and no call may pass the
    turns that are in it. A turn that only ever waits for those ahead of it to run may be passed
    by a call that leaves enough for the whole line. Otherwise tasks that had once met in a line
    would never get out of it: each would come back to find the others still there, and pay for a
    task switch with every item.
    """

    __slots__ = ("_barrier", "_wanted", "claim", "next", "turns")

    def __init__(self) -> None:
        self.turns: deque[TurnInLine] = deque()
        self.next: TurnInLine | None = None  # the first turn, until it is called
        self._wanted = 0  # the items, or places, that the turns wait for
        self.claim = 0  # how many of them a call must leave if it is to pass the line
        self._barrier: TurnInLine | None = None  # the last turn that may not be passed

    def join(self, turn: TurnInLine, spare: int) -> None:
        """Add a turn. `spare` is how many items, or places, there are for the line right now."""
        self.turns.append(turn)
        self._wanted += turn.count
        if self._barrier is not None and self._wanted > spare:
            self._barrier = turn
        self._update()

    def leave(self, turn: TurnInLine) -> None:
        turns = self.turns
        try:
            turns.remove(turn)
        except ValueError:  # it was dismissed
            return
        self._wanted -= turn.count
        if turn is self._barrier:  # unless it was called, others may have been ahead of it
            self._barrier = turns[-1] if turns and not turn.called else None
        self._update()

    def advance(self, first_can_succeed: bool) -> None:
        """Call the first turn, or else halt. It does nothing if that turn has been called."""
        if (turn := self.next) is None:
            return
        if first_can_succeed:
            turn.called, self.next = True, None
            turn.waiter.wake()
        else:
            self._barrier, self.claim = self.turns[-1], ENDLESS

    def wait_again(self, turn: TurnInLine) -> None:
        """Put the first turn back to sleep, as what it was called for did not suffice."""
        turn.waiter, turn.called = new_waiter(), False
        self._update()

    def dismiss(self) -> None:
        """Call every turn at once, so that none has to wait for another's loop to run."""
        for turn in tuple(self.turns):
            turn.called = True
            turn.waiter.wake()
            self.leave(turn)

    def _update(self) -> None:
        turns = self.turns
        self.claim = self._wanted if self._barrier is None else ENDLESS
        self.next = turns[0] if turns and not turns[0].called else None


class QueueCore(Generic[T]):
    """A queue's items, lock and waiting lines, under `Queue` and `BlockingQueue`.

    Its coroutines serve tasks and threads alike.

    No item is ever handed to a waiter. The first in each line is woken when it can succeed, and
    moves its own items once it runs, so there is no moment at which cancelling it could lose one.
    What it was woken for is still there, since nobody may take what a line claims.

    A *pass* lets one call move an item with no further test. Passes are given only for room or
    items that nobody claims, and `_call_next`, which follows every other change, takes them back.
    """

    def __init__(
        self,
        name: str,
        capacity: int | None,
        store: ItemStore[T],
        reserve: int,
        check: Check | None,
    ) -> None:
        self._name = name
        self._capacity = capacity
        self._limit = capacity or ENDLESS
        self._items = store
        self._reserve = reserve  # how many items a dequeue must leave while more may come
        self._check = check
        self._lock = threading.RLock()  # reentrant, so that a signal handler can close
        self._enqueuers = WaitingLine()
        self._dequeuers = WaitingLine()
        self._enqueue_passes = self._dequeue_passes = 0
        self._closed = False
        self._cancelled = False
        self._error: tuple[BaseException, TracebackType | None] | None = None
        self._stored = self._done = 0  # items ever stored, and calls of `task_done`
        self._finished = WaitQueue()
        self._before_dequeue_waits: Callable[[], None] | None = None

    def _try_enqueue(self, item: T, passes: int = 0) -> bool:
        """Store an item if there is room that nobody claims, and give up to `passes` for more."""
        if self._check is not None:
            self._check(item)
            passes = 0
        try:  # `with` would cost twice as much
            self._lock.acquire()
            spare = self._limit - len(self._items) - self._enqueuers.claim
            if spare <= 0 or self._closed:
                return False
            self._enqueue_passes = passes if passes < spare else spare - 1
            self._items.append(item)
            self._stored += 1
            if self._dequeuers.next is not None:
                self._call_next()
            return True
        finally:
            try:  # noqa: SIM105
                self._lock.release()
            except RuntimeError:  # Ctrl-C came during `acquire`
                pass

    def _try_dequeue(self, passes: int = 0) -> Any:
        """Take an item in the same way, or return `NOTHING`."""
        try:
            self._lock.acquire()
            spare = len(self._items) - self._reserve - self._dequeuers.claim
            if spare <= 0:
                return NOTHING
            self._dequeue_passes = passes if passes < spare else spare - 1
            item = self._items.popleft()
            if self._enqueuers.next is not None:
                self._call_next()
            return item
        finally:
            try:  # noqa: SIM105
                self._lock.release()
            except RuntimeError:  # Ctrl-C came during `acquire`
                pass

    async def _enqueue(self, pending: deque[T], deadline: float | None) -> None:
        line, turn = self._enqueuers, None
        try:
            with self._lock:
                if self._closed:
                    raise self._refusal()
                if not line.turns or not self._enqueue_must_wait(len(pending)):
                    self._store(pending)
                if pending:
                    spare = self._limit - len(self._items)
                    turn = TurnInLine(len(pending), bool(self._dequeuers.turns) and not line.turns)
                    line.join(turn, spare)
                self._call_next()
            while turn is not None:
                await turn.waiter.sleep(deadline and max(0.0, deadline - clock()))
                with self._lock:
                    if self._cancelled:
                        raise self._refusal()
                    if not turn.called:
                        raise self._timeout()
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
                turn = TurnInLine(count, bool(self._enqueuers.turns) and not line.turns)
                line.join(turn, len(self._items) - self._reserve)
                self._call_next()
            await turn.waiter.sleep(deadline and max(0.0, deadline - clock()))
            with self._lock:
                if not turn.called:
                    raise self._timeout()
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

    def _room(self) -> int:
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
            self._stored += 1
            room -= 1

    def _take(self, count: int, least: int) -> list[T]:
        size = len(self._items)
        if size < least:
            self._raise_error()
            on_end_of_queue.get()(self)
            raise OutOfRangeError(f"queue {self._name!r} is closed: it has {size} of {least} items")
        take = self._items.popleft
        items = [take()] if count == 1 else [take() for _ in range(min(count, size))]
        self._call_next()
        return items

    def _give_up(self, line: WaitingLine, turn: TurnInLine | None) -> None:
        with self._lock:
            if turn is not None:
                line.leave(turn)
            self._call_next()

    def _call_next(self) -> None:
        """Wake the first in each line if it can now succeed, and all who never will."""
        self._enqueue_passes = self._dequeue_passes = 0
        enqueuers, dequeuers = self._enqueuers, self._dequeuers
        if self._cancelled:
            enqueuers.dismiss()
        elif enqueuers.next is not None:
            enqueuers.advance(self._room() > 0)
        if self._closed and not enqueuers.turns:  # no more items can come
            if self._items:
                dequeuers.advance(True)
            else:
                dequeuers.dismiss()
        elif (turn := dequeuers.next) is not None:
            dequeuers.advance(len(self._items) >= turn.count + self._reserve)

    def _timeout(self) -> TimeoutError:
        return TimeoutError(f"timed out waiting for queue {self._name!r}")

    def _refusal(self) -> EnqueueCancelledError:
        return EnqueueCancelledError(f"queue {self._name!r} is closed")

    def _raise_error(self) -> None:
        if self._error is not None:
            error, traceback = self._error
            raise error.with_traceback(traceback)

    @property
    def _unfinished(self) -> int:
        with self._lock:
            return self._stored - self._done

    async def _join(self, timeout: float | None) -> None:
        if not await self._finished.wait(lambda: not self._unfinished or self._error, timeout):
            raise TimeoutError(f"timed out waiting for the work in {self._name!r} to be done")
        if self._unfinished:
            self._raise_error()
