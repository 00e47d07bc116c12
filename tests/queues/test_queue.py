"""Moving items, and the order in which waiters are served."""

import gc
import itertools
import weakref

import anyio
import pytest

from asyncpipe import FIFOQueue, OutOfRangeError, PriorityQueue, Queue, RandomShuffleQueue

from ..helpers import until
from .waiters import holding, in_line, waiters


async def test_any_object_comes_out_in_the_order_it_went_in():
    items = [None, 0, "", [], StopIteration(), object()]
    queue = FIFOQueue(None)
    await queue.enqueue(items[0])
    await queue.enqueue_many(iter(items[1:]))
    assert [await queue.dequeue(), queue.dequeue_nowait()] == items[:2]
    assert await queue.dequeue_many(2) + await queue.dequeue_up_to(2) == items[2:]


def test_the_nowait_calls_need_no_loop():
    queue = holding(FIFOQueue(1), "a")
    with pytest.raises(anyio.WouldBlock):
        queue.enqueue_nowait("b")
    assert queue.dequeue_nowait() == "a"
    with pytest.raises(anyio.WouldBlock):
        queue.dequeue_nowait()


def test_a_queue_describes_itself():
    queue = holding(FIFOQueue(3, name="images"), 1, 2)
    assert (queue.name, queue.capacity, queue.size(), queue.is_closed()) == ("images", 3, 2, False)
    queue.close()
    assert queue.is_closed()
    assert repr(queue) == "<FIFOQueue 'images': 2 of 3, closed>"
    unnamed = [FIFOQueue(None), FIFOQueue(None), RandomShuffleQueue(None, 0), PriorityQueue(None)]
    assert len({queue.name for queue in unnamed}) == 4
    assert all(isinstance(queue, Queue) and queue.capacity is None for queue in unnamed)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: FIFOQueue(0), ValueError, "capacity must be at least 1"),
        (lambda: FIFOQueue(2.5), TypeError, "capacity must be an integer"),
        (lambda: FIFOQueue(1, name=7), TypeError, "name must be a string"),
        (lambda: FIFOQueue(1).close(error=KeyError), TypeError, "error must be an exception"),
        (lambda: FIFOQueue(1).blocking.dequeue(timeout=-1), ValueError, "timeout must be"),
        (lambda: FIFOQueue(1).blocking.dequeue_many(-1), ValueError, "n must be at least 0"),
        (lambda: RandomShuffleQueue(3, 3), ValueError, "must be below the capacity"),
        (lambda: RandomShuffleQueue(3, -1), ValueError, "min_after_dequeue must be at least 0"),
        (lambda: PriorityQueue(1, key=0), TypeError, "key must be callable"),
    ],
)
def test_a_bad_argument_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


async def test_a_failing_iterable_enqueues_nothing():
    queue = FIFOQueue(None)
    with pytest.raises(ZeroDivisionError):
        await queue.enqueue_many(1 / x for x in (1, 0))
    assert queue.size() == 0


@pytest.mark.parametrize("first", ["enqueue_many", "dequeue_many"])
async def test_many_may_exceed_the_capacity(kind, first):
    queue = FIFOQueue(2)
    async with waiters(queue) as start:
        if first == "enqueue_many":
            call = await getattr(start, kind)("enqueue_many", range(5))
            assert queue.size() == 2
            assert await queue.dequeue_many(5) == [0, 1, 2, 3, 4]
            await call.result()
        else:
            call = await getattr(start, kind)("dequeue_many", 5)
            await queue.enqueue_many(range(5))
            assert await call.result() == [0, 1, 2, 3, 4]


async def test_nowait_enqueues_can_feed_a_dequeue_above_the_capacity():
    queue = FIFOQueue(1)
    async with waiters(queue) as start:
        call = await start.task("dequeue_many", 3)
        holding(queue, 1, 2, 3)
        with pytest.raises(anyio.WouldBlock):
            queue.enqueue_nowait(4)
        assert await call.result() == [1, 2, 3]


async def test_enqueue_many_is_not_interleaved(kind):
    queue = FIFOQueue(2)
    async with waiters(queue) as start:
        await getattr(start, kind)("enqueue_many", "abcde")
        await start.task("enqueue", "-")
        await start.task("enqueue_many", "xyz")
        assert "".join([await queue.dequeue() for _ in range(9)]) == "abcde-xyz"


async def test_dequeues_of_all_kinds_are_served_in_order():
    queue = FIFOQueue(None)
    async with waiters(queue) as start:
        calls = [await each("dequeue") for each in [start.thread, start.task, start.other_loop] * 2]
        statistics = queue.statistics()
        assert (statistics.waiting_dequeues, statistics.waiting_enqueues) == (6, 0)
        await queue.enqueue_many(range(7))
        assert await queue.dequeue() == 6
        assert [await call.result() for call in calls] == [0, 1, 2, 3, 4, 5]


