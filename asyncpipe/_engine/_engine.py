"""The life of one run: starting it, reading from it, and leaving nothing behind."""

import copy
import logging
import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

from .._coordination import call_in_thread
from .._waiting import RLock, Waiter, clock, new_waiter, pass_turn, uninterrupted
from ._commons import Commons
from ._lockfree import Handoff
from ._pass import Pass
from ._plan import plan
from ._pools import ProcessPools
from ._statistics import Statistics, measure
from ._trace import Trace
from ._watchdog import Watchdog
from .positions import Position
from .stage import Order, PassConfig, Stage

logger = logging.getLogger("asyncpipe")

GRACE = 3.0  # seconds that calls and their cleanup get to end once the block is left
_INTERRUPTED_GRACE = 1.0


class Engine:
    """Enter it on the loop that is to run the coroutine stages. Any task or thread may read it."""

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
        tracer = None if trace is None else Trace(trace)
        self._commons = Commons(max_buffer_bytes, tracer, pools)
        self._last = Pass(self._commons, self.nodes[-1], config, saved)
        self._output = self._last.output
        self.first = self._last.first
        self.failures = self._commons.failures
        self._consumer_waits = self._output.waiting
        self._marking = RLock()
        self.outlet: Handoff | None = None  # the consumer's queue, once it has started
        # Called in a thread before any stage starts, with a function like `StageContext.at_stop`.
        self.prepare: Callable[[Callable[[Callable[[], None]], None]], None] | None = None
        self._began = self._ended = math.inf
        self._has_waited = self._is_marking = False
        self._drained_at: int | None = None
        self._frozen: tuple[Position | None] | None = None  # the position at a drain
        self._watchdog: Watchdog | None = None

    @uninterrupted
    async def __aenter__(self) -> None:
        crew, trace = self._commons.crew, self._commons.trace
        await crew.open()
        try:
            if self.prepare is not None:
                prepare = partial(self.prepare, self._last.at_stop)
                await call_in_thread(crew, prepare, "asyncpipe setup")
            if trace is not None:
                await call_in_thread(crew, trace.create, "asyncpipe setup")
                crew.start_thread(trace.write, "asyncpipe trace")
            if self._drained_at is not None and self._frozen is None:
                self._end_sources()  # which had to be put off, with no loop to leave it to
            self._began = clock()
            self.outlet = self._last.start().buffered()
            self._commons.deliver_to(self.outlet)
            self._commons.tidy = self._tidy
        except BaseException as error:
            await self.__aexit__(type(error), error, None)
            raise

    @uninterrupted
    async def __aexit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        """The consumer's own errors are no business of the stages. An interruption is."""
        crew = self._commons.crew
        try:
            self.stop()
            if error is not None and not isinstance(error, Exception | GeneratorExit):
                await crew.wind_down(_INTERRUPTED_GRACE)
            elif not crew.is_idle():
                try:
                    await crew.wait(GRACE)
                except BaseException:
                    await crew.wind_down(_INTERRUPTED_GRACE)
                    raise
                if names := crew.abandon_threads():
                    logger.warning("abandoned calls that did not return: %s", ", ".join(names))
        finally:
            if self._watchdog is not None:
                self._watchdog.stop()
            self._commons.let_go()
            await crew.close()

    def start_over(self, config: PassConfig) -> None:
        """The pass has ended: begin another, from the start."""
        with self._marking:
            spent, self._last = self._output, Pass(self._commons, self.nodes[-1], config, None)
            self._last.at_stop(spent.site.life.stop)  # not yet, as its resources serve on
            self._output, self.first, self._ended = self._last.output, 0, math.inf
            self.outlet = self._last.start().buffered()
            self._commons.deliver_to(self.outlet)
            if self._watchdog is not None:
                self._watchdog.output = self._output
        if spent.site.life.stopped:
            self.stop()

    def drain(self) -> None:
        """End the sources. It never waits, so a signal handler may call it."""
        if self._drained_at is None:
            self._drained_at = self.delivered()
            self._end_sources()

    def is_draining(self) -> bool:
        return self._drained_at is not None

    def has_ended(self) -> bool:
        return self.outlet is not None and self.outlet.has_ended() and self.outlet.error is None

    def stop(self) -> None:
        """Pass a stop from the consumer up to the sources. It does not wait."""
        self._ended = min(self._ended, clock())
        self._output.site.life.stop()
        if self._commons.trace is not None:
            self._commons.trace.close_soon()

    @uninterrupted
    async def wait(self, waiter_type: Callable[[], Waiter]) -> bool:
        """Wait until the outlet is worth trying again. Return false at the end, or raise."""
        outlet = self.outlet
        assert outlet is not None
        if not outlet.has_news():
            self._consumer_waits.change(+1)
            try:
                if not self._has_waited and waiter_type is new_waiter:
                    self._has_waited = True
                    await pass_turn()  # which is all that a short run on this loop needs
                if not outlet.has_news():
                    self._watch().begin_wait(outlet.taken)
                    await outlet.wait_for_item(None, waiter_type)
            finally:
                self._consumer_waits.change(-1)
        has_ended, failure = outlet.has_ended(), outlet.error
        if not has_ended or self._output.site.life.stopped:
            return not has_ended
        if failure is None:
            self._ended = min(self._ended, clock())
            if self.failures.has_shaped():  # the end may be only that of a `take` before an error
                if not self.is_draining():
                    self.position()
                failure = self.failures.behind_output()
        if failure is None:
            return False
        self.failures.deliver(failure)
        try:
            raise failure
        finally:
            del failure

    def position(self) -> Position | None:
        """Find the position of what was delivered. Stages then forget all that lies before it."""
        with self._marking:
            return copy.deepcopy(self._mark())

    def delivered(self) -> int:
        return self.first + (0 if self.outlet is None else self.outlet.taken)

    def timing_dependent(self) -> str | None:
        """Name a stage whose output no resumed run could repeat."""
        names = (node.name for node in self.nodes if node.traits.order is Order.TIMING)
        return self._commons.timing_dependent or next(names, None)

    def statistics(self) -> Statistics:
        now = min(self._ended, clock())
        return measure(self.nodes, self._output, self._began, now, self._consumer_waits)

    def _tidy(self) -> None:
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
            return self._output.mark(max(index, self._output.bookmark.marked))
        finally:
            self._is_marking = was_marking

    def _end_sources(self) -> None:
        """Take the position first: to the stages, their inputs then seem to have run out."""
        if self._is_marking or not self._marking.acquire(blocking=False):
            self._commons.crew.call_soon(self._end_sources)
            return
        try:
            self._frozen = (copy.deepcopy(self._mark()),)
        finally:
            self._marking.release()
        self._commons.is_draining = True
        self._output.drain()

    def _watch(self) -> Watchdog:
        if self._watchdog is None:
            with self._marking:
                crew = self._commons.crew
                self._watchdog = self._watchdog or Watchdog(
                    crew, self._output, self._consumer_waits
                )
        return self._watchdog
