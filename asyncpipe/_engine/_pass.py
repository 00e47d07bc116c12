"""One pass of one stage, with the engine behind it."""

from __future__ import annotations

import contextlib
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from types import CoroutineType
from typing import Any, TypeVar, cast

from .._coordination import await_on_loop, is_unwinding, isolated
from .._waiting import Stopped, StopToken, clock, stoppable_while
from ._blame import Blame
from ._commons import Commons
from ._lifetime import Lifetime
from ._lockfree import Stopwatch
from ._output import Output, first_ready
from ._plan import StageNode
from ._site import Site
from ._stock import Stock
from ._workers import Follower, start_workers
from .positions import NO_REPLAY, Bookmark, Position, Replay
from .randomness import derive_key
from .stage import CallOptions, FusedCall, Order, PassConfig, Stage, StageInput

T = TypeVar("T")


class Pass:
    """Without a `reader` it is the last stage's, which the consumer reads."""

    _has_claimed = False

    def __init__(
        self,
        commons: Commons,
        node: StageNode,
        config: PassConfig,
        saved: Position | None,
        reader: Pass | None = None,
        followers: tuple[Follower, ...] = (),
        is_nested: bool = False,
        replay: Replay = NO_REPLAY,
    ) -> None:
        self.name = node.name
        self.config = config
        self.saved: Position = saved or {}
        self.first: int = self.saved.get("index", 0)
        self.replay = replay
        self._followers = followers

        life = Lifetime(commons, node)
        if reader is None:
            owner, pipeline, waiting = None, life, Stopwatch()
        elif is_nested:  # whose time is the reader's work
            owner, pipeline = reader._site.blame.owner or reader._site.blame, life
            waiting = reader._site.node.calls if reader._on_loop else Stopwatch()
        else:
            owner, pipeline = reader._site.blame.owner, reader._site.pipeline
            waiting = reader._site.node.starved
        blame = Blame(commons.failures, node, life, owner)
        trace = commons.trace if owner is None else None
        self._site: Site = Site(commons, node, life, blame, pipeline, owner is not None, trace)

        is_read_on_loop = reader is None or reader._on_loop
        self._on_loop: bool = node.has_tasks or (node.is_light and is_read_on_loop)
        bookmark = Bookmark(saved, self.first)
        self.output: Output = Output(
            self._site, bookmark, reader.output if reader else None, waiting, is_read_on_loop
        )
        self.output.is_source = node.is_source and config.is_drained

    @property
    def locate(self) -> Callable[[int], Position | None]:
        return self.output.mark

    @locate.setter
    def locate(self, locate: Callable[[int], Position | None]) -> None:
        self.output.bookmark.locate = locate

    def start(self) -> Output:
        self.output.begin(self._site.node.stage.start(self), self._on_loop)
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
            () if hand_back is None else (Follower(self._site.node, hand_back), *self._followers)
        )
        return self._open(self._site.node.inputs[number], saved, changes, followers, replay=replay)

    def input_at(
        self, saved: Position | None, number: int = 0, *, replay: Replay = NO_REPLAY, **changes: Any
    ) -> StageInput:
        return self._open(self._site.node.inputs[number], saved, changes, replay=replay)

    def nest(self, stage: Stage, index: int | None, saved: Position | None) -> StageInput:
        commons, node, blame = self._site.commons, self._site.node, self._site.blame
        nested = StageNode(stage)
        if any(each.traits.order is Order.TIMING for each in nested.walk()):
            commons.timing_dependent = (blame.owner or blame).node.name
        changes: dict[str, Any] = {"own_entropy": {}}
        if index is not None:
            place = node.branch, *node.streams, index
            changes["nesting"] = (*self.config.nesting, *place)
        if node.inputs:
            changes["is_drained"] = False
        return self._open(nested, saved, changes, is_nested=True)

    async def wait_for_any(self, inputs: Sequence[StageInput]) -> list[StageInput]:
        return list(await first_ready(cast("Sequence[Output]", inputs)))

    def call(self, fn: Callable[[Any], Any], item: Any, index: int) -> Any:
        try:
            result = fn(item)
            return self.await_on_loop(result) if type(result) is CoroutineType else result
        except Exception as error:
            raise self.blame(error, index, item)  # noqa: B904

    async def call_anywhere(self, fn: Callable[[Any], Any], item: Any, index: int) -> Any:
        if not self._on_loop:
            return self.call(fn, item, index)
        trace = self._site.trace
        began = clock() if trace else 0.0
        try:
            with self._site.node.calls:
                if type(result := fn(item)) is CoroutineType:
                    result = await isolated(result)
                    if trace:
                        trace.add(self.name, began, clock(), trace.lane_of(self._site.node))
                return result
        except BaseException as error:
            if is_unwinding(error) or isinstance(error, KeyboardInterrupt):
                raise
            raise self.blame(error, index, item)  # noqa: B904

    def await_on_loop(self, awaitable: Awaitable[T]) -> T:
        return await_on_loop(awaitable, self._site.life.start_task)

    def in_workers(self, calls: CallOptions, key: int | None, replay: Replay) -> object:
        commons, node, life = self._site.commons, self._site.node, self._site.life
        before, saved = node.inputs[0], self.saved and self.saved["inputs"][0]
        first = saved["index"] if saved else 0
        source: Output | Stock
        if (items := before.stage.in_memory(first)) is None:
            source = self._open(before, saved or None, {}, replay=replay)
        else:
            source = Stock(before, commons.budget, first, items)
            life.at_stop(source.stop)
            if self.config.is_drained:
                self.output.at_drain(source.end)
        outlet, self.output.bookmark.locate = start_workers(
            self._site, source, calls, key, self.saved, self._followers, replay
        )
        return outlet

    def origin(self, seed: int | None, epoch: int | None = None) -> tuple[object, ...]:
        config = self.config
        root = (config.entropy, self._site.node.branch) if seed is None else seed
        return root, config.epoch if epoch is None else epoch, config.nesting

    def key(self, seed: int | None, *, apart: bool = False) -> int:
        node = self._site.node
        branch = [node.branch] if apart else []
        return derive_key(self.origin(seed), *node.streams, *branch)

    def blame(
        self, error: BaseException, index: int | None = None, item: Any = ...
    ) -> BaseException:
        return self._site.blame.fail(
            error, self.output.next_index() if index is None else index, item
        )

    def skip(self, error: BaseException, index: int) -> bool:
        return self._site.blame.skip(self._site.blame.annotate(error, index), index)

    def flush_for(self, failure: BaseException) -> None:
        index, bookmark = self.output.next_index(), self.output.bookmark
        self._site.commons.failures.shapes(failure, lambda: bookmark.marked > index)

    def cleaning_up(self) -> AbstractContextManager[None]:
        return self._site.blame.cleaning_up()

    def share(self, key: object, make: Callable[[], T]) -> T:
        return self._site.node.share(key, make)

    def sifted(self) -> int:
        return sum(node.inputs[0].items() for node in self._site.node.walk() if node.traits.sifts)

    def allowance(self, nbytes: float) -> float:
        budget = self._site.commons.budget
        life = self._site.life
        is_first, self._has_claimed = not self._has_claimed, True
        granted = nbytes * budget.claim(life, nbytes)
        if is_first or life.stopped:  # the stop's own release may have come before the claim
            life.at_stop(lambda: budget.release(life))
        return granted

    def is_draining(self) -> bool:
        return self._site.commons.is_draining and self.config.is_drained

    @contextlib.contextmanager
    def until_drained(self) -> Iterator[StopToken]:
        stop, maker = StopToken(), self.output.maker
        assert maker is not None
        self.at_stop(stop.stop)
        if self.output.is_source:
            self.output.at_drain(stop.stop)
        try:
            with stoppable_while(stop, maker.is_running):
                yield stop
        except Stopped:
            if self._site.life.stopped or not stop.stopped:
                raise

    def check(self) -> None:
        self._site.life.check()

    def at_stop(self, callback: Callable[[], None]) -> None:
        self._site.life.at_stop(callback)

    def _open(
        self,
        node: StageNode,
        saved: Position | None,
        changes: dict[str, Any],
        followers: tuple[Follower, ...] = (),
        is_nested: bool = False,
        replay: Replay = NO_REPLAY,
    ) -> Output:
        if self.output.is_source:
            changes["is_drained"] = False
        config = self.config._replace(**changes) if changes else self.config
        opened = Pass(self._site.commons, node, config, saved, self, followers, is_nested, replay)
        self.output.upstream.add(opened.output)
        self._site.life.check()
        return opened.start()
