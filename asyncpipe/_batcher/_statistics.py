"""What a Batcher counts."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class BatcherStatistics:
    """A snapshot. `accepted` is the sum of the seven counts of calls that follow it."""

    refused: int = 0  # with `OverloadedError`
    accepted: int = 0
    waiting_for_room: int = 0  # beyond `max_pending`, with `when_full="wait"`
    pending: int = 0
    running: int = 0
    succeeded: int = 0
    failed: int = 0
    dropped: int = 0  # their callers went before their batch formed
    abandoned: int = 0  # their callers went after that

    batch_sizes: Counter[int] = field(default_factory=Counter)  # how many batches had each size
    total_wait: float = 0.0  # seconds from a call to the start of its batch
    longest_wait: float = 0.0

    @property
    def batches(self) -> int:
        return self.batch_sizes.total()

    @property
    def mean_batch_size(self) -> float:
        return self._batched() / (self.batches or 1)

    @property
    def mean_wait(self) -> float:
        return self.total_wait / (self._batched() or 1)

    def _batched(self) -> int:
        return sum(size * count for size, count in self.batch_sizes.items())
