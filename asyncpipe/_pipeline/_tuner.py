"""`concurrency="auto"`: double the workers while that pays, and go back when it does not."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._waiting import clock
from ._plan import Node

if TYPE_CHECKING:
    from ._pool import Pool

_SHORTEST_TRIAL = 0.04
_WORTHWHILE = 1.15  # the gain that justifies twice the workers
_SATURATED = 0.7  # the busy share below which more workers cannot help
_FIRST_REST = 0.5
_LONGEST_REST = 30.0


class Tuner:
    """It outlives a pass, so each epoch starts at what the last one found."""

    def __init__(self, node: Node, most: int) -> None:
        self._node = node
        self._most = most
        self._pool: Pool | None = None
        self._before: tuple[int, float] | None = None  # in a trial: the limit and rate to beat
        self._rest, self._rested_at = _FIRST_REST, 0.0
        self._is_settling = False

    def observe(self, pool: Pool) -> int:
        """Look at the pool's progress, and return the limit that it should have."""
        now, limit = clock(), pool.limit
        if pool is not self._pool:
            self._pool = pool
            self._restart(pool, now, settling=False)
        done, elapsed = pool.results.settled - self._settled, now - self._began
        if self._is_settling:  # calls that began under the old limit say nothing of the new
            if done >= limit * pool.chunk:
                self._restart(pool, now, settling=False)
        elif elapsed >= _SHORTEST_TRIAL and done >= 2 * limit * pool.chunk:
            busy = (self._node.calls.read() - self._busy) / (elapsed * limit)
            limit = self._decide(limit, done / elapsed, busy, now)
            self._node.slots.change(limit - self._node.slots.running)
            self._restart(pool, now, settling=limit != pool.limit)
        return limit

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

    def _restart(self, pool: Pool, now: float, settling: bool) -> None:
        self._began, self._settled, self._busy = now, pool.results.settled, self._node.calls.read()
        self._is_settling = settling
