"""The line in which a queue's enqueues, or its dequeues, wait. The queue's lock guards it."""

import math
from collections import deque
from collections.abc import Awaitable

from .._waiting import clock, new_waiter


class Turn:
    """One call's place in line, for `count` items.

    A turn is `lenient` if there was enough for it when it came, so that it waits only for those
    ahead to run. It then lets other calls go first, provided that they leave enough for it.
    """

    __slots__ = ("called", "count", "lenient", "waiter")

    def __init__(self, count: int) -> None:
        self.count = count
        self.lenient = False
        self.called = False
        self.waiter = new_waiter()

    def sleep(self, deadline: float | None) -> Awaitable[None]:
        return self.waiter.sleep(None if deadline is None else max(0.0, deadline - clock()))


class Line:
    """Turns, which are called one at a time and in order.

    Without lenient turns, tasks that had once met in a line would never get out of it: each
    would come back to find the others still there, and pay for a task switch with every item.
    """

    __slots__ = ("_strict", "_wanted", "claim", "next", "turns")

    def __init__(self) -> None:
        self.turns: deque[Turn] = deque()
        self.next: Turn | None = None  # the first turn, until it is called
        self._wanted = 0  # the items, or places, that the turns wait for
        self.claim: float = 0  # how many of them a call must leave if it is to pass the line
        self._strict = 0

    def join(self, turn: Turn, spare: float) -> None:
        """Add a turn. `spare` is how many items, or places, there are for the line right now."""
        turn.lenient = self._wanted + turn.count <= spare
        self.turns.append(turn)
        self._tally(turn, +1)

    def leave(self, turn: Turn) -> None:
        if turn in self.turns:
            self.turns.remove(turn)
            self._tally(turn, -1)

    def call_next(self) -> None:
        turn, self.next = self.next, None
        if turn is not None:
            turn.called = True
            turn.waiter.wake()

    def wait_again(self, turn: Turn) -> None:
        """Put the first turn back to sleep, as what it was called for did not suffice."""
        turn.waiter, turn.called = new_waiter(), False
        self.next = turn

    def dismiss(self) -> None:
        """Call every turn at once, so that none has to wait for another's loop to run."""
        while self.turns:
            self.call_next()
            self.leave(self.turns[0])

    def _tally(self, turn: Turn, sign: int) -> None:
        self._wanted += sign * turn.count
        if not turn.lenient:
            self._strict += sign
        self.claim = math.inf if self._strict else self._wanted
        self.next = self.turns[0] if self.turns and not self.turns[0].called else None
