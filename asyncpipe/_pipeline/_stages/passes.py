"""Stages that decide when their input is read: repeat, cache and prefetch."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from .._stage import Chunks, Items, Position, Stage, Trail, position
from .._state import new_entropy
from .._stream import Stream
from .views import View

_ENDLESS = 1 << 32


@dataclass(frozen=True, eq=False, repr=False)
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
        return None if length is None else length * (self.epochs or math.inf)

    def start(self, here: Stream) -> Chunks:
        return Chunks(self._chunks(here))

    def _chunks(self, here: Stream) -> Items:
        epochs = _ENDLESS if self.epochs is None else self.epochs
        turns = Turns(here)
        for turn in range(turns.first, epochs):
            source = turns.open(turn, 0, epoch=here.setting.epoch * epochs + turn)
            yield source
            turns.close(source)
            if source.count == 0 and self.epochs is None:
                return


class Turns:
    """Opens inputs one after another for a stage that passes their items on, and locates it."""

    def __init__(self, here: Stream) -> None:
        self.first: int = here.saved.get("turn", 0)
        self._here = here
        self._index = here.first
        self._trail: Trail[tuple[int, Stream]] | None = None

    def open(self, turn: int, number: int, **changes: Any) -> Stream:
        here = self._here
        saved = here.saved["inputs"][0] if here.saved and turn == self.first else None
        source = here.input_at(saved, number, **changes)
        if self._trail is None:
            self._trail = Trail(self._index, (turn, source))
            here.locate = self._locate
        self._trail.add(self._index, (turn, source))
        return source

    def close(self, source: Stream) -> None:
        self._index += source.count - source.first
        source.close()

    def _locate(self, index: int) -> Position:
        assert self._trail is not None
        since, (turn, source) = self._trail.at(index)
        return position(index, source.mark(source.first + since), turn=turn)


@dataclass(frozen=True, eq=False, repr=False)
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
    def own_entropy(self) -> tuple[int, ...]:
        return (self._entropy,)

    def start(self, here: Stream) -> Chunks:
        return Chunks(self._chunks(here))

    def _chunks(self, here: Stream) -> Items:
        here.locate = position
        entropy = here.engine.entropy_of(here.node)
        if (items := self._complete.get(entropy)) is None:
            yield self._fill(here, entropy)
        else:
            yield islice(items, here.first, None)

    def _fill(self, here: Stream, entropy: int) -> Items:
        source = here.input_at(None, epoch=0, entropy=entropy, nesting=())

        def locate(index: int) -> Position:
            source.mark(source.count)  # only so that it forgets: a refill starts from nothing
            return position(index)

        here.locate = locate
        items = []
        for item in source:
            items.append(item)
            if len(items) > here.first:
                yield item
        self._complete.clear()
        self._complete[entropy] = items


@dataclass(frozen=True, eq=False, repr=False)
class Prefetch(Stage):
    """It leaves no trace in a state, so it can be added, resized or removed before a resume."""

    kind = "prefetch"
    size: int

    @property
    def length(self) -> float | None:
        return self.inputs[0].length

    @property
    def prefetches(self) -> int:
        return self.size

    def beneath(self, view: View) -> Stage | None:
        source = self.inputs[0].beneath(view)
        return None if source is None else replace(self, inputs=(source,))

    def start(self, here: Stream) -> Chunks:
        return Chunks(self._chunks(here))

    def _chunks(self, here: Stream) -> Items:
        source = here.input_at(here.saved or None)
        here.locate = source.mark
        yield source
