"""Stages with several inputs: zip, chain, mix and merge."""

from __future__ import annotations

import bisect
import itertools
import math
from typing import Any

from .._engine import (
    Chunks,
    Items,
    Order,
    Placement,
    Position,
    PositionLog,
    Stage,
    StageContext,
    StageTraits,
    draws,
    position,
    stage_dataclass,
)
from ._passes import Turns

_RESOLUTION = 1 << 53
_ENDED = object()


def total_length(stages: tuple[Stage, ...]) -> float | None:
    lengths = [stage.length for stage in stages]
    return None if None in lengths else sum(filter(None, lengths))


class Zip(Stage):
    kind = "zip"

    @property
    def length(self) -> float | None:
        lengths = [stage.length for stage in self.inputs]
        return None if None in lengths else min(length or 0 for length in lengths)

    async def start(self, context: StageContext) -> Chunks:
        sources = [context.input(number) for number in range(len(self.inputs))]
        context.locate = lambda index: position(index, *(source.mark(index) for source in sources))
        yield zip(*sources, strict=False)


class Chain(Stage):
    kind = "chain"

    @property
    def length(self) -> float | None:
        return total_length(self.inputs)

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE)

    async def start(self, context: StageContext) -> Chunks:
        turns = Turns(context)
        for turn in range(turns.first, len(self.inputs)):
            source = turns.open(turn, turn)
            async for chunk in source:
                yield chunk
            turns.close(source)


@stage_dataclass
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
            return total_length(self.inputs)
        return None

    @property
    def traits(self) -> StageTraits:
        return StageTraits(order=Order.by_seeds(self.seed), seeds=(self.seed,))

    def start(self, context: StageContext) -> Items:
        sources = [context.input(number) for number in range(len(self.inputs))]
        iterators = [iter(source) for source in sources]
        counts = [source.first for source in sources]
        live = tuple(context.saved.get("live", range(len(sources))))
        log = PositionLog(context.first, (live, tuple(counts)))

        def locate(index: int) -> Position:
            _, (live, counts) = log.at(index)
            marks = (source.mark(count) for source, count in zip(sources, counts, strict=True))
            return position(index, *marks, live=list(live))

        context.locate = locate
        bounds = self._bounds(live)
        key = context.key(self.seed)
        for given, draw in enumerate(draws(key, context.first, _RESOLUTION), context.first + 1):
            while True:
                chosen = live[bisect.bisect(bounds, draw)]
                if (item := next(iterators[chosen], _ENDED)) is not _ENDED:
                    break
                live = tuple(number for number in live if number != chosen)
                if not live or self.stop == "first":
                    return
                bounds = self._bounds(live)
            counts[chosen] += 1
            log.add(given, (live, tuple(counts)))
            yield item

    def _bounds(self, live: tuple[int, ...]) -> list[float]:
        """Split the range of the draws between the inputs that have not run out."""
        *sums, total = itertools.accumulate(self.weights[number] for number in live)
        return [_RESOLUTION * part / total for part in sums]


class Merge(Stage):
    kind = "merge"

    @property
    def length(self) -> float | None:
        return total_length(self.inputs)

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE, Order.TIMING)

    async def start(self, context: StageContext) -> Chunks:
        sources = [context.input(number) for number in range(len(self.inputs))]
        context.locate = lambda index: position(index, *(each.mark(each.count) for each in sources))
        for source in sources:
            source.read_ahead(2)
        live = sources.copy()
        while live:
            arrived: list[Any] = []
            try:
                for source in await context.wait_for_any(live):
                    if (chunk := await source.next_chunk(None)) is None:
                        live.remove(source)
                    else:
                        arrived += chunk
            except Exception:
                yield arrived
                raise
            yield arrived
