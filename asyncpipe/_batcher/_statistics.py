"""What a Batcher counts."""

import itertools
import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, math.inf)


@dataclass
class BatcherStatistics:
    """A snapshot. `accepted` is the sum of the seven counts of calls that follow it."""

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


class Tally:
    """The counts that only ever grow."""

    def __init__(self) -> None:
        self.refused = self.accepted = self.succeeded = self.failed = 0
        self.dropped = self.abandoned = 0
        self.total_wait = self.longest_wait = self.model_seconds = 0.0
        self.batch_sizes: Counter[int] = Counter()
        self._waits = [0] * len(_BOUNDS)

    def count_batch(self, arrivals: Sequence[float], now: float) -> None:
        """Count a batch that begins now, of calls that came at these times, in ascending order."""
        size, longest = len(arrivals), now - arrivals[0]
        self.batch_sizes[size] += 1
        self.total_wait += now * size - sum(arrivals)
        if longest > self.longest_wait:
            self.longest_wait = longest
        bucket = bisect_left(_BOUNDS, longest)
        if bucket == bisect_left(_BOUNDS, now - arrivals[-1]):
            self._waits[bucket] += size
        else:
            for arrived in arrivals:
                self._waits[bisect_left(_BOUNDS, now - arrived)] += 1

    def snapshot(self) -> BatcherStatistics:
        counts = BatcherStatistics(**vars(self))
        counts.batch_sizes, counts._waits = self.batch_sizes.copy(), tuple(self._waits)
        return counts
