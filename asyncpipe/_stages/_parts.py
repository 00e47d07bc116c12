"""`shard(parts=)`: a rank reads only its own parts, each through a pipeline of its own."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable
from itertools import cycle
from typing import Any, Protocol, runtime_checkable

from .._engine import (
    Chunks,
    Position,
    PositionLog,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    position,
    stage_dataclass,
)
from ._combine import total_length
from ._joined import rearranged
from ._views import Part

logger = logging.getLogger("asyncpipe")


@stage_dataclass
class Parts(Stage):
    """Takes an item from each input in turn.

    Nothing in an input's position depends on the rank, so any rank can go on with it.
    """

    kind = "parts"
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
        return StageTraits(parts=self.numbers)

    async def start(self, context: StageContext) -> Chunks:
        # A part keeps the entropy of the run that began it.
        entropy = context.saved.get("entropy") or [f"{context.config.entropy:x}"] * len(self.inputs)
        sources = [
            self._open(context, number, int(each, 16)) for number, each in enumerate(entropy)
        ]
        live = deque(range(len(sources)))
        live.rotate(-context.saved.get("turn", 0))
        counts, given = [source.first for source in sources], context.first
        log = PositionLog(given, (tuple(live), counts))

        def locate(index: int) -> Position:
            since, (live, counts) = log.at(index)
            counts = _advanced(counts, live, since)
            marks = (source.mark(count) for source, count in zip(sources, counts, strict=True))
            return position(index, *marks, turn=live[since % len(live)], entropy=entropy)

        context.locate = locate
        iterators = [iter(source) for source in sources]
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
class _Reader(Protocol):
    def cut(self, parts: int, number: int) -> Stage:
        """Return the same stage for one part of its files."""


def in_parts(
    stage: Stage, parts: int, count: int, index: int, each: Callable[[Stage], Stage]
) -> Stage:
    own = [_part_of(stage, parts, number) for number in range(index, parts, count)]
    inputs = tuple(map(each, own))
    if parts % count and index == 0:
        logger.warning(
            "%d ranks do not divide parts=%d, so some parts advance faster than others",
            count,
            parts,
        )
    return Parts(inputs, parts, count, index)


def _part_of(stage: Stage, parts: int, number: int) -> Stage:
    """Return the stage that gives one part of the items of a reader or a sequence."""
    if isinstance(stage, _Reader):
        return stage.cut(parts, number)
    if (part := rearranged(stage, Part(parts, number))) is None:
        raise ValueError(
            f"shard(parts=) must follow a reader or a sequence source, and here follows stage "
            f"{stage.name!r}: put the stages between them in each=, as in "
            "shard(..., each=lambda part: part.filter(is_good).map(decode))"
        )
    if (length := stage.length or 0) < parts:
        raise ValueError(f"parts={parts} is too many: the source allows {int(length)} parts")
    return part
