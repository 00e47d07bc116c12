"""More calls than the model can take, and the statistics that show it."""

import contextlib
import json
import math
import pickle
import random
import time
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest
import trio

from asyncpipe import Batcher, OverloadedError

from ..coordination.clock import on_virtual_time
from ..helpers import until
from .clock import run_on_virtual_time
from .support import Gate, double, double_in_thread, serving


async def ten_seconds(items):
    await trio.sleep(10)
    return items


async def warm_up(batcher, workers=1):
    """Get past the batches whose time may be that of a cold start."""
    for _ in range(workers):
        await batcher(-3)


def refusals(callers):
    """Map each refused item to its `retry_after`."""
    outcomes = callers.outcomes.items()
    return {item: each.retry_after for item, each in outcomes if type(each) is OverloadedError}


async def test_a_call_that_has_waited_so_long_is_refused_while_the_model_hangs():
    async with serving(gate := Gate(), max_queue_time=0.01, when_full="wait") as callers:
        await callers.occupy(0)
        with ThreadPoolExecutor(1) as threads:
            future = threads.submit(callers.batcher.blocking, 1)
            await until(future.done)
        for error in future.exception(), *await callers.gather(2):
            assert type(error) is OverloadedError
            assert "within max_queue_time=0.01" in str(error)
            assert pickle.loads(pickle.dumps(error)).retry_after == error.retry_after > 0
        gate.open()
    assert gate.batches == [[0]]
    now = callers.batcher.statistics()
    assert (now.accepted, now.succeeded, now.refused, now.dropped) == (3, 1, 2, 2)


async def test_a_model_that_blocks_the_loop_gets_no_call_that_has_waited_too_long():
    def model(items):
        time.sleep(0.002)
        return items

    async with serving(model, executor="inline", max_batch_size=2, max_queue_time=0.001) as callers:
        await callers.gather(*range(6))
    assert len(refusals(callers)) == 4


async def test_a_call_that_will_not_make_it_is_refused_without_being_accepted():
    async def model(items):
        await until(lambda: callers.batcher.statistics().oldest_running > 0.006)
        return items

    async with serving(model, max_batch_size=1, max_queue_time=0.005) as callers:
        await warm_up(callers.batcher)
        before = callers.batcher.statistics().accepted
        await callers.gather(0)
        await callers.gather(1, 2, 3)
    assert len(refusals(callers)) == 2
    assert callers.batcher.statistics().accepted - before == 2


@pytest.mark.parametrize("model", [double, double_in_thread])
@pytest.mark.parametrize("max_wait", [0, 0.001])
async def test_a_call_that_could_start_at_once_is_never_refused(model, max_wait):
    options = {"max_wait": max_wait, "max_queue_time": max_wait}
    async with serving(model, max_batch_size=2, concurrency=2, **options) as callers:
        for first in range(0, 20, 4):
            await callers.gather(*range(first, first + 4))
    assert callers.batcher.statistics().succeeded == 20


async def test_a_thread_that_calls_again_on_hearing_finds_the_worker_free():
    async with Batcher(double, max_queue_time=0) as batcher:
        with ThreadPoolExecutor(1) as threads:
            future = threads.submit(lambda: [batcher.blocking(item) for item in range(50)])
            await until(future.done)
    assert future.result() == list(range(0, 100, 2))


@on_virtual_time
async def test_each_call_is_refused_at_its_own_deadline():
    async def call(item, delay, priority):
        await trio.sleep(delay)
        with contextlib.suppress(OverloadedError):
            await batcher(item, priority)
        ended[item] = trio.current_time()

    ended = {}
    async with Batcher(ten_seconds, max_queue_time=4) as batcher, trio.open_nursery() as nursery:
        for arguments in ("a", 0, 0), ("b", 1, 0), ("c", 2, -1), ("d", 7, 0):
            nursery.start_soon(call, *arguments)
    assert ended == {"a": 10, "b": 5, "c": 6, "d": 20}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"max_batch_size": 2}, {4: 3, 5: 3, 6: 3}),
        ({"max_batch_size": 1, "concurrency": 2}, {5: 3, 6: 3}),
        ({"cost": lambda _: 1, "max_cost": 2}, {4: 3, 5: 3, 6: 3}),
        ({"key": lambda item: item % 3}, {2: 3, 5: 3}),
        ({"max_pending": 5}, {5: 8, 6: 8}),
    ],
)
@on_virtual_time
async def test_the_models_pace_tells_who_is_refused_at_once_and_for_how_long(options, expected):
    async with serving(ten_seconds, max_queue_time=25, **options) as callers:
        await warm_up(callers.batcher, options.get("concurrency", 1))
        await callers.batcher(-2)
        await callers.occupy(-1)
        await trio.sleep(2)
        await callers.line_up(*range(7))
        assert refusals(callers) == expected
    assert refusals(callers) == expected, "one that was let in did not make it"


