"""Stages that group items: batch and bucket."""

from __future__ import annotations

import bisect
import math
import numbers
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from types import CoroutineType
from typing import Any

from .._coordination import is_async
from .._engine import (
    NO_REPLAY,
    Chunks,
    FusedBatch,
    FusedCall,
    InFlightBound,
    Items,
    Lineage,
    Order,
    Placement,
    Position,
    Replay,
    Reread,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    position,
    stage_dataclass,
)
from .._waiting import block_on, now
from .mapping import relay, step_after
from .messages import called
from .resuming import HeldInputs, check_caught_up

Collate = Callable[[list[Any]], Any]


@stage_dataclass
class Batch(Stage):
    """`batch`: collates every `size` items, or fewer once `max_wait` has passed."""

    kind = "batch"
    holds_nothing = True
    works_on_parts = True
    size: int
    drop_remainder: bool
    collate: Collate
    max_wait: float | None

    @property
    def settings(self) -> dict[str, Any]:
        settings = {"size": self.size, "drop_remainder": self.drop_remainder}
        return settings if self.max_wait is None else {**settings, "has_max_wait": True}

    @property
    def length(self) -> float | None:
        return self._length_for(self.inputs[0].length)

    def length_from(self, saved: Position) -> float | None:
        left = self._length_for(self.inputs[0].left_after(saved["inputs"][0]))
        return None if left is None else saved["index"] + left

    def _length_for(self, length: float | None) -> float | None:
        if length == math.inf:
            return length
        if length is None or self.max_wait is not None:
            return None
        return length // self.size if self.drop_remainder else -(-length // self.size)

    @property
    def traits(self) -> StageTraits:
        runs = Placement.IN_THREAD if self._collate_may_block() else Placement.ANYWHERE
        order = Order.FIXED if self.max_wait is None else Order.TIMING
        return StageTraits(
            runs, order, flushes=True, drops_remainder=self.drop_remainder, rereads=False
        )

    def within(self, bound: InFlightBound) -> InFlightBound:
        waits_for = (self.size - 1) * bound.per_output if self.max_wait is None else 0
        if (needed := bound.needed + waits_for) > bound.most:
            raise ValueError(
                f"batch({self.size}) could never fill, as it needs {needed} items in flight and "
                f"max_in_flight allows {bound.most}: allow more, or pass max_wait"
            )
        return InFlightBound(bound.most, needed, bound.per_output * self.size)

    @property
    def group_size(self) -> int:
        return self.size

    def resize(self, description: dict[str, Any]) -> None:
        description["size"] = self.size

    def ties_to_rank(self, is_even: bool) -> bool:
        # If costs or time decide, each rank's batches take other counts.
        return self.traits.sifts or self.max_wait is not None

    async def start(self, context: StageContext) -> Chunks:
        size, collate, hand_back = self.size, self.collate, None
        if (
            self.max_wait is None
            and self._collate_may_block()
            and (step := step_after(self.inputs[0]))
        ):
            collate, hand_back = partial(self._relay, step), FusedCall(collate, batch_size=size)
        source = context.input(hand_back=hand_back)

        def consumed(index: int) -> int:
            return min(source.first + (index - context.first) * size, source.count)

        context.locate = lambda index: position(index, source.mark(consumed(index)))
        if self.max_wait is not None:
            source.read_ahead(size)
        if (lineage := Lineage.of(context, source)) is not None:
            if (pinned := await lineage.read_pinned()) is None:
                return
            for items in pinned:
                yield (await context.call_anywhere(self.collate, items, source.first),)
        chunk: Iterator[Any] | None = iter(())
        index = source.count
        while chunk is not None:
            batch: list[Any] = []
            try:
                batch.extend(islice(chunk, size))
                if len(batch) < size:
                    chunk = await self._fill(batch, source)
            except Exception as error:  # the items before a failing one are delivered first
                if batch and not self.drop_remainder:
                    context.flush_for(error)
                    if lineage is not None:
                        lineage.add(range(index, index + len(batch)))
                    yield (await context.call_anywhere(collate, batch, index),)
                raise
            inputs = range(index, index + len(batch))
            if not batch or (chunk is None and self.drop_remainder):
                if lineage is not None and context.has_all_input():
                    lineage.drop(inputs)
                return
            if lineage is not None:
                lineage.add(inputs)
            yield (
                batch if collate is list else await context.call_anywhere(collate, batch, index),
            )
            index = inputs.stop

    async def _fill(self, batch: list[Any], source: StageInput) -> Iterator[Any] | None:
        """Fill the batch until it is due. Return the chunk in hand, or `None` at the end."""
        deadline = timeout = None
        while True:
            if batch and self.max_wait is not None:
                deadline = now() + self.max_wait if deadline is None else deadline
                timeout = max(0.0, deadline - now())
            needed = self.size - len(batch) if self.max_wait is None else 1
            if (chunk := await source.next_chunk(timeout, needed)) is None:
                return None
            before = len(batch)
            batch.extend(islice(chunk, self.size - before))
            if len(batch) == self.size or (timeout is not None and len(batch) == before):
                return chunk

    def _collate_may_block(self) -> bool:
        return self.collate is not list and not is_async(self.collate)

    def _relay(self, step: int, items: list[Any]) -> Any:
        # The items of a chunk that failed as a whole come back one by one.
        return relay(step, items[0].batch) if type(items[0]) is FusedBatch else self.collate(items)


