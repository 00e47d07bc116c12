"""Stages that keep some of a stream's items: filter, take, skip and split."""

from __future__ import annotations

import hashlib
import logging
import math
import operator
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from inspect import isawaitable
from itertools import accumulate, islice, pairwise
from types import CoroutineType
from typing import Any, NoReturn

from .._engine import (
    NO_CALL,
    Chunks,
    InFlightBound,
    Items,
    Lineage,
    OneToOne,
    Placement,
    Position,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    derive_key,
    draws,
    position,
    stage_dataclass,
)
from .._errors import Failure
from .messages import as_written, called
from .resuming import SparsePositions
from .sequences import beneath, rearranged
from .views import SliceView, SplitView

logger = logging.getLogger("asyncpipe")

_PLAIN = frozenset([bool, int, str, type(None)])  # quicker to rule out than `isawaitable` does

_RESOLUTION = 1 << 53


@stage_dataclass
class Filter(Stage):
    """`filter` with a plain function, in the thread of its neighbours."""

    kind = "filter"
    holds_nothing = True
    works_on_parts = True
    fn: Callable[[Any], Any]

    @property
    def name(self) -> str:
        return called(self.kind, self.fn)

    @property
    def traits(self) -> StageTraits:
        return StageTraits(sifts=True, rereads=False)

    def within(self, bound: InFlightBound) -> InFlightBound:
        return bound

    def start(self, context: StageContext) -> Items:
        yield from _keep_if(context, context.input(), self.fn, lambda _: True)


def _keep_if(
    context: StageContext,
    source: StageInput,
    fn: Callable[[Any], Any],
    for_failure: Callable[[Failure], Any],
) -> Items:
    """Keep the items that `fn` says yes to. `for_failure` decides on a `Failure`."""
    log, kept = context.position_log(source.first), context.first
    sparse = SparsePositions(lambda index: (sum(log.at(index)), {}), source, lambda: kept)
    context.locate, lineage = sparse.locate, Lineage.of(context, source)
    slot = context.call_slot(source)
    for index, item in enumerate(source, source.first):
        slot.item = item
        try:
            verdict = for_failure(item) if type(item) is Failure else fn(item)
            while type(verdict) not in _PLAIN and isawaitable(verdict):
                verdict = context.await_on_loop(verdict)
            keep = bool(verdict)
        except Exception as error:
            raise context.blame(error, index, item)  # noqa: B904
        finally:
            slot.item = NO_CALL
        if keep:
            kept += 1
            if lineage is not None:
                lineage.add((index,))
            yield item
        else:
            log.add(kept, index + 1)
            if lineage is not None:
                if (needed := lineage.why_needed(index)) is not None:
                    raise context.blame(needed, index, item)
                lineage.drop((index,))


@stage_dataclass
class TakeOrSkip(Stage):
    """`take` or `skip` of a stream."""

    kind = "slice"
    holds_nothing = True
    part: SliceView

    @property
    def name(self) -> str:
        return self.part.name

    @property
    def settings(self) -> dict[str, Any]:
        return asdict(self.part)

    @property
    def length(self) -> float | None:
        return self._length_for(self.inputs[0].length)

    def length_from(self, saved: Position) -> float | None:
        before = saved["inputs"][0]
        return self._length_for(self.inputs[0].length_from(before)) if before else self.length

    def _length_for(self, length: float | None) -> float | None:
        if length == math.inf:
            return math.inf if self.part.stop is None else self.part.stop
        return None if length is None else self.part.length(int(length))

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE, rereads=False)

    def within(self, bound: InFlightBound) -> InFlightBound:
        return bound if not self.part.start else super().within(bound)

    def as_sequence(self) -> Stage | None:
        return rearranged(self.inputs[0], self.part)

    @property
    def take_limit(self) -> int | None:
        return self.part.stop

    def resize(self, description: dict[str, Any]) -> None:
        if description.get("stop") is not None:
            description["stop"] = self.part.stop

    async def start(self, context: StageContext) -> Chunks:
        start, stop = self.part.start, self.part.stop
        if stop is not None and context.first >= stop:
            return
        source = context.input()
        context.locate = lambda index: position(
            index, source.mark(min(index + start, source.count))
        )
        if context.is_tracked:
            context.tracker = OneToOne(context, [source], start, counts=False)
        async for chunk in source:
            if context.is_tracked and (first := source.count) < start:
                deque(islice(chunk, start - first), 0)
                context.defer(partial(source.finish, range(first, source.count)))
            wanted = None if stop is None else stop - source.count
            yield islice(chunk, max(0, start - source.count), wanted)
            if source.count == stop:
                context.stop_short()
                return


