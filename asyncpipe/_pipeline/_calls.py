"""The worker that calls a map's function itself, as a task or in a thread."""

from __future__ import annotations

from collections.abc import Awaitable
from types import CoroutineType
from typing import Any

import anyio

from .._coordination._crew import is_unwinding
from .._coordination._functions import is_async
from .._waiting import clock, take_turns, time_slice
from ._pool import Pool
from ._random import generator_for
from ._results import NoOutput

_FIRST_BACKOFF = 0.05
_LONGEST_BACKOFF = 5.0

# Threads that make calls this short lose more in passing the GIL around than they gain.
_QUICK_CALL = 20e-6
_CALLS_JUDGED = 64


async def call_each(pool: Pool) -> None:
    here, stage, key, results = pool.here, pool.stage, pool.key, pool.results
    fn, on_loop, always_await = stage.fn, stage.on_loop, is_async(stage.fn)
    trace = here.engine.trace if here.owner is here else None
    lane = anyio.get_current_task().id % 1_000_000_007 if on_loop and trace else None
    me, calls, judged_at = object(), 0, clock()
    outcome: Any
    if not await pool.rest():  # which sees to it that the pool has a lookout
        return
    while True:
        if not pool.ready:
            outcome = item = None  # a resting worker keeps nothing alive
            if not pool.refill() and not await pool.rest():
                return
        try:
            index, item = pool.ready.popleft()
        except IndexError:  # another worker was quicker
            continue
        pool.last_caller, tries = me, 0
        began = clock() if trace else 0.0
        while True:
            if index >= results.unwanted or index in results.known_skips:
                outcome = NoOutput()
                break
            try:
                outcome = fn(item) if key is None else fn(item, generator_for(key, index))
                if always_await or type(outcome) is CoroutineType:
                    if stage.timeout is not None:
                        outcome = within(stage.timeout, outcome)
                    outcome = await outcome if on_loop else here.await_on_loop(outcome)
                    if stage.filters:
                        outcome = item if outcome else NoOutput()
            except BaseException as error:
                if is_unwinding(error) or (on_loop and isinstance(error, KeyboardInterrupt)):
                    raise
                if await back_off(pool, error, tries := tries + 1):
                    continue
                outcome = results.fail(error, index, item)
            break
        if trace:
            trace.add(here.node.name, began, clock(), lane)
        results.publish(index, outcome)
        if on_loop:
            # If another task has made a call since ours began, then ours has yielded.
            if pool.last_caller is me and clock() >= time_slice.ends:
                await take_turns()
        elif (calls := calls + 1) == _CALLS_JUDGED:
            if clock() - judged_at < _CALLS_JUDGED * _QUICK_CALL:
                await pool.stand_by(_QUICK_CALL)
            calls, judged_at = 0, clock()


async def back_off(pool: Pool, error: BaseException, tries: int) -> bool:
    """After so many failed tries, wait and return true if another should follow."""
    here = pool.here
    if tries > pool.stage.retries or not isinstance(error, Exception):
        return False
    pause = min(_FIRST_BACKOFF * 2 ** min(tries - 1, 16), _LONGEST_BACKOFF)
    return not await here.stopping.wait(lambda: here.stopped, pause)


async def within(timeout: float, call: Awaitable[Any]) -> Any:
    with anyio.move_on_after(timeout):
        return await call
    raise timed_out(timeout)


def timed_out(timeout: float) -> TimeoutError:
    return TimeoutError(f"the call took longer than timeout={timeout:g}")
