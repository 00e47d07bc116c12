"""A Batcher's schedule: which waiting calls go next, and how soon a worker will be free for them.

Nothing here waits or locks. The `Dispatcher` does both.
"""

from __future__ import annotations

import bisect
import math
from collections import OrderedDict, deque
from collections.abc import Hashable
from operator import attrgetter

from .batcher_call import LEAVING, WAITING, BatcherCall

# How many batches of more urgent keys may go ahead of the key whose turn it is.
_MOST_OVERTAKES = 8
_REMEMBERED_BATCHES = 8

_rank = attrgetter("priority", "arrived")
_priority = attrgetter("priority")


class KeyQueue:
    """The waiting calls of one key, by priority and then by arrival."""

    __slots__ = ("calls", "hash", "key", "overtaken")

    def __init__(self, key: Hashable, hashed: int) -> None:
        self.key = key
        self.hash = hashed
        self.calls: list[BatcherCall] = []
        self.overtaken = 0

    def oldest(self) -> float:
        calls = self.calls
        if calls[0].priority == calls[-1].priority:
            return calls[0].arrived
        return min(call.arrived for call in calls)


class Backlog:
    """The calls that wait for a worker, in a queue for each key.

    Keys take turns. A key with a more urgent call may go first, but only `_MOST_OVERTAKES` times.
    """

    def __init__(self, max_batch_size: int, max_cost: float | None, max_wait: float) -> None:
        self.size = 0
        self.patient_calls = 0  # of those, how many are exempt from `max_queue_time`
        self.max_batch_size = max_batch_size
        self._max_cost = max_cost
        self._max_wait = max_wait
        self._least_priority = math.inf  # a lower bound, which usually ends a search at once
        self._turns: OrderedDict[KeyQueue, None] = OrderedDict()
        # Not a dict by key: a removal would run the user's `__hash__` and `__eq__` in a worker.
        self._queues_by_hash: dict[int, list[KeyQueue]] = {}
        self.keyless = KeyQueue(None, 0)

    def add(self, call: BatcherCall, key: Hashable) -> None:
        """Store a call. If its key cannot be hashed or compared, raise and change nothing."""
        call.key_queue = queue = self.keyless if key is None else self._queue_for(key)
        if not queue.calls:
            self._turns[queue] = None
        self.size += 1
        self.patient_calls += call.is_patient
        calls = queue.calls
        if calls and call.priority >= calls[-1].priority:
            calls.append(call)
        else:
            bisect.insort(calls, call, key=_rank)
            self._least_priority = min(self._least_priority, call.priority)

    def add_keyless(self, calls: list[BatcherCall]) -> None:
        """Store calls that are in order of rank, and know their queue."""
        queue = self.keyless
        is_in_order = not queue.calls or _rank(queue.calls[-1]) <= _rank(calls[0])
        queue.calls += calls
        if not is_in_order:
            queue.calls.sort(key=_rank)
        self._turns[queue] = None
        self.size += len(calls)

    def remove(self, call: BatcherCall) -> bool:
        """Take a call out. Return false if it has left already."""
        if (at := _place_of(call)) is not None:
            self._cut(call.key_queue, at, at + 1)
        return at is not None

    def take_all(self) -> list[BatcherCall]:
        queues = tuple(self._turns)
        return [call for queue in queues for call in self._cut(queue, 0, len(queue.calls))]

    def take_expired(self, cutoff: float) -> list[BatcherCall]:
        """Remove and return the impatient calls that came at `cutoff` or before."""

        def stays(call: BatcherCall) -> bool:
            return call.arrived > cutoff or call.is_patient

        expired = []
        for queue in tuple(self._turns):
            queue.calls.sort(key=stays)  # stable, so ranks are kept
            expired += self._cut(queue, 0, bisect.bisect_left(queue.calls, True, key=stays))
        return expired

    def take(self, now: float) -> list[BatcherCall]:
        """Remove and return the next batch, which is empty if none is due."""
        if (queue := self._choose(now)) is None:
            return []
        queue.overtaken = 0
        self._turns.move_to_end(queue)
        return self._cut(queue, 0, self._how_many_fit(queue))

    def next_due(self) -> float:
        return min(map(self._due, self._turns), default=math.inf)

    def oldest(self, default: float) -> float:
        return min(map(KeyQueue.oldest, self._turns), default=default)

    def oldest_impatient(self, default: float) -> float:
        if not self.patient_calls:
            return self.oldest(default)
        calls = (call for queue in self._turns for call in queue.calls)
        return min((call.arrived for call in calls if not call.is_patient), default=default)

    def batches_before(self, call: BatcherCall) -> int:
        """Return the least number of batches that go before that of the call just added."""
        ahead = own = self._batches_in(call.key_queue, call.priority) - 1
        due = max(call.arrived, self._due(call.key_queue))
        turns = own + 1  # of a queue that is ahead in the order
        for queue in self._turns:
            if queue is call.key_queue:
                turns = own
            elif self._due(queue) <= due:
                ahead += min(turns, self._batches_in(queue, call.priority))
        return ahead

    def _batches_in(self, queue: KeyQueue, priority: float) -> int:
        """Return the least number of batches that hold the calls that are at least this urgent."""
        count = bisect.bisect_right(queue.calls, priority, key=_priority)
        batches = count / self.max_batch_size
        if self._max_cost is not None:
            batches = max(batches, sum(call.cost for call in queue.calls[:count]) / self._max_cost)
        return math.ceil(batches)

    def _queue_for(self, key: Hashable) -> KeyQueue:
        hashed = hash(key)
        for queue in self._queues_by_hash.get(hashed, ()):
            if queue.key is key or queue.key == key:
                return queue
        queue = KeyQueue(key, hashed)
        self._queues_by_hash.setdefault(hashed, []).append(queue)
        return queue

    def _choose(self, now: float) -> KeyQueue | None:
        if len(self._turns) == 1:
            (queue,) = self._turns
            return queue if self._due(queue) <= now else None
        due = (queue for queue in self._turns if self._due(queue) <= now)
        if (first := next(due, None)) is None or first.overtaken >= _MOST_OVERTAKES:
            return first
        chosen = first
        for queue in due:
            if chosen.calls[0].priority <= self._least_priority:
                break
            if queue.calls[0].priority < chosen.calls[0].priority:
                chosen = queue
        first.overtaken += chosen is not first
        return chosen

    def _due(self, queue: KeyQueue) -> float:
        """Return when the queue's next batch should go: at once if it cannot grow."""
        if not self._max_wait or len(queue.calls) >= self.max_batch_size:
            return -math.inf
        if self._max_cost is not None and sum(call.cost for call in queue.calls) >= self._max_cost:
            return -math.inf
        return queue.oldest() + self._max_wait

    def _how_many_fit(self, queue: KeyQueue) -> int:
        # A batch ends at the first call that does not fit, so cheap calls never starve a dear one.
        if self._max_cost is not None:
            total: float = 0
            for count, call in enumerate(queue.calls[: self.max_batch_size]):
                total += call.cost
                if total > self._max_cost:
                    return count
        return self.max_batch_size

    def _cut(self, queue: KeyQueue, start: int, stop: int) -> list[BatcherCall]:
        calls = queue.calls[start:stop]
        del queue.calls[start:stop]
        self.size -= len(calls)
        if self.patient_calls:
            self.patient_calls -= sum(call.is_patient for call in calls)
        if not queue.calls:
            del self._turns[queue]
            queue.overtaken = 0
            if queue is not self.keyless:
                self._queues_by_hash[queue.hash].remove(queue)
                if not self._queues_by_hash[queue.hash]:
                    del self._queues_by_hash[queue.hash]
            if not self.size:
                self._least_priority = math.inf
        return calls


