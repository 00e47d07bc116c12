"""`concurrency="auto"`: double the workers while that pays, and go back when it does not."""

from ..._waiting import clock
from .._lockfree import Stopwatch
from .._plan import StageNode

_SHORTEST_TRIAL = 0.04
_WORTHWHILE = 1.15  # the gain that justifies twice the workers
_SATURATED = 0.7  # the busy share below which more workers cannot help
_FIRST_REST = 0.5
_LONGEST_REST = 30.0


class Tuner:
    """It outlives a pass, so each epoch starts at what the last one found."""

    def __init__(self, node: StageNode, most: int) -> None:
        self._node = node
        self._most = most
        node.added_workers = Stopwatch()
        self._pool: object = None
        self._before: tuple[int, float] | None = None  # in a trial: the limit and rate to beat
        self._rest, self._rested_at = _FIRST_REST, 0.0
        self._is_settling = False

    def observe(self, pool: object, settled: int, chunk: int) -> int:
        """Look at how many inputs a pass's pool has settled, and return its new limit."""
        now, limit = clock(), self._node.concurrency
        if pool is not self._pool:
            self._pool = pool
            self._restart(settled, now, settling=False)
        done, elapsed = settled - self._settled, now - self._began
        if self._is_settling:  # calls that began under the old limit say nothing of the new
            if done >= limit * chunk:
                self._restart(settled, now, settling=False)
        elif elapsed >= _SHORTEST_TRIAL and done >= 2 * limit * chunk:
            busy = (self._node.calls.read(now) - self._busy) / (elapsed * limit)
            change = self._decide(limit, done / elapsed, busy, now) - limit
            self._node.added_workers.change(change)
            self._restart(settled, now, settling=bool(change))
        return self._node.concurrency

    def _decide(self, limit: int, rate: float, busy: float, now: float) -> int:
        before, self._before = self._before, None
        if before is not None and rate < before[1] * _WORTHWHILE:
            self._rested_at = now + self._rest
            self._rest = min(2 * self._rest, _LONGEST_REST)
            return before[0]
        if busy < _SATURATED or limit == self._most or now < self._rested_at:
            return limit
        self._before = limit, rate
        return min(2 * limit, self._most)

    def _restart(self, settled: int, now: float, settling: bool) -> None:
        self._began, self._settled, self._busy = now, settled, self._node.calls.read(now)
        self._is_settling = settling
