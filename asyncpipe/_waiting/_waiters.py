"""One wait, by an asyncio task, a trio task or a thread."""

import asyncio
import contextlib
import sys
import threading
from collections.abc import Callable
from typing import Any, Protocol

from ._backends import asyncio_loop, trio_token
from ._turns import TIME_SLICE, clock, next_check_in, see_cancellation, time_slice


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
    __slots__ = ("_loop", "_woken")

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._woken: asyncio.Future[None] = loop.create_future()

    def now(self) -> float:
        return self._loop.time()

    async def sleep(self, timeout: float | None) -> None:
        # anyio cannot cancel a task that is about to resume, and a busy one may always be.
        if clock() >= next_check_in():
            await see_cancellation()
        timer = None if timeout is None else self._loop.call_later(timeout, self._resolve)
        try:
            await self._woken
        finally:
            if timer is not None:
                timer.cancel()
        time_slice.ends = clock() + TIME_SLICE

    def wake(self) -> None:
        # Outside a task this may be a signal handler, with the loop asleep in its selector.
        if asyncio_loop() is self._loop:
            self._resolve()
        else:
            with contextlib.suppress(RuntimeError):  # a closed loop has nobody left to wake
                self._loop.call_soon_threadsafe(self._resolve)

    def _resolve(self) -> None:
        if not self._woken.done():
            self._woken.set_result(None)


class _TrioWaiter:
    def __init__(self, token: Any) -> None:
        self._trio = sys.modules["trio"]
        self._token = token
        self._woken = self._trio.Event()

    def now(self) -> float:
        return float(self._trio.current_time())

    async def sleep(self, timeout: float | None) -> None:
        with contextlib.nullcontext() if timeout is None else self._trio.move_on_after(timeout):
            await self._woken.wait()
        time_slice.ends = clock() + TIME_SLICE

    def wake(self) -> None:
        if trio_token() is self._token:
            self._woken.set()
        else:
            with contextlib.suppress(self._trio.RunFinishedError):
                self._token.run_sync_soon(self._woken.set)


class _ThisThread(threading.local):
    waiter_type: Callable[[], Waiter] = ThreadWaiter  # see `stoppable`


this_thread = _ThisThread()


def new_waiter() -> Waiter:
    """Make the kind of waiter that suits the caller."""
    if (loop := asyncio_loop()) is not None:
        return _AsyncioWaiter(loop)
    if "trio" in sys.modules and (token := trio_token()) is not None:
        return _TrioWaiter(token)
    return this_thread.waiter_type()


def now() -> float:
    """Read the clock that the caller's timeouts go by. A loop's may be a test's virtual one."""
    if (loop := asyncio_loop()) is not None:
        return loop.time()
    return clock() if trio_token() is None else float(sys.modules["trio"].current_time())
