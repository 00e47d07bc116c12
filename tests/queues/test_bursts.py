"""Calls in quick succession skip some tests, and must still notice whatever comes between them."""

import time

import anyio
import pytest

from asyncpipe import EnqueueCancelledError, FIFOQueue, RandomShuffleQueue

from .waiters import holding, waiters

pytestmark = pytest.mark.parametrize("burst", [20, 47, 60])


async def enqueue_each(queue, count):
    for item in range(count):
        await queue.enqueue(item)
    return queue


async def dequeue_each(queue, count):
    return [await queue.dequeue() for _ in range(count)]


async def assert_waits(call):
    with anyio.move_on_after(0.001) as scope:
        await call
    assert scope.cancelled_caught


async def test_a_close_refuses_the_next_enqueue(burst):
    queue = await enqueue_each(FIFOQueue(None), burst)
    queue.close()
    with pytest.raises(EnqueueCancelledError):
        await queue.enqueue("late")
    assert queue.size() == queue.statistics().unfinished_tasks == burst


async def test_every_item_is_checked(burst):
    queue = await enqueue_each(FIFOQueue(None, shapes=()), burst)
    with pytest.raises(ValueError, match="shape"):
        await queue.enqueue([1, 2])


@pytest.mark.parametrize("form", ["single", "nowait", "many"])
async def test_the_capacity_holds_whichever_call_takes_the_last_room(burst, form):
    queue = await enqueue_each(FIFOQueue(burst + 2), burst)
    if form == "single":
        await enqueue_each(queue, 2)
    elif form == "nowait":
        holding(queue, 0, 1)
    else:
        await queue.enqueue_many([0, 1])
    await assert_waits(queue.enqueue("too many"))


@pytest.mark.parametrize("form", ["single", "nowait", "many"])
async def test_the_reserve_holds_whichever_call_takes_the_last_item(burst, form):
    queue = holding(RandomShuffleQueue(None, 3), *range(burst + 4))
    await dequeue_each(queue, burst)
    if form == "single":
        await queue.dequeue()
    elif form == "nowait":
        queue.dequeue_nowait()
    else:
        await queue.dequeue_many(1)
    await assert_waits(queue.dequeue())


async def test_a_dequeue_that_has_begun_to_wait_is_woken_and_not_passed(burst):
    queue = holding(FIFOQueue(None), *range(burst + 5))
    await dequeue_each(queue, burst)
    async with waiters(queue) as start:
        large = await start.task("dequeue_many", burst + 5)
        await assert_waits(queue.dequeue())
        await enqueue_each(queue, burst)
        assert await large.result() == [*range(burst, burst + 5), *range(burst)]


@pytest.mark.parametrize("call", [("enqueue", 1), ("dequeue",)], ids=lambda call: call[0])
async def test_a_task_that_slows_down_sees_cancellation_at_most_31_calls_late(burst, call):
    queue = await enqueue_each(FIFOQueue(None), burst + 40)
    await dequeue_each(queue, burst)
    with anyio.CancelScope() as scope:
        scope.cancel()
        time.sleep(0.002)
        for _ in range(32):
            await getattr(queue, call[0])(*call[1:])
    assert scope.cancelled_caught
