"""The calls that wait for a worker, and which of them go next. Nothing here waits or locks."""

from __future__ import annotations

import bisect
import math
from asyncio import Future
from collections import OrderedDict
from collections.abc import Hashable
from operator import attrgetter
from typing import Any

from .._waiting import Waiter, clock

# How many batches of more urgent keys may go ahead of the key whose turn it is.
PATIENCE = 8


class Call:
    """One item on its way from a caller to the function, and its outcome on the way back."""

    __slots__ = ("arrived", "cost", "error", "item", "lane", "priority", "result", "waiter")

    arrived: float
    result: Any

    def __init__(
        self, item: Any, priority: float, cost: float, waiter: Waiter | Future[None]
    ) -> None:
        self.item = item
        self.priority = priority
        self.cost = cost
        self.waiter: Waiter | Future[None] | None = waiter  # None once answered, or gone
        self.lane: Lane | None = None  # set while the call is in the backlog
        self.error: tuple[BaseException, Any] | None = None  # with the traceback that it came with


def still_wanted(calls: list[Call]) -> list[Call]:
    """Leave out the calls whose callers have gone, or are cancelled and have yet to say so."""
    return [
        call
        for call in calls
        if (waiter := call.waiter) is not None
        and not (isinstance(waiter, Future) and waiter.done())
    ]


_rank = attrgetter("priority", "arrived")


class Lane:
    """The calls of one key, in order of rank."""

    __slots__ = ("calls", "hash", "key", "overtaken")

    def __init__(self, key: Hashable, hashed: int) -> None:
        self.key = key
        self.hash = hashed
        self.calls: list[Call] = []
        self.overtaken = 0


class Backlog:
    """Keys take turns. One with a more urgent call goes first, but only `PATIENCE` times."""

    def __init__(self, max_batch_size: int, max_cost: float | None, max_wait: float) -> None:
        self.size = 0
        self.max_batch_size = max_batch_size
        self._max_cost = max_cost
        self._max_wait = max_wait
        self._least_priority = math.inf  # a lower bound, which usually ends a search at once
        self._turns: OrderedDict[Lane, None] = OrderedDict()
        # Not a dict by key: removing from one runs the key's own methods, and in a worker.
        self._lanes_by_hash: dict[int, list[Lane]] = {}
        self._latest: Lane | None = None

    def add(self, call: Call, key: Hashable) -> None:
        """Store a call. If its key cannot be hashed or compared, raise and change nothing."""
        lane = self._latest
        if lane is None or lane.key is not key:
            lane = self._latest = self._lane_for(key)
        call.lane = lane
        call.arrived = clock()
        self.size += 1
        calls = lane.calls
        if calls and call.priority >= calls[-1].priority:
            calls.append(call)
        else:
            bisect.insort(calls, call, key=_rank)
            self._least_priority = min(self._least_priority, call.priority)

    def remove(self, call: Call, lane: Lane) -> None:
        at = lane.calls.index(call, bisect.bisect_left(lane.calls, _rank(call), key=_rank))
        self._cut(lane, at, at + 1)

    def clear(self) -> list[Call]:
        return [call for lane in tuple(self._turns) for call in self._cut(lane, 0, len(lane.calls))]

    def take(self, now: float) -> list[Call]:
        """Remove and return the next batch, which is empty if none is due."""
        if (lane := self._choose(now)) is None:
            return []
        lane.overtaken = 0
        self._turns.move_to_end(lane)
        return self._cut(lane, 0, self._how_many_fit(lane))

    def next_due(self) -> float:
        return min(map(self._due, self._turns), default=math.inf)

    def _lane_for(self, key: Hashable) -> Lane:
        hashed = hash(key)
        for lane in self._lanes_by_hash.get(hashed, ()):
            if lane.key is key or lane.key == key:
                return lane
        lane = Lane(key, hashed)
        self._lanes_by_hash.setdefault(hashed, []).append(lane)
        self._turns[lane] = None
        return lane

    def _choose(self, now: float) -> Lane | None:
        due = (lane for lane in self._turns if self._due(lane) <= now)
        if (first := next(due, None)) is None or first.overtaken >= PATIENCE:
            return first
        chosen = first
        for lane in due:
            if chosen.calls[0].priority <= self._least_priority:
                break
            if lane.calls[0].priority < chosen.calls[0].priority:
                chosen = lane
        first.overtaken += chosen is not first
        return chosen

    def _due(self, lane: Lane) -> float:
        """Return when the lane's next batch should go: at once if it cannot grow."""
        if not self._max_wait or len(lane.calls) >= self.max_batch_size:
            return -math.inf
        if self._max_cost is not None and sum(call.cost for call in lane.calls) >= self._max_cost:
            return -math.inf
        return min(call.arrived for call in lane.calls) + self._max_wait

    def _how_many_fit(self, lane: Lane) -> int:
        # A batch ends at the first call that does not fit, so cheap calls never starve a dear one.
        if self._max_cost is not None:
            total: float = 0
            for count, call in enumerate(lane.calls[: self.max_batch_size]):
                total += call.cost
                if total > self._max_cost:
                    return count
        return self.max_batch_size

    def _cut(self, lane: Lane, start: int, stop: int) -> list[Call]:
        calls = lane.calls[start:stop]
        del lane.calls[start:stop]
        for call in calls:
            call.lane = None
        self.size -= len(calls)
        if not lane.calls:
            self._latest = None
            del self._turns[lane]
            self._lanes_by_hash[lane.hash].remove(lane)
            if not self._lanes_by_hash[lane.hash]:
                del self._lanes_by_hash[lane.hash]
            if not self.size:
                self._least_priority = math.inf
        return calls
