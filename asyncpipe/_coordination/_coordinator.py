"""Stops tasks and threads together, and carries their errors to whoever waits for them."""

from __future__ import annotations

import contextlib
import logging
import math
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from functools import partial
from time import monotonic
from types import CoroutineType, TracebackType
from typing import Any, Self, TypeVarTuple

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
from .._queues._waiting import Signal, block_on, refuse_on_loop, take_turns
from ._crew import AsyncAction, Crew, Task, await_on_loop
from ._functions import is_async, name_of

Args = TypeVarTuple("Args")
ExcInfo = tuple[type[BaseException] | None, BaseException | None, TracebackType | None]

logger = logging.getLogger("asyncpipe")


class Coordinator:
    """Owns a task group, through `async with`, and the threads that work with it.

    Leaving the block is `request_stop`, then `join`. The first reported error is raised as
    itself, and further ones become notes on it. An exception of `clean_stop_exception_types`
    (by default `OutOfRangeError`) is a stop without an error.

    Outside cancellation and Ctrl-C cancel the tasks at once, and do not wait out the grace period.
    """

    _interrupted_grace = 0.5  # how long threads then get to notice the stop

    def __init__(
        self,
        clean_stop_exception_types: Iterable[type[BaseException]] | None = None,
        *,
        stop_grace_period_secs: float = 120,
    ) -> None:
        self._clean_types = _checks.exception_types(
            "clean_stop_exception_types", clean_stop_exception_types, default=OutOfRangeError
        )
        self._grace = _checks.seconds("stop_grace_period_secs", stop_grace_period_secs)
        self._lock = threading.RLock()  # reentrant, so that a signal handler can request a stop
        self._stopped_at: float | None = None
        self._stopped = Signal()
        self._stop_callbacks: list[Callable[[BaseException | None], None]] = []
        self._error: BaseException | None = None
        self._failed_at = 0.0
        self._error_was_raised = False
        self._joined = False
        self._joiners = 0
        self._left = False
        self._crew: Crew | None = None
        self._early_threads: list[threading.Thread] = []

    async def __aenter__(self) -> Self:
        if self._crew is not None or self._left:
            raise RuntimeError("a Coordinator can be entered only once")
        self._block = self._own_task_group()
        await self._block.__aenter__()
        return self

    async def __aexit__(self, *exc_info: Any) -> bool | None:
        return await self._block.__aexit__(*exc_info)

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
        run = partial(self._call_in_thread, partial(fn, *args), name, False)
        return self._members().start_thread(run, name)

    def register_thread(self, thread: threading.Thread) -> None:
        """Have `join` wait for a thread that was started elsewhere."""
        if not isinstance(thread, threading.Thread):
            raise TypeError(f"thread must be a threading.Thread, got {thread!r}")
        with self._lock:
            if self._crew is None:
                self._early_threads.append(thread)
            else:
                self._crew.adopt(thread)

    def should_stop(self) -> bool:
        return self._stopped_at is not None

    def request_stop(self, ex: BaseException | ExcInfo | None = None) -> None:
        """Ask everything to stop, and report `ex`. After `join`, an error is raised at once."""
        error = ex[1] if isinstance(ex, tuple) and len(ex) == 3 else ex
        if not isinstance(error, BaseException | None):
            raise TypeError(f"ex must be an exception or an exc_info tuple, got {ex!r}")
        if self._joined and error is not None and not self._is_clean(error):
            raise error
        self._report(error)

    def clear_stop(self) -> None:
        """Reset the stop flag, the reported error and `joined`."""
        with self._lock:
            if self._stopped_at is not None:
                self._stop_callbacks.clear()
            self._stopped_at = self._error = None
            self._joined = self._error_was_raised = False
            if self._crew is not None:
                self._crew.on_loop(self._limit_body)

    @contextlib.contextmanager
    def stop_on_exception(self) -> Iterator[None]:
        """Report an exception from the block. Cancellation and `KeyboardInterrupt` pass."""
        try:
            yield
        except Exception as error:
            self.request_stop(error)

    def raise_requested_exception(self) -> None:
        if (error := self._error) is not None:
            raise error

    @property
    def joined(self) -> bool:
        return self._joined

    @property
    def blocking(self) -> BlockingCoordinator:
        """The waiting call, for threads."""
        return BlockingCoordinator(self)

    async def wait_for_stop(self, timeout: float | None = None) -> bool:
        """Return true once a stop is requested, or false after `timeout` seconds."""
        timeout = _checks.optional_seconds("timeout", timeout)
        await take_turns()
        return await self._stopped.wait(self.should_stop, timeout)

    async def join(
        self,
        threads: Iterable[threading.Thread] | None = None,
        stop_grace_period_secs: float | None = None,
    ) -> None:
        """Wait until all tasks and threads have ended, then raise the reported error, once.

        The grace period runs from the stop request. When it is over, tasks are cancelled, threads
        are abandoned, and `LaggardsError` names them, unless there is an error to raise.
        """
        grace = _checks.optional_seconds("stop_grace_period_secs", stop_grace_period_secs)
        for thread in threads or ():
            self.register_thread(thread)
        if not self._left:
            crew = self._members()
            if any(task.id == anyio.get_current_task().id for task in tuple(crew.tasks)):
                raise RuntimeError("a task cannot join its own Coordinator")
            await self._wait_for_members(self._grace if grace is None else grace)
        if (error := self._finish()) is not None:
            raise error

    def __repr__(self) -> str:
        state = "joined" if self._joined else "stopping" if self.should_stop() else "running"
        return f"<Coordinator, {state}>"

    def _members(self) -> Crew:
        if self._crew is None:
            raise RuntimeError("use a Coordinator inside `async with Coordinator() as coord:`")
        return self._crew

    def _start_task(self, run: AsyncAction, name: str, cancel_on_stop: bool) -> Task:
        with self._lock:
            task = self._members().start_task(run, name, cancel_on_stop=cancel_on_stop)
            if cancel_on_stop and self.should_stop():
                self._members().cancel(task)
        return task

    def _call_in_thread(self, fn: Callable[[], object], name: str, cancel_on_stop: bool) -> None:
        """Call a plain function here, and await on the loop the coroutine that it may return."""
        if isinstance(result := fn(), CoroutineType):
            await_on_loop(result, lambda run: self._start_task(run, name, cancel_on_stop))

    def _on_stop(self, callback: Callable[[BaseException | None], None]) -> None:
        """Call `callback(error)` at the stop, and again if an error follows a clean stop."""
        with self._lock:
            self._stop_callbacks.append(callback)
            if self.should_stop():
                callback(self._error)

    def _is_clean(self, error: BaseException) -> bool:
        if isinstance(error, EnqueueCancelledError) and self.should_stop():
            return True
        return isinstance(unwrap_stop_iteration(error), self._clean_types)

    def _report(self, error: BaseException | None) -> None:
        # One lock over it all, so that `join` cannot see the stop without what the stop starts.
        with self._lock:
            is_news = not self.should_stop()
            if error is not None and not self._is_clean(error):
                is_news |= self._record(error)
            if self._stopped_at is None:
                self._stopped_at = monotonic()
            if is_news:
                for callback in tuple(self._stop_callbacks):
                    callback(self._error)
                self._stopped.wake_all()
                if (crew := self._crew) is not None:
                    for task in tuple(crew.tasks):
                        if task.cancel_on_stop:
                            crew.cancel(task)
                    crew.on_loop(self._limit_body)
                    crew.changed.wake_all()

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
        self._error, self._error_was_raised, self._failed_at = error, False, monotonic()
        return True

    def _limit_body(self) -> None:
        """Give the block's body the grace period to collect an error, unless it is doing so."""
        if self._error is None or self._error_was_raised or self._joiners:
            self._body.deadline = math.inf
        else:
            self._body.deadline = anyio.current_time() + self._time_left(
                self._failed_at, self._grace
            )

    def _time_left(self, since: float | None, grace: float) -> float:
        if isinstance(self._error, KeyboardInterrupt):  # it struck in one of the tasks
            grace = min(grace, self._interrupted_grace)
        return grace if since is None else max(0.0, since + grace - monotonic())

    async def _wait_for_members(self, grace: float) -> None:
        crew = self._members()
        self._joiners += 1
        try:
            self._limit_body()
            await anyio.lowlevel.checkpoint()
            await crew.wait(None, until=self.should_stop)
            await crew.wait(
                self._time_left(self._stopped_at, grace),
                until=lambda: isinstance(self._error, KeyboardInterrupt),
            )
            tasks = [task.name for task in tuple(crew.tasks) if not task.cancelled]
            doomed = set(crew.tasks)
            crew.cancel_tasks()
            if laggards := tasks + crew.abandon_threads():
                message = f"still running {grace:g} s after the stop: {', '.join(laggards)}"
                self._report(LaggardsError(message, laggards))
            await crew.changed.wait(lambda: doomed.isdisjoint(tuple(crew.tasks)))
        finally:
            self._joiners -= 1
            self._limit_body()

    def _finish(self) -> BaseException | None:
        """Mark the Coordinator as joined, and return the error that has yet to be raised."""
        with self._lock:
            self._joined = True
            error = None if self._error_was_raised else self._error
            self._error_was_raised = self._error is not None
            if self._crew is not None:
                self._limit_body()
            return error

    @contextlib.asynccontextmanager
    async def _own_task_group(self) -> AsyncIterator[None]:
        interruption: BaseException | None = None
        try:
            # No exception is let into the group, which would wrap it in an ExceptionGroup.
            async with anyio.create_task_group() as group:
                self._body = anyio.CancelScope()
                with self._lock:
                    self._crew = crew = Crew(group, self._lock, self._report)
                    while self._early_threads:
                        crew.adopt(self._early_threads.pop())
                try:
                    try:
                        with self._body:
                            self._limit_body()
                            yield
                    except Exception as error:
                        self._error_was_raised &= error is not self._error
                        self._report(error)
                    self._report(None)
                    await self._wait_for_members(self._grace)
                except BaseException as error:
                    interruption = error
                    await self._wind_down(crew)
                finally:
                    crew.dismiss()
        except BaseException as error:
            interruption = interruption or error
        with self._lock:
            failure = self._finish()
            self._left = True
            self._stop_callbacks.clear()
        try:
            if failure is not None and isinstance(interruption, KeyboardInterrupt | SystemExit):
                note_further(interruption, failure)
                failure = None
            if (outcome := failure or interruption) is not None:
                _raise_unchained(outcome)
        finally:
            failure = interruption = outcome = None  # or this frame is in a cycle with them

    async def _wind_down(self, crew: Crew) -> None:
        self._report(None)
        crew.cancel_tasks()
        try:
            with anyio.CancelScope(shield=True):
                await crew.wait(min(self._grace, self._interrupted_grace))
        finally:
            if names := crew.abandon_threads():
                logger.warning("abandoned threads that are still running: %s", ", ".join(names))


def _raise_unchained(error: BaseException) -> None:
    """Raise `error` with the context that it has, not the one that is being handled."""
    context = error.__context__
    try:
        raise error
    finally:
        error.__context__ = context
        del error, context


class BlockingCoordinator:
    """`coord.blocking`: the waiting call, for threads."""

    def __init__(self, coord: Coordinator) -> None:
        self._coord = coord

    def wait_for_stop(self, timeout: float | None = None) -> bool:
        refuse_on_loop("await coord.wait_for_stop()")
        return block_on(self._coord.wait_for_stop(timeout))
