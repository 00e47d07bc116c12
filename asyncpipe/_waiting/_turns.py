"""How a task that need not wait still lets others run, and sees that it is cancelled."""

import threading
import time
from contextvars import ContextVar

import anyio.lowlevel

from ._backends import current_backend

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
            if current_backend() is not None:
                await anyio.lowlevel.checkpoint()
        finally:  # or a caller whose every call is cancelled here would never get further
            time_slice.ends = clock() + TIME_SLICE


# When the task last saw whether it is cancelled, plus a time slice at most. Quicker to read than
# `time_slice`, and not renewed by what other tasks do.
_check_in = ContextVar("asyncpipe.check_in", default=0.0)
next_check_in = _check_in.get


async def check_in() -> None:
    """`take_turns`, but see cancellation even if it is not yet time to yield."""
    if clock() >= next_check_in():
        if current_backend() is not None:
            await anyio.lowlevel.checkpoint_if_cancelled()
        await take_turns()
        _check_in.set(time_slice.ends)


async def see_cancellation() -> None:
    """Raise if a scope around the task is cancelled. It never yields otherwise."""
    await anyio.lowlevel.checkpoint_if_cancelled()
    _check_in.set(clock() + TIME_SLICE)
