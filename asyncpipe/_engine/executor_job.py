"""What an executor's worker does to a chunk: the stage's calls, and those handed back to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

from .._errors import show
from .buffer import weigh
from .randomness import generator_for
from .stage import FusedBatch, FusedFailure


class Spared:
    """The class stands in for an item whose outcome nobody wants. It is itself after pickling."""


@dataclass(frozen=True)
class ChunkJob:
    """The function that an executor runs on each chunk of items. It is sent to each worker once."""

    fns: tuple[Callable[..., Any], ...]
    collate: Callable[[list[Any]], Any] | None
    batch_size: int
    stops_at_failure: bool

    def __call__(
        self, numbers: Sequence[int], items: list[Any], keys: Sequence[int | None], collate: bool
    ) -> tuple[list[Any], list[float]]:
        """Return the items' outcomes, and the seconds that each step took."""
        if not collate and self.collate is not None:
            return replace(self, collate=None)(numbers, items, keys, collate)
        outcomes: list[Any] = []
        seconds = [0.0] * (len(self.fns) + 1)
        for index, item in zip(numbers, items, strict=True):
            outcome = None if item is Spared else self._apply(item, index, keys, seconds)
            if type(outcome) is FusedFailure and self.stops_at_failure:
                self._collate_last(outcomes, len(outcomes) % self.batch_size, seconds)
                return [*outcomes, outcome], seconds
            outcomes.append(outcome)
            if len(outcomes) % self.batch_size == 0:
                self._collate_last(outcomes, self.batch_size, seconds)
        self._collate_last(outcomes, len(outcomes) % self.batch_size, seconds)
        return outcomes, seconds

    def _apply(
        self, item: Any, index: int, keys: Sequence[int | None], seconds: list[float]
    ) -> Any:
        for step, (fn, key) in enumerate(zip(self.fns, keys, strict=True)):
            began = perf_counter()
            try:
                item = fn(item) if key is None else fn(item, generator_for(key, index))
            except BaseException as error:
                return FusedFailure(step, error, show(item))
            finally:
                seconds[step] += perf_counter() - began
        return item

    def _collate_last(self, outcomes: list[Any], count: int, seconds: list[float]) -> None:
        if self.collate is not None and count:
            began = perf_counter()
            try:
                batch = self.collate(outcomes[-count:])
            except BaseException as error:
                batch = FusedFailure(len(self.fns), error, "")
            outcomes[-count:] = [FusedBatch(batch, weigh(batch) / count)] * count
            seconds[-1] += perf_counter() - began
