import asyncio
import contextlib
import itertools
import time

import anyio
import pytest

from asyncpipe import FIFOQueue, OutOfRangeError, QueueClosedError, RandomShuffleQueue

from ..helpers import until
from .waiters import holding, in_line, waiters


async def test_a_half_filled_dequeue_many_takes_nothing():
    queue = FIFOQueue(2)
    async with waiters(queue) as start:
        large = await start.task("dequeue_many", 5)
        small = await start.task("dequeue")
        await queue.enqueue_many(range(4))
        await large.cancel()
        assert await small.result() == 0
        with pytest.raises(anyio.WouldBlock):
            queue.enqueue_nowait(4)  # the capacity holds again
        assert await queue.dequeue_many(3) == [1, 2, 3]


async def test_a_cancelled_shuffled_dequeue_takes_nothing():
    queue = holding(RandomShuffleQueue(5, 2), 1, 2, 3)
    async with waiters(queue) as start:
        await (await start.task("dequeue_up_to", 2)).cancel()
    assert sorted(await queue.dequeue_many(3)) == [1, 2, 3]


async def test_enqueue_stores_nothing_and_enqueue_many_a_prefix():
    queue = FIFOQueue(2)
    async with waiters(queue) as start:
        many = await start.task("enqueue_many", range(5))
        one = await start.task("enqueue", "cancelled")
        await start.task("enqueue", "kept")
        await one.cancel()
        await many.cancel()
        assert await queue.dequeue_many(3) == [0, 1, "kept"]
        assert queue.statistics().unfinished_tasks == 3


async def test_a_closed_queue_ends_when_its_last_enqueue_is_cancelled():
    queue = holding(FIFOQueue(1), 1)
    async with waiters(queue) as start:
        pending = await start.task("enqueue", 2)
        queue.close()
        pending.scope.cancel()
        with pytest.raises(OutOfRangeError):
            await queue.dequeue_many(2)


@pytest.mark.parametrize("cancel_first", [True, False])
async def test_one_of_two_gets_an_item_that_comes_with_a_scopes_cancel(cancel_first):
    queue = FIFOQueue(1)
    async with waiters(queue) as start:
        first, second = await start.task("dequeue"), await start.task("dequeue")
        steps = [first.scope.cancel, lambda: queue.enqueue_nowait("item")]
        for step in steps if cancel_first else reversed(steps):
            step()
        await until(lambda: first.value or second.value)
    assert [first.value, second.value].count("item") == 1
    assert queue.size() == 0


@pytest.mark.asyncio_only
@pytest.mark.parametrize("cancel_first", [True, False])
async def test_the_second_gets_an_item_that_comes_with_a_tasks_cancel(cancel_first):
    queue = FIFOQueue(1)
    first, second = asyncio.create_task(queue.dequeue()), asyncio.create_task(queue.dequeue())
    await until(lambda: in_line(queue) == 2)
    steps = [first.cancel, lambda: queue.enqueue_nowait("item")]
    for step in steps if cancel_first else reversed(steps):
        step()
    assert await second == "item"
    assert first.cancelled()


@pytest.mark.asyncio_only
@pytest.mark.parametrize("cancel_first", [True, False])
async def test_the_second_gets_room_that_comes_with_a_tasks_cancel(cancel_first):
    queue = holding(FIFOQueue(1), 0)
    first, second = asyncio.create_task(queue.enqueue(1)), asyncio.create_task(queue.enqueue(2))
    await until(lambda: in_line(queue) == 2)
    steps = [first.cancel, queue.dequeue_nowait]
    for step in steps if cancel_first else reversed(steps):
        step()
    await second
    assert first.cancelled()
    assert (queue.dequeue_nowait(), queue.size()) == (2, 0)


async def within_scope(call, seconds):
    with anyio.fail_after(seconds):
        return await call


async def within_timeout(call, seconds):
    async with asyncio.timeout(seconds):
        return await call


async def receive_at_deadlines(within, count):
    """Items arrive at the very pace at which the consumer gives up."""
    queue = FIFOQueue(2)
    received = []

    async def produce():
        for item in range(30):
            await anyio.sleep(0.001)
            await queue.enqueue(item)
        queue.close()

    async with anyio.create_task_group() as group:
        group.start_soon(produce)
        with contextlib.suppress(OutOfRangeError):
            while True:
                with contextlib.suppress(TimeoutError):
                    received += await within(queue.dequeue_up_to(count), 0.001)
    assert received == list(range(30))


@pytest.mark.parametrize("count", [1, 4])
async def test_a_scopes_deadline_loses_nothing(count):
    await receive_at_deadlines(within_scope, count)


@pytest.mark.asyncio_only
@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("within", [within_timeout, asyncio.wait_for])
async def test_asyncios_deadlines_lose_nothing(within, count):
    await receive_at_deadlines(within, count)


@pytest.mark.asyncio_only
async def test_an_outer_cancel_works_when_it_meets_an_item_and_a_deadline():
    queue = FIFOQueue(1)
    timeouts = []

    async def read():
        async with asyncio.timeout(None) as timeout:
            timeouts.append(timeout)
            await queue.dequeue()

    task = asyncio.create_task(read())
    await until(lambda: in_line(queue))
    timeouts[0].reschedule(0)
    queue.enqueue_nowait("item")
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
    assert queue.dequeue_nowait() == "item"


CALLS = [
    ("enqueue", 1),
    ("enqueue_many", [1, 2]),
    ("dequeue",),
    ("dequeue_many", 2),
    ("dequeue_up_to", 2),
    ("__anext__",),
]


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("call", [*CALLS, ("join",)], ids=lambda call: call[0])
async def test_a_call_that_need_not_wait_yields_after_a_millisecond(call, closed):
    queue = FIFOQueue(9) if call == ("join",) else holding(FIFOQueue(2 if closed else 9), 1, 2)
    if closed:
        queue.close()
    others = []

    async def other():
        await anyio.lowlevel.checkpoint()
        others.append("ran")

    async with anyio.create_task_group() as group:
        group.start_soon(other)
        for _ in range(5):
            time.sleep(0.002)
            with contextlib.suppress(QueueClosedError, StopAsyncIteration):
                await getattr(queue, call[0])(*call[1:])
            if not closed and call != ("join",):  # as it was, so that the next need not wait
                queue = holding(FIFOQueue(9), 1, 2)
        assert others == ["ran"]


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call[0])
async def test_a_call_that_need_not_wait_sees_cancellation_and_moves_nothing(call):
    queue = holding(FIFOQueue(9), 1, 2)
    with anyio.CancelScope() as scope:
        scope.cancel()
        time.sleep(0.002)
        await getattr(queue, call[0])(*call[1:])
    assert scope.cancelled_caught
    assert queue.size() == 2


async def test_a_task_whose_every_wait_ends_at_once_sees_cancellation():
    queue = FIFOQueue(None)

    async def produce():
        for item in itertools.count():
            queue.enqueue_nowait(item)
            await anyio.lowlevel.checkpoint()

    async with anyio.create_task_group() as group:
        group.start_soon(produce)
        with anyio.move_on_after(0.005) as scope:
            while await queue.dequeue() < 100_000:
                pass
        group.cancel_scope.cancel()
    assert scope.cancelled_caught
