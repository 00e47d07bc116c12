"""How many items to send to an executor at once: enough to hide what the trip costs."""

import math
from collections import deque

# A chunk is to take this many times what a trip costs, within these bounds.
_TRIPS_PER_CHUNK = 20
_SHORTEST = 0.01
_LONGEST = 1.0
# Trips also slow down when a busy consumer holds the GIL, or when calls queue for a worker. Longer
# chunks cure the first and feed the second, so a slowdown can lengthen them only this far.
_LONGEST_WHEN_SLOWED = 0.25
_MOST_ITEMS = 4096
_MOST_BYTES = 16 << 20


class ChunkSize:
    """`items` is always a multiple of `unit`."""

    def __init__(self, unit: int) -> None:
        self.items = self._unit = unit
        self._recent: deque[float] = deque(maxlen=8)
        self._quickest = math.inf

    def learn(self, count: int, work: float, trip: float, item_bytes: float, most: float) -> None:
        """Learn from `count` items that took `work` seconds in the worker, and `trip` besides."""
        self._recent.append(trip)
        self._quickest = min(self._quickest, trip)
        recent = sorted(self._recent)
        aim = _SHORTEST
        if len(recent) > 2:  # the first trips include starting the workers
            usual = recent[len(recent) // 3]
            slowed = min(_TRIPS_PER_CHUNK * usual, _LONGEST_WHEN_SLOWED)
            aim = max(aim, slowed, min(_TRIPS_PER_CHUNK * self._quickest, _LONGEST))
        fits = min(
            count * aim / (work + 1e-9),
            4 * self.items,
            _MOST_ITEMS,
            _MOST_BYTES / max(item_bytes, 1),
            most,
        )
        self.items = max(1, int(fits / self._unit)) * self._unit
