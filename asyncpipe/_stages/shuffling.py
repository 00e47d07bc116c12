"""`shuffle(n)`: the sliding shuffle buffer."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

from .._engine import (
    Items,
    Order,
    Position,
    Replay,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    draws,
    in_blocks,
    permutation,
    position,
    stage_dataclass,
)
from .resuming import check_caught_up

_HOLE = object()  # an empty slot among items, which may be None; among indices it is None


@stage_dataclass
class Shuffle(Stage):
    """Fills a buffer of `size` items, then gives a random one and replaces it, again and again."""

    kind = "shuffle"
    works_on_parts = True
    size: int
    seed: int | None

    @property
    def settings(self) -> dict[str, Any]:
        return {"buffer_size": self.size, "seed": self.seed}

    @property
    def length(self) -> float | None:
        return self.inputs[0].length

    @property
    def traits(self) -> StageTraits:
        return StageTraits(order=Order.by_seeds(self.seed), seeds=(self.seed,))

    def start(self, context: StageContext) -> Items:
        held = list(context.saved.get("held", ()))
        slots_by_index = {index: slot for slot, index in enumerate(held) if index is not None}
        unread = context.first + len(slots_by_index)
        source = context.input(replay=Replay(unread, frozenset(slots_by_index)))
        key = context.key(self.seed)

        items, slots = iter(source), [_HOLE] * len(held)
        for index, item in enumerate(islice(items, unread - source.first), source.first):
            if index in slots_by_index:
                slots[slots_by_index.pop(index)] = item
        if slots_by_index:
            check_caught_up(context, source, unread)
            return

        of_indices = _slide(
            held, None, _indices_read(source, unread), self.size, key, context.first
        )
        context.locate = _ShufflePositions(source, held, of_indices, context.first).locate
        try:
            yield from _slide(slots, _HOLE, items, self.size, key, context.first)
        except Exception as error:  # the items before a failing one are delivered first
            context.flush_for(error)
            yield from _empty_out(slots, _HOLE, key)
            raise


def _slide(
    slots: list[Any], hole: object, items: Iterator[Any], size: int, key: int, first: int
) -> Items:
    """Fill the slots, then yield a random one and refill it. At the end, empty them."""
    try:
        for slot in [slot for slot, item in enumerate(slots) if item is hole]:
            slots[slot] = next(items)
        slots.extend(islice(items, size - len(slots)))
        if len(slots) == size:
            for slot in draws(key, first, size):
                item, slots[slot] = slots[slot], hole
                yield item
                slots[slot] = next(items)
    except StopIteration:
        pass
    yield from _empty_out(slots, hole, key)


def _empty_out(slots: list[Any], hole: object, key: int) -> Items:
    for slot in in_blocks(0, len(slots), permutation(key ^ 1, len(slots))):
        item, slots[slot] = slots[slot], hole
        if item is not hole:
            yield item


def _indices_read(source: StageInput, start: int) -> Iterator[int]:
    while start < (stop := source.count):
        yield from range(start, stop)
        start = stop


class _ShufflePositions:
    """Locates a shuffle by running it again over indices, as far as its output was delivered.

    The shuffle itself runs ahead, and a copy of its buffer for each output would be far too large.
    """

    def __init__(self, source: StageInput, held: list[Any], outputs: Items, index: int) -> None:
        self._source = source
        self._held = held
        self._outputs = outputs
        self._index = index
        self._oldest: int | None = None

    def locate(self, index: int) -> Position:
        delivered = islice(self._outputs, index - self._index)
        if self._oldest in delivered:
            self._oldest = None
            deque(delivered, maxlen=0)
        if self._oldest is None:
            self._oldest = min((each for each in self._held if each is not None), default=None)
        self._index = index
        oldest = index if self._oldest is None else self._oldest
        return position(index, self._source.mark(oldest), held=self._held)
