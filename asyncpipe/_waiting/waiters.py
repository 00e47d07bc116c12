"""One wait by an asyncio task, a trio task or a thread, and taking turns when none is needed.

A task that never has to wait would hold its loop for ever, and never see a cancellation. So it
yields once in each time slice, and a real wait starts a new slice.
"""

import asyncio
import contextlib
import sys
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Protocol

import anyio.lowlevel

from .event_loops import (
    apply_trio_marks,
    asyncio_loop,
    current_backend,
    pending_marks,
    trio_token,
    uninterrupted,
)
from .loop_internals import in_anyio_scope, running_loop

FREE_THREADED = "free-threading" in sys.version  # whether this build can run without the GIL

TIME_SLICE = 0.001

clock = time.perf_counter  # `monotonic` moves in steps of 15.6 ms on Windows before Python 3.13


class _TimeSlice(threading.local):
    """When the task that is running in this thread must next let the others run."""

    ends = 0.0


# Hot paths compare `clock()` with `time_slice.ends` and only then call `take_turns`.
time_slice = _TimeSlice()


async def take_turns() -> None:
    """Let other tasks run, and see cancellation, if this one has had its millisecond."""
    if clock() >= time_slice.ends:
        try:
            if asyncio_loop() is not None:
                await asyncio.sleep(0)
            elif trio_token() is not None:
                await anyio.lowlevel.checkpoint()
        finally:  # or a caller whose every call is cancelled here would never get further
            time_slice.ends = clock() + TIME_SLICE


# When the task last saw whether it is cancelled, plus a time slice at most. Quicker to read than
# `time_slice`, and not renewed by what other tasks do.
_check_in = ContextVar("asyncpipe.check_in", default=0.0)
next_check_in, set_next_check_in = _check_in.get, _check_in.set


async def check_in() -> None:
    """`take_turns`, but see cancellation even if it is not yet time to yield."""
    if clock() >= next_check_in():
        if _may_be_cancelled():
            await anyio.lowlevel.checkpoint_if_cancelled()
        if clock() >= time_slice.ends:
            await take_turns()
        set_next_check_in(time_slice.ends)


def _may_be_cancelled() -> bool:
    """On asyncio this is several times quicker than the checkpoint that it saves."""
    if (loop := running_loop()) is None or (task := asyncio.current_task(loop)) is None:
        return current_backend() is not None
    return in_anyio_scope(task, "cancel_called")


async def pass_turn() -> None:
    """Let the tasks that are ready run once, if that is cheaper than being woken by one."""
    if asyncio_loop() is not None:
        await asyncio.sleep(0)


class Waiter(Protocol):
    """One wait by one task or thread. Waking carries no value, so cancelling it loses none."""

    def now(self) -> float:
        """Read the clock that `sleep` measures its timeout by."""

    async def sleep(self, timeout: float | None) -> None:
        """Return once woken, or after `timeout` seconds."""

    def wake(self) -> None:
        """End the sleep, even one that has not begun. Any thread may call it."""


class ThreadWaiter:
    """A wait that blocks its thread."""

    now = staticmethod(clock)

    def __init__(self) -> None:
        self._asleep = threading.Lock()
        self._asleep.acquire()

    async def sleep(self, timeout: float | None) -> None:
        self._asleep.acquire(True, -1 if timeout is None else min(timeout, threading.TIMEOUT_MAX))

    def wake(self) -> None:
        try:  # noqa: SIM105 (`suppress` costs more than the release)
            self._asleep.release()
        except RuntimeError:  # it has been woken already
            pass


