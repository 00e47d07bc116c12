"""One pass of one stage: the engine's side of `StageContext`."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Awaitable, Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from threading import get_ident
from types import CoroutineType
from typing import Any, TypeVar, cast

from .._coordination import call_from_task, is_unwinding, isolated, this_task
from .._errors import Failure
from .._waiting import Stopped, StopToken, WaitQueue, clock, stoppable_while
from .calling import start_local_workers
from .executor_calls import FusedStage, start_executor_workers
from .flushes import Counts, Segment
from .lineage import Lineage, OneToOne, Redelivery, tracker_for
from .live_calls import NO_CALL, CallSlot, thread_clock
from .monitoring import starved_holder
from .output import InMemoryOutput, StageOutput, first_ready
from .plan import StageNode, Stopwatch
from .positions import NO_REPLAY, Position, PositionLog, Replay, position
from .randomness import derive_key
from .scope import RunScope, StageScope
from .stage import (
    CallOptions,
    Chunks,
    FusedCall,
    PassConfig,
    PassThrough,
    Permits,
    Placement,
    Stage,
    StageInput,
    StageTraits,
    Tracker,
)
from .worker_pool import WorkerPool

T = TypeVar("T")

# Opening a row of stages, and reading through it, takes a few stack frames for each.
_LONGEST_ROW = 32


class StagePass:
    """Starts one pass of a stage, and is the `StageContext` that the stage sees.

    `reader` is the pass of the next stage. The last stage has none: the consumer reads it.
    """

    _has_claimed = False
    repeats_a_flush = False
    _slot: CallSlot | None = None
    _segment: Segment | None = None
    _inputs: list[StageOutput] | None = None  # of a stage that flushes, in the order of opening

    def __init__(
        self,
        run: RunScope,
        node: StageNode,
        config: PassConfig,
        saved: Position | None,
        reader: StagePass | None = None,
        followers: tuple[FusedStage, ...] = (),
        is_nested: bool = False,
        replay: Replay = NO_REPLAY,
    ) -> None:
        self.name = node.name
        self.config = config
        self.saved: Position = saved or {}
        self.first: int = self.saved.get("index", 0)
        self.replay = replay
        self.is_tracked, self.is_unordered = node.is_tracked, node.is_unordered
        self._followers = followers

        if reader is None:
            scope, waiting = StageScope(run, node, None, None), Stopwatch()
        elif is_nested:  # whose time is the reader's work
            outer = reader._scope
            scope = StageScope(run, node, None, outer.owner or outer)
            waiting = outer.node.calls
        else:
            outer = reader._scope
            scope, waiting = StageScope(run, node, outer.last, outer.owner), outer.node.starved
        self._scope: StageScope = scope

        is_read_on_loop = reader is None or reader._on_loop
        self._on_loop: bool = node.has_tasks or (node.never_blocks and is_read_on_loop)
        self.output: StageOutput = StageOutput(
            scope, saved, reader.output if reader else None, waiting, is_read_on_loop
        )
        self.output.is_source = node.is_source and config.is_drained
        if not config.is_drained:
            self.output.may_end_early = False

    @property
    def locate(self) -> Callable[[int], Position | None]:
        return self.output.mark

    @locate.setter
    def locate(self, locate: Callable[[int], Position | None]) -> None:
        if self._segment is None:
            self.output.locate = locate
        else:
            self._segment.locate_with(locate)

    @property
    def tracker(self) -> Tracker | None:
        return self.output.tracker

    @tracker.setter
    def tracker(self, tracker: Tracker | None) -> None:
        self.output.tracker = tracker

    def start(self) -> StageOutput:
        node, made = self._scope.node, None
        flushes = node.traits.flushes and not node.traits.drops_remainder
        if flushes and not self.is_unordered and self.config.logs_flushes:
            made = self._start_flushing()
        self.output.begin(made or node.stage.start(self), self._on_loop)
        return self.output

    def one_to_one(self, *sources: StageInput, offset: int = 0) -> None:
        if self.is_tracked:
            self.tracker = OneToOne(self, sources, offset, self._scope.node.traits.counts)

        def locate(index: int) -> Position:
            marks = []
            for source in sources:  # not a comprehension, which would take a frame of the stack
                marks.append(source.mark(index + offset))
            return position(index, *marks)

        self.locate = locate

    def forward(self, source: StageInput) -> None:
        self.locate = source.mark
        if self.is_tracked:
            self.tracker = tracker_for(self, source)

    def position_log(self, note: T) -> PositionLog[T]:
        return PositionLog(self.first, note, is_read=not self.is_unordered)

    def defer(self, action: Callable[[], None]) -> None:
        self._scope.run.defer(action)

    async def pause(
        self, queue: WaitQueue, until: Callable[[], object], timeout: float | None = None
    ) -> bool:
        run, began = self._scope.run, clock()
        if self._scope.node.traits.tracks:
            run.paused.add(self)
            if (on_pause := run.on_pause) is not None:
                on_pause()
        try:
            return await queue.wait(until, timeout)
        finally:
            run.paused.discard(self)
            if not self._on_loop:
                thread_clock.count_wait(began)

    def holder_of(self, index: int) -> str | None:
        return starved_holder(self.output, index)

    def in_background(self, work: Callable[[StopToken], Awaitable[None]]) -> None:
        run = self._scope.run
        try:
            run.group.start_task(partial(work, run.leaving()), f"asyncpipe {self.name}")
        except RuntimeError:  # the run has been left
            raise Stopped from None

    def input(
        self,
        number: int = 0,
        *,
        hand_back: FusedCall | None = None,
        replay: Replay = NO_REPLAY,
        permits: Permits | None = None,
        **changes: Any,
    ) -> StageInput:
        if self._segment is not None and (begun := self._segment.go_on_with(number)) is not None:
            return begun
        saved = self.saved["inputs"][number] if self.saved else None
        followers = (
            () if hand_back is None else (FusedStage(self._scope.node, hand_back), *self._followers)
        )
        node = self._scope.node.inputs[number]
        source = self._open(node, saved, changes, followers, replay=replay, permits=permits)
        if self._inputs is not None:
            self._inputs.append(source)
        return source if self._segment is None else self._segment.begin_with(number, source)

    def input_at(
        self,
        saved: Position | None,
        number: int = 0,
        *,
        replay: Replay = NO_REPLAY,
        permits: Permits | None = None,
        **changes: Any,
    ) -> StageInput:
        # A stage of the engine's own is in the way of what was handed back, and passes that on.
        followers = self._followers if type(self._scope.node.stage) is _RowBreak else ()
        node = self._scope.node.inputs[number]
        return self._open(node, saved, changes, followers, replay=replay, permits=permits)

    def nest(self, stage: Stage, index: int | None, saved: Position | None) -> StageInput:
        node, nested = self._scope.node, StageNode(stage)
        self._check_nested(nested)
        changes: dict[str, Any] = {"own_entropy": {}}
        if index is not None:
            place = node.branch, *node.streams, index
            changes["nesting"] = (*self.config.nesting, *place)
        if node.inputs:
            changes["is_drained"] = False
        return self._open(nested, saved, changes, is_nested=True)

    async def wait_for_any(self, inputs: Sequence[StageInput]) -> list[StageInput]:
        return list(await first_ready(cast("Sequence[StageOutput]", inputs)))

    def call(self, fn: Callable[[Any], Any], item: Any, index: int) -> Any:
        slot = self._slot or self.call_slot()
        slot.index, slot.began, slot.item = index, clock(), item
        try:
            if type(item) is Failure:
                raise item.error
            result = fn(item)
            return self.await_on_loop(result) if type(result) is CoroutineType else result
        except Exception as error:
            raise self.blame(error, index, item)  # noqa: B904
        finally:
            slot.item = NO_CALL

    def call_slot(self, source: StageInput | None = None) -> CallSlot:
        self._slot = slot = CallSlot(this_task() if self._on_loop else get_ident(), source)
        self._scope.slots.append(slot)
        return slot

    async def call_anywhere(self, fn: Callable[[Any], Any], item: Any, index: int) -> Any:
        if not self._on_loop:
            return self.call(fn, item, index)
        trace, began, slot = self._scope.trace, clock(), self._slot or self.call_slot()
        slot.index, slot.began, slot.item = index, began, item
        try:
            if type(item) is Failure:
                raise item.error
            with self._scope.node.calls:
                if type(result := fn(item)) is CoroutineType:
                    result = await isolated(result)
                    if trace:
                        trace.add(self.name, began, clock(), trace.lane_of(self._scope.node))
                return result
        except BaseException as error:
            if is_unwinding(error) or isinstance(error, KeyboardInterrupt):
                raise
            raise self.blame(error, index, item)  # noqa: B904
        finally:
            slot.item = NO_CALL

    async def call_from_task(self, call: Callable[[], Any]) -> Any:
        return await call_from_task(self._scope.run.group, call, f"asyncpipe {self.name}")

    def await_on_loop(self, awaitable: Awaitable[T]) -> T:
        return self._scope.await_on_loop(awaitable, self._slot)

    def in_workers(self, calls: CallOptions, key: int | None, replay: Replay) -> object:
        run, node, scope = self._scope.run, self._scope.node, self._scope
        before, saved = node.inputs[0], self.saved and self.saved["inputs"][0]
        first = saved["index"] if saved else 0
        source: StageOutput | InMemoryOutput
        if (saved and "unfinished" in saved) or (items := before.stage.in_memory(first)) is None:
            source = self._open(before, saved or None, {}, replay=replay)
        else:
            source = InMemoryOutput(before, run.budget, first, items)
            scope.at_stop(source.stop)
            if self.config.is_drained:
                self.output.at_drain(source.end)
        pool = WorkerPool(scope, source, calls, self.saved, replay)
        if self.is_tracked:
            counts = key is not None or any(step.key is not None for _, step in self._followers)
            if node.traits.one_to_one:
                self.tracker = OneToOne(self, [cast(StageInput, source)], 0, counts)
            else:
                pool.results.follow(Lineage.of(self, cast(StageInput, source), counts=counts))
        # Only a call in another thread than its worker's can be given up on.
        if pool.on_loop or (calls.executor is None and calls.timeout is None):
            start_local_workers(pool, key, replay)
        else:
            start_executor_workers(pool, key, self._followers, replay)
        self.locate = pool.results.locate
        self.output.settled = partial(getattr, pool.results, "settled")
        return pool.outputs

    def origin(self, seed: int | None, epoch: int | None = None) -> tuple[object, ...]:
        config = self.config
        root = (config.entropy, self._scope.node.branch) if seed is None else seed
        return root, config.epoch if epoch is None else epoch, config.nesting

    def key(self, seed: int | None, *, apart: bool = False) -> int:
        node = self._scope.node
        branch = [node.branch] if apart else []
        return derive_key(self.origin(seed), *node.streams, *branch)

    def blame(
        self, error: BaseException, index: int | None = None, item: Any = ...
    ) -> BaseException:
        return self._scope.fail(error, self.output.next_index() if index is None else index, item)

    def skip(self, error: BaseException, index: int) -> bool:
        return self._scope.skip(self._scope.annotate(error, index), index)

    def count_error(self) -> None:
        self._scope.node.count_error()

    def flush_for(self, failure: BaseException) -> None:
        index, output = self.output.next_index(), self.output
        self._scope.run.errors.add_flush(failure, lambda: output.marked > index)

    def cleaning_up(self) -> AbstractContextManager[None]:
        return self._scope.cleaning_up()

    def share(self, key: object, make: Callable[[], T]) -> T:
        return self._scope.node.share(key, make)

    def keep(self, key: object, make: Callable[[], T]) -> T:
        return self._scope.node.keep(key, make)

    def count_retry(self) -> None:
        self._scope.node.count_retry()

    def sifted(self) -> int:
        return sum(node.inputs[0].items() for node in self._scope.node.walk() if node.traits.sifts)

    def allowance(self, nbytes: float) -> float:
        budget = self._scope.run.budget
        scope = self._scope
        is_first, self._has_claimed = not self._has_claimed, True
        granted = nbytes * budget.claim(scope, nbytes)
        if is_first or scope.stopped:  # the stop's own release may have come before the claim
            scope.at_stop(lambda: budget.release(scope))
        return granted

    def is_draining(self) -> bool:
        if self._segment is not None and self._segment.has_ended():
            return True
        return self.output.is_drained and self.config.is_drained

    def is_advancing(self) -> bool:
        return self.is_draining() and self._scope.run.is_advancing

    def stop_short(self) -> None:
        self._scope.run.has_stopped_short = True

    def has_all_input(self) -> bool:
        return not (self.is_draining() or self._scope.run.has_stopped_short)

    def drain_token(self) -> StopToken:
        token = StopToken()
        if self.config.is_drained:
            self.output.at_drain(token.stop)
        return token

    @contextlib.contextmanager
    def until_drained(self) -> Iterator[StopToken]:
        stop, driver = StopToken(), self.output.driver
        assert driver is not None
        self.at_stop(stop.stop)
        if self.output.is_source:
            self.output.at_drain(stop.stop)
        try:
            with stoppable_while(stop, driver.is_running):
                yield stop
        except Stopped:
            if self._scope.stopped or not stop.stopped:
                raise

    def check(self) -> None:
        self._scope.check()

    def at_stop(self, callback: Callable[[], None]) -> None:
        self._scope.at_stop(callback)

    def _open(
        self,
        node: StageNode,
        saved: Position | None,
        changes: dict[str, Any],
        followers: tuple[FusedStage, ...] = (),
        is_nested: bool = False,
        replay: Replay = NO_REPLAY,
        permits: Permits | None = None,
    ) -> StageOutput:
        own = self._scope.node
        if own.is_source:
            changes["is_drained"] = False
        if saved and "unfinished" in saved and not node.is_unordered:
            node = node.behind(Redelivery(()))
            node.is_tracked = node.is_unordered = node.redelivers = True
        elif not node.stage.depth % _LONGEST_ROW and type(own.stage) is not _RowBreak:
            node = node.behind(_RowBreak(()))
        config = self.config._replace(**changes) if changes else self.config
        opened = StagePass(self._scope.run, node, config, saved, self, followers, is_nested, replay)
        if permits is not None or own.traits.forwards:
            opened.output.permits = permits or self.output.permits
        self.output.upstream.add(opened.output)
        self._scope.check()
        if self.output.drains_inputs:
            opened.output.drain()
        return opened.start()

    def _check_nested(self, nested: StageNode) -> None:
        """The plan of the run knew nothing of this pipeline. See whether that matters."""
        run, outer = self._scope.run, (self._scope.owner or self._scope).node.name
        for node in nested.walk():
            if node.traits.tracks:
                raise self.blame(ValueError(f"{node.name} cannot be used in a nested pipeline"))
            if (reason := node.stage.why_unsaveable) is not None:
                run.why_unsaveable = f"stage {node.name!r} within {outer!r} {reason}"
        output = self.output
        while nested.is_unordered and not output.is_unordered and (later := output.reader()):
            traits = later.scope.node.traits
            is_nesting = later.scope.last is not output.scope.last
            if later.is_unordered or not (is_nesting or traits.one_to_one or not traits.rereads):
                run.why_unsaveable = (
                    f"stage {outer!r} has opened a pipeline whose order depends on timing, which "
                    f"stage {later.scope.node.name!r} was not planned for. Move the stage that "
                    "depends on timing out of it, or pass ordered=False to a stage before it"
                )
            output = later

    def _start_flushing(self) -> Chunks | None:
        """Have a drain's flush logged. Return the stage in segments, if it must repeat any."""
        run, output, config = self._scope.run, self.output, self.config
        inputs = self._inputs = []

        def watch() -> None:
            if run.is_advancing:
                run.flushes.watch(output, config, inputs)

        output.at_drain(watch)
        if run.flushes is None:
            return None
        saved = self.saved.get("inputs") or [None] * len(self._scope.node.inputs)
        firsts = [each["index"] if each else 0 for each in saved]
        flushes = run.flushes.to_repeat(output, config, firsts)
        return self._in_segments(flushes) if flushes else None

    async def _in_segments(self, flushes: list[Counts]) -> Chunks:
        stage, segment = self._scope.node.stage, None
        for counts in (*flushes, None):
            context = copy.copy(self)  # since the stage's `locate` goes on looking at its own
            if segment is not None:
                context.first, context.replay = self.output.next_index(), NO_REPLAY
                context.saved = stage.after_flush(self.saved)
            context._segment = segment = Segment(self.output, context.first, counts, segment)
            context.repeats_a_flush = counts is not None
            if isinstance(made := stage.start(context), Generator):
                with contextlib.closing(made):
                    yield made
            else:
                async with contextlib.aclosing(cast(Chunks, made)) as chunks:
                    async for chunk in chunks:
                        yield chunk
            if self.is_draining() or not segment.has_ended():
                return


class _RowBreak(PassThrough):
    """Gives the stages before it a task or thread, and so a stack, of their own."""

    kind = "prefetch"

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE, is_source=False, rereads=False, kept_ready=64)
