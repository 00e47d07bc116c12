"""Stages with several inputs: zip, chain, mix and merge."""

from __future__ import annotations

import bisect
import itertools
import math
import sys
from collections import deque
from functools import partial
from typing import Any

from .._engine import (
    Chunks,
    Items,
    Lineage,
    OneToOne,
    Order,
    Placement,
    Position,
    Stage,
    StageContext,
    StageTraits,
    draws,
    position,
    stage_dataclass,
)
from .._waiting import block_on
from .resuming import SuccessiveInputs
from .sequences import ChainedSequences, rearranged
from .views import ChainMemberView

RESOLUTION = 1 << 53
_ENDED = object()


def total_length(stages: tuple[Stage, ...]) -> float | None:
    total: float = 0
    for stage in stages:
        if (length := stage.length) is None:
            return None
        total += length
    return total


def why_inputs_overlap(inputs: tuple[Stage, ...]) -> str | None:
    """Say so if two of the inputs, or of the chains among them, give the same items."""
    seen: set[object] = set()
    unseen = list(inputs)
    while unseen:
        stage = unseen.pop()
        is_reader = stage.traits.is_source and not stage.traits.seekable
        if stage.inputs and (stage.traits.one_to_one or is_reader or isinstance(stage, Chain)):
            unseen += stage.inputs
            continue
        origin = getattr(stage, "patterns", None) or id(getattr(stage, "data", stage))
        if (key := (origin, repr(stage.settings))) in seen:
            return "reads one source twice, and so has each item at two indices"
        seen.add(key)
    return None


class Zip(Stage):
    """`zip`: tuples of an item from each input, until the shortest ends."""

    kind = "zip"
    holds_nothing = True

    @property
    def length(self) -> float | None:
        lengths = [stage.length for stage in self.inputs]
        return None if None in lengths else min(length or 0 for length in lengths)

    @property
    def traits(self) -> StageTraits:
        return StageTraits(rereads=False)

    async def start(self, context: StageContext) -> Chunks:
        sources = [context.input(number) for number in range(len(self.inputs))]
        context.one_to_one(*sources)
        yield zip(*sources, strict=False)
        if isinstance(tracker := context.tracker, OneToOne) and context.has_all_input():
            given = sources[-1].count
            for number, source in enumerate(sources):  # the half of a tuple that was never whole
                context.defer(partial(tracker.finish_input, number, range(given, source.count)))


@stage_dataclass
class Chain(Stage):
    """`chain`: the items of each input, one input after another."""

    kind = "chain"
    reopens_inputs = True
    works_on_parts = True
    is_flat: bool = False  # it stands for chains that were nested too deep, so more may join it

    @property
    def length(self) -> float | None:
        return total_length(self.inputs)

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE, rereads=False)

    @property
    def why_split_may_leak(self) -> str | None:
        return why_inputs_overlap(self.inputs)

    def input_positions(self, saved: Position) -> dict[int, Position | None]:
        return {saved["turn"]: saved["inputs"][0]}

    def as_sequence(self) -> Stage | None:
        members = []
        for stage in self.inputs:
            if (member := rearranged(stage, ChainMemberView())) is None:
                return None
            members.append(member)
        return ChainedSequences(tuple(members))

    async def start(self, context: StageContext) -> Chunks:
        inputs = SuccessiveInputs(context, lambda turn, saved: context.input_at(saved, turn))
        if (pinned := await inputs.read_pinned()) is None:
            return
        yield pinned
        for turn in inputs.turns(len(self.inputs)):
            async for chunk in (source := inputs.open(turn)):
                yield inputs.pass_on(turn, chunk)
            inputs.close(turn, source)
            if context.is_draining():  # which says nothing of where this input ends
                return