@stage_dataclass
class CostedBatch(Batch):
    """`batch(max_cost=)`: a batch also ends before the sum of its items' costs would pass that."""

    cost: Callable[[Any], Any]
    max_cost: float

    @property
    def settings(self) -> dict[str, Any]:
        return {**super().settings, "max_cost": self.max_cost}

    def _length_for(self, length: float | None) -> float | None:
        return math.inf if length == math.inf else None

    @property
    def traits(self) -> StageTraits:
        return super().traits._replace(runs=Placement.IN_THREAD, sifts=True)

    async def start(self, context: StageContext) -> Chunks:
        source, given = context.input(), context.first
        log = context.position_log(source.first)  # the input with which a batch starts
        context.locate = lambda index: position(index, source.mark(log.at(index)[1]))
        if self.max_wait is not None:
            source.read_ahead(self.size)
        if (lineage := Lineage.of(context, source)) is not None:
            if (pinned := await lineage.read_pinned()) is None:
                return
            yield [context.call(self.collate, items, source.first) for items in pinned]
        batch: list[Any] = []
        first, total, due = source.count, 0.0, 0.0

        def emit() -> tuple[Any]:
            nonlocal batch, total, first, given
            items, batch, total = batch, [], 0.0
            collated = context.call(self.collate, items, first)
            if lineage is not None:
                lineage.add(range(first, first + len(items)))
            log.add(given := given + 1, first := first + len(items))
            return (collated,)

        timeout = None
        try:
            while (chunk := await source.next_chunk(timeout)) is not None:
                is_due = timeout is not None
                for item in chunk:
                    cost, is_due = self._cost_of(context, item, first + len(batch)), False
                    if total + cost > self.max_cost:
                        yield emit()
                    if not batch and self.max_wait is not None:
                        due = now() + self.max_wait
                    batch.append(item)
                    total += cost
                    if len(batch) == self.size:
                        yield emit()
                if is_due:
                    yield emit()
                timeout = max(0.0, due - now()) if batch and self.max_wait is not None else None
        except Exception as error:  # the items before a failing one are delivered first
            if batch and self._is_kept(total):
                context.flush_for(error)
                yield emit()
            raise
        if batch and self._is_kept(total):
            yield emit()
        elif lineage is not None and context.has_all_input():
            lineage.drop(range(first, first + len(batch)))

    def _is_kept(self, total: float) -> bool:
        """Whether the last batch, which is short of `size`, is delivered."""
        return not self.drop_remainder or total == self.max_cost

    def _cost_of(self, context: StageContext, item: Any, index: int) -> float:
        cost = context.call(self.cost, item, index)
        if type(cost) is not int and not isinstance(cost, numbers.Real):
            error = TypeError(f"an item's cost must be a number, got {cost!r}")
            raise context.blame(error, index, item)
        if not 0 <= float(cost) <= self.max_cost:
            rule = f"an item's cost must be from 0 to max_cost ({self.max_cost:.15g}), got {cost!r}"
            raise context.blame(ValueError(rule), index, item)
        return float(cost)


