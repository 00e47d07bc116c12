"""Neighbouring process maps, and the batch after them, as one job for a worker process.

Only the work moves. The first map's workers do it all, and the later stages stay in the plan to
pass the results on, so positions, errors and statistics are what they would be without fusion.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any

from .._errors import show
from .._queues._weighing import weigh
from ._plan import Node
from ._random import generator_for


@dataclass(repr=False)
class Failed:
    """Stands in for an item until it reaches the stage whose step raised `error`."""

    step: int
    error: BaseException
    shown: str

    def __repr__(self) -> str:
        return self.shown


@dataclass(repr=False)
class Collated:
    """Stands in for each item of a batch that a worker has already made."""

    batch: Any
    nbytes: float  # one item's share

    def __repr__(self) -> str:
        return "..."


@dataclass(frozen=True)
class Job:
    """What a worker does to each chunk. It is sent to each worker once."""

    fns: tuple[Callable[..., Any], ...]
    collate: Callable[[list[Any]], Any] | None
    batch_size: int
    stops_at_failure: bool

    def __call__(
        self, first: int, items: list[Any], keys: Sequence[int | None], collate: bool
    ) -> tuple[list[Any], list[float]]:
        """Return the items' outcomes, and the seconds that each step took."""
        if not collate and self.collate is not None:
            return replace(self, collate=None)(first, items, keys, collate)
        outcomes: list[Any] = []
        seconds = [0.0] * (len(self.fns) + 1)
        for index, item in enumerate(items, first):
            outcome = self._apply(item, index, keys, seconds)
            if type(outcome) is Failed and self.stops_at_failure:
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
                return Failed(step, error, show(item))
            finally:
                seconds[step] += perf_counter() - began
        return item

    def _collate_last(self, outcomes: list[Any], count: int, seconds: list[float]) -> None:
        if self.collate is not None and count:
            began = perf_counter()
            try:
                batch = self.collate(outcomes[-count:])
            except BaseException as error:
                batch = Failed(len(self.fns), error, "")
            outcomes[-count:] = [Collated(batch, weigh(batch) / count)] * count
            seconds[-1] += perf_counter() - began


def followers(node: Node) -> list[Node]:
    """List the stages after `node` whose work its workers do."""
    after = node.downstream
    return [after, *followers(after)] if after is not None and _step(after) else []


def relay_for(node: Node) -> Callable[[Any], Any] | None:
    """If a map's work is done before its items arrive, return what it calls in place of `fn`."""
    return partial(_relay, step) if (step := _step(node)) else None


def collate_for(node: Node, collate: Callable[[list[Any]], Any]) -> Callable[[list[Any]], Any]:
    step = _step(node)

    def relay(items: list[Any]) -> Any:
        # The items of a chunk that failed as a whole come back one by one.
        return _relay(step, items[0].batch) if type(items[0]) is Collated else collate(items)

    return relay if step else collate


def _relay(step: int, item: Any) -> Any:
    if type(item) is Failed and item.step == step:
        raise item.error
    return item


def _step(node: Node) -> int:
    """Which step of a job the node is; 0 if it does its own work."""
    if len(node.inputs) != 1 or (place := node.inputs[0].stage.remote_place) is None:
        return 0
    return _step(node.inputs[0]) + 1 if node.stage.can_follow(place) else 0