def chained(stages: tuple[Stage, ...]) -> Stage:
    """Chain the stages. `pipe = pipe.chain(x)` nests chains, until there are too many of them.

    Only then do they become one chain, since an input's random draws and its position depend on
    the chains that it is in, and stored states rest on both.
    """
    chain = Chain(stages)
    is_too_deep = chain.depth > sys.getrecursionlimit() // 4
    if not (is_too_deep or any(isinstance(each, Chain) and each.is_flat for each in stages)):
        return chain
    members: list[Stage] = []
    unseen: list[Stage] = [chain]
    while unseen:
        if not isinstance(stage := unseen.pop(), Chain):
            members.append(stage)
        elif stage.is_flat:
            members += stage.inputs
        else:
            unseen += reversed(stage.inputs)
    return Chain(tuple(members), is_flat=True)


@stage_dataclass
class Mix(Stage):
    """`mix`: takes each item from an input that is drawn at random, by weight."""

    kind = "mix"
    holds_nothing = True
    works_on_parts = True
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
        return StageTraits(
            order=Order.by_seeds(self.seed), seeds=(self.seed,), flushes=True, rereads=False
        )

    def start(self, context: StageContext) -> Items:
        sources = [context.input(number) for number in range(len(self.inputs))]
        if (lineage := Lineage.of(context, *sources)) is not None:
            if (pinned := block_on(lineage.read_pinned())) is None:
                return
            yield from (item for (item,) in pinned)
        iterators = [iter(source) for source in sources]
        counts = [source.first for source in sources]
        live = tuple(context.saved.get("live", range(len(sources))))
        drained = tuple(context.saved.get("drained", ()))  # they have ended only for a drain
        if not context.repeats_a_flush:
            live, drained = tuple(sorted(live + drained)), ()
        log = context.position_log((live, drained))
        unlocated: deque[int] = deque()  # the input of each output since the last position
        offset = context.first - sum(counts)

        def locate(index: int) -> Position:
            for _ in range(index - offset - sum(counts)):
                counts[unlocated.popleft()] += 1
            marks = [source.mark(count) for source, count in zip(sources, counts, strict=True)]
            _, (live, drained) = log.at(index)
            details = {"drained": list(drained)} if drained else {}
            return position(index, *marks, live=list(live), **details)

        context.locate = locate
        bounds = draw_bounds([self.weights[number] for number in live])
        key = context.key(self.seed)
        for given, draw in enumerate(draws(key, context.first, RESOLUTION), context.first + 1):
            while True:
                chosen = live[bisect.bisect(bounds, draw)]
                if (item := next(iterators[chosen], _ENDED)) is not _ENDED:
                    break
                live = tuple(number for number in live if number != chosen)
                if not live or self.stop == "first":
                    return
                bounds = draw_bounds([self.weights[number] for number in live])
                drained += (chosen,) if context.is_draining() else ()
                log.add(given, (live, drained))
            if lineage is None:
                unlocated.append(chosen)
            else:
                lineage.add_next(chosen)
            yield item


def draw_bounds(weights: list[float]) -> list[float]:
    """Split the range of the draws in proportion to the weights."""
    *sums, total = itertools.accumulate(weights)
    return [RESOLUTION * part / total for part in sums]


class Merge(Stage):
    """`merge`: reads all its inputs at once, and gives their items in order of arrival."""

    kind = "merge"
    works_on_parts = True

    @property
    def length(self) -> float | None:
        return total_length(self.inputs)

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE, Order.TIMING)

    async def start(self, context: StageContext) -> Chunks:
        sources = [context.input(number) for number in range(len(self.inputs))]
        for source in sources:
            source.read_ahead(2)
        lineage = Lineage.of(context, *sources)
        assert lineage is not None
        if (pinned := await lineage.read_pinned()) is None:
            return
        yield [item for (item,) in pinned]
        live = {source: number for number, source in enumerate(sources)}
        while live:
            arrived: list[Any] = []
            try:
                for source in await context.wait_for_any(list(live)):
                    if (chunk := await source.next_chunk(None)) is None:
                        del live[source]
                    else:
                        arrived += lineage.pass_on(live[source], chunk)
            except Exception:
                yield arrived
                raise
            yield arrived
