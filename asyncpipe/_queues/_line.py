"""The line in which a queue's enqueues, or its dequeues, wait. The queue's lock guards it."""

import sys
from collections import deque

from .._waiting import new_waiter

ENDLESS = sys.maxsize  # not `math.inf`, as each item would pay for mixing floats with integers


class Turn:
    """One call's place in line, for `count` items.

    Its wait is likely to be `brief` if it is first, and a call on the other side is about to run.
    """

    __slots__ = ("called", "count", "waiter")

    def __init__(self, count: int, brief: bool) -> None:
        self.count = count
        self.called = False
        self.waiter = new_waiter(brief)


class Line:
    """Turns, which are called one at a time and in order.

    When the first turn has to wait for the other side, the line halts, and no call may pass the
    turns that are in it. A turn that only ever waits for those ahead of it to run may be passed
    by a call that leaves enough for the whole line. Otherwise tasks that had once met in a line
    would never get out of it: each would come back to find the others still there, and pay for a
    task switch with every item.
    """

    __slots__ = ("_barrier", "_wanted", "claim", "next", "turns")

    def __init__(self) -> None:
        self.turns: deque[Turn] = deque()
        self.next: Turn | None = None  # the first turn, until it is called
        self._wanted = 0  # the items, or places, that the turns wait for
        self.claim = 0  # how many of them a call must leave if it is to pass the line
        self._barrier: Turn | None = None  # the last turn that may not be passed

    def join(self, turn: Turn, spare: int) -> None:
        """Add a turn. `spare` is how many items, or places, there are for the line right now."""
        self.turns.append(turn)
        self._wanted += turn.count
        if self._barrier is not None and self._wanted > spare:
            self._barrier = turn
        self._update()

    def leave(self, turn: Turn) -> None:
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

    def wait_again(self, turn: Turn) -> None:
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
