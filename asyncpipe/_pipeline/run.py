"""`Run`: an open pipeline, as its consumer sees it."""

from __future__ import annotations

import logging
import math
import os
import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Generic, NamedTuple, Self, TypeVar

from .._checks import require
from .._coordination import is_unwinding
from .._engine import Call, Engine, LoopThread, Position, ProcessPools, Stage, Statistics
from .._errors import CheckpointError
from .._waiting import (
    ThreadWaiter,
    Waiter,
    block_on,
    check_in,
    clock,
    new_waiter,
    next_check_in,
    refuse_on_loop,
    take_turns,
    time_slice,
)
from .state import RunStart
from .state_changes import log_if_tied_to_ranks

T_co = TypeVar("T_co", covariant=True)

logger = logging.getLogger("asyncpipe")

# Once so many reads have come within one time slice, only one in so many looks at the clock.
_BURST = 64

_UNKNOWN = (None, math.inf)

T = TypeVar("T")


class RunOptions(NamedTuple):
    """The options of `Pipeline.open` that say how a run works, and not where it begins."""

    background: bool
    max_buffer_bytes: float
    progress: bool
    trace: str | os.PathLike[str] | None


class Run(Generic[T_co]):
    """One pass over a pipeline, from `Pipeline.open`.

    Enter it with `async with` and read it with `async for`, from one task or several; a cancelled
    read loses nothing. Synchronous code uses `with` and `for`. Leaving the block stops every
    stage and discards what was read ahead.
    """

    _burst: Iterable[T_co] = ()
    _streak = 0
    _was_saved = _has_warned = _may_burst = False

    def __init__(
        self, stage: Stage, start: RunStart, options: RunOptions, pools: ProcessPools | None = None
    ) -> None:
        self._engine = engine = Engine(
            stage, start.config, start.position, options.max_buffer_bytes, options.trace, pools
        )
        if listings := [node for node in engine.nodes if node.stage.lists_files]:
            engine.prepare = partial(start.look_at_files, listings)
        self._stage = stage
        self._start = start
        self._background = options.background
        self._progress = ProgressBar() if options.progress else None
        self._host: Engine | LoopThread | None = None
        self._take: Callable[[], T_co] = not_open
        self._has_ended = False

    async def __aenter__(self) -> Self:
        await self._enter(
            LoopThread(self._engine, new_waiter) if self._background else self._engine
        )
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, tb: Any
    ) -> None:
        assert self._host is not None
        self._disconnect()
        try:
            await self._host.__aexit__(kind, error, tb)
        except BaseException as other:
            # As in a task group, an error goes before a cancellation, which a scope would swallow.
            if not (isinstance(error, Exception) and is_unwinding(other)):
                self._engine.errors.close(other)
                raise
        self._engine.errors.close(error)

    def __enter__(self) -> Self:
        block_on(self._enter(LoopThread(self._engine, ThreadWaiter)))
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, tb: Any
    ) -> None:
        if not sys.is_finalizing():  # by then the run's threads are frozen
            block_on(self.__aexit__(kind, error, tb))

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T_co:
        try:
            for item in self._burst:
                return item
        except IndexError:
            pass
        if clock() >= next_check_in():
            self._streak = 0
            await check_in()
        elif self._streak < _BURST:
            self._streak += 1
        elif (buffer := self._engine.buffer) and len(buffer.items) > _BURST and self._may_burst:
            self._burst = buffer.burst(_BURST - 1)
        while True:
            try:
                return self._take()
            except IndexError:
                pass
            if not await self._engine.wait(new_waiter) and self._is_at_end():
                raise StopAsyncIteration

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T_co:
        while True:
            try:
                return self._take()
            except IndexError:
                pass
            if not block_on(self._engine.wait(self._blocking_waiter)) and self._is_at_end():
                raise StopIteration

    def __len__(self) -> int:
        """How many items this run delivers in all: after a resume, those that remained."""
        known_length(self._stage)
        if self._stage.follows_mixture and length_from(self._stage, self._start.position) is None:
            raise TypeError("the run has no known length, because its mixture has changed")
        return int(self._stage.left_after(self._start.position) or 0)

    def __bool__(self) -> bool:
        return True

    def state_dict(self) -> dict[str, Any]:
        """Return JSON from which `open(state=...)` continues after the last delivered item.

        It can be taken inside the block or after it.
        """
        position = self._position()
        if (reason := self._engine.why_unsaveable()) is not None:
            raise CheckpointError(f"cannot save a state: {reason}")
        if not self._was_saved:
            self._was_saved = True
            log_if_tied_to_ranks(self._stage, is_loader=False)
        return self._start.save(position)

    def drain(self, *, advance: bool = False) -> None:
        """End the sources now, and let all that they have given go through to the end.

        So an item of a queue is either delivered or still in that queue. Any thread or a signal
        handler may call it. From then on `state_dict` stays where it was at the call or, with
        `advance`, goes on with what is delivered: drain, read to the end and save is a clean stop.
        """
        self._engine.drain(bool(advance))

    def statistics(self) -> Statistics:
        """Count and time each stage so far. `print` the result for a table."""
        return self._engine.statistics()

    def calls(self) -> list[Call]:
        """List the calls of your functions that are under way, oldest first.

        Each has `stage`, `index`, `item`, `seconds`, `attempt` and `stack`. Any thread or a signal
        handler may call it.
        """
        return self._engine.calls()

    def __repr__(self) -> str:
        state = "new" if self._host is None else "closed" if self._take is not_open else "open"
        return f"<Run of {self._engine.nodes[-1].name!r}, {state}>"

    def _position(self) -> Position | None:
        position = self._engine.position()
        if self._engine.is_held_still() and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "the state is that of the call to drain(), so a resume will repeat what has been "
                "delivered since. To have it go on, use drain(advance=True)"
            )
        return position

    async def _collect(self) -> list[T_co]:
        """Run it to its end, taking all that is ready at once."""
        items: list[T_co] = []
        async with self:
            buffer = self._engine.buffer
            assert buffer is not None
            while await self._engine.wait(new_waiter):
                items += buffer.take_up_to(len(buffer.items))
                if clock() >= time_slice.ends:
                    await take_turns()
            self._is_at_end()
        return items

    async def _enter(self, host: Engine | LoopThread) -> None:
        if self._host is not None:
            raise RuntimeError("a run can be entered only once: call pipe.open() again")
        self._host = host
        try:
            await host.__aenter__()
        except BaseException as error:  # in the background, stages may have failed by now
            self._engine.errors.close(error)
            raise
        self._connect()

    def _connect(self) -> None:
        self._take = self._engine.taker()
        self._may_burst = self._progress is None and not self._engine.hears_of_reads
        if self._progress is not None:
            total = length_from(self._stage, self._start.position)
            self._take = self._progress.counting(self._take, self._engine.first, total)

    def _disconnect(self) -> None:
        self._take = not_open
        if self._progress is not None:
            self._progress.close()

    def _is_at_end(self) -> bool:
        """The output has ended. Return false if the reader is to try again all the same."""
        if self._take is not_open:
            return False
        if self._engine.is_draining():
            return True
        had_ended, self._has_ended = self._has_ended, True
        position, delivered = self._start.position, self._engine.delivered()
        if not had_ended and (problem := _shortfall(self._stage, position, delivered)):
            self._complain(problem)
        return True

    def _complain(self, problem: str) -> None:
        logger.warning("%s", problem)

    def _blocking_waiter(self) -> Waiter:
        if not isinstance(self._host, LoopThread):
            refuse_on_loop("`async for` inside `async with`")
        return ThreadWaiter()


