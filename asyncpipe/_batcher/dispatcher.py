"""Where a Batcher's callers and workers meet: each call's state changes, and is counted, here."""

import itertools
import math
import threading
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import anyio

from .._errors import OverloadedError, QueueClosedError
from .._waiting import WaitQueue, clock
from .backlog import Backlog, RunningBatch, RunningBatches
from .batcher_call import LEAVING, SUCCEEDED, WAITING, WITHDRAWN, BatcherCall, deliver, fail

_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, math.inf)


@dataclass
class BatcherStatistics:
    """What a `Batcher` has counted. `accepted` is the sum of the seven counts that follow it."""

    refused: int = 0  # with `OverloadedError`, at once or after `max_queue_time`
    accepted: int = 0
    waiting_for_room: int = 0  # beyond `max_pending`, with `when_full="wait"`
    pending: int = 0
    running: int = 0
    succeeded: int = 0
    failed: int = 0
    dropped: int = 0  # their callers went, or were refused, before their batch formed
    abandoned: int = 0  # their callers went after that

    batch_sizes: Counter[int] = field(default_factory=Counter)  # how many batches had each size
    total_wait: float = 0.0  # seconds from a call to the start of its batch
    longest_wait: float = 0.0
    model_seconds: float = 0.0  # of the batches that have ended
    oldest_pending: float = 0.0  # seconds since the call, or 0 if none waits
    oldest_running: float = 0.0  # seconds since the batch began, or 0 if none runs
    # Not the histogram itself: programs send `vars(statistics)` as JSON, which has no infinity.
    _waits: tuple[int, ...] = field(default=(0,) * len(_BOUNDS), repr=False)

    @property
    def batches(self) -> int:
        return self.batch_sizes.total()

    @property
    def mean_batch_size(self) -> float:
        return self._batched() / (self.batches or 1)

    @property
    def mean_wait(self) -> float:
        return self.total_wait / (self._batched() or 1)

    @property
    def wait_histogram(self) -> dict[float, int]:
        """How many calls waited at most so many seconds for their batch. The last bound is inf."""
        return dict(zip(_BOUNDS, itertools.accumulate(self._waits), strict=True))

    def _batched(self) -> int:
        return sum(size * count for size, count in self.batch_sizes.items())