def _place_of(call: BatcherCall) -> int | None:
    calls, rank = call.key_queue.calls, _rank(call)
    first, last = bisect.bisect_left(calls, rank, key=_rank), bisect.bisect(calls, rank, key=_rank)
    return next((at for at in range(first, last) if calls[at] is call), None)


class RunningBatch:
    """The calls that one worker has taken together."""

    __slots__ = ("began", "calls", "newest", "parts")

    def __init__(self, calls: list[BatcherCall], began: float, newest: float) -> None:
        self.calls = calls
        self.began = began
        self.newest = newest  # when its last call arrived
        self.parts = [calls]  # a stack of what the model has yet to be called with


class RunningBatches:
    """The batches that run now and, by the pace of the last ones, when another can start.

    Estimates err on the quick side, since a call that is let in can still be refused later.
    """

    def __init__(self, workers: int) -> None:
        self.batches: list[RunningBatch] = []  # oldest first
        self._workers = workers
        self._ended = 0
        self._recent: deque[tuple[float, int]] = deque(maxlen=_REMEMBERED_BATCHES)  # seconds, size
        self._typical: tuple[float, float] | None = None

    def is_full(self) -> bool:
        return len(self.batches) == self._workers

    def unanswered(self) -> list[BatcherCall]:
        calls = (call for batch in self.batches for call in batch.calls)
        return [call for call in calls if call.state in (WAITING, LEAVING)]

    def learn(self, seconds: float, size: int) -> None:
        self._ended += 1
        self._recent.append((seconds, size))
        self._typical = None

    def wait_behind(self, ahead: int, now: float) -> float:
        """Return the seconds until a batch starts that has `ahead` others waiting before it."""
        busy = sorted(max(0.0, self._end_of(batch) - now) for batch in self.batches)
        free_in = [0.0] * (self._workers - len(busy)) + busy
        rounds, worker = divmod(ahead, self._workers)
        return free_in[worker] + rounds * self._typical_batch()[0]

    def until_one_ends(self, now: float) -> float:
        # One that is overdue is expected to take as long again.
        return min((abs(self._end_of(batch) - now) for batch in self.batches), default=0.0)

    def _end_of(self, batch: RunningBatch) -> float:
        """Return its earliest end, whether the model's time goes by the batch or by the item."""
        seconds, size = self._typical_batch()
        return batch.began + seconds * min(1, len(batch.calls) / size)

    def _typical_batch(self) -> tuple[float, float]:
        """Return the seconds and the size of a batch, as the recent ones suggest."""
        if self._ended <= self._workers:  # each worker's first batch may have loaded the model
            return 0.0, 1
        if self._typical is None:
            kept = sorted(self._recent)[:-1]  # the slowest may have stalled, or timed out
            seconds, size = (sum(column) / len(kept) for column in zip(*kept, strict=True))
            # Believe at once that the model is quick again, since refused calls teach nothing.
            last_seconds, last_size = self._recent[-1]
            self._typical = min(seconds, last_seconds * max(1, size / last_size)), size
        return self._typical
