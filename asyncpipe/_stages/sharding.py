"""`shard`: a rank keeps its share of a stream, or reads only its own parts of the input."""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Callable
from dataclasses import asdict
from itertools import cycle, islice
from typing import Any, Protocol, runtime_checkable

from .._engine import (
    Chunks,
    Items,
    Lineage,
    Order,
    Position,
    RankShare,
    Reread,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    position,
    stage_dataclass,
)
from .combining import total_length
from .messages import as_written
from .selecting import sifted_draws
from .sequences import beneath, rearranged
from .views import EndlessPartView, PartView, ShardView, base_of, length_through, rebased, shards_of

logger = logging.getLogger("asyncpipe")


@stage_dataclass
class Shard(Stage):
    """A plain `shard` of a stream: every rank reads all the items, in groups, and keeps its own."""

    kind = "shard"
    share: ShardView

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

    def as_sequence(self) -> Stage | None:
        return rearranged(self.inputs[0], self.share)

    @property
    def rank_share(self) -> RankShare:
        length = self.inputs[0].length
        total = math.inf if length is None else length
        return RankShare(self.share.index, self.share.remainder != "keep", total=total)

    def shares_in(self, description: dict[str, Any]) -> list[dict[str, Any]]:
        return [description]

    def reread_until(self, saved: Position, outputs: int) -> int | None:
        first, start = saved.get("base", (0, 0))
        return (
            int(start + (outputs - first) * saved["ranks"]) if outputs == saved["index"] else None
        )

    def renumber(self, saved: Position, outputs: int, inputs: Reread) -> Reread:
        saved["base"] = [outputs, inputs.moved(inputs.end)]
        return Reread(outputs)

    def start(self, context: StageContext) -> Items:
        count, own, remainder = self.share.count, self.share.index, self.share.remainder
        source = context.input(sharded=True)
        # A mixture may change after the last group, whichever rank has saved it, and on any ranks.
        follows_mixture = self.follows_mixture
        reads_group = remainder == "drop" or follows_mixture
        base: dict[str, Any] = base_of(context.saved) | (
            {"ranks": count} if follows_mixture else {}
        )
        first, start = base.get("base", (0, 0))  # the output and input at which the groups begin

        def locate(index: int) -> Position:
            # From the start of the last group that gave an item, which `pad` may need again.
            wanted = start + max(0, index - 1 - first) * count
            return position(index, source.mark(min(wanted, source.count)), **base)

        context.locate = locate
        if (lineage := Lineage.of(context, source)) is not None:
            yield from self._track(context, source, lineage)
            return
        items = iter(source)
        deque(islice(items, max(0, start - source.first)), 0)
        last: list[Any] = []
        for number in range(first + max(0, source.first - start) // count, 1 << 62):
            group = list(islice(items, own + 1))
            is_new, has_own = number >= context.first, len(group) > own
            if has_own and reads_group:
                is_whole = len(list(islice(items, count - own - 1))) == count - own - 1
                has_own = is_whole or remainder != "drop"
            if not has_own:
                if is_new and group and remainder == "pad" and not context.is_advancing():
                    yield last[0] if last else group[own % len(group)]
                return
            last = group[own:]
            del group
            if is_new:
                yield last[0]
            if not reads_group:
                deque(islice(items, count - own - 1), 0)

    def _track(self, context: StageContext, source: StageInput, lineage: Lineage) -> Items:
        """The same after an `ack`, which never resumes. Other ranks' items count as dropped."""
        count, own, remainder = self.share.count, self.share.index, self.share.remainder
        group: list[Any] = []
        last: list[Any] = []
        for index, item in enumerate(source):
            group = [*group, item] if index % count else [item]
            if index % count != own:
                lineage.drop((index,))
            if len(group) == (count if remainder == "drop" else own + 1):
                lineage.add((index - index % count + own,))
                yield from (last := [group[own]])
        if len(group) in (0, count):
            return
        if remainder == "drop" and len(group) > own and context.has_all_input():
            lineage.drop((source.count - len(group) + own,))
        elif remainder == "pad" and len(group) <= own and not context.is_advancing():
            lineage.add(())
            yield last[0] if last else group[own % len(group)]


def sharded(stage: Stage, count: int, index: int, remainder: str) -> Stage:
    refuse_to_shard(stage)
    _warn_of_overlap(stage)
    share = ShardView(count, index, remainder)
    return beneath(stage, share) or Shard((stage,), share)


def refuse_to_shard(stage: Stage) -> None:
    for each, name in as_written(stage):
        if (order := each.traits.order) is not Order.FIXED:
            cause = "depends on timing" if order is Order.TIMING else "has no seed"
            raise ValueError(
                f"cannot shard after stage {name!r}: its order {cause}, so the ranks would "
                "overlap. Shard before it, or give every rank the same order with seed="
            )


def _warn_of_overlap(stage: Stage) -> None:
    """Warn if unseeded draws may decide the items. A filter may well ignore them."""
    for draw, sifter in sifted_draws(stage):
        if None in draw.traits.seeds:
            logger.warning(
                "the ranks may overlap and miss items: stage %r has no seed, so stage %r can give "
                "each rank other items to shard. Pass seed=, or shard first",
                draw.name,
                sifter.name,
            )
            return


@stage_dataclass
class ShardInParts(Stage):
    """`shard(parts=)`: its inputs are the rank's own parts, which give an item each in turn.

    Nothing in an input's position depends on the rank, so any rank can go on with it.
    """

    kind = "parts"
    holds_nothing = True
    parts: int
    count: int
    index: int

    @property
    def name(self) -> str:
        return "shard"

    @property
    def numbers(self) -> range:
        """Which part each input is."""
        return range(self.index, self.parts, self.count)

    @property
    def settings(self) -> dict[str, Any]:
        return {"parts": self.parts, "count": self.count, "index": self.index}

    @property
    def length(self) -> float | None:
        return total_length(self.inputs)

    def length_from(self, saved: Position) -> float | None:
        left = [each.left_after(at) for each, at in zip(self.inputs, saved["inputs"], strict=True)]
        return None if None in left else saved["index"] + sum(filter(None, left))

    @property
    def traits(self) -> StageTraits:
        return StageTraits(parts=self.numbers, flushes=True, rereads=False)

    @property
    def rank_share(self) -> RankShare:
        return RankShare(self.index, is_even=False)

    def after_flush(self, saved: Position) -> Position:
        return {"entropy": saved["entropy"]} if saved else {}

    async def start(self, context: StageContext) -> Chunks:
        # A part keeps the entropy of the run that began it.
        entropy = context.saved.get("entropy") or [f"{context.config.entropy:x}"] * len(self.inputs)
        sources = [
            self._open(context, number, int(each, 16)) for number, each in enumerate(entropy)
        ]
        live = deque(range(len(sources)))
        live.rotate(-context.saved.get("turn", 0))
        counts, given = [source.first for source in sources], context.first
        log = context.position_log((tuple(live), counts))

        def locate(index: int) -> Position:
            since, (live, counts) = log.at(index)
            counts = _advanced(counts, live, since)
            marks = (source.mark(count) for source, count in zip(sources, counts, strict=True))
            return position(index, *marks, turn=live[since % len(live)], entropy=entropy)

        context.locate = locate
        details = {"turn": 0, "entropy": entropy}
        if (lineage := Lineage.of(context, *sources, details=details)) is not None:
            if (pinned := await lineage.read_pinned()) is None:
                return
            yield [item for (item,) in pinned]
            counts = [source.count for source in sources]
        iterators = [iter(source) for source in sources]
        if lineage is not None:
            iterators = [lineage.pass_on(number, each) for number, each in enumerate(iterators)]
        while live:
            log.add(given, (tuple(live), counts))
            yield map(next, cycle([iterators[number] for number in live]))  # until one ends
            before, counts = sum(counts), [source.count for source in sources]
            given += sum(counts) - before
            live.rotate(before - sum(counts))
            sources[live.popleft()].close()

    def _open(self, context: StageContext, number: int, entropy: int) -> StageInput:
        return context.input(
            number, cut_epoch=context.config.epoch, entropy=entropy, run_entropy=entropy
        )


def _advanced(counts: list[int], live: tuple[int, ...], taken: int) -> list[int]:
    """Return the inputs' counts after `taken` more items from the `live` ones, in turn."""
    rounds, rest = divmod(taken, len(live))
    counts = counts.copy()
    for turn, number in enumerate(live):
        counts[number] += rounds + (turn < rest)
    return counts


@runtime_checkable
class _DivisibleReader(Protocol):
    """A stage that reads files, and can read one part of them."""

    def cut(self, parts: int, number: int, *, in_pipeline: bool = False) -> Stage:
        """Return the same stage for one part of its files."""


def in_parts(
    stage: Stage, parts: int, count: int, index: int, each: Callable[[Stage], Stage]
) -> Stage:
    """Make a rank's parts of `stage`, send each through `each`, and read them in turn."""
    inputs = tuple(each(_part_of(stage, parts, number)) for number in range(index, parts, count))
    if parts > 1:
        _warn_of_uncut_source(inputs[0])
    if parts % count and index == 0:
        logger.warning(
            "%d ranks do not divide parts=%d, so some parts advance faster than others",
            count,
            parts,
        )
    return ShardInParts(inputs, parts, count, index)


def _part_of(
    stage: Stage, parts: int, number: int, in_pipeline: bool = False, is_endless: bool = False
) -> Stage:
    """Return `stage` over one part of every reader and sequence in it.

    `in_pipeline` says that other stages lie between it and the shard, and `is_endless` that one of
    those repeats for ever.
    """
    if isinstance(stage, _DivisibleReader):
        refuse_to_shard(stage)
        return stage.cut(parts, number, in_pipeline=in_pipeline)
    view = (EndlessPartView if is_endless else PartView)(parts, number)
    if (part := rearranged(stage, view)) is not None:
        refuse_to_shard(stage)
        if in_pipeline and any(each.rank_share for each in stage.walk()):
            raise _cannot_follow("shard")
        if (length := stage.length or 0) < parts:
            raise ValueError(f"parts={parts} is too many: the source allows {int(length)} parts")
        return part
    if not stage.inputs:
        raise ValueError(
            f"shard(parts=) cannot cut stage {stage.name!r}, which can only be read from its "
            "start: read files or a sequence, or leave out parts= to have every rank read all of it"
        )
    if stage.for_part(stage.inputs) is None:
        raise _cannot_follow(stage.name)
    inputs = []
    for each in stage.inputs:
        inputs.append(_part_of(each, parts, number, True, is_endless or stage.repeats_forever))
    return stage.for_part(tuple(inputs)) or stage


def _cannot_follow(name: str) -> ValueError:
    return ValueError(
        f"shard(parts=) cannot follow stage {name!r}, which would mean something else on a part "
        "than on the whole: put it after the shard or, to have it work on each part, in each="
        + ". A split by key= may stay where it is"
        * (name == "split")
    )


def _warn_of_uncut_source(part: Stage) -> None:
    unseen = [part]
    while unseen:
        if (stage := unseen.pop()).traits.shards:
            continue
        if not stage.inputs:
            logger.warning(
                "each= brings in a source that is not cut, so every part and rank gets all of it. "
                "Put the shard after the whole pipeline, as in "
                "mix([a, b]).shard(ranks, rank, parts=n)"
            )
            return
        unseen += stage.inputs


class NestedShards:
    """Watches the pipelines that a stage makes for its items, for shards that do not add up.

    Each such pipeline has randomness of its own, whatever its seeds. So two of them that take
    different shards of "the same" shuffle overlap, and miss items.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._indices: dict[int, int] | None = {}  # by count, until it has warned

    def check(self, pipeline: Stage) -> None:
        for stage in pipeline.walk():
            if (indices := self._indices) is None or not stage.shards_random_order:
                continue
            count, index = stage.traits.shards[-1]
            if indices.setdefault(count, index) != index:
                self._indices = None
                logger.warning(
                    "the shards that stage %r opens overlap and miss items: each pipeline that it "
                    "opens is shuffled in another order, even with a seed. Shard before the "
                    "shuffle, or use shard(parts=, each=)",
                    self._name,
                )
