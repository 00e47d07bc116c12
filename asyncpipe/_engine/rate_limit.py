"""`map(rate=)`: calls begin one after another, at even intervals."""

import math
from collections import deque

from .._waiting import StopToken, WaitQueue, now
from .scope import StageScope

_TIMER_STEP = 0.002  # how late a loop's timer may be


async def pace(scope: StageScope, rate: float) -> None:
    """Wait for the turn of a call."""
    await scope.share(_Pacer, lambda: _Pacer(1 / rate)).wait(scope)


class _Pacer:
    """The interval runs from when a call began, so calls never catch up after a stall.

    Only a little lateness is made up for, or the timers would hold a high rate down.
    """

    def __init__(self, interval: float) -> None:
        self._interval = interval
        self._slack = max(interval / 10, _TIMER_STEP - interval)
        self._due = -math.inf
        self._line: deque[WaitQueue] = deque()

    async def wait(self, scope: StopToken) -> None:
        line, me = self._line, WaitQueue()
        line.append(me)
        try:
            slack = self._slack if line[0] is not me or self._due > now() else 0.0
            await me.wait(lambda: line[0] is me)
            if (pause := self._due - now()) > 0:
                await scope.stopping.wait(lambda: scope.stopped, pause)
            scope.check()
            self._due = max(self._due, now() - slack) + self._interval
        finally:
            line.remove(me)
            for first in tuple(line)[:1]:
                first.wake_all()
