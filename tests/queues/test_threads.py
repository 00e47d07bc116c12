"""`queue.blocking`, and one queue among threads and several loops."""

import asyncio
import contextlib
import itertools
import random
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest

from asyncpipe import FIFOQueue, OutOfRangeError

from .waiters import holding, in_line


def test_the_blocking_calls_mirror_the_async_ones():
    queue = FIFOQueue(None)
    queue.blocking.enqueue(None)
    queue.blocking.enqueue_many(range(6))
    assert queue.blocking.dequeue() is None
    assert queue.blocking.dequeue_many(2) + queue.blocking.dequeue_up_to(2) == [0, 1, 2, 3]
    queue.close()
    assert list(queue.blocking) == [4, 5]
    queue.close(error=KeyError())
    with pytest.raises(KeyError):
        next(queue.blocking)


@pytest.mark.parametrize("timeout", [0, 0.002])
def test_a_timeout_leaves_what_a_cancellation_would(timeout):
    queue = FIFOQueue(2, name="slow")
    for method, *args in [
        ("dequeue",),
        ("enqueue_many", [1, 2, 3]),
        ("enqueue", 4),
        ("dequeue_many", 3),
        ("dequeue_up_to", 3),
        ("join",),
    ]:
        with pytest.raises(TimeoutError, match="'slow'"):
            getattr(queue.blocking, method)(*args, timeout=timeout)
        assert not in_line(queue)
    assert queue.blocking.dequeue_many(2, timeout=timeout) == [1, 2]


async def test_blocking_on_a_loops_thread_raises_even_if_it_need_not_wait():
    queue = holding(FIFOQueue(5), 1)
    for method, *args in [
        ("enqueue", 1),
        ("enqueue_many", [1]),
        ("dequeue",),
        ("dequeue_many", 1),
        ("dequeue_up_to", 1),
        ("join",),
    ]:
        with pytest.raises(RuntimeError, match=f"use await queue.{method}"):
            getattr(queue.blocking, method)(*args)
    with pytest.raises(RuntimeError, match="event loop"):
        list(queue.blocking)
    assert queue.size() == 1


@pytest.mark.asyncio_only
async def test_a_loops_callback_can_wake_a_task_but_not_block():
    queue = FIFOQueue(1)

    def callback():
        with pytest.raises(RuntimeError, match="event loop"):
            queue.blocking.dequeue()
        queue.enqueue_nowait("item")

    asyncio.get_running_loop().call_soon(callback)
    assert await queue.dequeue() == "item"


def test_a_thread_joins_work_that_a_task_does():
    queue = holding(FIFOQueue(None), *range(5))
    done = []

    async def work():
        async for item in queue:
            done.append(item)
            queue.task_done()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(anyio.run, work)
        queue.blocking.join()
        assert done == [0, 1, 2, 3, 4]
        queue.close()


def test_a_queue_outlives_its_loops():
    queue = FIFOQueue(1)

    async def give_up_then_swap(item):
        with anyio.move_on_after(0.001):
            await queue.dequeue_many(2)
        old = await queue.dequeue()
        await queue.enqueue(item)
        return old

    queue.enqueue_nowait("first")
    seen = [anyio.run(give_up_then_swap, name, backend=name) for name in ["asyncio", "trio"] * 2]
    assert seen == ["first", "asyncio", "trio", "asyncio"]


def test_ctrl_c_takes_a_blocked_thread_out_of_line():
    queue = FIFOQueue(1)
    interrupted = threading.Event()

    def interrupt():
        # A signal that comes just before the thread blocks does not wake it, so keep sending.
        while not interrupted.wait(0.005):
            if in_line(queue):
                signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    def handler(*_):
        if not interrupted.is_set():
            interrupted.set()
            raise KeyboardInterrupt

    previous = signal.signal(signal.SIGUSR1, handler)
    try:
        with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
            pool.submit(interrupt)
            queue.blocking.dequeue()
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert holding(queue, "item").dequeue_nowait() == "item"


RUNNERS = {
    "asyncio": {"backend": "asyncio"},
    "uvloop": {"backend": "asyncio", "backend_options": {"use_uvloop": True}},
    "trio": {"backend": "trio"},
}


@pytest.mark.parametrize("capacity", [1, 16, None])
def test_threads_and_three_loops_share_a_queue(capacity, jumpy_threads):
    queue = FIFOQueue(capacity)
    count = 300

    def batches(producer):
        rng, items = random.Random(producer), ((producer, n) for n in range(count))
        while batch := list(itertools.islice(items, rng.choice([1, 1, 1, 5]))):
            yield ("enqueue", batch[0]) if len(batch) == 1 else ("enqueue_many", batch)

    def produce(producer):
        for method, argument in batches(producer):
            getattr(queue.blocking, method)(argument)

    async def produce_async(producer):
        for method, argument in batches(producer):
            await getattr(queue, method)(argument)

    def consume():
        received = []
        with contextlib.suppress(OutOfRangeError):
            while True:
                with contextlib.suppress(TimeoutError):
                    received.append(queue.blocking.dequeue(timeout=1e-4))
                    received += queue.blocking.dequeue_up_to(3, timeout=1e-4)
        return received

    async def consume_async():
        received = []
        with contextlib.suppress(OutOfRangeError):
            while True:
                with anyio.move_on_after(0.001):
                    received.append(await queue.dequeue())
                    received.append(await queue.dequeue())
                    received += await queue.dequeue_up_to(3)
        return received

    with ThreadPoolExecutor(10) as pool:
        consumers = [pool.submit(consume) for _ in range(2)]
        producers = [pool.submit(produce, name) for name in ("one", "two")]
        for name, options in RUNNERS.items():
            consumers.append(pool.submit(anyio.run, consume_async, **options))
            producers.append(pool.submit(anyio.run, produce_async, name, **options))
        try:
            for producer in producers:
                producer.result(30)
        finally:
            queue.close(cancel_pending_enqueues=True)
    shares = [consumer.result() for consumer in consumers]
    for name in ["one", "two", *RUNNERS]:
        numbers = [[n for producer, n in share if producer == name] for share in shares]
        assert all(share == sorted(share) for share in numbers)
        assert sorted(itertools.chain(*numbers)) == list(range(count))
