"""A `WorkGroup`'s tasks on asyncio: the children of an `asyncio.TaskGroup`.

An anyio task group would cancel every wait, while code written for asyncio expects to be cancelled
once and then to await its cleanup.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Coroutine
from contextvars import copy_context
from types import CoroutineType, FrameType
from typing import Any, NamedTuple, TypeVar

import anyio.lowlevel

from .._waiting import in_anyio_scope, task_group_descendants
from .member_task import (
    MEMBER_ATTRIBUTE,
    AsyncAction,
    MemberTask,
    TaskOwner,
    as_coroutine,
    awaiting_frames,
    timed_out,
)

T = TypeVar("T")

_LEAST_CLEANUP = 3.0  # seconds after a timeout; a longer timeout allows its own length
_INSIST = 0.05  # between the cancellations of a task that is waiting for another task's cleanup


class AsyncioTask(MemberTask):
    """An ordinary `asyncio.Task`, with the three things that `Task.cancel` lacks.

    - A cancellation waits for the end of an anyio shield.
    - A stop and a timeout together are one cancellation. Only `cancel_for_good` repeats it.
    - A cancellation of the task is told apart from that of a future which the task awaits.

    The first and the last need a look at the task each time that it suspends. So its coroutine
    awaits this object, which passes each step on to the action's coroutine.
    """

    _host: asyncio.Task[None] | None = None
    _has_been_cancelled = False  # the call under way has had its one cancellation
    _insists = False  # every wait is to be cancelled
    _has_timed_out = False
    _timer: asyncio.TimerHandle | None = None
    _last_cancellation: BaseException | None = None

    def __init__(self, action: AsyncAction, name: str, owner: TaskOwner) -> None:
        super().__init__(action, name, owner)
        self._is_due = False  # a cancellation is to be delivered at the first wait outside a shield
        self._is_on_its_way = False  # one has been delivered, and the task has not run since
        self._cancelling = 0  # asyncio's count of cancellations, as the wait began

    def start(self, group: asyncio.TaskGroup) -> None:
        self._group, self._main = group, self.run()
        try:
            self._host = host = group.create_task(self._main)
        except Exception as error:  # from a task factory
            self._main.close()
            self._end(error)
        else:
            host.set_name(self.name)  # only now, as not every task factory takes a name
            host.add_done_callback(self._start_again)

    def _start_again(self, _: object) -> None:
        """asyncio never runs a task that is cancelled before its start, but others count on it."""
        self._main.close()
        self._host = None
        self.start(self._group)
        if (host := self._host) is not None:
            host.get_loop().call_soon(host.cancel)  # which comes after its first step

    async def run(self) -> None:
        if self._host is None:  # an eager task, still inside its starter and the starter's locks
            await asyncio.sleep(0)
        assert self._host is not None
        self._host.remove_done_callback(self._start_again)
        try:
            setattr(self._host, MEMBER_ATTRIBUTE, self)
            self._work = self._action()
            if type(self._work) is not CoroutineType:
                self._work = as_coroutine(self._work)
            await self
        except BaseException as error:  # the task group would cancel the other members
            self._end(error)
        else:
            self._end(None)

    def _end(self, error: BaseException | None) -> None:
        try:
            self._owner.on_task_end(self, error)
        finally:
            if self._timer is not None:
                self._stop_timer()
            del self._action, self._owner, self._group, self._main
            self._host = self._work = self._last_cancellation = None

    # Watching each step.

    def __await__(self) -> Any:
        return self

    def __next__(self, error: BaseException | None = None) -> Any:
        host: Any = self._host
        before, self._is_on_its_way = host.cancelling(), False
        try:
            request = self._work.send(None) if error is None else self._work.throw(error)
        finally:
            error = None  # or this frame is in a cycle with it
        self._cancelling = before and min(before, host.cancelling())
        if self._is_due:
            self._deliver()
        return request

    def throw(self, error: BaseException, *_: object) -> Any:
        assert self._host is not None
        # The count alone says nothing, since a failed TaskGroup leaves it raised.
        if self._host.cancelling() > self._cancelling:
            self._last_cancellation = error
        if self._is_on_its_way and isinstance(error, asyncio.CancelledError):
            error.args = ()  # if it has merged with that of an anyio scope, which would swallow it
        try:
            return self.__next__(error)
        finally:
            del error  # or this frame is in a cycle with it

    def close(self) -> None:
        self._work.close()

    @property
    def cr_frame(self) -> FrameType | None:
        """This and `cr_await` lead `asyncio.format_call_graph` and debuggers to the user's line."""
        return self._work and self._work.cr_frame  # type: ignore[no-any-return]

    @property
    def cr_await(self) -> _AwaitingFrame | None:
        below = None
        for frame in reversed(awaiting_frames(self._work)[1:]):
            below = _AwaitingFrame(frame, below)
        return below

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
        return self.cancelled and self._has_been_cancelled

    # Cancelling.

    def is_current(self) -> bool:
        return self._host is asyncio.current_task()

    def cancel(self) -> None:
        self.cancelled = True
        self._cancel_once()

    def begin_cleanup(self) -> None:
        self._has_been_cancelled, self._is_due = True, self._insists

    def cancel_for_good(self) -> None:
        self.cancelled = True
        self._insist()

    async def within(self, timeout: float, call: Awaitable[T]) -> T:
        self._set_timer(timeout, self._time_out, max(timeout, _LEAST_CLEANUP))
        try:
            return await call
        except asyncio.CancelledError as cancellation:
            if self.cancelled or not (self._has_timed_out and self._has_been_cancelled):
                raise
            raise timed_out(timeout) from cancellation
        finally:
            self._has_timed_out = False
            if not self.cancelled:
                self._is_due = self._has_been_cancelled = self._insists = self._has_warned = False
            if not self._insists:
                self._stop_timer()

    def _time_out(self, cleanup_seconds: float) -> None:
        if not self.cancelled:
            self._has_timed_out = True
            self._set_timer(cleanup_seconds, self._insist)
            self._cancel_once()

    def _cancel_once(self) -> None:
        if not self._has_been_cancelled:
            self._is_due = True
            self._deliver()

    def _insist(self) -> None:
        is_first, self._insists, self._is_due = not self._insists, True, True
        if (host := self._host) is None:
            return
        was_cut = self._has_warned
        self._set_timer(_INSIST, self._insist)
        # A cancellation that is still on its way gets a moment, which is all that most need.
        if not (is_first and self._has_been_cancelled):
            self._deliver()
        if was_cut and not in_anyio_scope(host, "shield"):
            # A TaskGroup passes on only the first cancellation. A WorkGroup insists by itself.
            for child in task_group_descendants(host, ignored=MemberTaskGroup):
                child.cancel()

    def _deliver(self) -> None:
        """Cancel the wait that the task is in, unless that is shielded or the task is in none."""
        host, work = self._host, self._work
        if host is None or work is None or work.cr_running or in_anyio_scope(host, "shield"):
            return
        if self._has_been_cancelled:
            self._warn_of_cut()
        self._has_been_cancelled, self._is_due, self._is_on_its_way = True, self._insists, True
        host.cancel()

    def _set_timer(self, delay: float, callback: Callable[..., None], *args: object) -> None:
        self._stop_timer()
        self._timer = asyncio.get_running_loop().call_later(delay, callback, *args)

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None


