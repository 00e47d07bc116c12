"""The calls that wait for a worker, and which of them go next. Nothing here waits or locks."""

from __future__ import annotations

import bisect
import math
from collections import OrderedDict
from collections.abc import Hashable
from operator import attrgetter

from ._calls import Call

# How many batches of more urgent keys may go ahead of the key whose turn it is.
PATIENCE = 8

_rank = attrgetter("priority", "arrived")
_priority = attrgetter("priority")


class Lane:
    """The calls of one key, in order of rank."""

    __slots__ = ("calls", "hash", "key", "overtaken")

    def __init__(self, key: Hashable, hashed: int) -> None:
        self.key = key
        self.hash = hashed
        self.calls: list[Call] = []
        self.overtaken = 0

    def oldest(self) -> float:
        calls = self.calls
        if calls[0].priority == calls[-1].priority:
            return calls[0].arrived
        return min(call.arrived for call in calls)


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
        self.keyless = Lane(None, 0)

    def add(self, call: Call, key: Hashable) -> None:
        """Store a call. If its key cannot be hashed or compared, raise and change nothing."""
        call.lane = lane = self.keyless if key is None else self._lane_for(key)
        if not lane.calls:
            self._turns[lane] = None
        self.size += 1
        calls = lane.calls
        if calls and call.priority >= calls[-1].priority:
            calls.append(call)
        else:
            bisect.insort(calls, call, key=_rank)
            self._least_priority = min(self._least_priority, call.priority)

    def add_keyless(self, calls: list[Call]) -> None:
        """Store calls that are in order of rank, and know their lane."""
        lane = self.keyless
        is_in_order = not lane.calls or _rank(lane.calls[-1]) <= _rank(calls[0])
        lane.calls += calls
        if not is_in_order:
            lane.calls.sort(key=_rank)
        self._turns[lane] = None
        self.size += len(calls)

    def remove(self, call: Call) -> bool:
        """Take a call out. Return false if it has left already."""
        if (at := _place_of(call)) is not None:
            self._cut(call.lane, at, at + 1)
        return at is not None

    def take_older_than(self, cutoff: float) -> list[Call]:
        """Remove and return the calls that came at `cutoff` or before."""
        old = []
        for lane in tuple(self._turns):
            lane.calls.sort(key=lambda call: call.arrived > cutoff)  # stable, so ranks are kept
            old += self._cut(lane, 0, sum(call.arrived <= cutoff for call in lane.calls))
        return old

    def take(self, now: float) -> list[Call]:
        """Remove and return the next batch, which is empty if none is due."""
        if (lane := self._choose(now)) is None:
            return []
        lane.overtaken = 0
        self._turns.move_to_end(lane)
        return self._cut(lane, 0, self._how_many_fit(lane))

    def next_due(self) -> float:
        return min(map(self._due, self._turns), default=math.inf)

    def oldest(self, default: float) -> float:
        return min(map(Lane.oldest, self._turns), default=default)

    def batches_before(self, call: Call) -> int:
        """Return the least number of batches that go before that of the call just added."""
        ahead = own = self._batches_in(call.lane, call.priority) - 1
        due = max(call.arrived, self._due(call.lane))
        turns = own + 1  # of a lane that is ahead in the order
        for lane in self._turns:
            if lane is call.lane:
                turns = own
            elif self._due(lane) <= due:
                ahead += min(turns, self._batches_in(lane, call.priority))
        return ahead

    def _batches_in(self, lane: Lane, priority: float) -> int:
        """Return the least number of batches that hold the calls that are at least this urgent."""
        count = bisect.bisect_right(lane.calls, priority, key=_priority)
        batches = count / self.max_batch_size
        if self._max_cost is not None:
            batches = max(batches, sum(call.cost for call in lane.calls[:count]) / self._max_cost)
        return math.ceil(batches)

    def _lane_for(self, key: Hashable) -> Lane:
        hashed = hash(key)
        for lane in self._lanes_by_hash.get(hashed, ()):
            if lane.key is key or lane.key == key:
                return lane
        lane = Lane(key, hashed)
        self._lanes_by_hash.setdefault(hashed, []).append(lane)
        return lane

    def _choose(self, now: float) -> Lane | None:
        if len(self._turns) == 1:
            (lane,) = self._turns
            return lane if self._due(lane) <= now else None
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
        return lane.oldest() + self._max_wait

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
        self.size -= len(calls)
        if not lane.calls:
            del self._turns[lane]
            lane.overtaken = 0
            if lane is not self.keyless:
                self._lanes_by_hash[lane.hash].remove(lane)
                if not self._lanes_by_hash[lane.hash]:
                    del self._lanes_by_hash[lane.hash]
            if not self.size:
                self._least_priority = math.inf
        return calls


def _place_of(call: Call) -> int | None:
    calls, rank = call.lane.calls, _rank(call)
    first, last = bisect.bisect_left(calls, rank, key=_rank), bisect.bisect(calls, rank, key=_rank)
    return next((at for at in range(first, last) if calls[at] is call), None)
