"""Stages that keep some of a stream's items: filter, take, skip and shard."""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import asdict
from inspect import isawaitable
from itertools import islice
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
    StageInput,
    StageTraits,
    position,
    stage_dataclass,
)
from ._naming import called
from ._views import Share, Slice, base_of, beneath, length_through, rebased, shards_of

logger = logging.getLogger("asyncpipe")

_PLAIN = frozenset([bool, int, str, type(None)])  # quicker to rule out than `isawaitable` does


@stage_dataclass
class Filter(Stage):
    kind = "filter"
    fn: Callable[[Any], Any]

    @property
    def name(self) -> str:
        return called(self.kind, self.fn)

    @property
    def traits(self) -> StageTraits:
        return StageTraits(sifts=True)

    def start(self, context: StageContext) -> Items:
        yield from keep_if(context, context.input(), self.fn)


def keep_if(context: StageContext, source: StageInput, fn: Callable[[Any], Any]) -> Items:
    log = PositionLog(kept := context.first, source.first)
    context.locate = lambda index: position(index, source.mark(sum(log.at(index))))
    for index, item in enumerate(source, source.first):
        try:
            verdict = fn(item)
            while type(verdict) not in _PLAIN and isawaitable(verdict):
                verdict = context.await_on_loop(verdict)
            keep = bool(verdict)
        except Exception as error:
            raise context.blame(error, index, item)  # noqa: B904
        if keep:
            kept += 1
            yield item
        else:
            log.add(kept, index + 1)


@stage_dataclass
class Sliced(Stage):
    """`take` and `skip`."""

    kind = "slice"
    part: Slice

    @property
    def name(self) -> str:
        return self.part.name

    @property
    def settings(self) -> dict[str, Any]:
        return asdict(self.part)

    @property
    def length(self) -> float | None:
        return self._of(self.inputs[0].length)

    def length_from(self, saved: Position) -> float | None:
        before = saved["inputs"][0]
        return self._of(self.inputs[0].length_from(before)) if before else self.length

    def _of(self, length: float | None) -> float | None:
        if length == math.inf:
            return math.inf if self.part.stop is None else self.part.stop
        return None if length is None else self.part.length(int(length))

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE)

    async def start(self, context: StageContext) -> Chunks:
        start, stop = self.part.start, self.part.stop
        if stop is not None and context.first >= stop:
            return
        source = context.input()
        context.locate = lambda index: position(
            index, source.mark(min(index + start, source.count))
        )
        async for chunk in source:
            wanted = None if stop is None else stop - source.count
            yield islice(chunk, max(0, start - source.count), wanted)
            if source.count == stop:
                return


@stage_dataclass
class Shard(Stage):
    """`Share`, for a stream: every rank reads all the items, in groups, and keeps its own."""

    kind = "shard"
    share: Share

    @property
    def settings(self) -> dict[str, Any]:
        return asdict(self.share)

    @property
    def length(self) -> float | None:
        return self.length_from({})

    def length_from(self, saved: Position) -> float | None:
        if (length := self.inputs[0].length) is None or length == math.inf:
            return length
        return length_through(rebased((self.share,), saved), int(length))

    @property
    def traits(self) -> StageTraits:
        return StageTraits(shards=shards_of((self.share,)))

    def start(self, context: StageContext) -> Items:
        count, own, remainder = self.share.count, self.share.index, self.share.remainder
        source = context.input(sharded=True)
        base = base_of(context.saved)
        first, start = base.get("base", (0, 0))  # the output and input at which the groups begin

        def locate(index: int) -> Position:
            # From the start of the last group that gave an item, which `pad` may need again.
            wanted = start + max(0, index - 1 - first) * count
            return position(index, source.mark(min(wanted, source.count)), **base)

        context.locate = locate
        items = iter(source)
        deque(islice(items, max(0, start - source.first)), 0)
        last: list[Any] = []
        for number in range(first + max(0, source.first - start) // count, 1 << 62):
            group = list(islice(items, own + 1))
            is_new, has_own = number >= context.first, len(group) > own
            if has_own and remainder == "drop":
                has_own = len(list(islice(items, count - own - 1))) == count - own - 1
            if not has_own:
                if is_new and group and remainder == "pad":
                    yield last[0] if last else group[own % len(group)]
                return
            last = group[own:]
            del group
            if is_new:
                yield last[0]
            if remainder != "drop":
                deque(islice(items, count - own - 1), 0)


def sliced(stage: Stage, start: int, stop: int | None) -> Stage:
    part = Slice(start, stop)
    return beneath(stage, part) or Sliced((stage,), part)


def sharded(stage: Stage, count: int, index: int, remainder: str) -> Stage:
    _warn_of_overlap(stage)
    share = Share(count, index, remainder)
    return beneath(stage, share) or Shard((stage,), share)


def refuse_to_shard(stage: Stage) -> None:
    for each in stage.walk():
        if (order := each.traits.order) is not Order.FIXED:
            cause = "depends on timing" if order is Order.TIMING else "has no seed"
            raise ValueError(
                f"cannot shard after stage {each.name!r}: its order {cause}, so the ranks would "
                "overlap. Shard before it, or give every rank the same order with seed="
            )


def _warn_of_overlap(stage: Stage) -> None:
    """It is no error, since the sifting stage may not look at what was drawn."""
    for draw, sifter in sifted_draws(stage):
        if None in draw.traits.seeds:
            logger.warning(
                "the ranks may overlap and miss items: stage %r has no seed, so stage %r can give "
                "each rank other items to shard. Pass seed=, or shard first",
                draw.name,
                sifter.name,
            )
            return


def sifted_draws(stage: Stage) -> Iterator[tuple[Stage, Stage]]:
    """Pair each random stage with the later ones that sift what it has made."""
    for sifter in stage.walk():
        if sifter.traits.sifts:
            yield from ((each, sifter) for each in sifter.inputs[0].walk() if each.traits.seeds)