def sliced(stage: Stage, start: int, stop: int | None) -> Stage:
    part = SliceView(start, stop)
    return beneath(stage, part) or TakeOrSkip((stage,), part)


@stage_dataclass
class Split(Stage):
    """One share of a `split` of a stream: the items whose index, or key, hashes into its range.

    The hash depends on the seed alone, so no epoch, rank or nesting can move an item.
    """

    kind = "split"
    holds_nothing = True
    portion: SplitView
    key: Callable[[Any], Any] | None

    @property
    def name(self) -> str:
        return self.kind if self.key is None else called(self.kind, self.key)

    @property
    def settings(self) -> dict[str, Any]:
        return {**asdict(self.portion), "by": "index" if self.key is None else "key"}

    @property
    def traits(self) -> StageTraits:
        return StageTraits(sifts=self.key is not None)

    def for_part(self, inputs: tuple[Stage, ...]) -> Stage | None:
        return None if self.key is None else replace(self, inputs=inputs)

    def start(self, context: StageContext) -> Items:
        source, key = context.input(), self.key
        low, high = self.portion.bounds(_RESOLUTION)
        # With the same hash, a second split of a part would find all its keys in one range.
        earlier = sum(type(each) is Split and each.traits.sifts for each in self.inputs[0].walk())
        salt = derive_key("split", self.portion.seed, earlier)
        if key is None:
            numbers = draws(salt, source.first, _RESOLUTION)

            def is_drawn(_: Any) -> bool:
                return low <= next(numbers) < high

            yield from _keep_if(context, source, is_drawn, is_drawn)
            return

        def is_own(item: Any) -> bool:
            if type(found := key(item)) is CoroutineType:
                found = context.await_on_loop(found)
            hashed = hashlib.blake2b(_as_bytes(found), digest_size=8, salt=salt.to_bytes(8))
            return low <= int.from_bytes(hashed.digest()) % _RESOLUTION < high

        yield from _keep_if(context, source, is_own, _raise_error)


def _raise_error(failure: Failure) -> NoReturn:
    raise failure.error


def _as_bytes(key: Any) -> bytes:
    if isinstance(key, str):
        return key.encode(errors="surrogatepass")
    if isinstance(key, bytes):
        return key
    try:
        return b"%d" % operator.index(key)
    except TypeError:
        raise TypeError(f"key must return a str, bytes or an int, got {key!r}") from None


def split(
    stage: Stage, fractions: Sequence[float], seed: int, key: Callable[[Any], Any] | None
) -> list[Stage]:
    edges = [0.0, *(min(edge, 1.0) for edge in accumulate(fractions))]
    edges = [1.0 if math.isclose(edge, edges[-1]) else edge for edge in edges]  # leave no gap
    portions = [SplitView(low, high, seed) for low, high in pairwise(edges)]
    if key is not None:
        return [Split((stage,), portion, key) for portion in portions]
    _refuse_moving_indices(stage)
    _warn_of_leak(stage)
    return [rearranged(stage, each) or Split((stage,), each, None) for each in portions]


def _refuse_moving_indices(stage: Stage) -> None:
    moved = {draw for draw, _ in sifted_draws(stage)}
    for each, name in as_written(stage):
        cause = each.why_indices_vary
        if cause is None and each in moved:
            cause = "draws what decides the items that a later stage keeps"
        if cause is not None:
            raise ValueError(
                f"cannot split after stage {name!r}: it {cause}, so an item would turn up in "
                "several parts. Split before it, or by key="
            )


def _warn_of_leak(stage: Stage) -> None:
    for each in stage.walk():
        if (cause := each.why_split_may_leak) is not None:
            logger.warning(
                "this split may hold out items that are also trained on: stage %r %s. Split "
                "before that, or by key=",
                each.name,
                cause,
            )
            return


def sifted_draws(stage: Stage) -> Iterator[tuple[Stage, Stage]]:
    """Pair each random stage with the later ones that sift what it has made."""
    for sifter in stage.walk():
        if sifter.traits.sifts:
            yield from ((each, sifter) for each in sifter.walk()[:-1] if each.traits.seeds)
