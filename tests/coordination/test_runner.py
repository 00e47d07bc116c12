import itertools
import threading
from functools import partial

import anyio
import pytest

from asyncpipe import (
    Coordinator,
    EnqueueCancelledError,
    FIFOQueue,
    OutOfRangeError,
    QueueRunner,
    RandomShuffleQueue,
)

from ..helpers import notes, until

every_kind = pytest.mark.parametrize("kind", ["async", "plain", "lambda"])


def holding(items, error=None):
    queue = FIFOQueue(None)
    for item in items:
        queue.enqueue_nowait(item)
    queue.close(error=error)
    return queue


def mover(source, target, kind="async"):
    async def move():
        await target.enqueue(await source.dequeue())

    def move_plainly():
        target.blocking.enqueue(source.blocking.dequeue())

    return {"async": move, "plain": move_plainly, "lambda": lambda: move()}[kind]


async def drain(queue):
    return [item async for item in queue]


@every_kind
async def test_closing_cascades_down_a_chain_and_loses_nothing(kind):
    queues = [holding(range(103)), FIFOQueue(2), RandomShuffleQueue(8, 4), FIFOQueue(1)]
    async with Coordinator() as coord:
        for source, target in itertools.pairwise(queues):
            QueueRunner(target, [mover(source, target, kind)] * 4).create_tasks(coord)
        assert sorted(await drain(queues[-1])) == list(range(103))
        await coord.join()
        assert not coord.should_stop()


async def test_only_the_last_op_to_end_closes_the_queue():
    queue, slow = FIFOQueue(None), FIFOQueue(1)
    runner = QueueRunner(queue, [mover(holding([1]), queue), mover(slow, queue)])
    async with Coordinator() as coord:
        runner.create_tasks(coord)
        await until(lambda: "1 of 2 ops running" in repr(runner))
        assert not queue.is_closed()
        await slow.enqueue(2)
        slow.close()
        assert await drain(queue) == [1, 2]


async def test_coroutine_ops_run_on_the_loop_and_each_plain_op_in_its_own_thread():
    threads = []

    def plain():
        threads.append(threading.current_thread())
        raise OutOfRangeError

    class Callable:
        async def __call__(self):
            plain()

    await QueueRunner(FIFOQueue(1), [plain, plain, partial(Callable())]).run()
    assert len(set(threads)) == 3
    assert threads.count(threading.current_thread()) == 1


async def test_an_op_may_return_any_awaitable():
    queue = FIFOQueue(None)

    async def steps():
        yield await queue.enqueue(1)

    await QueueRunner(queue, [steps().__anext__], None, None, [StopAsyncIteration]).run()
    assert await drain(queue) == [1]


async def test_create_tasks_does_nothing_while_the_ops_still_run():
    queue, source = FIFOQueue(1), FIFOQueue(1)
    runner = QueueRunner(queue, [mover(source, queue)])
    async with Coordinator() as coord:
        runner.create_tasks(coord)
        runner.create_tasks(coord)
        await anyio.wait_all_tasks_blocked()
        assert source.statistics().waiting_dequeues == 1
        with pytest.raises(RuntimeError, match="running already"):
            await runner.run()


@every_kind
async def test_a_stop_frees_ops_that_wait_on_a_full_queue_and_on_an_empty_one(kind):
    full, empty, last = FIFOQueue(1), FIFOQueue(1), FIFOQueue(1)
    async with Coordinator() as coord:
        QueueRunner(full, [mover(holding(range(9)), full, kind)]).create_tasks(coord)
        QueueRunner(last, [mover(empty, last, kind)]).create_tasks(coord)
        await until(lambda: full.statistics().waiting_enqueues)
        await until(lambda: empty.statistics().waiting_dequeues)
        coord.request_stop()
        await coord.join()
    assert (await drain(full), await drain(last)) == ([0], [])


async def test_an_op_that_never_waits_does_not_starve_the_loop():
    calls = []

    async def spin():
        calls.append(None)

    async with Coordinator() as coord:
        QueueRunner(FIFOQueue(1), [spin]).create_tasks(coord)
        await until(lambda: calls)


@every_kind
@pytest.mark.parametrize("good", [0, 5])
async def test_the_consumer_gets_the_earlier_items_and_then_the_failure(kind, good):
    error, queue, seen = KeyError("bad"), FIFOQueue(2, name="records"), []
    runner = QueueRunner(queue, [mover(holding(range(good), error), queue, kind)])
    with pytest.raises(KeyError) as caught:
        async with Coordinator() as coord:
            runner.create_tasks(coord)
            async for item in queue:
                seen.append(item)
            pytest.fail("the failure looked like the end")
    assert caught.value is error
    assert seen == list(range(good))
    assert len(error.__notes__) == 1
    assert "'records: " in notes(error)
    assert runner.exceptions_raised == []


async def test_a_stop_with_an_error_closes_every_queue_with_it():
    finished, waiting, late = FIFOQueue(1), FIFOQueue(1), FIFOQueue(1)
    with pytest.raises(KeyError):
        async with Coordinator() as coord:
            QueueRunner(finished, [holding([]).dequeue]).create_tasks(coord)
            QueueRunner(waiting, [anyio.sleep_forever]).create_tasks(coord)
            await until(finished.is_closed)
            coord.request_stop()
            coord.request_stop(KeyError())
            QueueRunner(late, [anyio.sleep_forever]).create_tasks(coord)
    for queue in finished, waiting, late:
        with pytest.raises(KeyError):
            await queue.dequeue()


