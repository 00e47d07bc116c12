"""A crew's tasks on asyncio.

They are plain tasks, outside anyio's scopes. A scope cancels every wait, and code written for
asyncio expects to be cancelled once and then to await its cleanup.
"""

from __future__ import annotations

import asyncio
import contextlib
import sys
import types
from collections.abc import Awaitable, Callable, Generator
from contextvars import copy_context
from typing import Any, TypeVar

from ._task import AsyncAction, Task, timed_out

T = TypeVar("T")

_LEAST_CLEANUP = 3.0  # seconds after a timeout; a longer timeout allows its own length
_INSIST = 0.05  # between the cancellations of a task that is waiting for another task's cleanup


class AsyncioTask(Task):
    _host: asyncio.Task[Any] | None = None
    _is_due = False  # a cancellation is to be delivered at the first wait outside a shield
    _is_spent = False  # the call under way has had its one cancellation
    _insists = False
    _is_running = False
    _timer: asyncio.TimerHandle | None = None
    _last_cancellation: BaseException | None = None
    _has_timed_out = False

    async def run(self, action: AsyncAction) -> None:
        self._host = asyncio.current_task()
        await self._watch(action().__await__())

    def release(self) -> None:
        self._stop_timer()
        self._host = self._last_cancellation = None

    def is_current(self) -> bool:
        return self._host is asyncio.current_task()

    def cancel(self) -> None:
        self.cancelled = True
        self._cancel_once()

    def begin_cleanup(self) -> None:
        self._is_spent, self._is_due = True, self._insists

    def cancel_for_good(self) -> None:
        self.cancelled = True
        self._insist()

    async def within(self, timeout: float, call: Awaitable[T]) -> T:
        self._set_timer(timeout, self._time_out, max(timeout, _LEAST_CLEANUP))
        try:
            return await call
        except asyncio.CancelledError:
            if self.cancelled or not (self._has_timed_out and self._is_spent):
                raise
        finally:
            self._has_timed_out = False
            if not self.cancelled:
                self._is_due = self._is_spent = self._insists = self._has_warned = False
            if not self._insists:
                self._stop_timer()
        raise timed_out(timeout)

    def begin_call(self) -> None:
        self._last_cancellation = None
        if (host := self._host) is not None and host.cancelling() and not self.cancelled:
            while host.uncancel():
                pass

    def is_cancellation(self, error: asyncio.CancelledError) -> bool:
        cause: BaseException | None = error
        while isinstance(cause, asyncio.CancelledError):
            if cause is self._last_cancellation:
                return True
            cause = cause.__context__
        return self.cancelled and self._is_spent

    @types.coroutine
    def _watch(self, steps: Any) -> Generator[Any, None, None]:
        """Pass each wait on to asyncio, and see what cancels it."""
        assert self._host is not None
        cancelling = self._host.cancelling
        resume, value = steps.send, None
        try:
            while True:
                before = cancelling()
                self._is_running = True
                request = resume(value)
                self._is_running = False
                resume, value, before = steps.send, None, before and min(before, cancelling())
                if self._is_due:
                    self._deliver()
                try:
                    yield request
                except BaseException as error:
                    # The count alone says nothing: a failed TaskGroup leaves it raised.
                    if cancelling() > before:
                        self._last_cancellation = error
                    resume, value = steps.throw, error
        except StopIteration:
            pass
        finally:
            value = request = None  # or this frame is in a cycle with the error

    def _cancel_once(self) -> None:
        if not self._is_spent:
            self._is_due = True
            self._deliver()

    def _time_out(self, cleanup_seconds: float) -> None:
        if not self.cancelled:
            self._has_timed_out = True
            self._set_timer(cleanup_seconds, self._insist)
            self._cancel_once()

    def _insist(self) -> None:
        # A cancellation that is still on its way gets a moment, which is all that most need.
        is_first, self._insists, self._is_due = not self._insists, True, True
        if self._host is not None:
            self._set_timer(_INSIST, self._insist)
            if not (is_first and self._is_spent):
                self._deliver()

    def _deliver(self) -> None:
        host = self._host
        # A task that is running cannot be cancelled yet: its next wait may be inside a shield.
        if host is not None and not self._is_running and not _is_shielded(host):
            if self._is_spent:
                self._warn_of_cut()
            self._is_spent, self._is_due = True, self._insists
            host.cancel()

    def _set_timer(self, delay: float, callback: Callable[..., None], *args: object) -> None:
        self._stop_timer()
        self._timer = asyncio.get_running_loop().call_later(delay, callback, *args)

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None


def _is_shielded(task: asyncio.Task[Any]) -> bool:
    """Return whether the task is inside an anyio shield. anyio has no public way to ask that."""
    backend = sys.modules.get("anyio._backends._asyncio")  # or no scope has ever been made
    state = backend and backend._task_states.get(task)
    scope = state and state.cancel_scope
    while scope is not None and not scope.shield:
        scope = scope._parent_scope
    return scope is not None


class AsyncioGroup:
    def __init__(self) -> None:
        self._loop = loop = asyncio.get_running_loop()
        self._owner = asyncio.current_task(loop)
        self._context = copy_context()
        self._hosts: set[asyncio.Task[None]] = set()  # the loop holds its tasks only weakly
        self._has_interrupted = False
        self.now = loop.time

    def new_task(self, name: str) -> Task:
        return AsyncioTask(name)

    def spawn(self, task: Task, live: AsyncAction, on_stillborn: Callable[[], None]) -> None:
        def bury(host: asyncio.Task[None]) -> None:
            self._hosts.discard(host)
            on_stillborn()

        async def begin() -> None:
            assert isinstance(task, AsyncioTask)
            host.remove_done_callback(bury)
            try:
                await live()
            finally:
                task.release()
                self._hosts.discard(host)

        # Not `create_task`: an eager task would run a user's code inside the caller's locks.
        host = asyncio.Task(begin(), loop=self._loop, name=task.name)
        host.add_done_callback(bury)
        self._hosts.add(host)

    def call_soon(self, action: Callable[[], object]) -> None:
        with contextlib.suppress(RuntimeError):  # a closed loop has nothing left to do
            self._loop.call_soon_threadsafe(action, context=self._context)

    def interrupt_owner(self) -> None:
        if self._owner is not None and not self._has_interrupted:
            self._has_interrupted = self._owner.cancel()

    async def close(self) -> None:
        owner, self._owner = self._owner, None
        if owner is not None and self._has_interrupted:
            owner.uncancel()
