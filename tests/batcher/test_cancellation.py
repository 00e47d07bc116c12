import asyncio
import contextlib
import contextvars
import random
import threading
import weakref

import anyio
import anyio.lowlevel
import pytest

from asyncpipe import Batcher, OverloadedError, QueueClosedError

from ..backends import LOOPS
from ..helpers import until
from .support import CANCELLED, Gate, double, serving, turns_until


async def test_a_caller_cancelled_while_queued_frees_its_place_and_is_never_run():
    async with serving(gate := Gate(), max_pending=2) as callers:
        await callers.occupy(0)
        await callers.line_up(1, 2)
        callers.cancel(1)
        await callers.results(1)
        await callers.line_up(3)
        gate.open()
    assert gate.batches == [[0], [2, 3]]
    assert callers.outcomes == {0: 0, 1: CANCELLED, 2: 4, 3: 6}
    assert callers.batcher.statistics().dropped == 1


async def test_a_caller_cancelled_as_the_worker_comes_free_is_never_run():
    async with serving(gate := Gate()) as callers:
        await callers.occupy(0)
        await callers.line_up(1, 2)
        gate.open()
        callers.cancel(1)
    assert gate.batches == [[0], [2]]


async def test_a_call_in_a_cancelled_scope_is_never_run():
    async with Batcher(gate := Gate(is_open=True)) as batcher:
        assert await batcher(0) == 0
        with anyio.CancelScope() as scope:
            scope.cancel()
            await batcher(1)
    assert scope.cancelled_caught
    assert gate.batches == [[0]]


@pytest.mark.parametrize("gone", [(2,), (1, 2, 3)])
async def test_callers_cancelled_while_running_harm_no_others(gone):
    async with serving(gate := Gate()) as callers:
        callers.start(1, 2, 3)
        await turns_until(lambda: gate.batches)
        callers.cancel(*gone)
        await callers.results(*gone)
        gate.open()
        assert await callers.results(1, 2, 3) == [
            CANCELLED if item in gone else item * 2 for item in (1, 2, 3)
        ]
        assert await callers.gather(4, 5) == [8, 10]
    assert callers.batcher.statistics().abandoned == len(gone)


@pytest.mark.asyncio_only
@pytest.mark.parametrize("turns", range(9))
@pytest.mark.parametrize("gone", [(1,), (0, 1, 2)])
async def test_task_cancel_at_every_turn_up_to_delivery(turns, gone):
    async def model(items):
        await asyncio.sleep(0)
        return await double(items)

    async with Batcher(model) as batcher:
        tasks = [asyncio.create_task(batcher(item)) for item in range(3)]
        for _ in range(turns):
            await asyncio.sleep(0)
        cancelled = {item for item in gone if tasks[item].cancel()}
        await asyncio.wait(tasks)
        for item, task in enumerate(tasks):
            assert task.cancelled() if item in cancelled else task.result() == item * 2
        assert await asyncio.wait_for(batcher(5), 30) == 10


@pytest.mark.parametrize("concurrency", [1, 3])
async def test_callers_that_never_pause_can_be_cancelled(concurrency):
    async def call_forever():
        while True:
            await batcher(1)

    async with Batcher(double, max_batch_size=2, concurrency=concurrency) as batcher:
        for count in range(1, 8):
            goal = batcher.statistics().succeeded + 100
            async with anyio.create_task_group() as group:
                for _ in range(count):
                    group.start_soon(call_forever)
                await turns_until(lambda goal=goal: batcher.statistics().succeeded > goal)
                group.cancel_scope.cancel()
            assert batcher.statistics().succeeded < goal + 100


@pytest.mark.asyncio_only
async def test_each_caller_resumes_in_its_own_context_and_hears_why_it_was_cancelled():
    async def caller(item):
        variable.set(item)
        try:
            return await batcher(item), variable.get()
        except asyncio.CancelledError as error:
            return error.args

    variable = contextvars.ContextVar("variable")
    async with Batcher(gate := Gate()) as batcher:
        tasks = [asyncio.create_task(caller(item)) for item in range(3)]
        await turns_until(lambda: gate.batches)
        tasks[1].cancel("why")
        gate.open()
        assert await asyncio.gather(*tasks) == [(0, 0), ("why",), (4, 2)]


