"""The scopes that a run's tasks and threads work in: one for the run, and one for each pass."""

from __future__ import annotations

import contextlib
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, TypeVar

from .._coordination import (
    AsyncAction,
    MemberTask,
    WorkGroup,
    await_on_loop,
    is_unwinding,
    uncancelled,
)
from .._errors import add_note, as_failure, show
from .._waiting import RLock, Stopped, StopToken, clock, stoppable, uninterrupted
from .buffer import MemoryBudget, StageBuffer
from .live_calls import CallSlot
from .plan import StageNode
from .process_pools import ProcessPools
from .run_errors import RunErrors
from .trace import TraceFile

T = TypeVar("T")

logger = logging.getLogger("asyncpipe")

_HOUSEKEEPING_INTERVAL = 0.05
MOST_FAILURES_IN_A_ROW = 1000


class RunScope:
    """What all the stages of a run share: its task group, memory budget, errors and processes."""

    is_draining = False
    buffer: StageBuffer | None = None  # the consumer's
    housekeeping: Callable[[], None] | None = None
    is_advancing = False  # whether the state goes on through the drain
    has_stopped_short = False  # whether a `take` has left input unread
    is_eager = False  # whether a stage waits to hear what is finished with
    why_unsaveable: str | None = None  # if that has turned out while it ran
    on_pause: Callable[[], None] | None = None
    flushes: Any = None  # a `FlushLog`, once there is anything to log
    _leaving: StopToken | None = None
    _fault: BaseException | None = None

    def __init__(
        self, max_buffer_bytes: float, trace: TraceFile | None, pools: ProcessPools | None
    ) -> None:
        self.pools = pools or ProcessPools()
        self.budget = MemoryBudget(max_buffer_bytes)
        self.trace = trace
        self.errors = RunErrors()
        self.lock = RLock()  # held while positions are found, or items are finished with
        self.deferred: deque[Callable[[], None]] = deque()
        self.paused: set[object] = set()  # the passes that wait for items to be finished with
        self.group = WorkGroup(self._report, RLock())
        self._housekeeping_due = clock() + _HOUSEKEEPING_INTERVAL

    def keep_house(self, on_loop: bool) -> None:
        """Do the run's housekeeping, if it is due.

        Whoever makes items calls this often. So the work keeps pace with them, and an idle run
        has none. The loop does it only where no thread has.
        """
        if (now := clock()) >= self._housekeeping_due + on_loop * _HOUSEKEEPING_INTERVAL:
            self._housekeeping_due = now + _HOUSEKEEPING_INTERVAL
            if (housekeeping := self.housekeeping) is not None:
                housekeeping()
            if self.trace is not None:
                self.trace.flush_soon()

    def defer(self, action: Callable[[], None]) -> None:
        """Have `action` called under the lock. In bulk, later, unless somebody waits for it."""
        self.deferred.append(action)
        if self.is_eager:
            with self.lock:
                self.run_deferred()

    def run_deferred(self) -> None:
        """Call it with the lock held."""
        while self.deferred:
            self.deferred.popleft()()

    def leaving(self) -> StopToken:
        """Return the token that stops when the run's block is being left."""
        with self.lock:
            self._leaving = self._leaving or StopToken()
            return self._leaving

    def deliver_to(self, buffer: StageBuffer) -> None:
        self.buffer = buffer
        if self._fault is not None:  # in a thread that began before there was a buffer
            buffer.close(self._fault)

    def break_down(self, error: BaseException) -> None:
        """End the output with an error that is no stage's."""
        self._fault = self._fault or error
        if self.buffer is not None:
            self.buffer.close(error)

    def release(self) -> None:
        """The run is over. Without these references, freeing it needs no cycle collector."""
        self.housekeeping = self.on_pause = self._fault = None
        self.group.report = self.errors.add_cleanup_error

    def _report(self, error: BaseException) -> None:
        # Stage errors travel with the items. This is Ctrl-C, or a thread that could not start.
        self.errors.add_cleanup_error(error)
        self.break_down(error)
        if isinstance(error, KeyboardInterrupt):
            self.group.on_loop(self.group.group.interrupt_owner)