async def test_enqueues_of_all_kinds_are_served_in_order():
    queue = holding(FIFOQueue(1), "first")
    async with waiters(queue) as start:
        for item, each in enumerate([start.thread, start.task, start.other_loop] * 2):
            await each("enqueue", item)
        statistics = queue.statistics()
        assert (statistics.waiting_dequeues, statistics.waiting_enqueues) == (0, 6)
        assert await queue.dequeue_many(7) == ["first", 0, 1, 2, 3, 4, 5]


async def test_a_newcomer_does_not_pass_a_woken_dequeue():
    queue = FIFOQueue(None)
    async with waiters(queue) as start:
        call = await start.task("dequeue")
        holding(queue, 1, 2, 3)
        with pytest.raises(anyio.WouldBlock):
            queue.dequeue_nowait()
        assert (await queue.dequeue(), await call.result()) == (2, 1)


async def test_a_newcomer_does_not_pass_a_woken_enqueue():
    queue = holding(FIFOQueue(3), 1, 2, 3)
    async with waiters(queue) as start:
        await start.task("enqueue", "waited")
        assert [queue.dequeue_nowait() for _ in range(3)] == [1, 2, 3]
        with pytest.raises(anyio.WouldBlock):
            queue.enqueue_nowait("new")
        await queue.enqueue("new")
        assert await queue.dequeue_many(2) == ["waited", "new"]


async def test_consumers_that_met_in_line_do_not_stay_in_it_and_none_is_left_out():
    queue = FIFOQueue(None)
    takers = []

    async def consume(name):
        takers.extend([name async for _ in queue])

    async with anyio.create_task_group() as group:
        for name in "abc":
            group.start_soon(consume, name)
        await until(lambda: queue.statistics().waiting_dequeues == 3)
        holding(queue, *range(30)).close()
    # Two leave one item for each of them in line behind the third, and the rest is free for all.
    assert len(takers) == 30
    assert min(map(takers.count, "abc")) >= 2


async def test_a_crowd_moves_many_items_for_each_task_switch():
    queue = FIFOQueue(64)
    received = []

    async def produce(name):
        for number in range(1000):
            await queue.enqueue((name, number))

    async def consume(name):
        for _ in range(1000):
            received.append((name, *await queue.dequeue()))

    async with anyio.create_task_group() as group:
        for name in "abcd":
            group.start_soon(produce, name)
            group.start_soon(consume, name)
    for name in "abcd":
        assert [number for _, maker, number in received if maker == name] == list(range(1000))
    takers = [taker for taker, _, _ in received]
    assert len(list(itertools.groupby(takers))) < len(takers) / 12


async def test_a_line_that_has_halted_again_is_not_passed():
    queue = FIFOQueue(None)
    received = []

    async def consume():
        async for item in queue:
            received.append(item)

    async with anyio.create_task_group() as group:
        for _ in range(3):
            group.start_soon(consume)
        for end in (30, 60):
            await until(lambda: in_line(queue) == 3 and not queue.size())
            holding(queue, *range(end - 30, end))
            with pytest.raises(anyio.WouldBlock):
                queue.dequeue_nowait()
        queue.close()
    assert received == list(range(60))


async def test_a_small_dequeue_waits_behind_a_large_one(kind):
    queue = holding(FIFOQueue(5), 1, 2)
    async with waiters(queue) as start:
        large = await getattr(start, kind)("dequeue_many", 3)
        small = await start.task("dequeue")
        assert await queue.dequeue_many(0) == []
        queue.close()
        with pytest.raises(OutOfRangeError):
            await large.result()
        assert await small.result() == 1


async def test_join_counts_items_that_workers_put_back():
    queue = holding(FIFOQueue(None), 3, 2)
    seen = []

    async def work():
        async for item in queue:
            await anyio.lowlevel.checkpoint()
            seen.append(item)
            if item:
                await queue.enqueue(item - 1)
            queue.task_done()

    async with anyio.create_task_group() as group:
        group.start_soon(work)
        group.start_soon(work)
        await queue.join()
        assert sorted(seen) == [0, 0, 1, 1, 2, 2, 3]
        queue.close()
    with pytest.raises(ValueError, match="task_done"):
        queue.task_done()


async def test_join_outlasts_a_clean_close_but_not_a_failure():
    queue = holding(FIFOQueue(1), "never done")
    queue.close()

    async def join():
        with pytest.raises(KeyError):
            await queue.join()

    async with anyio.create_task_group() as group:
        group.start_soon(join)
        await anyio.wait_all_tasks_blocked()
        queue.close(error=KeyError())


async def test_items_are_freed_without_the_cycle_collector():
    class Item:
        pass

    gc.disable()
    try:
        queue = holding(FIFOQueue(1), Item())
        async with waiters(queue) as start:
            await start.task("enqueue", Item())
            taken = weakref.ref(await queue.dequeue())
            assert taken() is None
            left = weakref.ref(await queue.dequeue())
        assert left() is None

        queue = holding(FIFOQueue(1), item := Item())
        buffered = weakref.ref(item)
        assert queue.blocking is not None
        with anyio.move_on_after(0):
            await queue.dequeue_many(2)
        await anyio.lowlevel.checkpoint()  # the loop's current step still holds the cancellation
        del queue, item
        assert buffered() is None
    finally:
        gc.enable()
