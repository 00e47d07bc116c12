"""Stops tasks and threads together, and carries their errors to whoever waits for them."""

from __future__ import annotations

import contextlib
import contextvars
import inspect
import logging
import math
import threading
from collections.abc import Awaitable, Callable, Iterable, Iterator
from functools import partial
from types import TracebackType
from typing import Any, Protocol, Self, TypeVarTuple
from weakref import WeakSet

import anyio
import anyio.lowlevel

from .. import _checks
from .._errors import (
    EnqueueCancelledError,
    LaggardsError,
    OutOfRangeError,
    note_further,
    unwrap_stop_iteration,
)
from .._waiting import WaitQueue, block_on, now, refuse_on_loop, take_turns
from .member_task import AsyncAction, MemberTask, is_unwinding
from .user_functions import await_on_loop, is_async, name_of
from .work_group import WorkGroup

Args = TypeVarTuple("Args")
ExcInfo = tuple[type[BaseException] | None, BaseException | None, TracebackType | None]

logger = logging.getLogger("asyncpipe")

# The innermost Coordinator that the caller works under.
enclosing_coordinator: contextvars.ContextVar[Coordinator] = contextvars.ContextVar(
    "asyncpipe coordinator"
)

_INTERRUPTED_GRACE = 0.5  # how long members get to end once their tasks are cancelled
_LONGEST_SILENCE = 2.0  # after which an error that has not been raised is logged


class StopFlag:
    """The half of a Coordinator that needs no loop: the stop flag, and the error that came with it.

    Every plain method here may be called from any thread, or from a signal handler.
    """

    def __init__(self, clean_stop_exception_types: Iterable[type[BaseException]] | None) -> None:
        self._clean_types = _checks.exception_types(
            "clean_stop_exception_types", clean_stop_exception_types, default=OutOfRangeError
        )
        self._lock = threading.RLock()  # reentrant, so that a signal handler can request a stop
        self._is_stopped = False
        self._stopped = WaitQueue()
        self._stop_callbacks: list[Callable[[BaseException | None], None]] = []
        self._error: BaseException | None = None
        self._error_was_raised = False
        self._joined = False
        self._left = False

    def should_stop(self) -> bool:
        """Return whether a stop has been requested."""
        return self._is_stopped

    def request_stop(self, ex: BaseException | ExcInfo | None = None) -> None:
        """Ask everything to stop, and report `ex`. After `join`, an error is raised at once."""
        error = ex[1] if isinstance(ex, tuple) and len(ex) == 3 else ex
        if not isinstance(error, BaseException | None):
            raise TypeError(f"ex must be an exception or an exc_info tuple, got {ex!r}")
        with self._lock:  # or a `join` could finish between the test and the report
            if self._joined and error is not None and not self._is_clean(error):
                raise error
            self._report(error)

    def clear_stop(self) -> None:
        """Reset the stop flag, the reported error and `joined`."""
        with self._lock:
            if self._is_stopped:
                self._stop_callbacks.clear()
            self._error = None
            self._is_stopped = self._joined = self._left = self._error_was_raised = False
            self._state_changed()

    @contextlib.contextmanager
    def stop_on_exception(self) -> Iterator[None]:
        """Report an exception from the block. Cancellation and `KeyboardInterrupt` pass."""
        try:
            yield
        except Exception as error:
            self.request_stop(error)

    def raise_requested_exception(self) -> None:
        """Raise the reported error, if there is one. It is forgotten when the block is left."""
        if (error := self._error) is not None:
            raise error

    @property
    def joined(self) -> bool:
        """Whether a `join` has finished."""
        return self._joined

    @property
    def blocking(self) -> BlockingCoordinator:
        """`blocking.wait_for_stop(timeout=None)` is that call for a thread."""
        return BlockingCoordinator(self)

    async def wait_for_stop(self, timeout: float | None = None) -> bool:
        """Return true once a stop is requested, or false after `timeout` seconds."""
        timeout = _checks.optional_seconds("timeout", timeout)
        await take_turns()
        return await self._stopped.wait(self.should_stop, timeout)

    def _state_changed(self) -> None:
        """Called with the lock held, when the flag or the error to raise has changed."""

    def _on_stop(self, callback: Callable[[BaseException | None], None]) -> None:
        """Call `callback(error)` at the stop, and again if an error follows a clean stop."""
        with self._lock:
            self._stop_callbacks.append(callback)
            if self._is_stopped:
                callback(self._error)

    def _report(self, error: BaseException | None) -> None:
        """Request a stop, and keep `error` unless it is a clean one."""
        self._stop(None if error is None or self._is_clean(error) else error)

    def _stop(self, error: BaseException | None) -> None:
        # One lock over it all, so that `join` cannot see the stop without what the stop starts.
        with self._lock:
            is_news = (error is not None and self._record(error)) or not self._is_stopped
            self._is_stopped = True
            if is_news:
                for callback in tuple(self._stop_callbacks):
                    callback(self._error)
                self._stopped.wake_all()
                self._state_changed()

    def _is_clean(self, error: BaseException) -> bool:
        if isinstance(error, EnqueueCancelledError) and self._is_stopped:
            return True
        return isinstance(unwrap_stop_iteration(error), self._clean_types)

    def _record(self, error: BaseException) -> bool:
        """Keep an error, and return whether it is now the one to raise."""
        first = self._error
        if error is first:
            return False
        if self._left:
            logger.error("an abandoned thread failed", exc_info=error)
            return False
        if first is not None and not self._error_was_raised:
            if not isinstance(error, KeyboardInterrupt):
                note_further(first, error)
                return False
            note_further(error, first)
        self._error, self._error_was_raised = error, False
        return True

    def _finish(self) -> BaseException | None:
        """Mark the Coordinator as joined, and return the error that has yet to be raised."""
        with self._lock:
            error = None if self._error_was_raised else self._error
            self._joined, self._error_was_raised = True, self._error is not None
            self._state_changed()
            return error


