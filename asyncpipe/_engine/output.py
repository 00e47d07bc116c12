"""The items of one pass of a stage, as the next stage or the consumer reads them."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import AsyncGeneratorType
from typing import Any, Self

from .._waiting import WaitQueue, block_on, clock, take_turns, wait_for_any
from .buffer import IteratorBuffer, MemoryBudget, OnDemandBuffer, StageBuffer
from .drivers import LoopDriver, ThreadDriver, start_feeding
from .live_calls import thread_clock
from .plan import StageNode, Stopwatch
from .positions import Position, copy_position, position
from .scope import StageScope
from .stage import Permits, StageInput, Tracker

_FAR_BEHIND = 1 << 16  # items


class StageOutput:
    """The engine's side of `StageInput`: the items of one pass, and their positions.

    Until it is `buffered`, the stage is fused with its reader: reading runs the stage's generator.
    The stopwatch `waiting` runs while the reader waits for an item.
    """

    buffer: StageBuffer | None = None
    driver: LoopDriver | ThreadDriver | None = None
    locate: Callable[[int], Position | None] | None = None  # once the stage has begun
    is_source = False  # one that a drain ends
    tracker: Tracker | None = None  # likewise, if the stage is tracked
    permits: Permits | None = None  # how far it may run ahead, if it is a source with a task
    may_end_early = True  # not in a pipeline that was made for an item, which must give all
    settled: Callable[[], int] | None = None  # with workers: how many inputs they are through with
    is_drained = False
    drains_inputs = False
    _at_drain: tuple[Callable[[], None], ...] = ()
    _pinned: Mapping[int, Position | None] = {}
    _stops_inputs = True

    def __init__(
        self,
        scope: StageScope,
        saved: Position | None,
        reader: StageOutput | None,
        waiting: Stopwatch,
        is_read_on_loop: bool,
    ) -> None:
        self.scope = scope
        self.first: int = saved["index"] if saved else 0
        self.marked = self.first  # the latest index whose position was asked for
        self.is_unordered = scope.node.is_unordered
        self._finished = self.first  # where outputs are finished with in order: how many are
        self._saved = saved
        self.upstream: set[StageOutput] = set()
        self._reader = None if reader is None else weakref.ref(reader)
        self.waiting = waiting
        self._is_read_on_loop = is_read_on_loop
        scope.next_index = self.next_index
        scope.node.begin_pass(self)
        scope.at_stop(self._on_stop)

    def begin(self, made: Any, on_loop: bool) -> None:
        """Take what the stage's `start` returned."""
        scope, traits = self.scope, self.scope.node.traits
        if isinstance(made, StageBuffer):
            self.buffer, scope.node.is_buffered = made, True
        elif not on_loop:
            self.driver = ThreadDriver(scope, made, self._close_inputs)
        elif type(made) is AsyncGeneratorType:
            self.driver = LoopDriver(scope, made, self._close_inputs)
        if self.is_drained:
            self._end_if_source()
        if traits.kept_ready:
            self.buffered(traits.kept_ready, fixed=True)
        elif scope.node.has_tasks and self.buffer is None:
            self.buffered()
        if scope.stopped:
            self._on_stop()

    @property
    def count(self) -> int:
        if self.buffer is not None:
            return self.first + self.buffer.taken
        return self.first + (0 if self.driver is None else self.driver.given())

    def next_index(self) -> int:
        """That of the next item to be made."""
        return self.first + self.made_so_far()

    def made_so_far(self) -> int:
        if self.driver is not None:
            return self.driver.count()
        return 0 if self.buffer is None else self.buffer.taken + len(self.buffer.items)

    def __iter__(self) -> Iterator[Any]:
        if self.buffer is not None:
            return self._each(self.buffer)
        assert isinstance(self.driver, ThreadDriver), "a stage that runs anywhere must read chunks"
        return self.driver.items

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Iterator[Any]:
        if (chunk := await self.next_chunk(None)) is None:
            raise StopAsyncIteration
        return chunk

    async def next_chunk(self, timeout: float | None, needed: int = 1) -> Iterator[Any] | None:
        is_fused = isinstance(self.driver, LoopDriver) or not self._is_read_on_loop
        if self.buffer is None and self.driver is not None and is_fused:
            return await self.driver.next_chunk()
        buffer = self.buffered()
        if self._is_read_on_loop:
            await take_turns()
        return self._at_hand(buffer) if await self._wait(buffer, timeout, needed) else None

    def read_ahead(self, least: int) -> None:
        self.buffered(least)

    def buffered(self, least: int = 2, *, fixed: bool = False) -> StageBuffer:
        """Return a queue of the items, and have a task or a thread fill it if none does."""
        if self.buffer is None:
            scope = self.scope
            scope.node.is_buffered = True
            if (items := scope.node.stage.in_memory(self.first)) is not None:
                self.buffer, self.driver = IteratorBuffer(scope.run.budget, least, items), None
                if self.is_drained:
                    self._end_if_source()
            elif self.driver is not None:
                if self.permits is not None and scope.node.has_tasks:
                    self.buffer = OnDemandBuffer(scope.run.budget, self.first, self.permits)
                else:
                    self.buffer = StageBuffer(scope.run.budget, least, fixed=fixed)
                start_feeding(scope, self.driver, self.buffer)
            if scope.stopped:
                self._on_stop()
        assert self.buffer is not None
        return self.buffer

    def mark(self, index: int) -> Position | None:
        if self.is_unordered:
            self.finish_up_to(index)
            return self.save(())
        self.marked = index
        if self.locate is not None:
            return self.locate(index)
        if index > self.first:
            self._refuse_to_save()
        return self._saved

    def mark_oldest(self, held: Sequence[int]) -> Position | None:
        # Those far behind get a copy of their position, so that the pass can forget its past.
        pinned = {index: self._pinned[index] for index in held if index in self._pinned}
        self._pinned, count = pinned, self.count
        for index in held:
            if index not in pinned:
                found = self.mark(min(index, count))
                if count - index < _FAR_BEHIND:
                    return pinned.get(held[0], found)
                pinned[index] = copy_position(found and {**found, "pinned": True})
        return pinned[held[0]]

    def finish_up_to(self, index: int) -> None:
        """Hear that the outputs before `index` are finished with. Hold the run's lock."""
        if index > self._finished:
            first, self._finished = self._finished, index
            self.finish(range(first, index))
        self.scope.run.run_deferred()

    def finish(self, indices: Sequence[int]) -> None:
        if indices and self.scope.node.is_tracked:
            if self.is_unordered:
                self.marked = max(self.marked, indices[-1] + 1)
            if self.tracker is None:
                self._refuse_to_save()
            else:
                self.tracker.finish(indices)

    def save(self, pinned: Sequence[int]) -> Position | None:
        return self._saved if self.tracker is None else self.tracker.save(pinned)

    def output_of(self, source: StageInput, index: int) -> int | None:
        return index  # for a stage that forwards these items, and has this as its tracker

    def _refuse_to_save(self) -> None:
        self.scope.run.why_unsaveable = f"stage {self.scope.node.name!r} keeps no position"

    async def take(self, count: int, *, give_back: bool = False) -> list[Any]:
        if not count:
            return []
        items: list[Any] = []
        buffer = self.buffered()
        while len(items) < count and await self._wait(buffer, None):
            items += buffer.take_up_to(count - len(items))
        for item in reversed(items) if give_back else ():
            buffer.give_back(item)
        return items

    def has_run_out(self) -> bool:
        """Whether its reader may have met its end."""
        if self.buffer is not None:
            return self.buffer.has_ended()
        return self.driver is not None and self.driver.has_run_out

    def reader(self) -> StageOutput | None:
        """The output of the next stage."""
        return None if self._reader is None else self._reader()

    def close(self) -> None:
        self.scope.stop()
        if self.buffer is None and self.driver is not None:
            block_on(self.driver.finish())
        if (reader := self.reader()) is not None:
            reader.upstream.discard(self)

    def drain(self) -> None:
        """End the sources that this is made from. Whatever they have given goes on."""
        if self.scope.run.is_advancing and self.may_end_early and self._is_catching_up():
            self.is_source = True  # or a flush before it would change the items that it waits for
        else:
            self.drains_inputs = True
        self.is_drained = True
        self._end_if_source()
        for callback in self._at_drain:
            callback()
        if self.drains_inputs:
            for each in self.upstream.copy():
                each.drain()

    def _is_catching_up(self) -> bool:
        """Whether it has resumed, and may still be reading again what it had read before."""
        node, saved = self.scope.node, self._saved
        if saved and node.redelivers:  # which gives outputs on its way
            return not any(each.count >= saved["end"] for each in self.upstream.copy())
        rereads = node.traits.rereads and not (node.traits.one_to_one or node.traits.workers)
        is_replayed = saved is not None and not self.is_unordered
        return is_replayed and rereads and bool(node.inputs) and not self.made_so_far()

    def at_drain(self, callback: Callable[[], None]) -> None:
        self._at_drain += (callback,)
        if self.is_drained:
            callback()

    def _end_if_source(self) -> None:
        if self.is_source:
            if isinstance(self.buffer, IteratorBuffer):
                self.buffer.end()
            elif self.driver is not None:
                self.driver.end()
                if self.scope.node.has_tasks:
                    self.scope.cancel_tasks_soon()

    def _each(self, buffer: StageBuffer) -> Iterator[Any]:
        while block_on(self._wait(buffer, None)):
            yield from self._at_hand(buffer)

    def _at_hand(self, buffer: StageBuffer) -> Iterator[Any]:
        take = buffer.take
        try:
            for _ in range(len(buffer.items)):
                yield take()
        except IndexError:  # it has been stopped, which the next wait says
            pass

    async def _wait(self, buffer: StageBuffer, timeout: float | None, needed: int = 1) -> bool:
        """Return false at the end, or raise the error that stands in its place."""
        if not buffer.has_news():
            began = clock()
            with self.waiting:
                if not await buffer.wait_for_item(timeout, needed=needed):
                    await self._wait_while_unwanted(buffer)
            self._discount(began)
        has_ended = buffer.has_ended()
        if has_ended:
            buffer.raise_error()
        self.scope.check()  # last, as a stop makes the outlet look as if it had ended
        return not has_ended

    async def _wait_while_unwanted(self, buffer: StageBuffer) -> None:
        """A timeout only hurries the reader along, which is in vain while nobody waits for it."""
        reader = self.reader()
        if reader is not None and (after := reader.buffer) is not None:
            after.demand = demand = WaitQueue() if after.demand is None else after.demand
            await wait_for_any(
                [buffer.readable, demand, after.writable],
                lambda: buffer.has_news() or reader._is_wanted(after),
            )

    def _is_wanted(self, buffer: StageBuffer) -> bool:
        """Consumers may be several, and those that an item leaves waiting do not ask again."""
        consumers = self.waiting.running if self._reader is None else 0
        return buffer.is_wanted() or consumers > len(buffer.items)

    def _discount(self, began: float) -> None:
        """A thread has waited for this output, which is no work of the stages in that thread."""
        if not self._is_read_on_loop:
            thread_clock.count_wait(began)

    def _close_inputs(self) -> None:
        for each in self.upstream.copy():
            each.close()

    def _on_stop(self) -> None:
        scope = self.scope
        if self.driver is not None:
            self.driver.cut()
        self._at_drain = ()
        scope.slots.clear()
        scope.freeze(self.first + scope.node.end_pass(self))
        if self.buffer is not None:
            self.buffer.abort()
        if self.upstream and self._stops_inputs:
            running = list(self.upstream.copy())
            for each in running:  # a loop, as recursion would run out of stack in a long pipeline
                each._stops_inputs = False
                each.scope.stop()
                running += each.upstream.copy()


