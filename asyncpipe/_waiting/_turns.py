"""How a task that need not wait still lets others run, and sees that it is cancelled."""

import asyncio
import threading
import time
from contextvars import ContextVar

import anyio.lowlevel

from ._backends import asyncio_loop, current_backend, in_anyio_scope, trio_token

TIME_SLICE = 0.001

clock = time.perf_counter  # `monotonic` moves in steps of 15.6 ms on Windows before Python 3.13


class _TimeSlice(threading.local):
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
    if (loop := asyncio._get_running_loop()) is None or (
        task := asyncio.current_task(loop)
    ) is None:
        return current_backend() is not None
    return in_anyio_scope(task, "cancel_called")


async def pass_turn() -> None:
    """Let the tasks that are ready run once, if that is cheaper than being woken by one."""
    if asyncio_loop() is not None:
        await asyncio.sleep(0)
