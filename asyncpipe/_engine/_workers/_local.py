"""The workers that call a map's function themselves, as tasks or in threads.

Each has a short way for the calls that need nothing special, and leaves the rest to `Caller`.
"""

from ..._coordination import isolated, this_task
from ..._waiting import clock, take_turns, time_slice
from .._lockfree import Attempt
from ._caller import Caller

# Threads that make calls this short lose more in passing the GIL around than they gain.
_QUICK_CALL = 20e-6
_CALLS_JUDGED = 64


async def call_in_task(caller: Caller) -> None:
    pool, task = caller.pool, this_task()
    fn, results, ready = pool.calls.fn, pool.results, pool.ready
    is_bare = caller.is_plain and caller.is_coroutine
    with pool.site.node.calls:
        pool.post_lookout()
        while ready or pool.refill() or await pool.rest():
            if not ready:
                continue
            index, item = ready.popleft()
            pool.last_caller, attempt = task, None
            if is_bare and caller.fresh <= index < results.unwanted:
                try:
                    results.publish(index, await isolated(fn(item), task))
                except BaseException as error:
                    attempt = Attempt(index, item, [error], True)
                if attempt is not None:
                    await caller.settle(index, item, attempt)
            else:
                await caller.settle(index, item, None)
            item = attempt = None  # a resting worker keeps nothing alive
            # If another task has made a call since ours began, then ours has yielded.
            if pool.last_caller is task and clock() >= time_slice.ends:
                await take_turns()


async def call_in_thread(caller: Caller) -> None:
    pool = caller.pool
    fn, results, ready = pool.calls.fn, pool.results, pool.ready
    may_hurry = caller.is_plain and pool.calls.ordered
    is_quick, made, judged_at = False, 0, clock()
    with pool.site.node.calls:
        pool.post_lookout()
        while ready or pool.refill() or await pool.rest():
            if is_quick:
                count, attempt = results.call_in_turn(ready, fn, _QUICK_CALL)
                if attempt is not None:
                    await caller.settle(attempt.number, attempt.item, attempt)
                made, is_quick = made + count, attempt is None
            else:
                try:
                    index, item = ready.popleft()
                except IndexError:  # another worker was quicker
                    continue
                await caller.settle(index, item, None)
                made += 1
            item = attempt = None
            if made >= _CALLS_JUDGED:
                were_quick = clock() - judged_at < made * _QUICK_CALL
                if were_quick:
                    await pool.stand_by(_QUICK_CALL)
                is_quick = were_quick and may_hurry and results.settled >= caller.fresh
                made, judged_at = 0, clock()
