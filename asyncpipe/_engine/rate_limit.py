"""`RateLimit`: calls begin one after another, at even intervals."""

from __future__ import annotations

import math
import numbers
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from .. import _checks
from .._coordination import is_async
from .._waiting import WaitQueue, now
from .scope import StageScope

_TIMER_STEP = 0.002  # how late a loop's timer may be


class RateLimit:
    """A value for `map(rate=)` that stages, runs, loops and threads may share.

    At most `per_second` calls begin in a second, evenly spaced. With `cost`, a call counts as
    `cost(item)` calls, which makes it a limit of tokens. A copy in another process is a limit of
    its own.

    >>> quota = asyncpipe.RateLimit(1000, cost=len)
    >>> list(asyncpipe.source(["one", "two"]).map(str.upper, rate=quota))
    ['ONE', 'TWO']
    """

    def __init__(self, per_second: float, *, cost: Callable[[Any], float] | None = None) -> None:
        if cost is not None and (not callable(cost) or is_async(cost)):
            raise TypeError(f"cost must be a plain function, got {cost!r}")
        self._per_second = checked_rate("per_second", per_second)
        self._cost = cost
        self._pacer = _Pacer(time.monotonic)  # the clocks of two loops have nothing in common

    def pause(self, seconds: float) -> float:
        """Let no call begin for `seconds`, and return `seconds`, so that `backoff` can return it.

        Calls then go on at the usual rate, with no burst. Any thread may call it.
        """
        self._pacer.pause(_checks.seconds("seconds", seconds))
        return seconds

    def __repr__(self) -> str:
        cost = "" if self._cost is None else f", cost={self._cost!r}"
        return f"RateLimit({self._per_second:g}{cost})"

    def __getstate__(self) -> tuple[float, Callable[[Any], float] | None]:
        return self._per_second, self._cost

    def __setstate__(self, state: tuple[float, Callable[[Any], float] | None]) -> None:
        RateLimit.__init__(self, state[0], cost=state[1])

    def _interval_after(self, item: Any) -> float:
        cost = 1 if self._cost is None else self._cost(item)
        if not isinstance(cost, numbers.Real):
            raise TypeError(f"an item's cost must be a number, got {cost!r}")
        if not 0 <= float(cost) < math.inf:
            raise ValueError(f"an item's cost must be at least 0 and finite, got {cost!r}")
        return float(cost) / self._per_second


def checked_rate(name: str, rate: Any) -> float:
    if isinstance(rate, bool) or not isinstance(rate, numbers.Real):
        raise TypeError(f"{name} must be a number of calls a second, got {rate!r}")
    if not 0 < float(rate) < math.inf:
        raise ValueError(f"{name} must be above 0 and finite, got {rate!r}")
    return float(rate)


async def pace(scope: StageScope, rate: float | RateLimit, item: Any) -> None:
    """In a worker, wait for the turn of the call for `item`."""
    if isinstance(rate, RateLimit):
        await rate._pacer.wait(scope, rate._interval_after(item))
    else:
        await scope.share(_Pacer, lambda: _Pacer(now)).wait(scope, 1 / rate)


class _Pacer:
    """The line of calls that wait for their turn. Only the first in line watches the clock.

    An interval runs from when a call began, so calls never catch up after a stall. Only a little
    lateness is made up for, or the timers would hold a high rate down.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._due = self._paused_until = -math.inf
        self._line: deque[WaitQueue] = deque()
        self._lock = threading.RLock()

    def pause(self, seconds: float) -> None:
        with self._lock:
            self._paused_until = max(self._paused_until, self._clock() + seconds)
            self._wake(len(self._line))  # so that their wait no longer counts as work

    async def wait(self, scope: StageScope, interval: float) -> None:
        """Wait until the interval of the call before has passed, and begin one of `interval`."""
        line, me, clock, node = self._line, WaitQueue(), self._clock, scope.node
        with self._lock:
            line.append(me)
            is_late = line[0] is not me or self._due > clock()
        slack = max(interval / 10, _TIMER_STEP - interval) if is_late else 0.0
        has_slept = False
        try:
            while True:
                scope.check()
                if (pause := self._paused_until - clock()) > 0:
                    with node.blocked.instead_of(node.calls):
                        await scope.stopping.wait(lambda: scope.stopped, pause)
                    slack = 0.0
                elif line[0] is not me:
                    await me.wait(lambda: line[0] is me or self._paused_until > clock())
                elif not has_slept and (pause := self._due - clock()) > 0:
                    await scope.stopping.wait(lambda: scope.stopped, pause)
                    has_slept = True
                else:
                    self._due = max(self._due, self._paused_until, clock() - slack) + interval
                    return
        finally:
            with self._lock:
                line.remove(me)
                self._wake(1)

    def _wake(self, count: int) -> None:
        for number in range(min(count, len(self._line))):
            self._line[number].wake_all()
