"""Stages that hear which of their items are finished with: `max_in_flight` and `ack`."""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import aclosing
from functools import partial
from itertools import islice
from typing import Any

from .._coordination import this_task
from .._engine import (
    Chunks,
    InFlightBound,
    Permits,
    Placement,
    Position,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    position,
    stage_dataclass,
)
from .._errors import add_note
from .._waiting import StopToken, WaitQueue, wait_for_any

_MOST_UNACKED = 100_000  # behind an unfinished item
_GATHER = 0.02  # seconds for which finished items are collected into one call of `ack`
_LOOK_FOR_DEADLOCK = 0.25  # seconds


@stage_dataclass
class MaxInFlight(Stage):
    """`max_in_flight`: lets an item pass only while fewer than `most` are unfinished."""

    kind = "max_in_flight"
    is_in_state = False
    most: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self.in_flight = InFlightBound(self.most)

    def length_from(self, saved: Position) -> float | None:
        return self.inputs[0].length_from(saved)

    @property
    def traits(self) -> StageTraits:
        # It `counts`, so that no shuffle or shard after it moves to the source, and is let through.
        return StageTraits(Placement.ANYWHERE, one_to_one=True, counts=True, tracks=True)

    async def start(self, context: StageContext) -> Chunks:
        count = _InFlightCount(context.first + self.most)
        source = context.input_at(context.saved or None, replay=context.replay, permits=count)
        count.source, context.locate, context.tracker = source, source.mark, count
        wait = partial(context.pause, count.changed, lambda: count.allowed > source.count)
        async with aclosing(_as_permitted(source, count, wait)) as chunks:
            async for chunk in chunks:
                yield chunk


class _InFlightCount:
    """The permits of a `MaxInFlight`: each finished item lets one more pass."""

    source: StageInput

    def __init__(self, allowed: int) -> None:
        self.allowed = allowed
        self.changed = WaitQueue()

    def finish(self, indices: Sequence[int]) -> None:
        self.source.finish(indices)
        self.allowed += len(indices)
        self.changed.wake_all()

    def save(self, pinned: Sequence[int]) -> Position | None:
        return self.source.save(pinned)

    def output_of(self, source: StageInput, index: int) -> int:
        return index


async def _as_permitted(
    source: StageInput, permits: Permits, wait: Callable[[], Awaitable[object]]
) -> Chunks:
    """Pass the source's items on, and ask it for none before there is a permit for it."""
    chunk: Iterator[Any] | None = None
    while True:
        while (allowed := permits.allowed) <= source.count:
            await wait()
        if chunk is None and (chunk := await source.next_chunk(None)) is None:
            return
        yield islice(chunk, allowed - source.count)
        if source.count < allowed:
            chunk = None  # it is used up


@stage_dataclass
class Ack(Stage):
    """`source(x, ack=fn)`: hands the source's items to `fn`, in order, once they are done with."""

    kind = "ack"
    acknowledges = True
    fn: Callable[[list[Any]], Any]

    @property
    def length(self) -> float | None:
        return self.inputs[0].length

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE, forwards=True, tracks=True)

    @property
    def why_unsaveable(self) -> str:
        return "acknowledges its source's items, so reading that again would give other items"

    async def start(self, context: StageContext) -> Chunks:
        source = context.input_at(None)
        held = context.tracker = _UnackedItems(source, context.keep(_Acker, _Acker))
        held.acker.start(context, self.fn)
        wait = partial(self._pause, context, source, held)
        async with aclosing(_as_permitted(source, held, wait)) as chunks:
            async for chunk in chunks:
                yield held.keep(chunk)

    async def _pause(self, context: StageContext, source: StageInput, held: _UnackedItems) -> None:
        suspect = None
        while not await context.pause(
            held.changed, lambda: held.allowed > source.count, _LOOK_FOR_DEADLOCK
        ):
            if len(held.items) <= _MOST_UNACKED:  # it waits only for `fn`, which will make room
                continue
            # Twice, as the first look may catch an item between two stages.
            before, suspect = suspect, (held.oldest, context.holder_of(held.oldest))
            if suspect == before and suspect[1] is not None:
                error = RuntimeError(
                    f"stage {suspect[1]!r} holds this item until more input comes, but "
                    f"{_MOST_UNACKED:,} items wait behind it for their ack, so reading has paused. "
                    "Have that stage hold fewer items, or for less long"
                )
                raise context.blame(error, held.oldest, held.items[0])


class _UnackedItems:
    """The items of one pass from the oldest unfinished one on. Acks must come in order."""

    def __init__(self, source: StageInput, acker: _Acker) -> None:
        self.acker = acker
        self.changed = acker.changed
        self.oldest = source.first
        self.items: deque[Any] = deque()
        self._source = source
        self._finished: set[int] = set()  # behind the oldest

    @property
    def allowed(self) -> int:
        return self.oldest + 1 + _MOST_UNACKED - len(self.acker.due)

    def keep(self, chunk: Any) -> Iterator[Any]:
        for item in chunk:
            self.items.append(item)
            yield item

    def finish(self, indices: Sequence[int]) -> None:
        self._finished.update(indices)
        if self.oldest in self._finished:
            while self.oldest in self._finished:
                self._finished.remove(self.oldest)
                self.acker.due.append(self.items.popleft())
                self.oldest += 1
            self._source.mark(self.oldest)  # so that it forgets its past
            self.changed.wake_all()

    def save(self, pinned: Sequence[int]) -> Position:
        return position(self.oldest)

    def output_of(self, source: StageInput, index: int) -> int:
        return index


class _Acker:
    """The task that calls `ack`, for all passes of the source. It ends after them, with the run."""

    def __init__(self) -> None:
        self.due: deque[Any] = deque()
        self.changed = WaitQueue()
        self._has_started = False

    def start(self, context: StageContext, fn: Callable[[list[Any]], Any]) -> None:
        if not self._has_started:
            self._has_started = True
            context.in_background(partial(self._work, context, fn))

    async def _work(
        self, context: StageContext, fn: Callable[[list[Any]], Any], leaving: StopToken
    ) -> None:
        this_task().begin_cleanup()  # a cancelled run still passes on what was done with
        while not leaving.stopped or self.due:
            await wait_for_any(
                [self.changed, leaving.stopping], lambda: self.due or leaving.stopped
            )
            await leaving.stopping.wait(lambda: leaving.stopped, _GATHER)
            if count := len(items := list(self.due.copy())):
                try:
                    await context.call_from_task(partial(fn, items))
                except Exception as error:
                    add_note(error, f"in the ack of {count} items")
                    raise
                for _ in range(count):
                    self.due.popleft()
                self.changed.wake_all()
