"""One wait, by an asyncio task, a trio task or a thread."""

import asyncio
import contextlib
import sys
import threading
from collections.abc import Callable
from typing import Any, Protocol

import anyio.lowlevel

from ._backends import asyncio_loop, in_anyio_scope, trio_token
from ._interrupts import uninterrupted
from ._turns import TIME_SLICE, clock, next_check_in, set_next_check_in, time_slice


class Waiter(Protocol):
    """One wait by one task or thread. Waking carries no value, so cancelling it loses none."""

    def now(self) -> float:
        """Read the clock that `sleep` measures its timeout by."""

    async def sleep(self, timeout: float | None) -> None:
        """Return once woken, or after `timeout` seconds."""

    def wake(self) -> None:
        """End the sleep, even one that has not begun. Any thread may call it."""


class ThreadWaiter:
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
        # As in `WaitQueue`, each side writes and then reads, so one sees what the other did.
        self._woken = True
        if self._future is None:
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
    __slots__ = ("_sleeper", "_token", "_trio", "_woken")

    def __init__(self, token: Any) -> None:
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
