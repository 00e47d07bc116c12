"""A crew's tasks on asyncio.

They are plain tasks, outside anyio's scopes. A scope cancels every wait, and code written for
asyncio expects to be cancelled once and then to await its cleanup.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine, Generator
from contextvars import copy_context
from typing import Any, TypeVar

from .._waiting import in_anyio_scope
from ._task import AsyncAction, MemberTask, Owner, as_coroutine, timed_out

T = TypeVar("T")

_LEAST_CLEANUP = 3.0  # seconds after a timeout; a longer timeout allows its own length
_INSIST = 0.05  # between the cancellations of a task that is waiting for another task's cleanup


class AsyncioTask(MemberTask, Coroutine[Any, None, None]):
    """It is also the coroutine that asyncio drives, and so sees each wait and what ends it."""

    def __init__(self, action: AsyncAction, name: str, owner: Owner) -> None:
        super().__init__(action, name, owner)
        self.host: asyncio.Task[None] | None = None
        self._steps: Any = None
        self._is_running = False
        self._is_due = False  # a cancellation is to be delivered at the first wait outside a shield
        self._is_spent = False  # the call under way has had its one cancellation
        self._is_on_its_way = False  # one has been delivered, and the task has not run since
        self._insists = False
        self._has_timed_out = False
        self._timer: asyncio.TimerHandle | None = None
        self._cancelling = 0  # asyncio's count of cancellations, as the wait began
        self._last_cancellation: BaseException | None = None

    def send(self, value: None, error: BaseException | None = None) -> Any:
        host = self.host
        assert host is not None
        before, self._is_running, self._is_on_its_way = host.cancelling(), True, False
        try:
            if (steps := self._steps) is None:
                steps = self._steps = as_coroutine(self._action())
            request = steps.send(None) if error is None else steps.throw(error)
        except StopIteration:
            self._end(None)
            raise
        except BaseException as failure:
            self._end(failure)
            raise StopIteration from None
        finally:
            self._is_running, error = False, None
        self._cancelling = before and min(before, host.cancelling())
        if self._is_due:
            self._deliver()
        return request

    def throw(self, error: Any, *_: Any) -> Any:
        host = self.host
        assert host is not None
        if self._steps is None:  # cancelled before its start, and yet others count on its end
            host.uncancel()
            request = self.send(None)
            host.cancel()
            return request
        # The count alone says nothing, since a failed TaskGroup leaves it raised.
        if host.cancelling() > self._cancelling:
            self._last_cancellation = error
        if self._is_on_its_way and isinstance(error, asyncio.CancelledError):
            error.args = ()  # if it has merged with that of an anyio scope, which would swallow it
        try:
            return self.send(None, error)
        finally:
            del error  # or this frame is in a cycle with it

    def close(self) -> None:
        if self._steps is not None:
            self._steps.close()

    def __await__(self) -> Generator[Any, None, None]:
        raise TypeError("only asyncio drives a task")

    @property
    def cr_frame(self) -> Any:
        """This and `cr_await` show a debugger where the task stands."""
        return self._steps and self._steps.cr_frame

    @property
    def cr_await(self) -> Any:
        return self._steps and self._steps.cr_await

    def is_current(self) -> bool:
        return self.host is asyncio.current_task()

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
        if (host := self.host) is not None and host.cancelling() and not self.cancelled:
            while host.uncancel():
                pass

    def is_cancellation(self, error: asyncio.CancelledError) -> bool:
        cause: BaseException | None = error
        while isinstance(cause, asyncio.CancelledError):
            if cause is self._last_cancellation:
                return True
            cause = cause.__context__
        return self.cancelled and self._is_spent

    def _end(self, error: BaseException | None) -> None:
        try:
            self._owner.on_task_end(self, error)
        finally:
            self._stop_timer()
            del self._action, self._owner
            self.host = self._steps = self._last_cancellation = None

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
        if self.host is not None:
            was_cut = self._has_warned
            self._set_timer(_INSIST, self._insist)
            if not (is_first and self._is_spent):
                self._deliver()
            if was_cut and not in_anyio_scope(self.host, "shield"):
                _cancel_children(self.host)

    def _deliver(self) -> None:
        host = self.host
        # A task that is running cannot be cancelled yet: its next wait may be inside a shield.
        if host is not None and not self._is_running and not in_anyio_scope(host, "shield"):
            if self._is_spent:
                self._warn_of_cut()
            self._is_spent, self._is_due, self._is_on_its_way = True, self._insists, True
            host.cancel()

    def _set_timer(self, delay: float, callback: Callable[..., None], *args: object) -> None:
        self._stop_timer()
        self._timer = asyncio.get_running_loop().call_later(delay, callback, *args)

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None


def _cancel_children(parent: asyncio.Task[Any]) -> None:
    """Cancel the tasks of the parent's `TaskGroup`s, which pass on only the first cancellation.

    asyncio has no public way to find them. Other tasks that it has started may be meant to go on.
    """
    children = defaultdict(list)
    for task in asyncio.all_tasks():
        for callback, _ in getattr(task, "_callbacks", None) or ():
            if isinstance(group := getattr(callback, "__self__", None), asyncio.TaskGroup):
                children[getattr(group, "_parent_task", None)].append(task)
    family = children.pop(parent, [])
    for task in family:
        task.cancel()
        family += children.pop(task, ())


class AsyncioGroup:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._owner = asyncio.current_task(loop)
        self._context = copy_context()
        self._has_interrupted = False

    def now(self) -> float:
        return self._loop.time()

    def is_in_task(self) -> bool:
        return asyncio.current_task(self._loop) is not None

    def new_task(self, action: AsyncAction, name: str, owner: Owner) -> MemberTask:
        return AsyncioTask(action, name, owner)

    def spawn(self, task: AsyncioTask) -> None:
        # Not `create_task`: an eager task would run a user's code inside the caller's locks.
        task.host = asyncio.Task(task, loop=self._loop, name=task.name)

    def call_soon(self, action: Callable[[], object]) -> None:
        with contextlib.suppress(RuntimeError):  # a closed loop has nothing left to do
            self._loop.call_soon_threadsafe(action, context=self._context)

    def call_later(self, delay: float, action: Callable[[], object]) -> Callable[[], None]:
        return self._loop.call_later(delay, action, context=self._context).cancel

    def interrupt_owner(self) -> None:
        if self._owner is not None and not self._has_interrupted:
            self._has_interrupted = self._owner.cancel()

    async def close(self) -> None:
        owner, self._owner = self._owner, None
        if owner is not None and self._has_interrupted:
            owner.uncancel()
