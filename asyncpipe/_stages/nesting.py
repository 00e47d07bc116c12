"""Stages that turn each item into many: flat_map and interleave."""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncIterable, Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from inspect import isasyncgenfunction
from itertools import compress, count, islice
from typing import Any, NamedTuple, Self, cast

from .._collate import unstack
from .._coordination import is_async
from .._engine import (
    NO_CALL,
    Chunks,
    Items,
    Order,
    Placement,
    Position,
    Reread,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    input_index,
    position,
    stage_dataclass,
)
from .._waiting import block_on
from .expansions import ExpansionLineage, expansions_of
from .messages import called
from .resuming import check_caught_up
from .sharding import NestedShards
from .sources import IterableSource, PipelineBase, iterate, nest, stage_for

_ENDED = object()
_LISTS = (list, tuple, range)

_AHEAD = 256  # items that a lane may make while it waits for its turn


@stage_dataclass
class _ExpandingStage(Stage):
    """The base of the stages that call `fn(item)`, and read the iterable or pipeline it returns."""

    works_on_parts = True
    fn: Callable[[Any], Any]
    label: str | None  # if it has one, `fn` is ours, and drops nothing

    @property
    def name(self) -> str:
        return self.label or called(self.kind, self.fn)

    @property
    def traits(self) -> StageTraits:
        return StageTraits(sifts=self.label is None)

    @cached_property
    def _nested_shards(self) -> NestedShards:
        return NestedShards(self.name)

    def _check(self, context: StageContext, made: Any, item: Any, index: int) -> None:
        if isinstance(made, PipelineBase):
            self._nested_shards.check(made._stage)
        is_iterable = isinstance(made, Iterable | AsyncIterable | PipelineBase)
        if not is_iterable and not hasattr(made, "__getitem__"):
            error = TypeError(f"{self.kind} needs an iterable or a pipeline, got {made!r}")
            raise context.blame(error, index, item)


class FlatMap(_ExpandingStage):
    """`flat_map` and `unbatch`: reads what `fn` returns for one item after another."""

    kind = "flat_map"

    @property
    def traits(self) -> StageTraits:
        blocks = not (self.fn is unstack or is_async(self.fn) or isasyncgenfunction(self.fn))
        return StageTraits(
            Placement.IN_THREAD if blocks else Placement.ANYWHERE, sifts=super().traits.sifts
        )

    def reread_until(self, saved: Position, outputs: int) -> int | None:
        return input_index(saved) + bool(saved["inner"]) if outputs == saved["index"] else None

    def renumber(self, saved: Position, outputs: int, inputs: Reread) -> Reread:
        if inputs.gone:  # the item whose iterable was open
            saved["inner"] = None
        return Reread(outputs)

    async def start(self, context: StageContext) -> Chunks:
        source = context.input()
        expansions = expansions_of(context, source)

        async def open_for(index: int, item: Any, made: Any = NO_CALL) -> StageInput:
            if made is NO_CALL:
                made = await context.call_anywhere(self.fn, item, index)
            return self.read(context, made, item, index, *expansions.start_of(index))

        if (pinned := await expansions.read_pinned_with(open_for)) is None:
            return
        yield pinned
        async for chunk in source:
            for index, item in enumerate(chunk, source.count):
                if (inner := expansions.reopened.pop(index, None)) is None:
                    made = await context.call_anywhere(self.fn, item, index)
                    if type(made) in _LISTS and expansions.takes_list(index, len(made)):
                        yield made  # as below, at a tenth of the cost
                        continue
                    inner = await open_for(index, item, made)
                with closing(inner):
                    expansions.begin(index, inner)
                    async for part in inner:
                        yield expansions.pass_on(index, part)
                    expansions.end_of(index, inner)
        expansions.end_of_input()

    def read(
        self,
        context: StageContext,
        made: Any,
        item: Any,
        index: int,
        saved: Position | None,
        place: int | None,
    ) -> StageInput:
        """Open what the function has returned."""
        self._check(context, made, item, index)
        if isinstance(made, PipelineBase | AsyncIterable):
            return nest(context, context.call(stage_for, made, index), place, saved, index)
        blame = partial(context.blame, index=index, item=item)
        may_read_here = type(made) in _LISTS or self.traits.runs is Placement.IN_THREAD
        if may_read_here and not (saved and context.is_unordered):
            reader = _IterableReader(context, made, saved["index"] if saved else 0, blame)
            return cast(StageInput, reader)
        return context.nest(_ReturnedIterable((), made, blame), place, saved)