class BlockingCoordinator:
    """`coord.blocking`: the waiting call, for threads."""

    def __init__(self, coord: StopFlag) -> None:
        self._coord = coord

    def wait_for_stop(self, timeout: float | None = None) -> bool:
        """Return true once a stop is requested, or false after `timeout` seconds."""
        refuse_on_loop("await coord.wait_for_stop()")
        return block_on(self._coord.wait_for_stop(timeout))


class _Looping(Protocol):
    """A `Looper`, which `join` accepts in place of a thread."""

    _coord: Coordinator


class Coordinator(StopFlag):
    """Owns a task group, through `async with`, and the threads that work with it.

    Leaving the block is `request_stop`, then `join`. The first reported error is raised as
    itself, and further ones become notes on it. An exception of `clean_stop_exception_types`
    (by default `OutOfRangeError`) is a stop without an error.

    Outside cancellation and Ctrl-C cancel the tasks at once, and do not wait out the grace period.
    """

    def __init__(
        self,
        clean_stop_exception_types: Iterable[type[BaseException]] | None = None,
        *,
        stop_grace_period_secs: float = 120,
    ) -> None:
        super().__init__(clean_stop_exception_types)
        self._grace = _checks.seconds("stop_grace_period_secs", stop_grace_period_secs)
        self._members = WorkGroup(self._report, self._lock)
        self._cancel_on_stop: WeakSet[MemberTask] = WeakSet()
        self._body: anyio.CancelScope | None = None
        self._stopped_at = self._failed_at = math.inf  # by the loop's clock
        self._logged_failure_at = math.inf
        self._times_changed = WaitQueue()
        self._joiners = 0
        self._cleanups: set[Callable[[], None]] = set()  # called when the block is left

    async def __aenter__(self) -> Self:
        if self._body is not None:
            raise RuntimeError("a Coordinator can be entered only once")
        self._watcher = await anyio.create_task_group().__aenter__()
        self._token = enclosing_coordinator.set(self)
        try:
            await self._members.open()
        except BaseException:
            enclosing_coordinator.reset(self._token)
            await self._watcher.__aexit__(None, None, None)
            raise
        self._body = anyio.CancelScope().__enter__()
        self._watcher.start_soon(self._watch, name="asyncpipe coordinator")
        self._update_deadlines()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        raised: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        assert self._body is not None
        outcome = raised
        try:
            if self._body.__exit__(kind, raised, traceback):
                outcome = None
        except BaseException as rest:  # of an exception group, less the body's own cancellation
            outcome = rest
        try:
            outcome = self._settle(await self._end_members(outcome))
            if outcome is None or outcome is raised:
                return outcome is None
            context = outcome.__context__
            try:
                raise outcome
            finally:  # the body's exception, which is being handled, is not this one's context
                BaseException.__setattr__(outcome, "__context__", context)
        finally:
            outcome = raised = traceback = context = None  # or this frame is in a cycle with them

    def start_soon(
        self,
        async_fn: Callable[[*Args], Awaitable[object]],
        *args: *Args,
        name: str | None = None,
        cancel_on_stop: bool = False,
    ) -> None:
        """Run `async_fn(*args)` in a task. With `cancel_on_stop` it need not watch for the stop."""
        _checks.function("async_fn", async_fn)
        self._start_task(partial(async_fn, *args), name or name_of(async_fn), cancel_on_stop)

    def start_thread(
        self, fn: Callable[[*Args], object], *args: *Args, name: str | None = None
    ) -> threading.Thread:
        """Run `fn(*args)` in a new thread, which sees the caller's context variables."""
        _checks.function("fn", fn)
        if is_async(fn):
            raise TypeError(f"fn must be a plain function (use start_soon), got {fn!r}")
        name = name or name_of(fn)
        run = partial(self._call_in_thread, partial(fn, *args), name)
        with self._lock:
            return self._members.start_thread(run, name)

    def register_thread(self, thread: threading.Thread | _Looping) -> None:
        """Have `join` wait for a thread that is started elsewhere."""
        if isinstance(thread, threading.Thread):
            with self._lock:
                self._members.adopt(thread)
        elif getattr(thread, "_coord", None) is not self:  # our own Loopers are members already
            raise TypeError(f"thread must be a threading.Thread, got {thread!r}")

    async def join(
        self,
        threads: Iterable[threading.Thread | _Looping] | None = None,
        stop_grace_period_secs: float | None = None,
    ) -> None:
        """Wait until all tasks and threads have ended, then raise the reported error, once.

        The grace period runs from the stop request. When it is over, tasks are cancelled, threads
        are abandoned, and `LaggardsError` names them, unless there is an error to raise.
        """
        grace = _checks.optional_seconds("stop_grace_period_secs", stop_grace_period_secs)
        for thread in threads or ():
            self.register_thread(thread)
        if any(task.is_current() for task in self._members.tasks.copy()):
            raise RuntimeError("a task cannot join its own Coordinator")
        await self._wait_for_members(self._grace if grace is None else grace)
        try:
            if (error := self._finish()) is not None:
                raise error
        finally:
            del error

    def __repr__(self) -> str:
        state = "joined" if self._joined else "stopping" if self.should_stop() else "running"
        return f"<Coordinator, {state}>"

    def _start_task(self, run: AsyncAction, name: str, cancel_on_stop: bool) -> MemberTask:
        with self._lock:
            task = self._members.start_task(run, name)
            if cancel_on_stop:
                self._cancel_on_stop.add(task)
                if self.should_stop():
                    self._members.cancel(task)
        return task

    def _call_in_thread(self, fn: Callable[[], Any], name: str) -> None:
        """Call a plain function here, and await on the loop the coroutine that it may return."""
        if (result := fn()) is not None and inspect.isawaitable(result):
            await_on_loop(result, lambda run: self._start_task(run, name, False))

    def _is_interrupted(self) -> bool:
        """Return whether Ctrl-C struck in one of the tasks, as it can on trio."""
        return isinstance(self._error, KeyboardInterrupt) and not self._error_was_raised

    def _state_changed(self) -> None:
        if self.should_stop():
            for task in self._members.tasks.copy():
                if task in self._cancel_on_stop:
                    self._members.cancel(task)
        else:
            self._stopped_at = self._failed_at = math.inf
        self._members.on_loop(self._update_deadlines)
        self._members.changed.wake_all()

    def _update_deadlines(self) -> None:
        """Start the grace periods that are due. The body's does not run while it is in `join`."""
        with self._lock:
            moment = self._members.group.now() if self._members.is_open else now()
            is_failing = self._error is not None and not self._error_was_raised
            self._stopped_at = min(self._stopped_at, moment) if self.should_stop() else math.inf
            self._failed_at = min(self._failed_at, moment) if is_failing else math.inf
            if self._body is not None and self._members.is_open:
                deadline = math.inf if self._joiners else self._failed_at + self._grace
                self._body.deadline = moment if self._is_interrupted() else deadline
        self._times_changed.wake_all()

    async def _watch(self) -> None:
        """Pass a cancellation of the scopes around the block on to the members, which are outside.

        Meanwhile, log an error that is not being raised.
        """
        while self._members.is_open:
            try:
                since, patience = self._failed_at, self._log_overdue_error()
                await self._times_changed.wait(
                    lambda: self._failed_at != since or not self._members.is_open,  # noqa: B023
                    None if patience == math.inf else patience,
                )
            except BaseException as error:
                if not is_unwinding(error) or isinstance(error, GeneratorExit):
                    raise
                # Otherwise it is a shutdown handler, which cancels the other tasks itself.
                if anyio.current_effective_deadline() == -math.inf:
                    return self._members.cancel_tasks()
        return None

    def _log_overdue_error(self) -> float:
        """Log an error that has waited too long to be raised. Return the seconds until then."""
        with self._lock:
            error, since = self._error, self._failed_at
            if error is None or since in (math.inf, self._logged_failure_at):
                return math.inf
            if (patience := since + _LONGEST_SILENCE - now()) > 0:
                return patience
            self._logged_failure_at = since
            names = [task.name for task in self._members.tasks] + self._members.thread_names()
        logger.error(
            "%r will be raised once these have ended: %s",
            error,
            ", ".join(names if self._joiners else ["the Coordinator's block", *names]),
            exc_info=error,
        )
        return math.inf

    async def _wait_for_members(self, grace: float) -> None:
        members = self._members
        self._joiners += 1
        try:
            self._update_deadlines()
            await anyio.lowlevel.checkpoint()
            while not await members.wait(None, until=self.should_stop):
                self._update_deadlines()
                if self._is_interrupted():
                    await self._wind_down()
                    break
                time_left, since = self._stopped_at + grace - now(), self._error
                if time_left <= 0:
                    await self._remove_laggards(grace)
                    break
                await members.wait(  # `clear_stop` calls the grace period off
                    min(time_left, self._log_overdue_error()),
                    lambda: self._error is not since or not self.should_stop(),  # noqa: B023
                )
        finally:
            since = None
            self._joiners -= 1
            self._update_deadlines()

    async def _remove_laggards(self, grace: float) -> None:
        members = self._members
        tasks = members.tasks.copy()
        laggards = [task.name for task in tasks if not task.cancelled] + members.abandon_threads()
        for task in tasks:  # one that the stop cancelled has had the grace period for its cleanup
            task.cancel_for_good() if task.cancelled else task.cancel()
        if laggards:
            message = f"still running {grace:g} s after the stop: {', '.join(laggards)}"
            self._stop(LaggardsError(message, laggards))

        def have_ended() -> bool:
            return not any(task in members.tasks for task in tasks)

        if not await members.changed.wait(have_ended, _INTERRUPTED_GRACE):
            for task in tasks:
                task.cancel_for_good()
            await members.changed.wait(have_ended)

    async def _wind_down(self) -> None:
        self._report(None)
        await self._members.wind_down(min(self._grace, _INTERRUPTED_GRACE))

    async def _end_members(self, raised: BaseException | None) -> BaseException | None:
        """Stop and join, given what the body raised. Return the cancellation or Ctrl-C, if any."""
        interruption = None if isinstance(raised, Exception) else raised
        try:
            if interruption is None:
                try:
                    with self._lock:
                        if raised is self._error:  # from `join`, and not caught
                            self._error_was_raised = False
                        self._report(raised)
                    await self._wait_for_members(self._grace)
                except BaseException as error:
                    interruption = error
            if interruption is not None:
                await self._wind_down()
        except BaseException as error:  # a second interruption: wait for threads no longer
            interruption = error
        for close in (self._close_members, partial(self._watcher.__aexit__, None, None, None)):
            try:
                # No exception is let into the group, which would wrap it in an ExceptionGroup.
                await close()
            except BaseExceptionGroup as group:  # Ctrl-C, in the few lines around a task
                interruption = group.exceptions[0]
            except BaseException as error:
                if interruption is None or isinstance(error, KeyboardInterrupt):
                    interruption = error
        try:
            return interruption
        finally:
            del interruption, raised

    async def _close_members(self) -> None:
        try:
            await self._members.close()
        finally:
            self._times_changed.wake_all()

    def _settle(self, interruption: BaseException | None) -> BaseException | None:
        """Let go of all that the block held, and return what it must raise."""
        with self._lock:
            failure = self._finish()
            # The error's traceback leads back here, so keeping it would keep its frames alive.
            self._error, self._left = None, True
            self._stop_callbacks.clear()
        for cleanup in self._cleanups.copy():  # an abandoned thread may still take its own out
            cleanup()
        self._cleanups.clear()
        if enclosing_coordinator.get(None) is self:
            enclosing_coordinator.reset(self._token)
        del self._watcher, self._token
        if failure is not None and isinstance(interruption, KeyboardInterrupt | SystemExit):
            note_further(interruption, failure)
            return interruption
        return interruption if failure is None else failure


def members_of(coord: Coordinator) -> WorkGroup:
    """Return the group of the Coordinator's tasks and threads."""
    return coord._members


def cleanups_of(coord: Coordinator) -> set[Callable[[], None]]:
    """What is in this set when the Coordinator's block is left gets called."""
    return coord._cleanups
