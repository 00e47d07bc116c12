"""The worker that calls a map's function itself, as a task or in a thread."""

import contextlib
from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from inspect import isawaitable
from types import CoroutineType
from typing import Any

from ..._coordination import await_on_loop, is_async, is_unwinding, isolated, this_task
from ..._waiting import Stopped, clock, take_turns, time_slice
from .._lockfree import NoOutput
from .._positions import Replay
from .._random import Generators
from ._pool import Pool

_FIRST_BACKOFF = 0.05
_LONGEST_BACKOFF = 5.0

# Threads that make calls this short lose more in passing the GIL around than they gain.
_QUICK_CALL = 20e-6
_CALLS_JUDGED = 64


async def call_each(pool: Pool, rngs: Generators | None, replay: Replay) -> None:
    calls, results, ready, on_loop = pool.calls, pool.results, pool.ready, pool.on_loop
    fn, trace, known_skips = calls.fn, pool.site.trace, results.known_skips
    is_coroutine = on_loop and is_async(fn)
    if on_loop and not is_coroutine:
        fn = partial(_in_own_context, fn)
    is_bare = is_coroutine and calls.timeout is None and not calls.filters
    must_complete = is_coroutine or calls.filters
    # Whether each call is just `fn(item)`, and its result the next output.
    is_plain = calls.ordered and rngs is None and not (trace or known_skips or must_complete)
    is_quick = False
    call: Callable[[Any], Any]
    task = this_task() if on_loop else None
    me, made, judged_at, replayed = object(), 0, clock(), replay.end
    outcome: Any
    with pool.site.node.calls:
        pool.post_lookout()
        while True:
            if not ready:
                call = fn
                outcome = item = attempt = None  # a resting worker keeps nothing alive
                if not pool.refill() and not await pool.rest():
                    return
            if is_quick:
                attempt = results.call_in_turn(ready, fn, _CALLS_JUDGED)
                if attempt is None:
                    is_quick = await _is_quick(pool, judged_at)
                    judged_at = clock()
                    continue
                index, item, call, is_quick = attempt.number, attempt.item, attempt.replay, False
            else:
                try:
                    (index, item), call = ready.popleft(), fn
                except IndexError:  # another worker was quicker
                    continue
            pool.last_caller, tries = me, 0
            began = clock() if trace else 0.0
            while True:
                if call is fn and (index >= results.unwanted or index in known_skips):
                    outcome = NoOutput()
                    break
                if index < replayed and replay.spares(index):
                    outcome = None
                    break
                try:
                    outcome = call(item) if rngs is None else fn(item, rngs.take(index))
                    if is_bare:
                        outcome = await isolated(outcome, task)
                    elif must_complete or type(outcome) is CoroutineType:
                        outcome = await _complete(pool, outcome, item)
                except BaseException as error:
                    if is_unwinding(error) or (on_loop and isinstance(error, KeyboardInterrupt)):
                        raise
                    if await back_off(pool, error, tries := tries + 1):
                        call = fn
                        continue
                    outcome = results.fail(error, index, item)
                break
            if trace:
                lane = trace.lane_of(me) if on_loop else None
                trace.add(pool.site.node.name, began, clock(), lane)
            results.publish(index, outcome)
            if on_loop:
                # If another task has made a call since ours began, then ours has yielded.
                if pool.last_caller is me and clock() >= time_slice.ends:
                    await take_turns()
            elif (made := made + 1) == _CALLS_JUDGED:
                is_quick = await _is_quick(pool, judged_at) and is_plain and index >= replayed
                made, judged_at = 0, clock()


async def _is_quick(pool: Pool, since: float) -> bool:
    """Judge a thread's latest calls. If they were quick, it first stands by for another."""
    if clock() - since >= _CALLS_JUDGED * _QUICK_CALL:
        return False
    await pool.stand_by(_QUICK_CALL)
    return True


def _in_own_context(fn: Callable[..., Any], *args: Any) -> Any:
    return copy_context().run(fn, *args)


async def _complete(pool: Pool, outcome: Any, item: Any) -> Any:
    """Await what a call returned. A filter's verdict may be any awaitable, or come from one."""
    filters, timeout = pool.calls.filters, pool.calls.timeout
    while not filters or isawaitable(outcome):
        if timeout is not None:
            outcome = within(timeout, outcome)
        if pool.on_loop:
            outcome = await isolated(outcome)
        else:
            outcome = await_on_loop(outcome, pool.site.life.start_task)
        if not filters:
            return outcome
    return item if outcome else NoOutput()


async def within(timeout: float, call: Any) -> Any:
    return await this_task().within(timeout, call)


async def back_off(pool: Pool, error: BaseException, tries: int) -> bool:
    """After so many failed tries, wait and return true if another should follow."""
    life = pool.site.life
    if tries > pool.calls.retries or not isinstance(error, Exception):
        return False
    pause = min(_FIRST_BACKOFF * 2 ** min(tries - 1, 16), _LONGEST_BACKOFF)
    with contextlib.suppress(Stopped):  # the error is still to be reported
        await life.stopping.wait(lambda: life.stopped, pause)
    return not life.stopped
