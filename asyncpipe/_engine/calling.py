"""How a worker calls a map's function in this process: with its rate, timeout and retries."""

from __future__ import annotations

import contextlib
import threading
from contextvars import copy_context
from functools import partial
from inspect import isawaitable
from types import CoroutineType
from typing import Any

from .. import _checks
from .._coordination import (
    call_in_thread,
    is_async,
    is_unwinding,
    isolated,
    this_task,
)
from .._errors import Failure
from .._waiting import Stopped, clock, stoppable, take_turns, time_slice
from .call_results import FirstTry, NoOutput
from .live_calls import NO_CALL, CallSlot
from .positions import Replay
from .randomness import ItemGenerators
from .rate_limit import pace
from .stage import CallOptions
from .worker_pool import WorkerPool

_FIRST_BACKOFF = 0.05
_LONGEST_BACKOFF = 5.0


# Threads that make calls this short lose more in passing the GIL around than they gain.
_QUICK_CALL = 20e-6
_CALLS_JUDGED = 64


def start_local_workers(pool: WorkerPool, key: int | None, replay: Replay) -> None:
    """Start workers that call the function themselves, as tasks or in threads.

    Each has a short path for calls that need nothing special, and leaves the rest to the caller.
    """
    work = _work_in_task if pool.on_loop else _work_in_thread
    pool.start(partial(work, FunctionCaller(pool, key, replay)))


async def _work_in_task(caller: FunctionCaller) -> None:
    pool, task = caller.pool, this_task()
    fn, results, ready = pool.calls.fn, pool.results, pool.ready
    is_bare, slot = caller.is_plain and caller.is_coroutine, CallSlot(task)
    pool.scope.slots.append(slot)
    with pool.scope.node.calls:
        pool.post_lookout()
        while ready or pool.refill() or await pool.rest():
            if not ready:
                continue
            index, item = ready.popleft()
            pool.last_caller, attempt = task, None
            if is_bare and caller.fresh <= index < results.unwanted and type(item) is not Failure:
                slot.index, slot.began, slot.item = index, clock(), item
                try:
                    results.publish(index, await isolated(fn(item), task))
                except BaseException as error:
                    attempt = FirstTry(index, item, [error], True)
                if attempt is not None:
                    await caller.settle(index, item, attempt, slot)
            else:
                await caller.settle(index, item, None, slot)
            slot.item = item = attempt = NO_CALL  # a resting worker keeps nothing alive
            # If another task has made a call since ours began, then ours has yielded.
            if pool.last_caller is task and clock() >= time_slice.ends:
                await take_turns()
    pool.retire(slot)


async def _work_in_thread(caller: FunctionCaller) -> None:
    pool = caller.pool
    fn, results, ready = pool.calls.fn, pool.results, pool.ready
    may_hurry = caller.is_plain and results.has_shortcut
    is_quick, made, judged_at = False, 0, clock()
    pool.scope.slots.append(slot := CallSlot(threading.get_ident()))
    with pool.scope.node.calls:
        pool.post_lookout()
        while ready or pool.refill() or await pool.rest():
            if is_quick:
                count, attempt = results.call_in_turn(ready, fn, _QUICK_CALL, slot)
                if attempt is not None:
                    await caller.settle(attempt.number, attempt.item, attempt, slot)
                made, is_quick = made + count, attempt is None
            else:
                try:
                    index, item = ready.popleft()
                except IndexError:  # another worker was quicker
                    continue
                await caller.settle(index, item, None, slot)
                made += 1
            slot.item = item = attempt = NO_CALL
            if made >= _CALLS_JUDGED:
                were_quick = clock() - judged_at < made * _QUICK_CALL
                if were_quick:
                    await pool.stand_by(_QUICK_CALL)
                is_quick = were_quick and may_hurry and results.settled >= caller.fresh
                made, judged_at = 0, clock()
    pool.retire(slot)