async def first_ready(outputs: Sequence[StageOutput]) -> list[StageOutput]:
    """Wait for those of one reader's inputs whose next chunk needs no waiting."""
    buffers = [each.buffered() for each in outputs]
    for buffer in (empty := [each for each in buffers if not each.has_news()]):
        buffer.want()  # even if there is no need to wait: another may always have something
    if len(empty) == len(buffers):
        began = clock()
        with outputs[0].waiting:
            await wait_for_any(
                [each.readable for each in buffers],
                lambda: any(each.has_news() for each in buffers),
            )
        outputs[0]._discount(began)
    return [each for each, buffer in zip(outputs, buffers, strict=True) if buffer.has_news()]


class InMemoryOutput(IteratorBuffer):
    """A list or range, as workers read it. It cannot block, wait or fail, and so needs no pass."""

    is_unordered = False

    def __init__(
        self, node: StageNode, budget: MemoryBudget, first: int, items: Iterator[Any]
    ) -> None:
        super().__init__(budget, 2, items)
        self.first = first
        self._node = node
        node.is_buffered = True
        node.begin_pass(self)

    def buffered(self, least: int) -> Self:
        self.least = least
        return self

    def mark(self, index: int) -> Position:
        return position(index)

    def mark_oldest(self, held: Sequence[int]) -> Position:
        return position(held[0])

    def finish(self, indices: Sequence[int]) -> None:
        pass

    def made_so_far(self) -> int:
        return self.taken + len(self.items)

    def stop(self) -> None:
        self._node.end_pass(self)
        self.abort()
