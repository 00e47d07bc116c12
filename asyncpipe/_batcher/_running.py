"""The batches that run, and by the pace of the last ones, when another can start."""

from collections import deque

from ._calls import LEAVING, WAITING, Call

_REMEMBERED = 8


class Batch:
    __slots__ = ("began", "calls", "newest", "parts")

    def __init__(self, calls: list[Call], began: float, newest: float) -> None:
        self.calls = calls
        self.began = began
        self.newest = newest  # when its last call arrived
        self.parts = [calls]  # a stack of what the model has yet to be called with


class Running:
    """Estimates err on the quick side, since a call that is let in can still be refused later."""

    def __init__(self, workers: int) -> None:
        self.batches: list[Batch] = []  # oldest first
        self._workers = workers
        self._recent: deque[tuple[float, int]] = deque(maxlen=_REMEMBERED)
        self._typical: tuple[float, float] | None = None

    def is_full(self) -> bool:
        return len(self.batches) == self._workers

    def unanswered(self) -> list[Call]:
        calls = (call for batch in self.batches for call in batch.calls)
        return [call for call in calls if call.state in (WAITING, LEAVING)]

    def learn(self, seconds: float, size: int) -> None:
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

    def _end_of(self, batch: Batch) -> float:
        """Return its earliest end, whether the model's time goes by the batch or by the item."""
        seconds, size = self._typical_batch()
        return batch.began + seconds * min(1, len(batch.calls) / size)

    def _typical_batch(self) -> tuple[float, float]:
        if self._typical is None:
            # The slowest may have been a cold start, or have run into its timeout.
            kept = sorted(self._recent)[:-1] or self._recent or [(0.0, 1)]
            seconds, sizes = zip(*kept, strict=True)
            self._typical = sum(seconds) / len(kept), sum(sizes) / len(kept)
        return self._typical