class StageScope(StopToken):
    """The cancel scope of one pass of a stage: it starts and stops its tasks and threads.

    The errors of those pass through it too, and get a note that names the stage and the item.
    Any thread may call any method.
    """

    next_index: Callable[[], int]  # of the pass's outputs
    _last_skipped: BaseException | None = None
    _outputs_at_failure = _failures_in_a_row = 0

    def __init__(
        self, run: RunScope, node: StageNode, last: StageScope | None, owner: StageScope | None
    ) -> None:
        super().__init__()
        self.run = run
        self.node = node
        # In a nested pipeline: the stage of the run's own pipeline for whose item it was made.
        self.owner = owner
        self.trace = run.trace if owner is None else None
        self.slots: list[CallSlot] = []  # one for each task or thread that calls a user's function
        self._last = last
        self._tasks: set[MemberTask] = set()
        self._at_stop: list[Callable[[], None]] = []

    @property
    def last(self) -> StageScope:
        """The scope of its pipeline's last stage, which outlasts all passes of the others."""
        return self._last or self

    def share(self, key: object, make: Callable[[], T]) -> T:
        """Make one thing for all passes of the stage, and of its copies in a rank's parts."""
        stage = self.node.name if self.owner is None else id(self.node)  # nested names may repeat
        return self.node.share((key, stage), make)

    def start_thread(self, run: Callable[[], object]) -> None:
        """Start a thread whose waits on our queues end at the stop."""

        def run_until_stopped() -> None:
            with stoppable(self):
                run()

        group, name = self.run.group, f"asyncpipe {' > '.join(self.node.fused_names())}"
        try:
            group.start_thread(run_until_stopped, name)
        except RuntimeError:
            if group.is_open:
                raise
            raise Stopped from None

    @uninterrupted
    def start_task(self, run: AsyncAction) -> MemberTask:
        group = self.run.group
        try:
            task = group.start_task(run, f"asyncpipe {self.node.name}", self)
        except RuntimeError:
            raise Stopped from None
        self._tasks.add(task)
        if task not in group.tasks:  # we are a thread, and it has ended already
            self._tasks.discard(task)
        elif self.stopped:
            group.cancel(task)
        return task

    def await_on_loop(self, awaitable: Awaitable[T], slot: CallSlot | None = None) -> T:
        """In a thread, wait for a task that awaits something. `slot` then shows that task."""
        if slot is None:
            return await_on_loop(awaitable, self.start_task)
        where = slot.where
        try:
            return await_on_loop(
                awaitable, lambda run: setattr(slot, "where", self.start_task(run))
            )
        finally:
            slot.where = where

    def on_task_end(self, task: MemberTask, error: BaseException | None) -> None:
        self._tasks.discard(task)
        if error is not None and is_unwinding(error) and not (self.stopped or task.cancelled):
            self.run.break_down(RuntimeError(f"a task of {self.node.name!r} was cancelled"))

    @uninterrupted
    def stop(self) -> None:
        """Wake the threads, cancel the tasks, and call what was registered with `at_stop`."""
        if not self.stopped:
            self.stopped = True
            self.stopping.wake_all()
            self._call_back()
            if self._tasks:
                for task in self._tasks.copy():
                    self.run.group.cancel(task)

    def cancel_tasks_soon(self) -> None:
        """Never at once: a signal handler may have interrupted the call that wakes one."""
        for task in self._tasks.copy():
            self.run.group.call_soon(task.cancel)

    def at_stop(self, callback: Callable[[], None]) -> None:
        """Have `callback` called once, at the stop or, if that has come, now."""
        self._at_stop.append(callback)
        if self.stopped:
            self._call_back()

    def close_at_stop(self, close: Callable[[], None], name: str) -> None:
        """Have `close`, which may block, called in a thread of its own."""

        def start() -> None:
            try:
                self.run.group.start_thread(close, f"asyncpipe {name}")
            except RuntimeError:  # the run has been left, and this thread abandoned
                close()

        self.at_stop(start)

    def _call_back(self) -> None:
        while self._at_stop:
            try:
                callback = self._at_stop.pop(0)
            except IndexError:  # another thread is at it too
                return
            callback()

    def fail(self, error: BaseException, index: int, item: Any = ...) -> BaseException:
        """Turn what user code raised into the stage's error, which the run will not lose."""
        failure = self.annotate(error, index, item)
        (self.owner or self).node.count_error()
        if self.stopped and _follows_cancellation(error):
            self.run.errors.add_cleanup_error(failure)
        else:
            self.run.errors.add(failure)
        return failure

    def annotate(self, error: BaseException, index: int, item: Any = ...) -> BaseException:
        """Add the note that says in which stage, and at which item, `error` was raised."""
        failure = as_failure(uncancelled(error))
        outer = (self.owner or self).node
        is_its_lane = outer.inputs and not self.node.inputs and outer.name == self.node.name
        within = "" if outer is self.node or is_its_lane else f" within {outer.name!r}"
        if (part := outer.part) is not None:
            within += f" of part {part}"
        shown = "" if item is ... else f": {show(item)}"
        place = f"in stage {self.node.name!r}{within}, at item "
        if notes := getattr(failure, "__notes__", None):  # one error may be raised for many items
            notes[:] = [note for note in notes if not note.startswith(place)]
        add_note(failure, f"{place}{index}{shown}")
        return failure

    def skip(
        self,
        failure: BaseException,
        outputs: int,
        max_errors: int | None = None,
        is_reported: bool = False,
    ) -> bool:
        """Count an error that came after so many outputs. Return false if it must be raised."""
        if not self.tolerate(failure, outputs, max_errors, MOST_FAILURES_IN_A_ROW):
            return False
        if not is_reported:
            where = "; ".join(getattr(failure, "__notes__", ())[-1:])
            logger.warning("skipped %s: %s (%s)", type(failure).__name__, str(failure), where)
        owner = self.owner or self
        owner._last_skipped = None if outputs or owner.next_index() else failure
        return True

    def tolerate(
        self, failure: BaseException, successes: int, max_errors: int | None, most_in_a_row: float
    ) -> bool:
        """Count an error that came after so many `successes`. Return false if it is too many."""
        for node in {self.node, (self.owner or self).node}:
            node.count_error()
        is_next = successes == self._outputs_at_failure
        self._failures_in_a_row = self._failures_in_a_row + 1 if is_next else 1
        self._outputs_at_failure = successes
        if max_errors is not None and self.node.errors > max_errors:
            add_note(failure, f"that is more errors than max_errors={max_errors}")
        elif self._failures_in_a_row >= most_in_a_row:
            add_note(failure, f"{self._failures_in_a_row} items in a row have failed")
        else:
            return True
        self.run.errors.add(failure)
        return False

    def error_of_empty_pass(self) -> BaseException | None:
        """The pass has ended without outputs: return the last error that it skipped, if any."""
        failure, self._last_skipped = self._last_skipped, None
        if failure is None or self.run.is_draining:  # which says nothing of the items not read
            return None
        add_note(failure, "every item of this pass was skipped")
        self.run.errors.add(failure)
        return failure

    def freeze(self, next_index: int) -> None:
        """The pass has stopped. Let go of its output, which would make a reference cycle."""
        self._last_skipped, self.next_index = None, next_index.__int__

    @contextlib.contextmanager
    def cleaning_up(self) -> Iterator[None]:
        """Keep an error of the block, to be raised when the run is left."""
        try:
            try:
                yield
            except BaseExceptionGroup as group:  # from a generator that paused in a task group
                if (rest := group.split(GeneratorExit)[1]) is not None:
                    raise rest from rest.__cause__
        except Exception as error:
            self.run.errors.add_cleanup_error(self.annotate(error, self.next_index()))


def _follows_cancellation(error: BaseException) -> bool:
    """Return whether `error` was raised by a `finally` or an `except` that a cancellation ran."""
    context = error.__context__
    while isinstance(context, Exception):
        context = context.__context__
    return context is not None
