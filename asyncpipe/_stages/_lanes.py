"""`flat_map(concurrency=)`: several iterables are read at once, each in a lane of its own."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any

from .._engine import (
    Chunks,
    Order,
    Position,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    position,
    stage_dataclass,
)
from ._nested import Expanded, FlatMap

_AHEAD = 256  # items that a lane may make while it waits for its turn


@stage_dataclass
class ConcurrentFlatMap(FlatMap):
    """In order, its outputs and its positions are those of a `FlatMap`."""

    concurrency: int
    ordered: bool

    @property
    def traits(self) -> StageTraits:
        return super().traits._replace(order=Order.FIXED if self.ordered else Order.TIMING)

    async def start(self, context: StageContext) -> Chunks:
        source = context.input()
        source.read_ahead(self.concurrency)
        lanes: dict[StageInput, int] = {}  # each with the index of its input
        expanded, failures = Expanded(context, source), []
        if not self.ordered:
            context.locate = lambda index: _forget(index, source, *lanes)
        inputs: Iterator[Any] | None = iter(())
        unread, resumed = source.first, context.saved.get("inner")
        while lanes or inputs is not None:
            for item in islice(inputs or (), self.concurrency - len(lanes)):
                lane = context.nest(_Lane((), self, context.name, item, unread), unread, resumed)
                lane.read_ahead(_AHEAD if self.ordered else 2)
                if not lanes and self.ordered:
                    expanded.begin(unread, lane.first, lane.mark)
                lanes[lane], unread, resumed = unread, unread + 1, None
            has_room = inputs is not None and len(lanes) < self.concurrency
            watched = [*islice(lanes, 1 if self.ordered else None), *[source] * has_room]
            for ready in await context.wait_for_any(watched):
                if ready is source:
                    try:
                        inputs = await source.next_chunk(None)
                    except Exception as error:  # the open lanes hold earlier items, which go first
                        inputs, failures = None, [error]
                elif (chunk := await ready.next_chunk(None)) is not None:
                    yield chunk
                else:
                    expanded.given += ready.count - ready.first
                    ready.close()
                    del lanes[ready]
                    for lane in islice(lanes, self.ordered):
                        expanded.begin(lanes[lane], lane.first, lane.mark)
        if failures:
            raise failures.pop()


def _forget(index: int, *inputs: StageInput) -> Position:
    """No state can be saved, but the inputs must still be told to forget their past."""
    return position(index, *(each.mark(each.count) for each in inputs))


@stage_dataclass
class _Lane(Stage):
    """The call for one input, and the reading of what it returns."""

    kind = "flat_map"
    owner: FlatMap
    label: str
    item: Any
    index: int

    @property
    def name(self) -> str:
        return self.label

    @property
    def traits(self) -> StageTraits:
        return StageTraits(self.owner.traits.runs)

    async def start(self, context: StageContext) -> Chunks:
        made = await context.call_anywhere(self.owner.fn, self.item, self.index)
        with self.owner.read(
            context, made, self.item, self.index, context.saved or None, None
        ) as inner:
            context.locate = inner.mark
            async for chunk in inner:
                yield chunk