@stage_dataclass
class Bucket(Stage):
    """`bucket`: sorts items by length into buckets, and collates each bucket when it is full."""

    kind = "bucket"
    works_on_parts = True
    measure: Callable[[Any], Any]
    boundaries: tuple[float, ...]
    size: int | tuple[int, ...]
    collate: Collate
    max_cost: float | None = None
    max_age: int | None = None
    drop_remainder: bool = False

    @property
    def name(self) -> str:
        return called(self.kind, self.measure)

    @property
    def settings(self) -> dict[str, Any]:
        options = {"max_cost": self.max_cost, "max_age": self.max_age}
        given = {key: value for key, value in options.items() if value is not None}
        dropping = {"drop_remainder": True} if self.drop_remainder else {}
        return {"boundaries": self.boundaries, "size": self.size, **given, **dropping}

    @property
    def traits(self) -> StageTraits:
        return StageTraits(sifts=True, flushes=True, drops_remainder=self.drop_remainder)

    def reread_until(self, saved: Position, outputs: int) -> int | None:
        return max(saved["since"]) if outputs == saved["index"] else None

    def renumber(self, saved: Position, outputs: int, inputs: Reread) -> Reread:
        unread = max(saved["since"])
        held = inputs.survivors(unread - age for age in saved["ages"])
        saved["ages"] = [inputs.moved(unread) - index for index in held]
        saved["since"] = [inputs.moved(index) for index in saved["since"]]
        return Reread(outputs)

    def start(self, context: StageContext) -> Items:
        count = len(self.boundaries) + 1
        sizes = (self.size,) * count if isinstance(self.size, int) else self.size
        buckets = [_OpenBatch(size) for size in sizes]
        # For each bucket, the index of its oldest item or, if it is empty, of the next input.
        since = context.saved.get("since", [0] * count)
        unread = max(since)
        owed = frozenset(unread - age for age in context.saved.get("ages", ()))
        replay = Replay(unread, owed) if "ages" in context.saved else NO_REPLAY
        source, given = context.input(replay=replay), context.first
        if (lineage := Lineage.of(context, source)) is not None:
            if (pinned := block_on(lineage.read_pinned())) is None:
                return
            yield from (context.call(self.collate, each, source.first) for each in pinned)
        if "since" not in context.saved:
            since, unread = [source.count] * count, source.count
        items, measure, noted = enumerate(source, source.count), self._measuring(context), unread

        for index, item in islice(items, unread - source.count):
            if not replay.spares(index):
                number, length = context.call(measure, item, index)
                if index >= since[number]:
                    buckets[number].add(index, item, length)
        if source.count < unread:
            check_caught_up(context, source, unread)
            return
        history = HeldInputs(given, unread, (index for each in buckets for index in each.indices))
        log = context.position_log(tuple(since))

        def locate(index: int) -> Position:
            (_, since), (unread, held) = log.at(index), history.at(index)
            oldest, ages = source.mark_oldest(sorted(since)), [unread - each for each in held]
            return position(index, oldest, since=list(since), ages=ages)

        def emit(number: int) -> Any:
            nonlocal given, noted
            batch, buckets[number] = buckets[number], _OpenBatch(sizes[number])
            collated = context.call(self.collate, batch.items, batch.indices[0])
            if lineage is None:
                history.add(unread, range(noted, unread), batch.indices)
            else:
                lineage.add(batch.indices)
            given, noted = given + 1, unread
            log.add(given, tuple(each.indices[0] if each.indices else unread for each in buckets))
            return collated

        def flush() -> Items:
            kept = () if self.drop_remainder else range(count)
            return (emit(number) for number in kept if buckets[number].items)

        context.locate = locate
        max_cost, max_age = self.max_cost, self.max_age
        while True:
            if max_age is not None:  # first, as a resume may find one due
                for number, bucket in enumerate(buckets):
                    if bucket.items and unread - bucket.indices[0] > max_age:
                        yield emit(number)
            try:
                index, item = next(items)
                number, length = context.call(measure, item, index)
            except StopIteration:
                break
            except Exception as error:  # the items before a failing one are delivered first
                if not self.drop_remainder:
                    context.flush_for(error)
                yield from flush()
                raise
            if max_cost and buckets[number].cost_with(length) > max_cost:
                yield emit(number)
            bucket, unread = buckets[number], index + 1
            bucket.add(index, item, length)
            if len(bucket.items) >= bucket.size or (max_cost and bucket.cost_with(0) > max_cost):
                yield emit(number)
        yield from flush()
        if lineage is not None and context.has_all_input():
            lineage.drop([index for each in buckets for index in each.indices])

    def _measuring(self, context: StageContext) -> Callable[[Any], tuple[int, float]]:
        """Return the function from an item to the number of its bucket, and its length."""

        def measure(item: Any) -> tuple[int, float]:
            length = self.measure(item)
            if type(length) is CoroutineType:
                length = context.await_on_loop(length)
            number = bisect.bisect(self.boundaries, length)
            if self.max_cost is None:
                return number, 0
            if length > self.max_cost:
                raise ValueError(
                    f"an item of length {length} is above max_cost ({self.max_cost:.15g}) by itself"
                )
            return number, float(length)

        return measure


class _OpenBatch:
    """The items that wait in one bucket."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.items: list[Any] = []
        self.indices: list[int] = []
        self._longest = 0.0

    def add(self, index: int, item: Any, length: float) -> None:
        self.items.append(item)
        self.indices.append(index)
        if length > self._longest:
            self._longest = length

    def cost_with(self, length: float) -> float:
        """What the padded batch would cost with one more item."""
        return (len(self.items) + 1) * max(self._longest, length)
