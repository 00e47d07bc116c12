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
    Chunks,
    FusedBatch,
    FusedCall,
    Items,
    Order,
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
from .._waiting import now
from .mapping import relay, step_after
from .messages import called

Collate = Callable[[list[Any]], Any]


@stage_dataclass
class Batch(Stage):
    """`batch`: collates every `size` items, or fewer once `max_wait` has passed."""

    kind = "batch"
    size: int
    drop_remainder: bool
    collate: Collate
    max_wait: float | None

    @property
    def settings(self) -> dict[str, Any]:
        return {"size": self.size, "drop_remainder": self.drop_remainder}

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
        return StageTraits(runs, Order.FIXED if self.max_wait is None else Order.TIMING)

    @property
    def group_size(self) -> int:
        return self.size

    def resize(self, description: dict[str, Any]) -> None:
        description["size"] = self.size

    def ties_to_rank(self, is_even: bool) -> bool:
        return self.traits.sifts  # if costs decide, each rank's batches take other counts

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
            if self.max_wait is not None:
                return source.count
            return min(source.first + (index - context.first) * size, source.count)

        context.locate = lambda index: position(index, source.mark(consumed(index)))
        if self.max_wait is not None:
            source.read_ahead(size)
        chunk: Iterator[Any] | None = iter(())
        index = source.first
        while chunk is not None:
            batch: list[Any] = []
            try:
                batch.extend(islice(chunk, size))
                if len(batch) < size:
                    chunk = await self._fill(batch, source)
            except Exception as error:  # the items before a failing one are delivered first
                if batch and not self.drop_remainder:
                    context.flush_for(error)
                    yield (await context.call_anywhere(collate, batch, index),)
                raise
            if not (count := len(batch)) or (chunk is None and self.drop_remainder):
                return
            yield (
                batch if collate is list else await context.call_anywhere(collate, batch, index),
            )
            index += count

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
        log = PositionLog(given, first := source.first)  # the input with which a batch starts
        context.locate = lambda index: position(index, source.mark(log.at(index)[1]))
        batch: list[Any] = []
        total = due = 0.0

        def emit() -> tuple[Any]:
            nonlocal batch, total, first, given
            items, batch, total = batch, [], 0.0
            collated = context.call(self.collate, items, first)
            log.add(given := given + 1, first := first + len(items))
            return (collated,)

        if self.max_wait is not None:
            source.read_ahead(self.size)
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
    measure: Callable[[Any], Any]
    boundaries: tuple[float, ...]
    size: int | tuple[int, ...]
    collate: Collate

    @property
    def name(self) -> str:
        return called(self.kind, self.measure)

    @property
    def settings(self) -> dict[str, Any]:
        return {"boundaries": self.boundaries, "size": self.size}

    @property
    def traits(self) -> StageTraits:
        return StageTraits(sifts=True)

    def start(self, context: StageContext) -> Items:
        source = context.input()
        buckets: list[list[Any]] = [[] for _ in range(len(self.boundaries) + 1)]
        sizes = (self.size,) * len(buckets) if isinstance(self.size, int) else self.size
        # Of its own items, a bucket holds those from this index on.
        saved = context.saved.get("since", [0] * len(buckets))
        firsts, unread = list(saved), source.first
        log = PositionLog(context.first, tuple(saved))
        batches = context.first

        def locate(index: int) -> dict[str, Any]:
            _, since = log.at(index)
            return position(index, source.mark_oldest(sorted(since)), since=list(since))

        def emit(number: int) -> Any:
            nonlocal batches
            batch, buckets[number] = buckets[number], []
            collated = context.call(self.collate, batch, firsts[number])
            batches += 1
            since = (
                firsts[each] if buckets[each] else max(unread, saved[each])
                for each in range(len(buckets))
            )
            log.add(batches, tuple(since))
            return collated

        def flush() -> Items:
            return (emit(number) for number in range(len(buckets)) if buckets[number])

        context.locate = locate
        items = enumerate(source, source.first)
        while True:
            try:
                index, item = next(items)
                number = context.call(self._bucket_of(context), item, index)
            except StopIteration:
                break
            except Exception as error:
                context.flush_for(error)
                yield from flush()
                raise
            unread = index + 1
            if index >= saved[number]:
                if not buckets[number]:
                    firsts[number] = index
                buckets[number].append(item)
                if len(buckets[number]) == sizes[number]:
                    yield emit(number)
        yield from flush()

    def _bucket_of(self, context: StageContext) -> Callable[[Any], int]:
        def bucket_of(item: Any) -> int:
            length = self.measure(item)
            if type(length) is CoroutineType:
                length = context.await_on_loop(length)
            return bisect.bisect(self.boundaries, length)

        return bucket_of