def not_open() -> Any:
    raise RuntimeError("a run can be read only inside its block: `async with pipe.open() as run:`")


def known_length(stage: Stage) -> int:
    if (length := stage.length) is not None and length != math.inf:
        return int(length)
    while not stage.traits.is_source and (
        causes := [each for each in stage.inputs if each.length in _UNKNOWN]
    ):
        stage = causes[0]
    raise TypeError(f"the pipeline has no known length, because of stage {stage.name!r}")


def length_from(stage: Stage, position: Position | None) -> float | None:
    """The length of a pass that resumes at `position`, with the outputs before that."""
    if position and stage.follows_mixture and _has_changed_mixture(position):
        return None
    return stage.length_from(position) if position else stage.length


def _has_changed_mixture(position: Position) -> bool:
    unseen = [position]
    while unseen:
        if (each := unseen.pop()).get("changed"):
            return True
        unseen += filter(None, each.get("inputs", ()))
    return False


def _shortfall(stage: Stage, position: Position | None, delivered: int) -> str | None:
    """Say what is wrong if a pass has ended after `delivered` outputs, those before a resume too.

    A rank that ends early leaves the others waiting for it.
    """
    length = length_from(stage, position)
    if length is None or length == math.inf or (delivered and delivered >= length):
        return None
    repeats = [each for each in stage.walk() if each.repeats_forever]
    if not length:  # which is no surprise, unless it was meant to go on
        is_starved = any(each.length == 0 for each in repeats)
        return (
            "the run has no items: the input of its endless repeat is empty" if is_starved else None
        )
    cause = "an endless repeat had a pass without items" if repeats else "a source has shrunk"
    return f"the run ended after {delivered} of its {int(length)} items: {cause}"


class ProgressBar:
    """The tqdm bar of `open(progress=True)`."""

    _bar: Any = None

    def __init__(self) -> None:
        tqdm = require("tqdm.auto", needed_for="progress=True", package="tqdm").tqdm
        # Without the thread that tqdm would leave running, it must look at the clock each time.
        bar: Any = type("ProgressBar", (tqdm,), {"monitor_interval": 0})
        # Only the threads' half of tqdm's lock: the other half may start a process that stays.
        bar.set_lock(require("tqdm.std", needed_for="progress=True").TqdmDefaultWriteLock.th_lock)
        self._make_bar = bar

    def show(self, first: int, total: float | None) -> None:
        self.close()
        total = None if total == math.inf else total
        self._bar = self._make_bar(total=total, initial=first, miniters=1)

    def advance(self, count: int) -> None:
        self._bar.update(count)

    def counting(self, take: Callable[[], T], first: int, total: float | None) -> Callable[[], T]:
        """Show the bar, and return a `take` that moves it on."""
        self.show(first, total)

        def take_and_count() -> T:
            item = take()
            self.advance(1)
            return item

        return take_and_count

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
