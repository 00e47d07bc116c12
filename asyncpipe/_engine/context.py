"""One pass of one stage: the engine's side of `StageContext`."""

from __future__ import annotations

import contextlib
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from threading import get_ident
from types import CoroutineType
from typing import Any, TypeVar, cast

from .._coordination import is_unwinding, isolated, this_task
from .._errors import Failure
from .._waiting import Stopped, StopToken, clock, stoppable_while
from .calling import start_local_workers
from .executor_calls import FusedStage, start_executor_workers
from .live_calls import NO_CALL, CallSlot
from .output import InMemoryOutput, StageOutput, first_ready
from .plan import StageNode, Stopwatch
from .positions import NO_REPLAY, Position, Replay
from .randomness import derive_key
from .scope import RunScope, StageScope
from .stage import (
    CallOptions,
    Chunks,
    FusedCall,
    Order,
    PassConfig,
    Placement,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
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
    _slot: CallSlot | None = None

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

    @property
    def locate(self) -> Callable[[int], Position | None]:
        return self.output.mark

    @locate.setter
    def locate(self, locate: Callable[[int], Position | None]) -> None:
        self.output.locate = locate

    def start(self) -> StageOutput:
        self.output.begin(self._scope.node.stage.start(self), self._on_loop)
        return self.output

    def input(
        self,
        number: int = 0,
        *,
        hand_back: FusedCall | None = None,
        replay: Replay = NO_REPLAY,
        **changes: Any,
    ) -> StageInput:
        saved = self.saved["inputs"][number] if self.saved else None
        followers = (
            () if hand_back is None else (FusedStage(self._scope.node, hand_back), *self._followers)
        )
        return self._open(self._scope.node.inputs[number], saved, changes, followers, replay=replay)

    def input_at(
        self, saved: Position | None, number: int = 0, *, replay: Replay = NO_REPLAY, **changes: Any
    ) -> StageInput:
        # A stage of the engine's own is in the way of what was handed back, and passes that on.
        followers = self._followers if type(self._scope.node.stage) is _RowBreak else ()
        return self._open(self._scope.node.inputs[number], saved, changes, followers, replay=replay)

    def nest(self, stage: Stage, index: int | None, saved: Position | None) -> StageInput:
        scope, node = self._scope, self._scope.node
        nested = StageNode(stage)
        if any(each.traits.order is Order.TIMING for each in nested.walk()):
            scope.run.timing_dependent = (scope.owner or scope).node.name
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

    def await_on_loop(self, awaitable: Awaitable[T]) -> T:
        return self._scope.await_on_loop(awaitable, self._slot)

    def in_workers(self, calls: CallOptions, key: int | None, replay: Replay) -> object:
        run, node, scope = self._scope.run, self._scope.node, self._scope
        before, saved = node.inputs[0], self.saved and self.saved["inputs"][0]
        first = saved["index"] if saved else 0
        source: StageOutput | InMemoryOutput
        if (items := before.stage.in_memory(first)) is None:
            source = self._open(before, saved or None, {}, replay=replay)
        else:
            source = InMemoryOutput(before, run.budget, first, items)
            scope.at_stop(source.stop)
            if self.config.is_drained:
                self.output.at_drain(source.end)
        pool = WorkerPool(scope, source, calls, self.saved, replay)
        # Only a call in another thread than its worker's can be given up on.
        if pool.on_loop or (calls.executor is None and calls.timeout is None):
            start_local_workers(pool, key, replay)
        else:
            start_executor_workers(pool, key, self._followers, replay)
        self.locate = pool.results.locate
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
        return self._scope.run.is_draining and self.config.is_drained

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
    ) -> StageOutput:
        if self.output.is_source:
            changes["is_drained"] = False
        if not node.stage.depth % _LONGEST_ROW:
            own = self._scope.node
            node = node if type(own.stage) is _RowBreak else node.behind(_RowBreak(()))
        config = self.config._replace(**changes) if changes else self.config
        opened = StagePass(self._scope.run, node, config, saved, self, followers, is_nested, replay)
        self.output.upstream.add(opened.output)
        self._scope.check()
        return opened.start()


class _RowBreak(Stage):
    """Gives the stages before it a task or thread, and so a stack, of their own."""

    kind = "prefetch"

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE, is_source=False, kept_ready=64)

    async def start(self, context: StageContext) -> Chunks:
        source = context.input_at(context.saved or None, replay=context.replay)
        context.locate = source.mark
        async for chunk in source:
            yield chunk
