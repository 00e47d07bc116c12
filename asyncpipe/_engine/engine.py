"""The life of one run: starting it, reading from it, and leaving nothing behind."""

import logging
import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

from .._coordination import call_in_thread
from .._waiting import RLock, Waiter, clock, new_waiter, pass_turn, uninterrupted
from .buffer import StageBuffer
from .context import StagePass
from .live_calls import Call
from .monitoring import Statistics, Watchdog, calls_of, measure
from .plan import plan
from .positions import Position, copy_position
from .process_pools import ProcessPools
from .scope import RunScope
from .stage import Order, PassConfig, Stage
from .trace import TraceFile

logger = logging.getLogger("asyncpipe")


GRACE = 3.0  # seconds that calls and their cleanup get to end once the block is left
_INTERRUPTED_GRACE = 1.0


class Engine:
    """Runs a pipeline's stages for the length of an `async with` block, and cleans up after them.

    Enter it on the loop that is to run the coroutine stages. Any task or thread may read it.
    """

    _is_forked = False
    _watchdog: Watchdog | None = None  # made when it is first needed

    def __init__(
        self,
        stage: Stage,
        config: PassConfig,
        saved: Position | None,
        max_buffer_bytes: float,
        trace: str | os.PathLike[str] | None,
        pools: ProcessPools | None,
    ) -> None:
        self.nodes = plan(stage)
        tracer = None if trace is None else TraceFile(trace)
        self._run = RunScope(max_buffer_bytes, tracer, pools)
        self._last = StagePass(self._run, self.nodes[-1], config, saved)
        self._output = self._last.output
        self.first = self._last.first
        self.errors = self._run.errors
        self._consumer_waits = self._output.waiting
        self._marking = RLock()
        self.buffer: StageBuffer | None = None  # the consumer's queue, once it has started
        # Called in a thread before any stage starts, with a function like `StageContext.at_stop`.
        self.prepare: Callable[[Callable[[Callable[[], None]], None]], None] | None = None
        self._began = self._ended = math.inf
        self._has_waited = self._is_marking = False
        self._drained_at: int | None = None
        self._frozen: tuple[Position | None] | None = None  # the position at a drain

    @uninterrupted
    async def __aenter__(self) -> None:
        group, trace = self._run.group, self._run.trace
        await group.open()
        _open_engines.add(self)
        try:
            if self.prepare is not None:
                prepare = partial(self.prepare, self._last.at_stop)
                await call_in_thread(group, prepare, "asyncpipe setup")
            if trace is not None:
                await call_in_thread(group, trace.create, "asyncpipe setup")
                group.start_thread(trace.write, "asyncpipe trace")
            if self._drained_at is not None and self._frozen is None:
                self._end_sources()  # which had to be put off, with no loop to leave it to
            self._began = clock()
            self.buffer = self._last.start().buffered()
            self._run.deliver_to(self.buffer)
            self._run.housekeeping = self._keep_house
        except BaseException as error:
            await self.__aexit__(type(error), error, None)
            raise

    @uninterrupted
    async def __aexit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        """The consumer's own errors are no business of the stages. An interruption is."""
        if self._is_forked:
            return
        group = self._run.group
        try:
            self.stop()
            if error is not None and not isinstance(error, Exception | GeneratorExit):
                await group.wind_down(_INTERRUPTED_GRACE)
            elif not group.is_idle():
                try:
                    await group.wait(GRACE)
                except BaseException:
                    await group.wind_down(_INTERRUPTED_GRACE)
                    raise
                if names := group.abandon_threads():
                    logger.warning("abandoned calls that did not return: %s", ", ".join(names))
        finally:
            if self._watchdog is not None:
                self._watchdog.stop()
            _open_engines.discard(self)
            self._run.release()
            await group.close()

    def start_over(self, config: PassConfig) -> None:
        """The pass has ended: begin another, from the start."""
        with self._marking:
            spent, self._last = self._output, StagePass(self._run, self.nodes[-1], config, None)
            self._last.at_stop(spent.scope.stop)  # not yet, as its resources serve on
            self._output, self.first, self._ended = self._last.output, 0, math.inf
            self.buffer = self._last.start().buffered()
            self._run.deliver_to(self.buffer)
            if self._watchdog is not None:
                self._watchdog.output = self._output
        if spent.scope.stopped:
            self.stop()

    def drain(self) -> None:
        """End the sources. It never waits, so a signal handler may call it."""
        if self._drained_at is None:
            self._drained_at = self.delivered()
            self._end_sources()

    def is_draining(self) -> bool:
        return self._drained_at is not None

    def has_ended(self) -> bool:
        return self.buffer is not None and self.buffer.has_ended() and self.buffer.error is None

    def stop(self) -> None:
        """Pass a stop from the consumer up to the sources. It does not wait."""
        if self._is_forked:
            return
        self._ended = min(self._ended, clock())
        self._output.scope.stop()
        if self._run.trace is not None:
            self._run.trace.close_soon()

    @uninterrupted
    async def wait(self, waiter_type: Callable[[], Waiter]) -> bool:
        """Wait until the buffer is worth trying again. Return false at the end, or raise."""
        buffer = self.buffer
        assert buffer is not None
        if self._is_forked:
            raise RuntimeError(
                "this run was open when the process forked, and its work goes on in the parent: "
                "open a new one here"
            )
        if not buffer.has_news():
            self._consumer_waits.change(+1)
            try:
                if not self._has_waited and waiter_type is new_waiter:
                    self._has_waited = True
                    await pass_turn()  # which is all that a short run on this loop needs
                if not buffer.has_news():
                    self._watch().begin_wait(buffer.taken)
                    await buffer.wait_for_item(None, waiter_type)
            finally:
                self._consumer_waits.change(-1)
        has_ended, failure = buffer.has_ended(), buffer.error
        if not has_ended or self._output.scope.stopped:
            return not has_ended
        if failure is None:
            self._ended = min(self._ended, clock())
            if self.errors.flushed_for:  # the end may be only that of a `take` before an error
                if not self.is_draining():
                    self.position()
                failure = self.errors.behind_output()
        if failure is None:
            return False
        self.errors.deliver(failure)
        try:
            raise failure
        finally:
            del failure

    def position(self) -> Position | None:
        """Find the position of what was delivered. Stages then forget all that lies before it."""
        with self._marking:
            return copy_position(self._mark())

    def delivered(self) -> int:
        return self.first + (0 if self.buffer is None else self.buffer.taken)

    def timing_dependent(self) -> str | None:
        """Name a stage whose output no resumed run could repeat."""
        names = (node.name for node in self.nodes if node.traits.order is Order.TIMING)
        return self._run.timing_dependent or next(names, None)

    def statistics(self) -> Statistics:
        now = min(self._ended, clock())
        return measure(self.nodes, self._output, self._began, now, self._consumer_waits)

    def calls(self) -> list[Call]:
        return calls_of(self._output)

    def _keep_house(self) -> None:
        """Ask for the position, since that lets the stages drop their notes on earlier ones."""
        self._watch().wake()
        if self._marking.acquire(blocking=False):
            try:
                self._mark()
            finally:
                self._marking.release()

    def _mark(self) -> Position | None:
        if self._frozen is not None:
            return self._frozen[0]
        index = self.delivered() if self._drained_at is None else self._drained_at
        was_marking, self._is_marking = self._is_marking, True
        try:
            return self._output.mark(max(index, self._output.marked))
        finally:
            self._is_marking = was_marking

    def _end_sources(self) -> None:
        """Take the position first: to the stages, their inputs then seem to have run out."""
        if self._is_marking or not self._marking.acquire(blocking=False):
            self._run.group.call_soon(self._end_sources)
            return
        try:
            self._frozen = (copy_position(self._mark()),)
        finally:
            self._marking.release()
        self._run.is_draining = True
        self._output.drain()

    def abandon_after_fork(self) -> None:
        """A forked child has none of the run's threads: give no item there, and stop nothing."""
        self._is_forked, self._marking = True, RLock()
        if self.buffer is not None:
            self.buffer.items.clear()

    def is_forked(self) -> bool:
        return self._is_forked

    def _watch(self) -> Watchdog:
        if self._watchdog is None:
            made = Watchdog(self._run.group, self._output, self._consumer_waits)
            return vars(self).setdefault("_watchdog", made)  # type: ignore[no-any-return]
        return self._watchdog


_open_engines: set[Engine] = set()


def _abandon_open_engines() -> None:
    while _open_engines:
        _open_engines.pop().abandon_after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_abandon_open_engines)