@pytest.mark.parametrize("new_loop", LOOPS.values(), ids=LOOPS)
def test_a_caller_that_exits_leaves_the_rest_of_its_batch_to_be_resumed(new_loop):
    async def caller(batcher, item):
        if not await batcher(item):
            raise SystemExit

    async def main():
        async with Batcher(double) as batcher:
            callers = [caller(batcher, item) for item in range(3)]
            return await asyncio.gather(*callers, return_exceptions=True)

    with contextlib.closing(new_loop()) as loop:
        task = loop.create_task(main())
        with pytest.raises(SystemExit):
            loop.run_until_complete(task)
        assert list(map(type, loop.run_until_complete(task))) == [SystemExit, *[type(None)] * 2]


async def test_nothing_keeps_an_item_once_its_call_is_over():
    class Item:
        pass

    async def model(items):
        return [None] * len(items)

    item = Item()
    reference = weakref.ref(item)
    async with Batcher(model, key=lambda item: item) as batcher:
        await batcher(item)
        del item
        await turns_until(lambda: reference() is None)


@pytest.mark.parametrize("seed", range(6))
async def test_in_a_storm_every_caller_gets_one_outcome_and_it_is_its_own(seed):
    """Odd seeds use threads. The last two cancel the batcher's block in mid-storm."""
    rng = random.Random(seed)
    isolate = seed % 3 != 0
    outcomes = []
    batches = []

    def plain(items):
        batches.append(items)
        if any(item % 23 == 0 for item in items):
            raise LookupError(*items)
        if any(item % 101 == 0 for item in items):
            return items[1:]
        return [KeyError(item) if item % 7 == 0 else -item for item in items]

    async def pause():
        for _ in range(rng.randrange(6)):
            await anyio.lowlevel.checkpoint()

    async def coroutine(items):
        await pause()
        return plain(items)

    async def cancel_soon(scope):
        await pause()
        await pause()
        scope.cancel()

    async def caller(items):
        for item in items:
            await pause()
            outcome = CANCELLED
            with anyio.CancelScope() as scope:
                if rng.random() < 0.25:
                    group.start_soon(cancel_soon, scope)
                try:
                    outcome = await batcher(item, priority=rng.randrange(3))
                except Exception as error:
                    outcome = error
            outcomes.append((item, outcome))

    def thread(items):
        for item in items:
            try:
                outcomes.append((item, batcher.blocking(item, timeout=item % 5 * 0.0005)))
            except Exception as error:
                outcomes.append((item, error))

    batcher = Batcher(
        plain if seed % 2 else coroutine,
        max_batch_size=6,
        max_wait=rng.choice([0, 0.001]),
        max_pending=24,
        when_full="wait" if seed % 4 < 2 else "raise",
        concurrency=rng.randint(1, 3),
        key=lambda item: item % 3,
        cost=lambda item: item % 4,
        max_cost=8,
        isolate_errors=isolate,
    )
    threads = [threading.Thread(target=thread, args=[range(n, 1100, 2)]) for n in (1000, 1001)]
    async with anyio.create_task_group() as group:
        with anyio.CancelScope() as block:
            async with batcher:
                for first in range(40):
                    group.start_soon(caller, range(first, 1000, 40))
                for each in threads:
                    each.start()
                await until(lambda: len(outcomes) >= (500 if seed >= 4 else 1100))
                if seed >= 4:
                    block.cancel()
    await until(lambda: not any(each.is_alive() for each in threads))

    assert sorted(item for item, _ in outcomes) == list(range(1100))
    for item, outcome in outcomes:
        match outcome:
            case int():
                assert outcome == -item
            case KeyError() | LookupError() if isolate or type(outcome) is KeyError:
                assert outcome.args == (item,)
            case LookupError():
                assert item in outcome.args
            case ValueError():
                assert any(item in b and any(x % 101 == 0 for x in b) for b in batches)
            case QueueClosedError():
                assert seed >= 4
            case _:
                assert outcome is CANCELLED or type(outcome) in (OverloadedError, TimeoutError)
    for batch in batches:
        assert 1 <= len(batch) <= 6
        assert len({item % 3 for item in batch}) == 1
        assert sum(item % 4 for item in batch) <= 8
    now = batcher.statistics()
    assert now.accepted == now.succeeded + now.failed + now.dropped + now.abandoned
    assert now.succeeded > 0
    assert now.failed > 0