class FunctionCaller:
    """Makes one input's call with all that it may need: rate, timeout, retries and trace."""

    def __init__(self, pool: WorkerPool, key: int | None, replay: Replay) -> None:
        calls = pool.calls
        self.pool = pool
        self.fresh = replay.end  # from this input on, no resume can spare a call
        self.is_coroutine = pool.on_loop and is_async(calls.fn)
        extras = (
            calls.timeout or calls.rate or calls.filters or calls.key or pool.results.known_skips
        )
        self.is_plain = key is None and not extras and pool.scope.trace is None
        self._rngs = None if key is None else ItemGenerators(key)
        self._replay = replay

    async def settle(self, index: int, item: Any, attempt: FirstTry | None, slot: CallSlot) -> None:
        """Publish an input's outcome. `attempt` is the first try, if that has been made."""
        pool, began = self.pool, clock()
        outcome: Any
        if attempt is None and (
            index >= pool.results.unwanted or index in pool.results.known_skips
        ):
            outcome = NoOutput()
        elif attempt is None and index < self.fresh and self._replay.spares(index):
            outcome = None
        elif type(item) is Failure:
            outcome = item
        elif (error := pool.key_error(index)) is not None:
            outcome = await after_last_try(pool, error, index, item)
        else:
            outcome = await self._keep_trying(index, item, attempt, slot)
        if (trace := pool.scope.trace) is not None:
            lane = trace.lane_of(this_task()) if pool.on_loop else None
            trace.add(pool.scope.node.name, began, clock(), lane)
        pool.publish(index, outcome)

    async def _keep_trying(
        self, index: int, item: Any, attempt: FirstTry | None, slot: CallSlot
    ) -> Any:
        pool, calls, tries = self.pool, self.pool.calls, 0
        while True:
            try:
                if attempt is not None and not tries:
                    result = attempt.replay()
                else:
                    if calls.rate is not None:
                        await pace(pool.scope, calls.rate, item)
                    slot.index, slot.attempt, slot.began = index, tries + 1, clock()
                    slot.item = item
                    args = (
                        (item,)
                        if self._rngs is None
                        else (item, self._rngs.take(pool.number(index)))
                    )
                    result = (
                        copy_context().run(calls.fn, *args) if pool.on_loop else calls.fn(*args)
                    )
                if self.is_coroutine or type(result) is CoroutineType:
                    result = await self._await(result, slot)
                if not calls.filters:
                    return result
                while isawaitable(result):
                    result = await self._await(result, slot)
                return item if result else NoOutput()
            except BaseException as error:
                if is_unwinding(error) or (pool.on_loop and isinstance(error, KeyboardInterrupt)):
                    raise
                slot.item, tries = NO_CALL, tries + 1
                if (outcome := await after_failure(pool, error, index, item, tries)) is not None:
                    return outcome
            finally:
                slot.item, slot.attempt = NO_CALL, 1
                outcome = None  # or this frame is in a cycle with the error

    async def _await(self, awaitable: Any, slot: CallSlot) -> Any:
        if (timeout := self.pool.calls.timeout) is not None:
            awaitable = within(timeout, awaitable)
        if self.pool.on_loop:
            return await isolated(awaitable)
        return self.pool.scope.await_on_loop(awaitable, slot)


async def within(timeout: float, call: Any) -> Any:
    return await this_task().within(timeout, call)


async def after_failure(
    pool: WorkerPool, error: BaseException, index: int, item: Any, tries: int
) -> NoOutput | None:
    """Return the input's outcome or, after a pause, `None` for another try."""
    calls, scope, node = pool.calls, pool.scope, pool.scope.node
    try:
        if isinstance(error, Exception):
            if tries <= calls.retries and (pause := _pause(calls, error, tries)) is not None:
                # At a stop the error is still to be reported.
                with contextlib.suppress(Stopped), node.blocked.instead_of(node.calls):
                    await scope.stopping.wait(lambda: scope.stopped, pause)
                if not scope.stopped:
                    node.count_retry()
                    return None
            if calls.returns_failures and not scope.stopped:
                failure: Any = scope.annotate(error, index, item)
                return NoOutput(failure, stand_in=Failure(item, failure, node.name))
            if calls.skips and not scope.stopped:
                failure = scope.annotate(error, index, item)
                return NoOutput(failure, is_reported=await _report(pool, item, failure))
    except BaseException as other:  # of the user's `retry_on`, `backoff` or `on_error`
        if is_unwinding(other) or isinstance(other, KeyboardInterrupt):
            raise
        if other is not error and other.__context__ is None:
            BaseException.__setattr__(other, "__context__", error)
        return pool.results.give_up(scope.fail(other, index, item), index)
    return pool.results.give_up(scope.fail(error, index, item), index)


async def after_last_try(pool: WorkerPool, error: Exception, index: int, item: Any) -> Any:
    """`after_failure`, for an error that another try cannot cure."""
    return await after_failure(pool, error, index, item, pool.calls.retries + 1)


def default_backoff(tries: int) -> float:
    return float(min(_FIRST_BACKOFF * 2 ** min(tries - 1, 16), _LONGEST_BACKOFF))


def _pause(calls: CallOptions, error: Exception, tries: int) -> float | None:
    rule: Any = calls.retry_on
    if not (isinstance(error, rule) if isinstance(rule, type | tuple) else rule(error)):
        return None
    if calls.backoff is None:
        return default_backoff(tries)
    return _checks.seconds("what backoff returns", calls.backoff(error, tries))


async def _report(pool: WorkerPool, item: Any, failure: BaseException) -> bool:
    """Call `on_error`, if there is one, unless the failure is sure to be past `max_errors`."""
    calls, scope = pool.calls, pool.scope
    if (fn := calls.on_error) is None:
        return False
    if calls.max_errors is not None and scope.node.errors >= calls.max_errors:
        return False

    def call() -> object:
        # One at a time, so that it can write to a file.
        with scope.share(_report, threading.Lock), stoppable(scope):
            return fn(item, failure)

    if is_async(fn):
        result = fn(item, failure)
    elif pool.on_loop:
        result = await call_in_thread(scope.run.group, call, f"asyncpipe {scope.node.name}")
    else:
        result = call()
    if type(result) is CoroutineType:
        await isolated(result) if pool.on_loop else scope.await_on_loop(result)
    return True
