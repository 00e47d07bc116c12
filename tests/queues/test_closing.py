import signal
import threading
import traceback

import anyio
import pytest

from asyncpipe import EnqueueCancelledError, FIFOQueue, OutOfRangeError

from .waiters import holding, waiters


@pytest.fixture(params=["from a task", "from a thread"])
def close(request):
    def close(queue, **options):
        if request.param == "from a task":
            queue.close(**options)
        else:
            thread = threading.Thread(target=queue.close, kwargs=options)
            thread.start()
            thread.join()

    return close


async def test_a_closed_queue_gives_what_it_has_and_takes_nothing():
    queue = holding(FIFOQueue(5), 1, 2, 3)
    queue.close()
    queue.close()
    with pytest.raises(EnqueueCancelledError):
        await queue.enqueue(4)
    with pytest.raises(EnqueueCancelledError):
        await queue.enqueue_many([])
    with pytest.raises(EnqueueCancelledError):
        queue.enqueue_nowait(4)
    with pytest.raises(OutOfRangeError, match="3 of 4"):
        await queue.dequeue_many(4)
    assert queue.size() == 3
    assert await queue.dequeue_up_to(4) == [1, 2, 3]
    for call in (queue.dequeue(), queue.dequeue_many(1), queue.dequeue_up_to(1)):
        with pytest.raises(OutOfRangeError, match=queue.name):
            await call
    with pytest.raises(OutOfRangeError):
        queue.dequeue_nowait()
    assert await queue.dequeue_many(0) == await queue.dequeue_up_to(0) == []


async def test_a_waiting_enqueue_is_delivered_but_a_later_one_is_not(kind, close):
    queue = holding(FIFOQueue(1), 1)
    async with waiters(queue) as start:
        one = await getattr(start, kind)("enqueue", 2)
        many = await getattr(start, kind)("enqueue_many", [3, 4])
        close(queue)
        with pytest.raises(EnqueueCancelledError):
            await queue.enqueue(5)
        assert [item async for item in queue] == [1, 2, 3, 4]
        assert await one.result() is await many.result() is None


@pytest.mark.parametrize("closed_before", [False, True])
async def test_a_cancelling_close_leaves_what_was_stored(kind, close, closed_before):
    queue = FIFOQueue(2)
    async with waiters(queue) as start:
        many = await getattr(start, kind)("enqueue_many", range(5))
        one = await getattr(start, kind)("enqueue", 5)
        if closed_before:
            close(queue)
        close(queue, cancel_pending_enqueues=True)
        assert [item async for item in queue] == [0, 1]
        for call in (many, one):
            with pytest.raises(EnqueueCancelledError):
                await call.result()


@pytest.mark.parametrize("error", [None, KeyError("failed")])
async def test_closing_wakes_every_kind_of_dequeue(kind, close, error):
    queue = FIFOQueue(5)
    async with waiters(queue) as start:
        forms = [("dequeue",), ("dequeue_many", 2), ("dequeue_up_to", 2)]
        calls = [await getattr(start, kind)(*form) for form in forms]
        close(queue, error=error)
        for call in calls:
            with pytest.raises(KeyError if error else OutOfRangeError):
                await call.result()


async def test_dequeue_up_to_waits_for_the_close(kind, close):
    queue = holding(FIFOQueue(5), 1, 2)
    async with waiters(queue) as start:
        call = await getattr(start, kind)("dequeue_up_to", 3)
        close(queue)
        assert await call.result() == [1, 2]


async def test_dequeue_many_of_a_closed_queue_counts_on_waiting_enqueues():
    queue = FIFOQueue(1)
    async with waiters(queue) as start:
        await start.task("enqueue_many", range(4))
        queue.close()
        assert await queue.dequeue_many(3) == [0, 1, 2]
        with pytest.raises(OutOfRangeError):
            await queue.dequeue_many(2)
        assert await queue.dequeue_up_to(2) == [3]


async def test_a_thread_sees_the_close_though_it_waits_behind_a_task_whose_loop_is_busy():
    for queue, form in [(FIFOQueue(1), ["dequeue"]), (holding(FIFOQueue(1), 0), ["enqueue", 1])]:
        async with waiters(queue) as start:
            await start.task(*form)
            behind = await start.thread(*form)
            queue.close(cancel_pending_enqueues=True)
            start.threads[0].join(10)
            assert behind.done


async def test_readers_drain_the_queue_and_then_get_the_first_error():
    def fail():
        raise KeyError("first")

    queue = holding(FIFOQueue(5), 1, 2)
    queue.close()
    try:
        fail()
    except KeyError as error:
        queue.close(error=error)
    queue.close(error=ValueError("second"))
    with pytest.raises(KeyError):
        await queue.dequeue_many(3)
    received, depths = [], set()
    for _ in range(3):
        with pytest.raises(KeyError, match="first") as caught:
            async for item in queue:
                received.append(item)
        frames = traceback.extract_tb(caught.value.__traceback__)
        assert frames[-1].name == "fail"
        depths.add(len(frames))
    assert received == [1, 2]
    assert len(depths) == 1, "the traceback grows with every reader"


@pytest.mark.parametrize("error", [StopIteration(), StopAsyncIteration(), OutOfRangeError()])
async def test_an_error_never_looks_like_the_end(error):
    queue = FIFOQueue(1)
    queue.close(error=error)
    with pytest.raises(RuntimeError) as caught:
        await anext(queue)
    assert caught.value.__cause__ is error


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_signal_handler_can_close(backend):
    queue = FIFOQueue(1)

    def interrupt():
        while not queue.statistics().waiting_dequeues:
            threading.Event().wait(0.001)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    async def read():
        return [item async for item in queue]

    previous = signal.signal(signal.SIGUSR1, lambda *_: queue.close())
    thread = threading.Thread(target=interrupt)
    thread.start()
    try:
        assert anyio.run(read, backend=backend) == []
    finally:
        thread.join()
        signal.signal(signal.SIGUSR1, previous)
