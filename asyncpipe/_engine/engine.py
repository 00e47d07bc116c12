"""The life of one run: starting it, reading from it, and leaving nothing behind."""

import logging
import math
import os
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from .._coordination import call_in_thread
from .._waiting import RLock, Waiter, clock, new_waiter, pass_turn, uninterrupted
from .buffer import StageBuffer
from .context import StagePass
from .flushes import FlushLog
from .live_calls import Call
from .monitoring import Statistics, Watchdog, calls_of, measure
from .plan import plan
from .positions import Position, copy_position
from .process_pools import ProcessPools
from .scope import RunScope
from .stage import PassConfig, Stage, why_unsaveable
from .trace import TraceFile

logger = logging.getLogger("asyncpipe")


GRACE = 3.0  # seconds that calls and their cleanup get to end once the block is left
_INTERRUPTED_GRACE = 1.0


class Engine:
    """Runs a pipeline's stages for the length of an `async with` block, and cleans up after them.

    Enter it on the loop that is to run the coroutine stages. Any task or thread may read it.
    """

    hears_of_reads = False  # whether a stage waits for those, so that each must go through `taker`
    acknowledges = False  # whether a source has an `ack`
    on_stall: Callable[[], None] | None = None  # see `confirm_by_hand`
    _is_by_hand = _is_forked = False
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
        if saved and "flushes" in saved:
            self._run.flushes = FlushLog(saved)
            saved = {key: value for key, value in saved.items() if key != "flushes"}
        self._last = StagePass(self._run, self.nodes[-1], config, saved)
        self._output = self._last.output
        self.first = self._last.first
        self.errors = self._run.errors
        self._consumer_waits = self._output.waiting
        self._done: int | None = None  # how many outputs are finished with, if not all delivered
        self.buffer: StageBuffer | None = None  # the consumer's queue, once it has started
        # Called in a thread before any stage starts, with a function like `StageContext.at_stop`.
        self.prepare: Callable[[Callable[[Callable[[], None]], None]], None] | None = None
        self._began = self._ended = math.inf
        self._has_waited = False
        self._drained_at: int | None = None
        self._frozen: tuple[Position | None] | None = None  # the position at a drain
        if self.nodes[-1].is_tracked:
            self.hears_of_reads = any(node.traits.tracks for node in self.nodes)
            self._run.is_eager = self.hears_of_reads
            self.acknowledges = any(node.stage.acknowledges for node in self.nodes)
            self._done = self.first if self.acknowledges else None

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
            if self._drained_at is not None and not self._run.is_draining:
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
        with self._run.lock:
            spent, self._last = self._output, StagePass(self._run, self.nodes[-1], config, None)
            self._last.at_stop(spent.scope.stop)  # not yet, as its resources serve on
            self._output, self.first, self._ended = self._last.output, 0, math.inf
            self._run.flushes = None
            self.buffer = self._last.start().buffered()
            self._run.deliver_to(self.buffer)
            if self._watchdog is not None:
                self._watchdog.output = self._output
        if spent.scope.stopped:
            self.stop()

    def drain(self, advance: bool = False) -> None:
        """End the sources. It never waits, so a signal handler may call it."""
        if self._drained_at is None:
            self._run.is_advancing = advance
            self._drained_at = self._finished()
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
        if self.acknowledges:
            self._run.leaving().stop()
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
        if self._run.is_eager:
            self._hear_of_read()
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
                if not self.is_draining() and not self._is_by_hand:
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
        with self._run.lock:
            found = copy_position(self._mark())
            if found and self._frozen is None:
                self._add_flushes(found)
            return found

    def is_held_still(self) -> bool:
        """Whether a drain keeps the position behind what has been delivered."""
        return self._frozen is not None and self._finished() > (self._drained_at or 0)

    def taker(self) -> Callable[[], Any]:
        """Return the function that takes an item, or raises `IndexError` if there is none yet."""
        assert self.buffer is not None
        take = self.buffer.take

        def take_and_tell() -> Any:
            self._hear_of_read()
            item = take()
            if not self.acknowledges:  # for an ack, the reader must ask for more first
                self._hear_of_read()
            return item

        return take_and_tell if self._run.is_eager else take

    def confirm_by_hand(self) -> None:
        """From now on, a delivered item is finished with only once `confirm` says so.

        `on_stall` is called, from any thread, when reading has paused for want of that.
        """
        self._is_by_hand, self._done = True, self.first
        self._run.on_pause = self._check_for_stall

    def confirm(self, count: int) -> None:
        """Say that the first `count` items that this run has delivered are finished with."""
        with self._run.lock:
            self._done = max(self._done or 0, self.first + count)
            if self._run.is_eager:
                self._output.finish_up_to(self._done)

    def delivered(self) -> int:
        return self.first + (0 if self.buffer is None else self.buffer.taken)

    def why_unsaveable(self) -> str | None:
        """Say why no state can be taken, if none can. That may turn out only as the run goes on."""
        return why_unsaveable(self.nodes[-1].stage) or self._run.why_unsaveable

    def statistics(self) -> Statistics:
        now = min(self._ended, clock())
        return measure(self.nodes, self._output, self._began, now, self._consumer_waits)

    def calls(self) -> list[Call]:
        return calls_of(self._output)

    def _keep_house(self) -> None:
        """Ask for the position, since that lets the stages drop their notes on earlier ones."""
        self._watch().wake()
        if self._run.lock.acquire(blocking=False):
            try:
                if self._output.is_unordered:  # which needs no position for that
                    self._output.finish_up_to(self._index_to_mark())
                else:
                    self._mark()
            finally:
                self._run.lock.release()

    def _finished(self) -> int:
        return self.delivered() if self._done is None else self._done

    def _hear_of_read(self) -> None:
        """The consumer asks for an item, or has got one. Tell the stages that wait for that."""
        if self._is_by_hand:
            self._check_for_stall()
            return
        if self.acknowledges:
            if self._consumer_waits.running:
                raise RuntimeError(
                    "two tasks or threads read this run at once. Its source has an ack, and an "
                    "item counts as done with when the next is asked for: read it from one, and "
                    "do concurrent work in a map"
                )
            self._done = self.delivered()
        with self._run.lock:
            self._output.finish_up_to(self._finished())

    def _check_for_stall(self) -> None:
        if self._run.paused and self.delivered() > self._finished() and self.on_stall is not None:
            self.on_stall()

    def _index_to_mark(self) -> int:
        if self._drained_at is None or self._run.is_advancing or self._run.is_draining:
            return self._finished()
        return self._drained_at

    def _add_flushes(self, found: Position) -> None:
        if self._run.flushes is not None and (flushes := self._run.flushes.save()):
            found["flushes"] = flushes

    def _mark(self) -> Position | None:
        if self._frozen is not None:
            return self._frozen[0]
        return self._output.mark(max(self._index_to_mark(), self._output.marked))

    def _end_sources(self) -> None:
        """To hold the state still, take it first: the stages will think that they have had all."""
        if self._run.is_advancing:
            self._run.flushes = self._run.flushes or FlushLog(None)
        elif _is_held_here(self._run.lock) or not self._run.lock.acquire(blocking=False):
            self._run.group.call_soon(self._end_sources)
            return
        else:
            try:
                self._frozen = (self.position(),)
            finally:
                self._run.lock.release()
        self._run.is_draining = True
        self._output.drain()

    def abandon_after_fork(self) -> None:
        """A forked child has none of the run's threads: give no item there, and stop nothing."""
        self._is_forked, self._run.lock = True, RLock()
        if self.buffer is not None:
            self.buffer.items.clear()

    def is_forked(self) -> bool:
        return self._is_forked

    def _watch(self) -> Watchdog:
        if self._watchdog is None:
            made = Watchdog(self._run.group, self._output, self._consumer_waits)
            return vars(self).setdefault("_watchdog", made)  # type: ignore[no-any-return]
        return self._watchdog


def _is_held_here(lock: RLock) -> bool:
    """Whether this thread holds the lock: a signal handler may have interrupted it at its work."""
    try:
        threading.Condition(lock).notify()  # the one public call that checks who owns a lock
    except RuntimeError:
        return False
    return True


_open_engines: set[Engine] = set()


def _abandon_open_engines() -> None:
    while _open_engines:
        _open_engines.pop().abandon_after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_abandon_open_engines)
