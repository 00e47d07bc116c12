"""Stages that keep some of a stream's items: filter, take, skip and shard."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass
from itertools import islice
from types import CoroutineType
from typing import Any

from .._stage import Chunks, Items, Stage, Trail, called, position
from .._stream import Stream
from .views import Share, Slice, shards_of


@dataclass(frozen=True, eq=False, repr=False)
class Filter(Stage):
    kind = "filter"
    fn: Callable[[Any], Any]

    @property
    def name(self) -> str:
        return called(self.kind, self.fn)

    def start(self, here: Stream) -> Items:
        source, fn, kept = here.input(), self.fn, here.first
        trail = Trail(kept, source.first)
        here.locate = lambda index: position(index, source.mark(sum(trail.at(index))))
        for index, item in enumerate(source, source.first):
            try:
                verdict = fn(item)
                keep = bool(
                    here.await_on_loop(verdict) if type(verdict) is CoroutineType else verdict
                )
            except Exception as error:
                raise here.blame(error, index, item)  # noqa: B904
            if keep:
                kept += 1
                yield item
            else:
                trail.add(kept, index + 1)


@dataclass(frozen=True, eq=False, repr=False)
class Sliced(Stage):
    """`take` and `skip`."""

    kind = "slice"
    part: Slice

    @property
    def name(self) -> str:
        return "skip" if self.part.stop is None else "take"

    @property
    def settings(self) -> dict[str, Any]:
        return asdict(self.part)

    @property
    def length(self) -> float | None:
        length = self.inputs[0].length
        if length == math.inf:
            return math.inf if self.part.stop is None else self.part.stop
        return None if length is None else self.part.length(int(length))

    def start(self, here: Stream) -> Chunks:
        return Chunks(self._chunks(here))

    def _chunks(self, here: Stream) -> Items:
        start, stop = self.part.start, self.part.stop
        if stop is not None and here.first >= stop:
            return
        source = here.input()
        here.locate = lambda index: position(index, source.mark(min(index + start, source.count)))
        wanted = None if stop is None else stop - source.first
        yield islice(source, max(0, start - source.first), wanted)


@dataclass(frozen=True, eq=False, repr=False)
class Shard(Stage):
    """`Share`, for a stream: every rank reads all the items, in groups, and keeps its own."""

    kind = "shard"
    share: Share

    @property
    def settings(self) -> dict[str, Any]:
        return asdict(self.share)

    @property
    def length(self) -> float | None:
        length = self.inputs[0].length
        return length if length is None or length == math.inf else self.share.length(int(length))

    @property
    def own_shards(self) -> tuple[tuple[int, int], ...]:
        return shards_of((self.share,))

    def start(self, here: Stream) -> Items:
        count, own, remainder = self.share.count, self.share.index, self.share.remainder
        source = here.input(sharded=True)
        # From the start of the last group that gave an item, which `pad` may need again.
        here.locate = lambda index: position(index, source.mark(max(0, index - 1) * count))
        items = iter(source)
        last: list[Any] = []
        for number in range(source.first // count, 1 << 62):
            group = list(islice(items, own + 1))
            is_new, has_own = number >= here.first, len(group) > own
            if has_own and remainder == "drop":
                has_own = len(list(islice(items, count - own - 1))) == count - own - 1
            if not has_own:
                if is_new and group and remainder == "pad":
                    yield last[0] if last else group[own % len(group)]
                return
            last = group[own:]
            del group
            if is_new:
                yield last[0]
            if remainder != "drop":
                deque(islice(items, count - own - 1), 0)


def refuse_to_shard(stage: Stage) -> None:
    for each in stage.walk():
        if each.is_timing_dependent or each.has_unseeded_order:
            cause = "depends on timing" if each.is_timing_dependent else "has no seed"
            raise ValueError(
                f"cannot shard after stage {each.name!r}: its order {cause}, so the ranks would "
                "overlap. Shard before it, or give every rank the same order with seed="
            )