@on_virtual_time
async def test_an_urgent_call_is_judged_by_its_own_place():
    async with serving(ten_seconds, max_batch_size=1, max_queue_time=15) as callers:
        await warm_up(callers.batcher)
        await callers.batcher(0)
        await callers.occupy(1)
        await callers.line_up(2, 3)
        await callers.line_up(4, priority=-1)
        assert refusals(callers).keys() == {3}
    assert refusals(callers).keys() == {2, 3}


@on_virtual_time
async def test_a_cold_start_is_not_taken_for_the_models_pace():
    async def model(items):
        await trio.sleep(1000 if items == ["cold"] else 1)
        return items

    async with serving(model, max_batch_size=1, max_queue_time=5) as callers:
        await callers.batcher("cold")
        await callers.batcher("warm")
        await callers.line_up(*range(5))
    assert not refusals(callers)


@pytest.mark.parametrize(
    ("seconds", "concurrency"),
    [([3], 1), ([0.4], 1), ([3, 3], 2), ([3, 3, 3, 0.01], 1), ([0.01, 3], 1)],
    ids=["cold", "a little cold", "each worker cold", "slow for a while", "one stall"],
)
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_burst_is_served_by_a_model_that_only_was_slow(backend, seconds, concurrency):
    async def model(items):
        await anyio.sleep(max(0.01, -items[0]))
        return items

    async def main():
        options = {"max_batch_size": 8, "max_queue_time": 0.5, "concurrency": concurrency}
        async with serving(model, **options) as callers:
            for each in seconds:
                await callers.batcher(-each)
            return await callers.gather(*range(40))

    assert run_on_virtual_time(backend, main) == list(range(40))


async def test_a_slow_first_batch_refuses_nobody_on_the_real_clock():
    async with serving(gate := Gate(), max_batch_size=1, max_queue_time=5) as callers:
        await callers.occupy(-1)
        await until(lambda: callers.batcher.statistics().oldest_running > 0.03)
        gate.open()
        await callers.results(-1)
        assert await callers.gather(*range(200)) == list(range(0, 400, 2))


@pytest.mark.parametrize(("per_batch", "per_item"), [(0.1, 0), (0.004, 0.003)])
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_at_twice_the_capacity_most_of_it_serves_waiting_callers(backend, per_batch, per_item):
    async def model(items):
        await anyio.sleep(per_batch + per_item * len(items))
        return items

    async def call():
        with anyio.move_on_after(0.5), contextlib.suppress(OverloadedError):
            await batcher(None)

    async def load():
        async with batcher, anyio.create_task_group() as group:
            while anyio.current_time() < 3:
                group.start_soon(call)
                await anyio.sleep(rng.expovariate(2 * capacity))
        return anyio.current_time()

    capacity, rng = 32 / (per_batch + per_item * 32), random.Random(0)
    batcher = Batcher(model, max_queue_time=0.3)
    seconds = run_on_virtual_time(backend, load)
    now = batcher.statistics()
    assert now.succeeded / seconds > 0.9 * capacity
    assert now.abandoned == 0
    assert now.dropped < now.refused / 4, "too few were refused at once"


@on_virtual_time
async def test_the_statistics_tell_ages_the_models_time_and_the_spread_of_waits():
    async with serving(ten_seconds) as callers:
        await callers.occupy(0)
        await callers.line_up(1)
        await trio.sleep(9.5)
        await callers.line_up(2, priority=-1)
        await trio.sleep(0.25)
        now = callers.batcher.statistics()
        assert (now.oldest_running, now.oldest_pending, now.model_seconds) == (9.75, 9.75, 0)
    now = callers.batcher.statistics()
    assert now.model_seconds == 20
    bounds = 0.001, 0.25, 0.5, 5, 10, math.inf
    assert [now.wait_histogram[bound] for bound in bounds] == [1, 1, 2, 2, 3, 3]


async def test_the_histogram_counts_every_call_and_the_fields_fit_in_json():
    async with serving(double_in_thread, max_batch_size=4) as callers:
        await callers.gather(*range(9))
    now = callers.batcher.statistics()
    assert list(now.wait_histogram.items())[-1] == (math.inf, 9)
    assert json.loads(json.dumps(vars(now), allow_nan=False))["succeeded"] == 9