class Dispatcher:
    """Admits or refuses calls, hands them to workers in batches, and gives each its outcome.

    Callers `admit` and `withdraw` from any thread, under one lock. All else is done on the workers'
    loop. A call has exactly one outcome because it is answered only while it is `WAITING`.
    """

    def __init__(
        self,
        name: str,
        backlog: Backlog,
        *,
        workers: int,
        max_pending: int,
        refuse: bool,
        max_queue_time: float | None,
    ) -> None:
        self.state = "new"  # then "open", then "closed"
        self.is_forked = False
        self._name = name
        self._backlog = backlog
        self._max_pending = max_pending
        # A caller that waits for room holds its item either way, so it may as well hold its place.
        self._limit = max_pending if refuse else math.inf
        self._max_queue_time = max_queue_time
        self._express_limit: float = 0
        self._arrivals: list[BatcherCall] = []  # see `admit_express`
        self._lock = threading.RLock()
        self._now = clock
        self._running = RunningBatches(workers)
        self._counts = BatcherStatistics()  # only those that never fall
        self._waits = [0] * len(_BOUNDS)
        self._nudges = 0  # changes, other than new calls, that idle workers must look at
        self._changed = WaitQueue()  # idle workers wait here
        self._crowded = WaitQueue()  # `enforce_queue_time` waits here
        self._progress = WaitQueue()  # `drain` waits here

    def open(self, now: Callable[[], float], *, is_plain: bool) -> None:
        """Let calls in. Any thread may read `now`. A plain batcher has no keys and no costs."""
        self._now, self.state = now, "open"
        if is_plain and self._max_queue_time is None:
            self._express_limit = self._limit

    def admit_express(self, call: BatcherCall, item: Any) -> bool:
        """On the loop, take a call about which nothing is to be decided, or else return false.

        The lock and the backlog would cost a third of the whole call. So the call joins
        `_arrivals`, and the next holder of the lock files all of those at once. If a thread takes
        the last place at this very moment, the backlog is one call over its limit.
        """
        if len(self._arrivals) + self._backlog.size >= self._express_limit:
            return False
        call.item = item
        call.priority = 0
        call.key_queue = self._backlog.keyless
        call.state = WAITING
        call.arrived = self._now()
        self._arrivals.append(call)
        if self._changed:
            self._changed.wake_one()
        return True

    def admit(self, call: BatcherCall, key: Hashable, when_full: str | None) -> None:
        """Add a call to the backlog, or raise `OverloadedError`. `when_full` is the call's own."""
        limit = self._limit
        if when_full is not None:
            limit = self._max_pending if when_full == "raise" else math.inf
        call.is_patient = when_full == "wait" and self._max_queue_time is not None
        with self._lock:
            self._file_arrivals()
            if self.state != "open":
                if self.state == "new":
                    raise RuntimeError("use a Batcher inside `async with Batcher(fn) as batcher:`")
                if self.is_forked:
                    raise RuntimeError(
                        f"the batcher of {self._name!r} was entered before os.fork, and its "
                        "workers are in the parent: make a Batcher in this process"
                    )
                raise QueueClosedError(f"the batcher of {self._name!r} is closed")
            now = self._now()
            if self._backlog.size >= limit:
                reason = f"already has {self._max_pending} calls waiting"
                raise self._refusal(reason, self._running.until_one_ends(now))
            call.state, call.arrived = WAITING, now
            self._backlog.add(call, key)
            if (most := self._max_queue_time) is not None and not call.is_patient:
                wait = self._running.wait_behind(self._backlog.batches_before(call), now)
                if wait > most:
                    self._backlog.remove(call)
                    reason = f"expects a wait of {wait:.3g} s, beyond max_queue_time={most:g}"
                    raise self._refusal(reason, wait - most)
                if self._running.is_full():
                    self._crowded.wake_all()
            self._counts.accepted += 1
        if self._changed:
            self._changed.wake_one()

    def withdraw(self, call: BatcherCall) -> None:
        """Forget a call whose caller has gone, at whatever point it has reached."""
        with self._lock:
            self._file_arrivals()
            if self._backlog.remove(call):
                self._counts.dropped += 1
            elif call.state in (WAITING, LEAVING):
                self._counts.abandoned += 1
            call.state = WITHDRAWN
            call.forget()
        self._progress.wake_all()

    def has_full_batch(self) -> bool:
        return len(self._arrivals) + self._backlog.size >= self._backlog.max_batch_size

    def begin(self, due: float) -> RunningBatch | None:
        """Start a batch that is due by now, or by `due`. It runs until its last `answer`."""
        with self._lock:
            self._file_arrivals()
            now = self._now()
            if not (calls := self._backlog.take(max(now, due) if self._may_grow() else math.inf)):
                return None
            arrivals = [call.arrived for call in calls]
            arrivals.sort()
            self._count_batch(arrivals, now)
            self._running.batches.append(batch := RunningBatch(calls, now, arrivals[-1]))
            if self._backlog.size:  # another worker takes the rest, or watches the clock for it
                self._nudges += 1
                if self._changed:
                    self._changed.wake_one()
                if self._crowded:
                    self._crowded.wake_all()
        return batch

    async def wait_for_change(self) -> float:
        """Wait until a batch may be due. If that was timed, return the time that has come.

        The loop's timer decides it, and not our clock: the loop's may be coarse, or a test's.
        """
        with self._lock:
            seen = self._changes()
            due = self._backlog.next_due() if self._may_grow() else -math.inf
        timeout = None if due == math.inf else due - self._now()
        is_changed = await self._changed.wait(lambda: self._changes() != seen, timeout)
        return -math.inf if is_changed else due

    def answer(
        self, batch: RunningBatch, calls: list[BatcherCall], outcomes: list[Any], has_errors: bool
    ) -> BaseException | None:
        """Give each call its result or exception. Return an exception that nobody was left for."""
        unheard = None
        with self._lock:  # one hold, so that whoever hears and calls again finds the worker free
            if has_errors:
                for call, outcome in zip(calls, outcomes, strict=True):
                    if not isinstance(outcome, BaseException):
                        self._counts.succeeded += deliver([call], [outcome], SUCCEEDED)
                    elif fail(call, outcome):
                        self._counts.failed += 1
                    else:
                        unheard = outcome
            else:
                self._counts.succeeded += deliver(calls, outcomes, SUCCEEDED)
            if not batch.parts and batch in self._running.batches:
                now = self._now()
                if self._max_queue_time is not None:  # an inline model leaves no turn for a timer
                    self._expire(now - self._max_queue_time)
                self._running.batches.remove(batch)
                self._counts.model_seconds += now - batch.began
                if calls:
                    self._running.learn(now - batch.began, len(batch.calls))
        if self._progress:
            self._progress.wake_all()
        return unheard

    async def enforce_queue_time(self) -> None:
        """Refuse each impatient call that has waited for `max_queue_time`, until cancelled."""
        assert self._max_queue_time is not None
        while True:
            await self._crowded.wait(self._is_crowded)
            with self._lock:
                oldest = self._backlog.oldest_impatient(default=self._now())
            # Later calls are due later, so none of them need wake us.
            await anyio.sleep(max(0.0, oldest + self._max_queue_time - self._now()))
            with self._lock:
                self._expire(max(oldest, self._now() - self._max_queue_time))
            self._progress.wake_all()

    def close(self) -> None:
        """Refuse new calls, and let the workers end once the backlog is empty."""
        with self._lock:
            self._file_arrivals()
            self.state, self._express_limit = "closed", 0
            self._nudges += 1
        self._changed.wake_all()

    async def drain(self, patience: float) -> bool:
        """Wait until no caller waits. Return false if none is served for `patience` seconds."""
        while left := self._callers_left():
            if not await self._progress.wait(lambda: self._callers_left() < left, patience):
                return False
        return True

    async def settle(self, timeout: float) -> bool:
        """Wait until no batch runs. Return false if `timeout` seconds pass first."""
        return await self._progress.wait(lambda: not self._running.batches, timeout)

    def abort(self, reason: str) -> None:
        """Close, and fail every call that has no outcome yet."""
        message = f"the batcher of {self._name!r} closed before this call finished: {reason}"
        with self._lock:
            self.close()
            for call in self._backlog.take_all() + self._running.unanswered():
                self._counts.failed += fail(call, QueueClosedError(message))
            self._running.batches.clear()
        self._progress.wake_all()

    def disown(self) -> None:
        """In the child of a fork, refuse new calls, and leave those under way to the parent."""
        self._lock = threading.RLock()
        self.state, self.is_forked, self._express_limit = "closed", True, 0

    def statistics(self) -> BatcherStatistics:
        with self._lock:
            self._file_arrivals()
            now, sizes = self._now(), self._counts.batch_sizes.copy()
            counts = replace(self._counts, batch_sizes=sizes, _waits=tuple(self._waits))
            counts.pending = min(self._backlog.size, self._max_pending)
            counts.waiting_for_room = self._backlog.size - counts.pending
            counts.running = len(self._running.unanswered())
            counts.oldest_pending = now - self._backlog.oldest(default=now)
            counts.oldest_running = max((now - b.began for b in self._running.batches), default=0.0)
        return counts

    def _file_arrivals(self) -> None:
        if calls := self._arrivals[:]:
            self._backlog.add_keyless(calls)
            self._counts.accepted += len(calls)
            del self._arrivals[: len(calls)]  # more may have come, if this is another thread

    def _count_batch(self, arrivals: list[float], now: float) -> None:
        """Count a batch that begins now, of calls that came at these times, in ascending order."""
        counts, size, longest = self._counts, len(arrivals), now - arrivals[0]
        counts.batch_sizes[size] += 1
        counts.total_wait += now * size - sum(arrivals)
        if longest > counts.longest_wait:
            counts.longest_wait = longest
        bucket = bisect_left(_BOUNDS, longest)
        if bucket == bisect_left(_BOUNDS, now - arrivals[-1]):
            self._waits[bucket] += size
        else:
            for arrived in arrivals:
                self._waits[bisect_left(_BOUNDS, now - arrived)] += 1

    def _changes(self) -> int:
        """Return a number that grows whenever an idle worker should look again."""
        with self._lock:
            self._file_arrivals()
            return self._counts.accepted + self._nudges

    def _may_grow(self) -> bool:
        return self.state == "open" and self._backlog.size < self._max_pending

    def _is_crowded(self) -> bool:
        """Return whether a call that may expire waits, with no worker free to take it."""
        return self._backlog.size > self._backlog.patient_calls and self._running.is_full()

    def _expire(self, cutoff: float) -> None:
        """Refuse the calls that came by `cutoff`, unless a worker is free to take them."""
        if self._is_crowded() and self._backlog.oldest_impatient(default=math.inf) <= cutoff:
            reason = f"did not start this call within max_queue_time={self._max_queue_time:g}"
            retry_after = self._running.until_one_ends(self._now())
            for call in self._backlog.take_expired(cutoff):
                if call.state is WAITING:
                    fail(call, self._refusal(reason, retry_after))
                else:
                    call.state = WITHDRAWN  # so that its caller does not count it again
                self._counts.dropped += 1

    def _refusal(self, reason: str, retry_after: float) -> OverloadedError:
        self._counts.refused += 1
        error = OverloadedError(f"the batcher of {self._name!r} {reason}")
        error.retry_after = retry_after
        return error

    def _callers_left(self) -> int:
        with self._lock:
            return self._backlog.size + len(self._running.unanswered())