class _IterableReader:
    """Reads a plain iterable like a `StageInput`, but as one lazy chunk and with no pass."""

    is_unordered = False
    mark = staticmethod(position)

    def __init__(
        self,
        context: StageContext,
        iterable: Any,
        first: int,
        blame: Callable[[Exception], BaseException],
    ) -> None:
        self.first = self.count = first
        self._items = iterate(context, iterable, first, blame)
        self._numbers: Iterator[int] | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Iterator[Any]:
        if self._numbers is not None:
            self.count += next(self._numbers) - 1
            raise StopAsyncIteration
        self._numbers = count(1)
        return compress(self._items, self._numbers)

    def mark_oldest(self, held: Sequence[int]) -> Position:
        return position(held[0])

    def finish(self, indices: Sequence[int]) -> None:
        pass

    def close(self) -> None:
        self._items.close()


@stage_dataclass
class _ReturnedIterable(Stage):
    """An iterable that a coroutine returned. As a stage it gets a thread, where it may block."""

    kind = "source"
    data: Any
    blame: Callable[[Exception], BaseException]

    def start(self, context: StageContext) -> Items:
        context.locate = position
        return iterate(context, self.data, context.first, self.blame)


@stage_dataclass
class ConcurrentFlatMap(FlatMap):
    """`flat_map(concurrency=)`: reads several iterables at once, each in a lane of its own.

    In order, its outputs and its positions are those of a `FlatMap`.
    """

    concurrency: int
    ordered: bool

    @property
    def traits(self) -> StageTraits:
        return super().traits._replace(order=Order.FIXED if self.ordered else Order.TIMING)

    @property
    def settings(self) -> dict[str, Any]:
        return {} if self.ordered else {"ordered": False}

    async def start(self, context: StageContext) -> Chunks:
        source = context.input()
        source.read_ahead(self.concurrency)
        lanes: dict[StageInput, int] = {}  # each with the index of its input
        expansions, failures = expansions_of(context, source), []

        async def open_for(index: int, item: Any) -> StageInput:
            saved, number = expansions.start_of(index)
            call = _FlatMapCall((), self, context.name, item, index, context.is_unordered)
            lane = context.nest(call, number, saved)
            lane.read_ahead(_AHEAD if self.ordered else 2)
            return lane

        if (pinned := await expansions.read_pinned_with(open_for)) is None:
            return
        yield pinned
        inputs: Iterator[Any] | None = iter(())
        unread = source.first
        while lanes or inputs is not None:
            for item in islice(inputs or (), self.concurrency - len(lanes)):
                lane = expansions.reopened.pop(unread, None) or await open_for(unread, item)
                if not (lanes and self.ordered):
                    expansions.begin(unread, lane)
                lanes[lane], unread = unread, unread + 1
            has_room = inputs is not None and len(lanes) < self.concurrency
            watched = [*islice(lanes, 1 if self.ordered else None), *[source] * has_room]
            for ready in await context.wait_for_any(watched):
                if ready is source:
                    try:
                        inputs = await source.next_chunk(None)
                    except Exception as error:  # the open lanes hold earlier items, which go first
                        inputs, failures = None, [error]
                elif (chunk := await ready.next_chunk(None)) is not None:
                    yield expansions.pass_on(lanes[ready], chunk)
                else:
                    expansions.end_of(lanes.pop(ready), ready)
                    ready.close()
                    for lane in islice(lanes, self.ordered):
                        expansions.begin(lanes[lane], lane)
        if failures:
            raise failures.pop()
        expansions.end_of_input()


@stage_dataclass
class _FlatMapCall(Stage):
    """A lane of a `ConcurrentFlatMap`: the call for one input, and the reading of its result."""

    kind = "flat_map"
    owner: FlatMap
    label: str
    item: Any
    index: int
    is_unordered: bool = False  # whether the owner is, and so needs a lineage of this stage too

    @property
    def name(self) -> str:
        return self.label

    @property
    def traits(self) -> StageTraits:
        order = Order.TIMING if self.is_unordered else Order.FIXED
        return StageTraits(self.owner.traits.runs, order, is_source=False)

    async def start(self, context: StageContext) -> Chunks:
        made = await context.call_anywhere(self.owner.fn, self.item, self.index)
        inner = self.owner.read(context, made, self.item, self.index, context.saved or None, None)
        with closing(inner):
            context.forward(inner)
            async for chunk in inner:
                yield chunk


@dataclass
class _InterleaveLane:
    """One of the iterables that an `Interleave` has open."""

    index: int  # of the input that it was made for
    stream: StageInput
    items: Iterator[Any]
    taken: int


def _lane(index: int, stream: StageInput) -> _InterleaveLane:
    return _InterleaveLane(index, stream, iter(stream), stream.first)


