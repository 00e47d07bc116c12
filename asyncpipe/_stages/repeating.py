"""Stages that decide when, and how often, their input is read: repeat, cache and prefetch."""

from __future__ import annotations

import logging
import math
import os
import random
from dataclasses import field, replace
from itertools import islice, takewhile
from typing import Any

from .._engine import (
    Chunks,
    InFlightBound,
    Items,
    Order,
    PassThrough,
    Placement,
    Position,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    position,
    stage_dataclass,
)
from .resuming import SuccessiveInputs

logger = logging.getLogger("asyncpipe")

_ENDLESS = 1 << 32
_MOST_EMPTIED = 100  # passes in a row that an endless repeat survives


_entropy = random.Random()  # not the global one, which programs seed
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_entropy.seed)


def new_entropy() -> int:
    return _entropy.getrandbits(128)


@stage_dataclass
class Repeat(Stage):
    """`repeat`: makes one pass of its input after another, each as an epoch of its own."""

    kind = "repeat"
    reopens_inputs = True
    epochs: int | None
    recuts: bool = False  # it is before a `shard(parts=)`, whose cut follows each pass's epoch

    @property
    def settings(self) -> dict[str, Any]:
        return {"epochs": self.epochs, **({"recuts": True} if self.recuts else {})}

    @property
    def length(self) -> float | None:
        length = self.inputs[0].length
        if length == 0 or self.epochs == 0:
            return 0
        if self.epochs is None:
            return math.inf
        return None if length is None else length * self.epochs

    def length_from(self, saved: Position) -> float | None:
        if "turns" in saved:  # the order varies, so several passes may have been under way
            return self.length
        whole, left = self.inputs[0].length, self.inputs[0].left_after(saved["inputs"][0])
        if self.epochs is None or whole is None or left is None or whole == math.inf:
            return self.length
        return float(saved["index"] + left + (self.epochs - saved["turn"] - 1) * whole)

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE, rereads=False)

    def for_part(self, inputs: tuple[Stage, ...]) -> Stage:
        return replace(self, inputs=inputs, recuts=True)

    @property
    def why_indices_vary(self) -> str | None:
        return None if self.epochs in (0, 1) else "gives each item at several indices"

    @property
    def repeats_forever(self) -> bool:
        return self.epochs is None

    def ties_to_rank(self, is_even: bool) -> bool:
        return not is_even  # its passes must end alike on every rank, old or new

    async def start(self, context: StageContext) -> Chunks:
        epochs = _ENDLESS if self.epochs is None else self.epochs

        def open_pass(turn: int, saved: Position | None) -> StageInput:
            epoch, cut_epoch = context.config.epoch * epochs + turn, context.config.cut_epoch
            cut_epoch = cut_epoch * epochs + turn if self.recuts else cut_epoch
            return context.input_at(saved, epoch=epoch, cut_epoch=cut_epoch)

        passes, emptied = SuccessiveInputs(context, open_pass), context.saved.get("emptied", 0)
        if self.epochs is None:
            passes.restart_if_unread()  # to see again whether its source gives anything
        if (pinned := await passes.read_pinned()) is None:
            return
        yield pinned
        for turn in passes.turns(epochs):
            sifted = context.sifted() if self.epochs is None else 0
            passes.details = {"emptied": emptied} if emptied else {}
            async for chunk in (source := passes.open(turn)):
                yield passes.pass_on(turn, chunk)
            passes.close(turn, source)
            if context.is_draining():
                return
            if source.count or self.epochs is not None:
                emptied = 0
            elif context.sifted() == sifted:  # no filter is to blame, so no later pass would differ
                return
            elif (emptied := emptied + 1) > _MOST_EMPTIED:
                logger.warning(
                    "stage %r ends: every item was dropped in %d passes in a row",
                    context.name,
                    emptied,
                )
                return


@stage_dataclass
class Cache(Stage):
    """`cache`: keeps the items of the first complete pass in memory.

    Its input always runs as epoch 0, with randomness that stays with the cache, so that a refill in
    another process finds the same items.
    """

    kind = "cache"
    _entropy: int = field(default_factory=new_entropy)
    _complete: dict[int, list[Any]] = field(default_factory=dict)

    @property
    def length(self) -> float | None:
        return self.inputs[0].length

    @property
    def entropy(self) -> int:
        return self._entropy

    def announce_epoch(self, epoch: int) -> int:
        return 0

    @property
    def why_unsaveable(self) -> str | None:
        for stage in self.inputs[0].walk():
            if stage.traits.order is Order.TIMING:
                return f"keeps the items of stage {stage.name!r}, whose order depends on timing"
        return None

    async def start(self, context: StageContext) -> Chunks:
        context.locate = position
        if (entropy := context.config.own_entropy.get(self)) is None:
            # It is in a nested pipeline, of which a state knows nothing beforehand.
            is_unseeded = any(None in stage.traits.seeds for stage in self.walk())
            entropy = context.config.run_entropy if is_unseeded else 0
        if (items := self._complete.get(entropy)) is None:
            yield self._fill(context, entropy)
        else:
            if context.is_tracked:
                context.one_to_one()
            yield takewhile(lambda _: not context.is_draining(), islice(items, context.first, None))

    def _fill(self, context: StageContext, entropy: int) -> Items:
        source = context.input_at(
            None, epoch=0, cut_epoch=0, entropy=entropy, nesting=(), logs_flushes=False
        )

        def locate(index: int) -> Position:
            source.mark(source.count)  # only so that it forgets: a refill starts from nothing
            return position(index)

        context.one_to_one(source)
        context.locate = locate
        items = []
        for item in source:
            if context.is_advancing() and not context.is_unordered:
                return  # a flush may have moved this item from where a refill will find it
            items.append(item)
            if len(items) > context.first:
                yield item
        if not context.is_draining():
            self._complete.clear()
            self._complete[entropy] = items


@stage_dataclass
class Prefetch(PassThrough):
    """`prefetch`: has its input work ahead, and keeps `size` items ready."""

    kind = "prefetch"
    works_on_parts = True
    is_in_state = False
    size: int

    def length_from(self, saved: Position) -> float | None:
        return self.inputs[0].length_from(saved)

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE, one_to_one=True, kept_ready=self.size)

    def within(self, bound: InFlightBound) -> InFlightBound:
        return bound