class _AwaitingFrame(NamedTuple):
    """A link in a chain of awaits, under the names that a coroutine has for it."""

    cr_frame: FrameType
    cr_await: Any


class MemberTaskGroup(asyncio.TaskGroup):
    """An `asyncio.TaskGroup` that can be told from those which a user's code opens."""


class AsyncioGroup:
    """A `LoopGroup` on asyncio."""

    new_task = AsyncioTask
    _has_spawned = _has_interrupted = False

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._owner = asyncio.current_task(loop)
        self._context = copy_context()
        self._tasks = MemberTaskGroup()

    def open(self) -> Coroutine[Any, Any, object]:
        return self._tasks.__aenter__()

    def spawn(self, task: AsyncioTask) -> None:
        self._has_spawned = True
        task.start(self._tasks)

    def call_soon(self, action: Callable[[], object]) -> None:
        with contextlib.suppress(RuntimeError):  # a closed loop has nothing left to do
            self._loop.call_soon_threadsafe(action, context=self._context)

    def call_later(self, delay: float, action: Callable[[], object]) -> Callable[[], None]:
        return self._loop.call_later(delay, action, context=self._context).cancel

    def now(self) -> float:
        return self._loop.time()

    def is_in_task(self) -> bool:
        return asyncio.current_task(self._loop) is not None

    def interrupt_owner(self) -> None:
        if self._owner is not None and not self._has_interrupted:
            self._has_interrupted = self._owner.cancel()

    async def close(self) -> None:
        owner, self._owner = self._owner, None
        try:
            if self._has_spawned and (task := asyncio.current_task(self._loop)) is not None:
                # The group hears of a task's end in the loop's next turn. To pass that turn here
                # costs half as much as to be woken by the group.
                if in_anyio_scope(task):  # which must not replace an error that leaves the block
                    await anyio.lowlevel.cancel_shielded_checkpoint()
                else:
                    await asyncio.sleep(0)
        finally:
            if owner is not None and self._has_interrupted:
                owner.uncancel()
            await self._tasks.__aexit__(None, None, None)
            del self._tasks
