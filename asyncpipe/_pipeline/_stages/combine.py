"""Stages with several inputs: zip, chain, mix and merge."""

from __future__ import annotations

import bisect
import itertools
import math
from dataclasses import dataclass
from typing import Any

from ..._queues._handoff import Handoff
from .._random import draws
from .._stage import Chunks, Items, Position, Stage, Trail, position
from .._stream import Stream
from .passes import Turns

_RESOLUTION = 1 << 53
_ENDED = object()


def _total_length(stages: tuple[Stage, ...]) -> float | None:
    lengths = [stage.length for stage in stages]
    return None if None in lengths else sum(filter(None, lengths))


class Zip(Stage):
    kind = "zip"

    @property
    def length(self) -> float | None:
        lengths = [stage.length for stage in self.inputs]
        return None if None in lengths else min(length or 0 for length in lengths)

    def start(self, here: Stream) -> Chunks:
        return Chunks(self._chunks(here))

    def _chunks(self, here: Stream) -> Items:
        sources = [here.input(number) for number in range(len(self.inputs))]
        here.locate = lambda index: position(index, *(source.mark(index) for source in sources))
        yield zip(*sources, strict=False)


class Chain(Stage):
    kind = "chain"

    @property
    def length(self) -> float | None:
        return _total_length(self.inputs)

    def start(self, here: Stream) -> Chunks:
        return Chunks(self._chunks(here))

    def _chunks(self, here: Stream) -> Items:
        turns = Turns(here)
        for turn in range(turns.first, len(self.inputs)):
            source = turns.open(turn, turn)
            yield source
            turns.close(source)


@dataclass(frozen=True, eq=False, repr=False)
class Mix(Stage):
    kind = "mix"
    weights: tuple[float, ...]
    seed: int | None
    stop: str

    @property
    def settings(self) -> dict[str, Any]:
        return {"weights": self.weights, "seed": self.seed, "stop": self.stop}

    @property
    def length(self) -> float | None:
        if self.stop == "all" or all(stage.length == math.inf for stage in self.inputs):
            return _total_length(self.inputs)
        return None

    @property
    def has_unseeded_order(self) -> bool:
        return self.seed is None

    @property
    def seeds(self) -> tuple[int | None, ...]:
        return (self.seed,)

    def start(self, here: Stream) -> Items:
        sources = [here.input(number) for number in range(len(self.inputs))]
        iterators = [iter(source) for source in sources]
        counts = [source.first for source in sources]
        live = tuple(here.saved.get("live", range(len(sources))))
        trail = Trail(here.first, (live, tuple(counts)))

        def locate(index: int) -> Position:
            _, (live, counts) = trail.at(index)
            return position(index, *map(Stream.mark, sources, counts), live=list(live))

        here.locate = locate
        bounds = self._bounds(live)
        key = here.key(self.seed)
        for given, draw in enumerate(draws(key, here.first, _RESOLUTION), here.first + 1):
            while True:
                chosen = live[bisect.bisect(bounds, draw)]
                if (item := next(iterators[chosen], _ENDED)) is not _ENDED:
                    break
                live = tuple(number for number in live if number != chosen)
                if not live or self.stop == "first":
                    return
                bounds = self._bounds(live)
            counts[chosen] += 1
            trail.add(given, (live, tuple(counts)))
            yield item

    def _bounds(self, live: tuple[int, ...]) -> list[float]:
        """Split the range of the draws between the inputs that have not run out."""
        *sums, total = itertools.accumulate(self.weights[number] for number in live)
        return [_RESOLUTION * part / total for part in sums]


class Merge(Stage):
    kind = "merge"

    @property
    def length(self) -> float | None:
        return _total_length(self.inputs)

    @property
    def is_timing_dependent(self) -> bool:
        return True

    def start(self, here: Stream) -> Handoff:
        sources = [here.input(number) for number in range(len(self.inputs))]
        here.locate = lambda index: position(index, *(each.mark(each.count) for each in sources))
        outlet, ended = Handoff(here.engine.budget, 2 * len(sources)), itertools.count(1)

        def close_after_last() -> None:
            if next(ended) == len(sources):
                outlet.close()

        for source in sources:
            source.feed(outlet, close_after_last)
        return outlet
