import random
from operator import itemgetter

import anyio
import pytest

from asyncpipe import PriorityQueue, RandomShuffleQueue

from ..helpers import notes
from .waiters import holding, waiters


def drained(queue):
    queue.close()
    return list(queue.blocking)


async def test_a_shuffle_queue_keeps_its_minimum_until_it_is_closed(kind):
    queue = holding(RandomShuffleQueue(10, 3), 1, 2, 3, 4)
    async with waiters(queue) as start:
        first = await queue.dequeue()
        with pytest.raises(anyio.WouldBlock):
            queue.dequeue_nowait()
        second = await getattr(start, kind)("dequeue")
        queue.close()
        items = [first, await second.result(), queue.dequeue_nowait(), await queue.dequeue()]
        assert sorted(items) == [1, 2, 3, 4]


async def test_a_batch_and_the_minimum_together_may_exceed_the_capacity():
    queue = RandomShuffleQueue(4, 3)
    async with waiters(queue) as start:
        await start.task("enqueue_many", range(9))
        batch = await queue.dequeue_many(6)
        assert queue.size() == 3
    assert sorted(batch + await queue.dequeue_many(3)) == list(range(9))


def test_the_seed_decides_the_order():
    def order(seed):
        return drained(holding(RandomShuffleQueue(None, 0, seed=seed), *range(50)))

    assert order(0) == order(0) != order(1)
    assert order(None) != order(None)
    assert sorted(order(0)) == list(range(50))


def test_every_order_can_come():
    queues = (holding(RandomShuffleQueue(3, 0, seed=seed), *"abc") for seed in range(100))
    assert len({tuple(drained(queue)) for queue in queues}) == 6


def test_the_least_comes_first():
    assert drained(holding(PriorityQueue(3), 2, 3, 1)) == [1, 2, 3]


def test_ties_come_in_order_of_arrival_and_are_never_compared():
    rng = random.Random(0)
    items = [(rng.randrange(4), {"arrival": arrival}) for arrival in range(5000)]
    queue = holding(PriorityQueue(None, key=itemgetter(0)), *items)
    assert drained(queue) == sorted(items, key=itemgetter(0))


def test_an_incomparable_item_fails_only_its_own_enqueue():
    queue = holding(PriorityQueue(None), 2, 1)
    with pytest.raises(TypeError) as caught:
        queue.enqueue_nowait("text")
    assert "key=" in notes(caught.value)
    assert queue.statistics().unfinished_tasks == 2
    assert drained(queue) == [1, 2]


async def test_a_failing_key_does_not_hold_up_either_line():
    queue = PriorityQueue(1, key=lambda x: 1 / x)
    async with waiters(queue) as start:
        reader = await start.task("dequeue_many", 1)
        with pytest.raises(ZeroDivisionError):
            await queue.enqueue_many([1, 0])
        assert await reader.result() == [1]

        queue.enqueue_nowait(2)
        bad = await start.task("enqueue", 0)
        await start.task("enqueue", 3)
        assert [await queue.dequeue(), await queue.dequeue()] == [2, 3]
        with pytest.raises(ZeroDivisionError):
            await bad.result()
