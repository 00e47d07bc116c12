"""A `chain` of sequences as one sequence, for the stages that need to index it."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache, partial
from itertools import accumulate, pairwise
from typing import Any

from .._engine import (
    Indices,
    Items,
    Picks,
    Position,
    Stage,
    StageContext,
    StageTraits,
    position,
    stage_dataclass,
)
from ._combine import Chain
from ._indexing import blocks, epoch_before, picks_of, with_gaps
from ._select import Shard, Sliced
from ._views import Picked, View, base_of, beneath, length_through, rebased, traits_through


@stage_dataclass
class Joined(Stage):
    """Each input is told which of its items will be wanted, so its maps work ahead as ever."""

    kind = "chain"
    views: tuple[View, ...] = ()

    @property
    def settings(self) -> dict[str, Any]:
        return {"then": [view.settings for view in self.views]}

    @property
    def length(self) -> int:
        return self.length_from({})

    def length_from(self, saved: Position) -> int:
        return length_through(rebased(self.views, saved), self._ends()[-1])

    @property
    def traits(self) -> StageTraits:
        return traits_through(self.views)._replace(is_source=True)

    def viewed(self, view: View) -> Stage:
        return replace(self, views=(*self.views, view))

    def start(self, context: StageContext) -> Items:
        # The inputs need no position, as their picks start where this pass does.
        context.locate = partial(position, **base_of(context.saved))
        return with_gaps(context, self._gather(context))

    def _gather(self, context: StageContext) -> Items:
        import numpy as np

        ends, epoch = self._ends(), epoch_before(context, self.views)
        picks = lru_cache(16)(picks_of(context, self.views, ends[-1]))  # every input asks for each
        sources = [
            iter(context.input_at(None, number, epoch=epoch, picks=partial(_within, picks, *span)))
            for number, span in enumerate(pairwise([0, *ends]))
        ]
        bounds = np.array(ends, np.uint64)
        for indices in blocks(context, picks):
            for number in bounds.searchsorted(indices, "right").tolist():
                yield next(sources[number])

    def _ends(self) -> list[int]:
        return list(accumulate(int(stage.length or 0) for stage in self.inputs))


def _within(picks: Picks, start: int, stop: int, number: int) -> Indices | None:
    if (indices := picks(number)) is None:
        return None
    own: Indices = indices[(indices >= start) & (indices < stop)] - start
    return own


def rearranged(stage: Stage, view: View) -> Stage | None:
    """`beneath`, which also reaches through chains.

    `shard`, `take` and `skip` do without it, since their states after a chain are a stream's.
    """
    return None if (joined := _with_chains_joined(stage)) is None else beneath(joined, view)


def _with_chains_joined(stage: Stage) -> Stage | None:
    if stage.traits.seekable:
        return stage
    if isinstance(stage, Chain):
        inputs = [rearranged(each, Picked()) for each in stage.inputs]
        return None if None in inputs else Joined(tuple(filter(None, inputs)))
    if isinstance(stage, Shard):
        return rearranged(stage.inputs[0], stage.share)
    if isinstance(stage, Sliced):
        return rearranged(stage.inputs[0], stage.part)
    if stage.traits.one_to_one and (source := _with_chains_joined(stage.inputs[0])):
        return replace(stage, inputs=(source,))
    return None
