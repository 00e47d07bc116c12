"""Stages that group items: batch and bucket."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from ..._coordination._functions import is_async
from ..._waiting import clock
from .._fusion import collate_for
from .._stage import Items, Stage, Trail, called, position
from .._stream import Stream

Collate = Callable[[list[Any]], Any]


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Stage):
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
        if (length := self.inputs[0].length) is None or self.max_wait is not None:
            return None
        if length == math.inf:
            return length
        return length // self.size if self.drop_remainder else -(-length // self.size)

    @property
    def is_timing_dependent(self) -> bool:
        return self.max_wait is not None

    def can_follow(self, place: object) -> bool:
        return self.max_wait is None and self.collate is not list and not is_async(self.collate)

    def start(self, here: Stream) -> Items:
        source, size, collate = here.input(), self.size, collate_for(here.node, self.collate)

        def consumed(index: int) -> int:
            if self.max_wait is not None:
                return source.count
            return min(source.first + (index - here.first) * size, source.count)

        here.locate = lambda index: position(index, source.mark(consumed(index)))
        if self.max_wait is not None:
            source.buffered(size)
        items, index = iter(source), source.first
        while True:
            batch: list[Any] = []
            try:
                batch.extend(islice(items if self.max_wait is None else self._due(source), size))
            except Exception as error:  # the items before a failing one are delivered first
                if batch and not self.drop_remainder:
                    here.flush_for(error)
                    yield here.call(collate, batch, index)
                raise
            count = len(batch)
            is_remainder = count < size and (self.max_wait is None or self._has_ended(source))
            if not count or (is_remainder and self.drop_remainder):
                return
            yield here.call(collate, batch, index)
            index += count

    def _due(self, source: Stream) -> Iterator[Any]:
        """Yield what arrives up to `max_wait` after the first item."""
        inlet, deadline = source.buffered(), None
        while inlet.items or source.wait_for_item(
            inlet, None if deadline is None else max(0.0, deadline - clock())
        ):
            if deadline is None:
                deadline = clock() + (self.max_wait or 0.0)
            try:
                yield inlet.take()
            except IndexError:  # the run is stopping
                source.check()

    def _has_ended(self, source: Stream) -> bool:
        inlet = source.buffered()
        return inlet.has_ended() and inlet.error is None  # the next batch will meet an error


@dataclass(frozen=True, eq=False, repr=False)
class Bucket(Stage):
    kind = "bucket"
    measure: Callable[[Any], Any]
    boundaries: tuple[float, ...]
    size: int
    collate: Collate

    @property
    def name(self) -> str:
        return called(self.kind, self.measure)

    @property
    def settings(self) -> dict[str, Any]:
        return {"boundaries": self.boundaries, "size": self.size}

    def start(self, here: Stream) -> Items:
        source = here.input()
        buckets: list[list[Any]] = [[] for _ in range(len(self.boundaries) + 1)]
        # Of its own items, a bucket holds those from this index on.
        saved = here.saved.get("since", [0] * len(buckets))
        firsts, unread = list(saved), source.first
        trail = Trail(here.first, tuple(saved))
        batches = here.first

        def locate(index: int) -> dict[str, Any]:
            _, since = trail.at(index)
            return position(index, source.mark_oldest(sorted(since)), since=list(since))

        def emit(number: int) -> Any:
            nonlocal batches
            batch, buckets[number] = buckets[number], []
            collated = here.call(self.collate, batch, firsts[number])
            batches += 1
            since = (
                firsts[each] if buckets[each] else max(unread, saved[each])
                for each in range(len(buckets))
            )
            trail.add(batches, tuple(since))
            return collated

        def flush() -> Items:
            return (emit(number) for number in range(len(buckets)) if buckets[number])

        here.locate = locate
        items = enumerate(source, source.first)
        while True:
            try:
                index, item = next(items)
                number = here.call(self._bucket_of(here), item, index)
            except StopIteration:
                break
            except Exception as error:
                here.flush_for(error)
                yield from flush()
                raise
            unread = index + 1
            if index >= saved[number]:
                if not buckets[number]:
                    firsts[number] = index
                buckets[number].append(item)
                if len(buckets[number]) == self.size:
                    yield emit(number)
        yield from flush()

    def _bucket_of(self, here: Stream) -> Callable[[Any], int]:
        return lambda item: bisect.bisect(self.boundaries, here.resolve(self.measure(item)))