class _AsyncioWaiter:
    """A wait of an asyncio task. It makes a future only if it really has to sleep."""

    __slots__ = ("_brief", "_future", "_loop", "_thread", "_woken")

    def __init__(self, loop: asyncio.AbstractEventLoop, brief: bool) -> None:
        self._loop = loop
        self._thread = threading.get_ident()
        self._brief = brief
        self._woken = False
        self._future: asyncio.Future[None] | None = None

    def now(self) -> float:
        return self._loop.time()

    async def sleep(self, timeout: float | None) -> None:
        # anyio cannot cancel a task that is about to resume, and a busy one may always be.
        if (moment := clock()) >= next_check_in():
            if (task := asyncio.current_task(self._loop)) and in_anyio_scope(task, "cancel_called"):
                await anyio.lowlevel.checkpoint_if_cancelled()
            set_next_check_in(moment + TIME_SLICE)
        if self._woken:
            return  # nobody else has run, so the time slice goes on
        if self._brief:
            await asyncio.sleep(0)
        if not self._woken:
            self._future = future = self._loop.create_future()
            timer = None if timeout is None else self._loop.call_later(timeout, self._resolve)
            try:
                if not self._woken:  # see `wake`
                    await future
            finally:
                if timer is not None:
                    timer.cancel()
        time_slice.ends = clock() + TIME_SLICE

    def wake(self) -> None:
        # Each side writes and then reads, so under the GIL one sees what the other did. Without
        # the GIL both might see the old values, so there the loop is always told.
        self._woken = True
        if self._future is None and not FREE_THREADED:
            return
        # Outside a task this may be a signal handler, with the loop asleep in its selector.
        if threading.get_ident() == self._thread and asyncio.current_task(self._loop) is not None:
            self._resolve()
        else:
            with contextlib.suppress(RuntimeError):  # a closed loop has nobody left to wake
                self._loop.call_soon_threadsafe(self._resolve)

    def _resolve(self) -> None:
        # Not a test of `done`, after which a signal handler could still cancel the sleeper.
        if self._future is not None:
            try:  # noqa: SIM105 (`suppress` costs more than the rest)
                self._future.set_result(None)
            except asyncio.InvalidStateError:
                pass


class _TrioWaiter:
    """A wait of a trio task."""

    __slots__ = ("_sleeper", "_token", "_trio", "_woken")

    def __init__(self, token: Any) -> None:
        if pending_marks:
            apply_trio_marks()
        self._trio = sys.modules["trio"]
        self._token = token
        self._woken = False
        self._sleeper: Any = None  # the task, for as long as it is ours to reschedule

    def now(self) -> float:
        return float(self._trio.current_time())

    @uninterrupted
    async def sleep(self, timeout: float | None) -> None:
        lowlevel = self._trio.lowlevel
        if timeout is not None:
            with self._trio.move_on_after(timeout):
                await self.sleep(None)
        else:
            try:
                self._sleeper = lowlevel.current_task()
                if self._woken:
                    self._sleeper = None
                    await lowlevel.checkpoint()
                else:
                    await lowlevel.wait_task_rescheduled(self._abort)
            finally:
                self._sleeper = None
        time_slice.ends = clock() + TIME_SLICE

    @uninterrupted
    def wake(self) -> None:
        lowlevel = self._trio.lowlevel
        try:  # a signal handler may run within the sleeper, just before that suspends
            is_in_another_task = lowlevel.current_task() is not self._sleeper
        except RuntimeError:
            is_in_another_task = False
        if is_in_another_task and lowlevel.current_trio_token() is self._token:
            self._resolve()
        else:
            with contextlib.suppress(self._trio.RunFinishedError):
                self._token.run_sync_soon(self._resolve)

    def _resolve(self) -> None:
        self._woken = True
        task, self._sleeper = self._sleeper, None
        if task is not None:
            self._trio.lowlevel.reschedule(task)

    def _abort(self, _raise_cancel: object) -> Any:
        # A signal handler may cancel a task that `_resolve` is in the middle of rescheduling.
        task, self._sleeper = self._sleeper, None
        abort = self._trio.lowlevel.Abort
        return abort.FAILED if task is None else abort.SUCCEEDED


class _ThisThread(threading.local):
    """How the calling thread waits when it is in no task."""

    waiter_type: Callable[[], Waiter] = ThreadWaiter  # see `stoppable`


this_thread = _ThisThread()


def new_waiter(brief: bool = False) -> Waiter:
    """Make the kind of waiter that suits the caller.

    `brief` is a hint that a task which is ready to run will end the wait. On asyncio it is then
    cheaper to yield to that task once than to be woken by it.
    """
    if (loop := asyncio_loop()) is not None:
        return _AsyncioWaiter(loop, brief)
    if "trio" in sys.modules and (token := trio_token()) is not None:
        return _TrioWaiter(token)
    return this_thread.waiter_type()


def now() -> float:
    """Read the clock that the caller's timeouts go by. A loop's may be a test's virtual one."""
    if (loop := asyncio_loop()) is not None:
        return loop.time()
    return clock() if trio_token() is None else float(sys.modules["trio"].current_time())
