"""The three kinds of queue. They differ only in which item leaves next."""

import bisect
import random
from collections import deque
from collections.abc import Callable
from operator import itemgetter
from typing import Any, TypeVar

from .. import _checks
from ._queue import Queue

T = TypeVar("T")


class FIFOQueue(Queue[T]):
    """First in, first out. `capacity=None` is unbounded."""

    _kind = "fifo_queue"

    def __init__(
        self,
        capacity: int | None,
        *,
        name: str | None = None,
        shapes: Any = None,
        dtypes: Any = None,
    ) -> None:
        super().__init__(capacity, deque(), name=name, shapes=shapes, dtypes=dtypes)


class RandomShuffleQueue(Queue[T]):
    """Gives a random item, and keeps `min_after_dequeue` to choose from until it is closed."""

    _kind = "random_shuffle_queue"

    def __init__(
        self,
        capacity: int | None,
        min_after_dequeue: int,
        *,
        seed: int | None = None,
        name: str | None = None,
        shapes: Any = None,
        dtypes: Any = None,
    ) -> None:
        reserve = _checks.integer("min_after_dequeue", min_after_dequeue, least=0)
        store = _RandomStore(_checks.optional_integer("seed", seed, least=0))
        super().__init__(capacity, store, reserve=reserve, name=name, shapes=shapes, dtypes=dtypes)
        if capacity is not None and reserve >= capacity:
            raise ValueError(
                f"min_after_dequeue must be below the capacity of {capacity}, got {reserve}"
            )


class PriorityQueue(Queue[T]):
    """Gives the least item, or the one with the least `key(item)`; ties in order of arrival."""

    _kind = "priority_queue"

    def __init__(
        self,
        capacity: int | None,
        *,
        key: Callable[[T], Any] | None = None,
        name: str | None = None,
        shapes: Any = None,
        dtypes: Any = None,
    ) -> None:
        if key is not None:
            _checks.function("key", key)
        super().__init__(capacity, _SortedStore(key), name=name, shapes=shapes, dtypes=dtypes)


class _RandomStore(list[Any]):
    def __init__(self, seed: int | None) -> None:
        self._random = random.Random(seed)

    def popleft(self) -> Any:
        chosen = self._random.randrange(len(self))
        self[chosen], self[-1] = self[-1], self[chosen]
        return self.pop()


class _SortedStore:
    """Sorted runs of `(priority, item)`.

    A heap compares while it moves items, so one incomparable priority would break it for every
    reader. Here all comparing happens before anything moves, and fails only that enqueue.
    """

    _LONGEST_RUN = 1024

    def __init__(self, key: Callable[[Any], Any] | None) -> None:
        self._key = key
        self._runs: list[list[tuple[Any, Any]]] = []
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def append(self, item: Any) -> None:
        priority = item if self._key is None else self._key(item)
        runs = self._runs or [[]]
        try:
            at = bisect.bisect(runs, priority, lo=1, key=lambda run: run[0][0]) - 1
            bisect.insort(runs[at], (priority, item), key=itemgetter(0))
        except (TypeError, ValueError) as error:
            error.add_note("priorities must be comparable: key= picks the part of an item to use")
            raise
        if len(run := runs[at]) > self._LONGEST_RUN:
            runs[at : at + 1] = run[: len(run) // 2], run[len(run) // 2 :]
        self._runs = runs
        self._size += 1

    def popleft(self) -> Any:
        _, item = self._runs[0].pop(0)
        if not self._runs[0]:
            del self._runs[0]
        self._size -= 1
        return item