class _InterleaveSnapshot(NamedTuple):
    """The lanes at one moment. Until one ends, later moments follow from it by arithmetic."""

    lanes: list[tuple[int, StageInput, int]]  # starting with the one whose turn it is
    used: int  # how much of its block that one has given
    unread: int  # the next input


@stage_dataclass
class Interleave(_ExpandingStage):
    """`interleave`: takes a block from each open iterable in turn, and replaces one that ends."""

    kind = "interleave"
    cycle_length: int
    block_length: int

    @property
    def settings(self) -> dict[str, Any]:
        return {"cycle_length": self.cycle_length, "block_length": self.block_length}

    @property
    def traits(self) -> StageTraits:
        return super().traits._replace(flushes=True)

    def start(self, context: StageContext) -> Items:
        source, given = context.input(), context.first
        lineage = ExpansionLineage(context, source) if context.is_tracked else None

        async def open_for(index: int, item: Any) -> StageInput:
            assert lineage is not None
            return self._open(context, item, index, *lineage.start_of(index))

        def lane_for(index: int, item: Any) -> _InterleaveLane:
            if lineage is None:
                return _lane(index, self._open(context, item, index, None, index))
            stream = lineage.reopened.pop(index, None) or block_on(open_for(index, item))
            lineage.begin(index, stream)
            return _InterleaveLane(index, stream, lineage.pass_on(index, stream), stream.count)

        if lineage is not None:
            if (pinned := block_on(lineage.read_pinned_with(open_for))) is None:
                return
            yield from pinned
        items = iter(source)
        used, unread = context.saved.get("used", 0), context.saved.get("unread", source.first)
        lanes = self._reopen(context, source, items, unread)

        def cycle() -> _InterleaveSnapshot:
            return _InterleaveSnapshot(
                [(lane.index, lane.stream, lane.taken) for lane in lanes], used, unread
            )

        log = context.position_log(cycle())
        context.locate = lambda index: self._locate(index, source, *log.at(index))
        failures: list[Exception] = []
        while True:
            try:
                for item in islice(items, 0 if failures else self.cycle_length - len(lanes)):
                    lanes.append(lane_for(unread, item))
                    unread += 1
            except Exception as error:  # the open lanes hold earlier items, which go first
                failures.append(error)
                context.flush_for(error)
            log.add(given, cycle())
            if not lanes:
                break
            while (output := next(lanes[0].items, _ENDED)) is not _ENDED:
                lanes[0].taken += 1
                given += 1
                if (used := used + 1) == self.block_length:
                    used = 0
                    lanes.rotate(-1)
                yield output
            used = 0
            (ended := lanes.popleft()).stream.close()
            if lineage is not None:
                lineage.end_of(ended.index, ended.stream)
        if failures:
            raise failures.pop()

    def _open(
        self, context: StageContext, item: Any, index: int, saved: Position | None, number: int
    ) -> StageInput:
        made = context.call(self.fn, item, index)
        self._check(context, made, item, index)
        is_plain = isinstance(made, Iterable) and not isinstance(made, PipelineBase | AsyncIterable)
        stage = IterableSource((), made) if is_plain else context.call(stage_for, made, index)
        stream = nest(context, stage, number, saved, index)
        stream.read_ahead(2 * self.block_length)
        return stream

    def _reopen(
        self, context: StageContext, source: StageInput, items: Iterator[Any], unread: int
    ) -> deque[_InterleaveLane]:
        saved = dict(context.saved.get("lanes", ()))
        lanes = {
            index: _lane(index, self._open(context, item, index, saved[index], index))
            for index, item in enumerate(islice(items, unread - source.first), source.first)
            if index in saved
        }
        check_caught_up(context, source, unread)
        return deque(lanes[index] for index in saved if index in lanes)

    def _locate(
        self, index: int, source: StageInput, since: int, cycle: _InterleaveSnapshot
    ) -> Position:
        block = self.block_length
        rounds, rest = divmod(cycle.used + since, block * max(1, len(cycle.lanes)))
        lanes = deque[list[Any]]()
        for turn, (made_for, stream, taken) in enumerate(cycle.lanes):
            taken += rounds * block + min(max(rest - turn * block, 0), block)
            lanes.append([made_for, stream.mark(taken - (0 if turn else cycle.used))])
        lanes.rotate(-(rest // block))
        held = sorted([*(made_for for made_for, _ in lanes), cycle.unread])
        return position(
            index,
            source.mark_oldest(held),
            lanes=list(lanes),
            used=rest % block,
            unread=cycle.unread,
        )
