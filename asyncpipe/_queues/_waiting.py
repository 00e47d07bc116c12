"""How a task or a thread waits, and how any thread wakes it.

Code that waits is written once, as a coroutine. In a task its waits suspend. In a plain thread
they block, so the coroutine never suspends and `block_on` can run it without a loop.
"""

import asyncio
import contextlib
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Coroutine
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

import anyio.lowlevel

T = TypeVar("T")

TIME_SLICE = 0.001


class Waiter(Protocol):
    """One wait by one task or thread. Waking carries no value, so cancelling it loses none."""

    def now(self) -> float:
        """Read the clock that `sleep` measures its timeout by."""

    async def sleep(self, timeout: float | None) -> None:
        """Return once woken, or after `timeout` seconds."""

    def wake(self) -> None:
        """End the sleep, even one that has not begun. Call it at most once, from any thread."""


class ThreadWaiter:
    now = staticmethod(time.monotonic)

    def __init__(self) -> None:
        self._asleep = threading.Lock()
        self._asleep.acquire()

    async def sleep(self, timeout: float | None) -> None:
        self._asleep.acquire(True, -1 if timeout is None else min(timeout, threading.TIMEOUT_MAX))

    def wake(self) -> None:
        self._asleep.release()


class _AsyncioWaiter:
    __slots__ = ("_loop", "_woken")

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._woken: asyncio.Future[None] = loop.create_future()

    def now(self) -> float:
        return self._loop.time()

    async def sleep(self, timeout: float | None) -> None:
        # anyio cannot cancel a task that is about to resume, and a busy one may always be.
        if (now := time.monotonic()) >= next_check_in():
            await anyio.lowlevel.checkpoint_if_cancelled()
            _check_in.set(now + TIME_SLICE)
        timer = None if timeout is None else self._loop.call_later(timeout, self._resolve)
        try:
            await self._woken
        finally:
            if timer is not None:
                timer.cancel()
        time_slice.ends = time.monotonic() + TIME_SLICE

    def wake(self) -> None:
        # Outside a task this may be a signal handler, with the loop asleep in its selector.
        if _asyncio_loop() is self._loop:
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
        time_slice.ends = time.monotonic() + TIME_SLICE

    def wake(self) -> None:
        if _trio_token() is self._token:
            self._woken.set()
        else:
            with contextlib.suppress(self._trio.RunFinishedError):
                self._token.run_sync_soon(self._woken.set)


def _asyncio_loop() -> asyncio.AbstractEventLoop | None:
    """Return the loop of the calling asyncio task, if the caller is one."""
    loop = asyncio._get_running_loop()
    return loop if loop is not None and asyncio.current_task(loop) is not None else None


def _trio_token() -> Any:
    """Return the token of the calling trio task's run, if the caller is one."""
    try:
        lowlevel = sys.modules["trio"].lowlevel
        in_task = getattr(lowlevel, "in_trio_task", lowlevel.current_task)  # the first is quicker
        return lowlevel.current_trio_token() if in_task() else None
    except (KeyError, AttributeError, RuntimeError):  # AttributeError: trio is being imported
        return None


def current_backend() -> str | None:
    """Return "asyncio" or "trio" in a task, and `None` in a plain thread."""
    if _asyncio_loop() is not None:
        return "asyncio"
    return "trio" if "trio" in sys.modules and _trio_token() is not None else None


class _ThisThread(threading.local):
    waiter_type: Callable[[], Waiter] = ThreadWaiter  # a runner's threads wait so as to see a stop


this_thread = _ThisThread()


def new_waiter() -> Waiter:
    """Make the kind of waiter that suits the caller."""
    if (loop := _asyncio_loop()) is not None:
        return _AsyncioWaiter(loop)
    if "trio" in sys.modules and (token := _trio_token()) is not None:
        return _TrioWaiter(token)
    return this_thread.waiter_type()


def block_on(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run, in a plain thread, a coroutine that waits only through this module."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        result: T = finished.value
        return result
    coroutine.close()
    raise RuntimeError(f"{coroutine!r} tried to suspend, but has no loop")


def refuse_on_loop(instead: str) -> None:
    """Raise if this thread runs a loop, which a blocking call would stall or deadlock."""
    if asyncio._get_running_loop() is not None or ("trio" in sys.modules and _trio_token()):
        raise RuntimeError(f"a blocking call would stall this thread's event loop: use {instead}")


class _TimeSlice(threading.local):
    ends = 0.0


# Hot paths compare `time.monotonic()` with `time_slice.ends` and only then call `take_turns`.
time_slice = _TimeSlice()


async def take_turns() -> None:
    """Let other tasks run, and see cancellation, if this one has had its millisecond."""
    if time.monotonic() >= time_slice.ends:
        try:
            if current_backend() is not None:
                await anyio.lowlevel.checkpoint()
        finally:  # or a caller whose every call is cancelled here would never get further
            time_slice.ends = time.monotonic() + TIME_SLICE


# When the task last saw whether it is cancelled, plus a time slice at most. Quicker to read than
# `time_slice`, and not renewed by what other tasks do.
_check_in = ContextVar("asyncpipe.check_in", default=0.0)
next_check_in = _check_in.get


async def check_in() -> None:
    """`take_turns`, but see cancellation even if it is not yet time to yield."""
    if time.monotonic() >= next_check_in():
        if current_backend() is not None:
            await anyio.lowlevel.checkpoint_if_cancelled()
        await take_turns()
        _check_in.set(time_slice.ends)


class Signal:
    """A place where tasks and threads wait for a condition: change the state, then `wake`.

    It needs no lock. A waiter joins `waiters` and then tests its condition, while a waker changes
    the state and then looks at `waiters`, so at least one of them sees what the other did.
    """

    __slots__ = ("waiters",)

    def __init__(self) -> None:
        # An ordered set, whose operations are atomic and take constant time.
        self.waiters: OrderedDict[Waiter, bool] = OrderedDict()

    async def wait(
        self,
        ready: Callable[[], object],
        timeout: float | None = None,
        waiter_type: Callable[[], Waiter] = new_waiter,
    ) -> bool:
        """Wait until `ready()` is true. Return false if `timeout` seconds pass first."""
        deadline = None
        while not ready():
            waiter = waiter_type()
            if timeout is not None:
                if deadline is None:
                    deadline = waiter.now() + timeout
                else:
                    timeout = deadline - waiter.now()
                if timeout <= 0:
                    return False
            self.waiters[waiter] = True
            try:
                if not ready():
                    await waiter.sleep(timeout)
            except BaseException:
                if not self.waiters.pop(waiter, False):
                    self.wake_one()  # hand on the wake-up that was meant for us
                raise
            self.waiters.pop(waiter, False)
        return True

    def wake_one(self) -> bool:
        """Wake the longest waiter. Return whether there was one."""
        try:
            waiter, _ = self.waiters.popitem(last=False)
        except KeyError:
            return False
        waiter.wake()
        return True

    def wake_all(self) -> None:
        for _ in range(len(self.waiters)):
            self.wake_one()


async def sleep(seconds: float) -> None:
    """Sleep in a task or in a thread."""
    await new_waiter().sleep(seconds)
