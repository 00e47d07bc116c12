"""Stages that decide when their input is read: repeat, cache and prefetch."""

from __future__ import annotations

import logging
import math
import os
import random
from dataclasses import field
from itertools import islice, takewhile
from typing import Any

from .._engine import (
    Chunks,
    Items,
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
    kind = "repeat"
    epochs: int | None

    @property
    def settings(self) -> dict[str, Any]:
        return {"epochs": self.epochs}

    @property
    def length(self) -> float | None:
        length = self.inputs[0].length
        if length == 0 or self.epochs == 0:
            return 0
        if self.epochs is None:
            return math.inf
        return None if length is None else length * self.epochs

    def length_from(self, saved: Position) -> float | None:
        whole, left = self.inputs[0].length, self.inputs[0].left_after(saved["inputs"][0])
        if self.epochs is None or whole is None or left is None or whole == math.inf:
            return self.length
        return float(saved["index"] + left + (self.epochs - saved["turn"] - 1) * whole)

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE)

    async def start(self, context: StageContext) -> Chunks:
        epochs = _ENDLESS if self.epochs is None else self.epochs
        turns, emptied = Turns(context), context.saved.get("emptied", 0)
        if self.epochs is None:
            turns.restart_if_unread()  # to see again whether its source gives anything
        for turn in range(turns.first, epochs):
            sifted = context.sifted() if self.epochs is None else 0
            turns.details = {"emptied": emptied} if emptied else {}
            source = turns.open(turn, 0, epoch=context.config.epoch * epochs + turn)
            async for chunk in source:
                yield chunk
            turns.close(source)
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


class Turns:
    """Opens inputs one after another for a stage that passes their items on, and locates it."""

    def __init__(self, context: StageContext) -> None:
        self.first: int = context.saved.get("turn", 0)
        self.details: dict[str, Any] = {}  # for the positions in the next turn
        self._here = context
        self._index = context.first
        self._saved: Position | None = context.saved["inputs"][0] if context.saved else None
        self._trail: PositionLog[tuple[StageInput, dict[str, Any]]] | None = None

    def restart_if_unread(self) -> None:
        """If the saved turn had given nothing yet, take it from its start."""
        if self._saved is not None and not self._saved["index"]:
            self._saved = None

    def open(self, turn: int, number: int, **changes: Any) -> StageInput:
        context = self._here
        source = context.input_at(self._saved if turn == self.first else None, number, **changes)
        note = source, {"turn": turn, **self.details}
        if self._trail is None:
            self._trail = PositionLog(self._index, note)
            context.locate = self._locate
        self._trail.add(self._index, note)
        return source

    def close(self, source: StageInput) -> None:
        self._index += source.count - source.first
        source.close()

    def _locate(self, index: int) -> Position:
        assert self._trail is not None
        since, (source, details) = self._trail.at(index)
        return position(index, source.mark(source.first + since), **details)


@stage_dataclass
class Cache(Stage):
    """Its input always runs as epoch 0, with randomness that stays with the cache, so that a
    refill in another process finds the same items."""

    kind = "cache"
    _entropy: int = field(default_factory=new_entropy)
    _complete: dict[int, list[Any]] = field(default_factory=dict)

    @property
    def length(self) -> float | None:
        return self.inputs[0].length

    @property
    def entropy(self) -> int:
        """A state must record it."""
        return self._entropy

    async def start(self, context: StageContext) -> Chunks:
        context.locate = position
        if (entropy := context.config.own_entropy.get(self)) is None:
            # It is in a nested pipeline, of which a state knows nothing beforehand.
            is_unseeded = any(None in stage.traits.seeds for stage in self.walk())
            entropy = context.config.run_entropy if is_unseeded else 0
        if (items := self._complete.get(entropy)) is None:
            yield self._fill(context, entropy)
        else:
            yield takewhile(lambda _: not context.is_draining(), islice(items, context.first, None))

    def _fill(self, context: StageContext, entropy: int) -> Items:
        source = context.input_at(None, epoch=0, cut_epoch=0, entropy=entropy, nesting=())

        def locate(index: int) -> Position:
            source.mark(source.count)  # only so that it forgets: a refill starts from nothing
            return position(index)

        context.locate = locate
        items = []
        for item in source:
            items.append(item)
            if len(items) > context.first:
                yield item
        if not context.is_draining():
            self._complete.clear()
            self._complete[entropy] = items


@stage_dataclass
class Prefetch(Stage):
    """It leaves no trace in a state, so it can be added, resized or removed before a resume."""

    kind = "prefetch"
    size: int

    def length_from(self, saved: Position) -> float | None:
        return self.inputs[0].length_from(saved)

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE, one_to_one=True, kept_ready=self.size)

    async def start(self, context: StageContext) -> Chunks:
        source = context.input_at(context.saved or None, replay=context.replay)
        context.locate = source.mark
        async for chunk in source:
            yield chunk
