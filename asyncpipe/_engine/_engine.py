"""The life of one run: starting it, reading from it, and leaving nothing behind."""

import copy
import logging
import os
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from .._coordination import call_in_thread
from .._waiting import Waiter
from ._commons import Commons
from ._interface import Order, Setting, Stage
from ._lockfree import Handoff, Stopwatch
from ._pass import Pass
from ._plan import plan
from ._positions import Position
from ._statistics import Readings, Statistics, waiting_for
from ._trace import Trace

logger = logging.getLogger("asyncpipe")

GRACE = 3.0  # seconds that calls and their cleanup get to end once the block is left
_INTERRUPTED_GRACE = 1.0
_LONG_WAIT = 60.0


class Engine:
    """Enter it on the loop that is to run the coroutine stages. Any task or thread may read it."""

    outlet: Handoff | None = None  # the consumer's queue, once it has started
    # Called in a thread before any stage starts, with a function like `Here.at_stop`.
    prepare: Callable[[Callable[[Callable[[], None]], None]], None] | None = None

    def __init__(
        self,
        stage: Stage,
        setting: Setting,
        saved: Position | None,
        max_buffer_bytes: float,
        trace: str | os.PathLike[str] | None,
    ) -> None:
        self.nodes = plan(stage)
        tracer = None if trace is None else Trace(trace)
        self._commons = Commons(max_buffer_bytes, tracer, self._tidy, self._break_down)
        self._last = Pass(self._commons, self.nodes[-1], setting, saved)
        self.first = self._last.first
        self.failures = self._commons.failures
        self._clock = Stopwatch()
        self._consumer_waits = Stopwatch()
        self._marking = threading.RLock()
        self._final: Readings | None = None
        self._warned_at = -1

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
            self._clock.change(+1)
            self.outlet = self._last.start().buffered()
        except BaseException as error:
            await self.__aexit__(type(error), error, None)
            raise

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
            await crew.close()

    def stop(self) -> None:
        """Pass a stop from the consumer up to the sources. It does not wait."""
        self._final = self._final or self._read_clocks()
        self._last.output.site.life.stop()
        if self._commons.trace is not None:
            self._commons.trace.close_soon()

    async def wait(self, waiter_type: Callable[[], Waiter]) -> bool:
        """Wait until the outlet is worth trying again. Return false at the end, or raise."""
        outlet = self.outlet
        assert outlet is not None
        if not outlet.has_news():
            with self._consumer_waits:
                if not await outlet.wait_for_item(_LONG_WAIT, waiter_type):
                    self._warn_of_long_wait()
                    await outlet.wait_for_item(None, waiter_type)
        has_ended, failure = outlet.has_ended(), outlet.error
        if not has_ended or self._last.output.site.life.stopped:
            return not has_ended
        if failure is None:
            self._final = self._final or self._read_clocks()
            if self.failures.has_shaped():  # the end may be only that of a `take` before an error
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
            return copy.deepcopy(self._last.output.mark(self.delivered()))

    def delivered(self) -> int:
        return self.first + (0 if self.outlet is None else self.outlet.taken)

    def timing_dependent(self) -> str | None:
        """Name a stage whose output no resumed run could repeat."""
        names = (node.name for node in self.nodes if node.traits.order is Order.TIMING)
        return self._commons.timing_dependent or next(names, None)

    def statistics(self) -> Statistics:
        return (self._final or self._read_clocks()).interpret()

    def _read_clocks(self) -> Readings:
        return Readings(self.nodes, self._last.output, self._clock, self._consumer_waits)

    def _tidy(self) -> None:
        if self._marking.acquire(blocking=False):
            try:
                self._last.output.mark(self.delivered())
            finally:
                self._marking.release()

    def _break_down(self, error: BaseException) -> None:
        if (outlet := self._last.output.outlet) is not None:
            outlet.close(error)

    def _warn_of_long_wait(self) -> None:
        if self._warned_at != self.delivered():
            self._warned_at = self.delivered()
            name = waiting_for(self._last.output).name
            logger.warning("the consumer has waited %.0f s for stage %r", _LONG_WAIT, name)
