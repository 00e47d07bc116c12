"""One call's own `when_full`, by which work under way waits while new work is shed."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import anyio
import pytest
import trio

from asyncpipe import Batcher, OverloadedError, QueueClosedError

from ..coordination.clock import on_virtual_time
from ..helpers import until
from .clock import run_on_virtual_time
from .support import CANCELLED, Callers, Gate, double, serving


async def test_at_max_pending_an_urgent_call_is_refused_unless_it_waits():
    async with serving(gate := Gate(), max_pending=2, max_batch_size=1) as callers:
        await callers.occupy(0)
        await callers.line_up(1, 2)
        await callers.line_up(3, priority=-1)
        await callers.line_up(4, priority=-1, when_full="wait")
        await callers.line_up(5, when_full="wait")
        await callers.line_up(6)
        now = callers.batcher.statistics()
        assert (now.pending, now.waiting_for_room, now.refused) == (2, 2, 2)
        gate.open()
    assert gate.batches == [[0], [4], [1], [2], [5]]
    assert [type(callers.outcomes[item]) for item in (3, 6)] == [OverloadedError] * 2


@pytest.mark.parametrize("key", [None, lambda item: item % 2], ids=["no keys", "keys"])
async def test_it_outlasts_max_queue_time_while_the_calls_around_it_expire(key):
    async with serving(gate := Gate(), max_queue_time=0.005, key=key) as callers:
        await callers.occupy(0)
        for item in 1, 4, 7:
            await callers.line_up(item, when_full="wait")
            for outcome in await callers.gather(item + 1, item + 2):
                assert type(outcome) is OverloadedError
        gate.open()
        assert await callers.results(1, 4, 7) == [2, 8, 14]
    now = callers.batcher.statistics()
    assert (now.succeeded, now.refused, now.dropped) == (4, 6, 6)


async def test_a_task_on_another_loop_may_wait_too():
    async with serving(gate := Gate(), max_pending=1, max_queue_time=60) as callers:
        await callers.occupy(0)
        await callers.line_up(1)
        with ThreadPoolExecutor(1) as threads:
            future = threads.submit(anyio.run, partial(callers.batcher, 2, when_full="wait"))
            await until(lambda: callers.batcher.statistics().waiting_for_room or future.done())
            gate.open()
            await until(future.done)
    assert future.result() == 4


async def test_cancelling_and_closing_still_end_it():
    async with anyio.create_task_group() as group:
        with anyio.CancelScope() as scope:
            async with Batcher(Gate(), max_queue_time=0) as batcher:
                await (callers := Callers(batcher, group)).occupy(0)
                await callers.line_up(1, 2, when_full="wait")
                callers.cancel(1)
                assert await callers.results(1) == [CANCELLED]
                assert batcher.statistics().pending == 1
                scope.cancel()
    assert type(callers.outcomes[2]) is QueueClosedError
    with pytest.raises(QueueClosedError):
        await batcher(3, when_full="wait")


async def test_one_call_may_ask_to_be_refused_by_a_batcher_that_waits():
    async with serving(gate := Gate(), max_pending=1, when_full="wait") as callers:
        await callers.occupy(0)
        await callers.line_up(1, 2, when_full="raise")
        await callers.line_up(3)
        gate.open()
    assert gate.batches == [[0], [1], [3]]
    assert type(callers.outcomes[2]) is OverloadedError


async def test_a_bad_value_fails_only_its_call():
    async with Batcher(double) as batcher:
        with pytest.raises(ValueError, match=r"when_full .*'raise'.*'wait'.*'block'"):
            await batcher(1, when_full="block")
        assert await batcher(1, when_full=None) == 2
    assert batcher.statistics().accepted == 1


@on_virtual_time
async def test_calls_that_never_expire_do_not_keep_the_timer_busy():
    async def model(items):
        await trio.sleep(1000)  # virtual time passes only while no task is ready to run
        return items

    async with serving(model, max_queue_time=0, max_batch_size=1) as callers:
        await callers.occupy(0)
        await callers.line_up(1, when_full="wait")
        await callers.line_up(2)
        await trio.sleep(2001)
    assert callers.outcomes[1] == 1
    assert type(callers.outcomes[2]) is OverloadedError


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_under_overload_a_request_is_refused_at_its_first_step_or_never(backend):
    async def model(items):
        await anyio.sleep(0.05)
        return items

    async def request(batcher):
        steps = 0
        try:
            while steps < 10:
                await batcher(None, when_full="wait" if steps else None)
                steps += 1
        except OverloadedError:
            pass
        reached.append(steps)

    async def main():
        batcher = Batcher(model, max_batch_size=4, max_pending=8, max_queue_time=0.1)
        async with batcher, anyio.create_task_group() as group:
            for _ in range(100):
                group.start_soon(request, batcher)
                await anyio.sleep(0.02)

    reached = []
    run_on_virtual_time(backend, main)
    assert set(reached) == {0, 10}
