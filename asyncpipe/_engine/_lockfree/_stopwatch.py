"""A clock for statistics that many workers start and stop at once."""

from ..._waiting import clock


class Stopwatch:
    """Adds up the time of any number of overlapping activities, finished or not."""

    running = 0
    _total = 0.0

    def change(self, count: int) -> None:
        """Start `count` activities, or end as many if it is negative."""
        moment = count * clock()
        self._total -= moment
        self.running += count

    def read(self, now: float) -> float:
        return self._total + self.running * now

    def instead_of(self, other: "Stopwatch") -> "_Switch":
        """Within the block, one activity of `other` counts for this one."""
        return _Switch(other, self)

    def __enter__(self) -> None:
        self.change(+1)

    def __exit__(self, *exc_info: object) -> None:
        self.change(-1)


class _Switch:
    __slots__ = ("_away", "_to")

    def __init__(self, away: Stopwatch, to: Stopwatch) -> None:
        self._away, self._to = away, to

    def __enter__(self) -> None:
        self._away.change(-1)
        self._to.change(+1)

    def __exit__(self, *exc_info: object) -> None:
        self._to.change(-1)
        self._away.change(+1)