async def test_of_two_failures_at_once_the_second_is_a_note():
    barrier = threading.Barrier(2)

    def fail(name):
        barrier.wait()
        raise KeyError(name)

    with pytest.raises(KeyError) as caught:
        async with Coordinator() as coord:
            for name in "left", "right":
                QueueRunner(FIFOQueue(1), [partial(fail, name)]).create_tasks(coord)
            await coord.join()
    assert f"KeyError: '{({'left', 'right'} - set(caught.value.args)).pop()}'" in notes(
        caught.value
    )


@pytest.mark.parametrize("error", [StopIteration, StopAsyncIteration, EnqueueCancelledError])
@pytest.mark.parametrize("plain", [False, True])
async def test_an_exception_that_reads_as_an_end_is_a_failure_unless_it_is_listed(error, plain):
    def fail():
        raise error

    async def fail_in_task():
        fail()

    op = fail if plain else fail_in_task
    queue = FIFOQueue(1)
    await QueueRunner(queue, [op]).run()
    with pytest.raises(RuntimeError) as caught:
        await drain(queue)
    assert isinstance(caught.value.__cause__, error)
    queue = FIFOQueue(1)
    await QueueRunner(queue, [op], queue_closed_exception_types=[error]).run()
    assert await drain(queue) == []


@pytest.mark.parametrize("plain", [False, True])
async def test_close_op_runs_at_the_end_of_input_and_cancel_op_at_the_stop(plain):
    calls = []

    async def record(name):
        calls.append(name)

    closers = [partial(calls.append if plain else record, name) for name in ("close", "cancel")]
    async with Coordinator() as coord:
        QueueRunner(FIFOQueue(1), [holding([]).dequeue] * 3, *closers).create_tasks(coord)
        await coord.join()
        assert calls == ["close"]
    assert calls == ["close", "cancel"]
    await QueueRunner(FIFOQueue(1), [holding([]).dequeue], *closers).run()
    assert calls == ["close", "cancel", "close"]
    async with Coordinator() as coord:
        QueueRunner(FIFOQueue(1), [anyio.sleep_forever], *closers).create_tasks(coord)
    assert calls == ["close", "cancel", "close", "cancel"]


async def test_the_end_of_input_keeps_the_pending_enqueue_of_another_producer():
    queue = FIFOQueue(1)
    await queue.enqueue(1)
    async with Coordinator() as coord:
        coord.start_soon(queue.enqueue, 2)
        await anyio.wait_all_tasks_blocked()
        await QueueRunner(queue, [holding([]).dequeue]).run()
        assert await drain(queue) == [1, 2]


async def test_a_failing_close_op_reaches_the_consumer():
    queue = FIFOQueue(1)
    runner = QueueRunner(queue, [holding([]).dequeue], close_op={}.popitem)
    await runner.run()
    assert [type(error) for error in runner.exceptions_raised] == [KeyError]
    with pytest.raises(KeyError):
        await queue.dequeue()


async def test_run_collects_errors_and_closes_with_the_first_once_all_ops_have_ended():
    queue, slow, first, second = FIFOQueue(None), FIFOQueue(1), KeyError(), OSError()
    runner = QueueRunner(queue, [holding([], first).dequeue, mover(slow, queue)])
    async with anyio.create_task_group() as group:
        group.start_soon(runner.run)
        await until(lambda: runner.exceptions_raised)
        await slow.enqueue(1)
        assert await queue.dequeue() == 1
        slow.close(error=second)
    assert runner.exceptions_raised == [first, second]
    with pytest.raises(KeyError):
        await queue.dequeue()


@every_kind
async def test_cancelling_run_closes_the_queue_and_collects_nothing(kind):
    queue = FIFOQueue(1)
    runner = QueueRunner(queue, [mover(holding(range(9)), queue, kind)] * 2)
    async with anyio.create_task_group() as group:
        group.start_soon(runner.run)
        await until(lambda: queue.statistics().waiting_enqueues == 2)
        group.cancel_scope.cancel()
    assert queue.is_closed()
    assert runner.exceptions_raised == []


@every_kind
async def test_ops_that_a_stop_ended_do_not_undo_clear_stop(kind):
    queue = FIFOQueue(1)
    async with Coordinator() as coord:
        QueueRunner(queue, [mover(holding(range(9)), queue, kind)]).create_tasks(coord)
        await until(lambda: queue.statistics().waiting_enqueues)
        coord.request_stop()
        coord.clear_stop()
        await coord.join()
        assert not coord.should_stop()


def test_the_attributes():
    queue = FIFOQueue(1, name="examples")
    runner = QueueRunner(queue, [print])
    assert (runner.queue, runner.name, runner.enqueue_ops) == (queue, "examples", [print])
    assert runner.queue_closed_exception_types == (OutOfRangeError,)
    runner.close_op()
    runner.cancel_op()
    assert queue.is_closed()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((None, [print]), ValueError, "queue"),
        (([], [print]), TypeError, "queue"),
        ((FIFOQueue(1), []), ValueError, "enqueue_ops"),
        ((FIFOQueue(1), None), ValueError, "enqueue_ops"),
        ((FIFOQueue(1), print), TypeError, "list of ops"),
        ((FIFOQueue(1), [1]), TypeError, "callable"),
        ((FIFOQueue(1), [print], 1), TypeError, "close_op"),
        ((FIFOQueue(1), [print], None, 1), TypeError, "cancel_op"),
        ((FIFOQueue(1), [print], None, None, ()), ValueError, "empty"),
        ((FIFOQueue(1), [print], None, None, [1]), TypeError, "exception types"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        QueueRunner(*arguments)


def test_create_tasks_needs_an_open_coordinator():
    runner = QueueRunner(FIFOQueue(1), [print])
    with pytest.raises(TypeError, match="await run"):
        runner.create_tasks(None)
    with pytest.raises(RuntimeError, match="async with"):
        runner.create_tasks(Coordinator())
    assert "0 of 1" in repr(runner)
