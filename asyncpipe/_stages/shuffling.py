"""`shuffle(n)`: the sliding shuffle buffer."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from .._engine import (
    Items,
    Lineage,
    Order,
    Position,
    Replay,
    Reread,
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
from .._waiting import block_on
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
        return StageTraits(order=Order.by_seeds(self.seed), seeds=(self.seed,), flushes=True)

    def reread_until(self, saved: Position, outputs: int) -> int:
        if outputs <= saved["index"] + len(saved.get("queued", ())):
            return _unread(saved)
        return outputs + self.size - 1 + int(saved.get("shift", 0))

    def renumber(self, saved: Position, outputs: int, inputs: Reread) -> Reread:
        # The outputs that later stages read again keep their order: they go into a queue.
        index, held, queued = saved["index"], saved["held"], saved.get("queued", [])
        unread = iter(range(_unread(saved), inputs.end))
        drawn = _slide(held, None, unread, self.size, int(saved["key"], 16), index + len(queued))
        queued += islice(drawn, max(0, outputs - index - len(queued)))
        gone, again = set(inputs.gone), queued[: outputs - index]
        saved["held"] = [
            None if each in gone or each is None else inputs.moved(each) for each in held
        ]
        saved["queued"], saved["shift"] = inputs.survivors(queued), 0
        saved["shift"] = inputs.moved(next(unread, inputs.end)) - _unread(saved)
        return Reread(
            index + len(again), [at for at, each in enumerate(again, index) if each in gone]
        )

    def after_flush(self, saved: Position) -> Position:
        return {"shift": saved.get("shift", 0)}

    def start(self, context: StageContext) -> Items:
        saved, key = context.saved, context.key(self.seed)
        held, queued = list(saved.get("held", ())), deque(saved.get("queued", ()))
        owed = {index: slot for slot, index in enumerate([*held, *queued]) if index is not None}
        unread, first = _unread({**saved, "index": context.first}), context.first + len(queued)
        source = context.input(replay=Replay(unread, frozenset(owed)))

        if (lineage := Lineage.of(context, source)) is not None:
            if (pinned := block_on(lineage.read_pinned())) is not None:
                yield from (item for (item,) in pinned)
                numbered = enumerate(source, source.count)
                for index, item in self._shuffled(context, [], numbered, key, first):
                    lineage.add((index,))
                    yield item
            return

        items, slots = iter(source), [_HOLE] * (len(held) + len(queued))
        for index, item in enumerate(islice(items, unread - source.first), source.first):
            if index in owed:
                slots[owed.pop(index)] = item
        if owed:
            check_caught_up(context, source, unread)
            return

        of_indices = _slide(held, None, _indices_read(source, unread), self.size, key, first)
        details = {"shift": saved["shift"]} if saved.get("shift") else {}
        details |= {"key": f"{key:x}"} if self.follows_mixture else {}
        positions = _ShufflePositions(source, held, queued, of_indices, context.first, details)
        waiting, slots = deque(slots[len(held) :]), slots[: len(held)]
        context.locate = positions.locate
        yield from _popped(waiting)
        yield from self._shuffled(context, slots, items, key, first)

    def _shuffled(
        self, context: StageContext, slots: list[Any], items: Iterator[Any], key: int, first: int
    ) -> Items:
        try:
            yield from _slide(slots, _HOLE, items, self.size, key, first)
        except Exception as error:  # the items before a failing one are delivered first
            context.flush_for(error)
            yield from _empty_out(slots, _HOLE, key)
            raise


def _unread(saved: Position) -> int:
    """The next input at a position. `shift` makes up for the items of a removed input."""
    owed = sum(each is not None for each in saved.get("held", ())) + len(saved.get("queued", ()))
    return int(saved.get("index", 0) + owed + saved.get("shift", 0))


def _popped(queue: deque[Any]) -> Items:
    while queue:
        yield queue.popleft()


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

    def __init__(
        self,
        source: StageInput,
        held: list[Any],
        queued: deque[int],
        outputs: Items,
        index: int,
        details: dict[str, Any],
    ) -> None:
        self._source = source
        self._held = held
        self._queued = queued
        self._outputs = chain(_popped(queued), outputs)
        self._index = index
        self._details = details
        self._oldest: int | None = None

    def locate(self, index: int) -> Position:
        delivered = islice(self._outputs, index - self._index)
        if self._oldest in delivered:
            self._oldest = None
            deque(delivered, maxlen=0)
        if self._oldest is None:
            owed = (each for each in chain(self._held, self._queued) if each is not None)
            self._oldest = min(owed, default=None)
        self._index = index
        oldest = index + self._details.get("shift", 0) if self._oldest is None else self._oldest
        details = self._details | ({"queued": list(self._queued)} if self._queued else {})
        return position(index, self._source.mark(oldest), held=self._held, **details)
