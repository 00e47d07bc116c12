"""A Coordinator that is held up, and an enqueue op that has nothing to do, say so."""

import itertools
import threading

import anyio
import pytest

from asyncpipe import Coordinator, FIFOQueue, OutOfRangeError, QueueRunner
from asyncpipe._coordination import coordinator

from ..helpers import until
from .clock import on_virtual_time


@pytest.mark.parametrize("place", ["body", "join", "exit"])
@on_virtual_time
async def test_an_error_that_is_held_up_is_logged_once_after_two_seconds(place, caplog):
    async def look():
        await anyio.sleep(11.9)
        assert caplog.messages == []
        await anyio.sleep(0.2)
        assert len(caplog.messages) == 1

    with pytest.raises(KeyError) as caught:
        async with Coordinator() as coord:
            coord.start_soon(FIFOQueue(1).dequeue, name="reader")
            coord.start_soon(look)
            await anyio.sleep(10)
            coord.request_stop(KeyError("the cause"))
            if place == "body":
                await anyio.sleep(5)
            if place == "join":
                await coord.join()
    assert "AssertionError" not in str(caught.value.__notes__)
    (record,) = caplog.records
    assert record.exc_info[1] is caught.value
    assert "the cause" in record.message
    assert "reader" in record.message
    assert ("block" in record.message) == (place == "body")


@on_virtual_time
async def test_an_error_that_is_raised_or_cleared_in_time_is_not_logged(caplog):
    async with Coordinator() as coord:
        coord.request_stop(KeyError())
        await anyio.sleep(1.9)
        coord.clear_stop()
        await anyio.sleep(10)
        coord.start_soon(anyio.sleep, 1.9)
        coord.request_stop(KeyError())
        with pytest.raises(KeyError):
            await coord.join()
        await anyio.sleep(10)
    assert caplog.messages == []


@on_virtual_time
async def test_a_slow_clean_stop_is_not_logged(caplog):
    async with Coordinator() as coord:
        coord.start_soon(anyio.sleep, 60)
        coord.request_stop(OutOfRangeError())
    assert caplog.messages == []


@pytest.mark.parametrize("is_entered", [True, False])
async def test_a_threads_error_is_logged_with_the_threads_that_hold_it_up(
    is_entered, caplog, monkeypatch
):
    def hold_up():
        coord.request_stop(KeyError())
        while not caplog.messages:
            threading.Event().wait(0.001)

    monkeypatch.setattr(coordinator, "_LONGEST_SILENCE", 0.01)
    coord, thread = Coordinator(stop_grace_period_secs=20), threading.Thread(target=hold_up)
    with pytest.raises(KeyError):
        if is_entered:
            async with coord:
                coord.start_thread(hold_up)
                await until(lambda: caplog.messages)
        else:
            thread.start()
            await coord.join([thread])
    (message,) = caplog.messages
    assert "hold_up" in message


def ended_queue(*items):
    queue = FIFOQueue(None, name="spent")
    for item in items:
        queue.enqueue_nowait(item)
    queue.close()
    return queue


@pytest.mark.parametrize("kind", ["async def", "plain", "lambda"])
async def test_an_op_that_returns_on_an_ended_queue_is_slowed_and_logged(kind, caplog):
    given, output, calls = ended_queue(1, 2), FIFOQueue(None), []

    async def forward():
        calls.append(None)
        async for item in given:
            await output.enqueue(item)

    def plain():
        calls.append(None)
        for item in given.blocking:
            output.blocking.enqueue(item)

    async with Coordinator() as coord:
        op = {"async def": forward, "plain": plain, "lambda": lambda: forward()}[kind]
        QueueRunner(output, [op]).create_tasks(coord)
        await until(lambda: caplog.messages)
        await anyio.sleep(0.03)
    assert len(calls) < 130
    assert [item async for item in output] == [1, 2]
    (message,) = caplog.messages
    assert "'spent'" in message
    assert "OutOfRangeError" in message


@on_virtual_time
async def test_a_slowed_op_is_quick_again_once_it_has_work():
    spent, output, work = ended_queue(), FIFOQueue(None), []

    async def op():
        async for _ in spent:
            pass
        if work:
            await output.enqueue(work.pop())

    async with Coordinator() as coord:
        QueueRunner(output, [op]).create_tasks(coord)
        await anyio.sleep(60)
        work += range(500)
        await output.dequeue_many(500)
        assert anyio.current_time() <= 60.25


async def test_an_op_that_drains_another_queue_on_each_call_is_left_alone(caplog):
    output, numbers = FIFOQueue(None), itertools.count()

    async def op():
        if (number := next(numbers)) == 300:
            raise OutOfRangeError
        async for item in ended_queue(*[number] * (number > 250)):
            await output.enqueue(item)

    await QueueRunner(output, [op]).run()
    assert [item async for item in output] == list(range(251, 300))
    assert caplog.messages == []


async def test_an_op_that_enqueues_is_left_alone_whatever_its_reader_does(caplog):
    spent, output = ended_queue(), FIFOQueue(1)

    async def op():
        async for _ in spent:
            pass
        await output.enqueue(0)
        await output.join()

    async with Coordinator() as coord:
        QueueRunner(output, [op]).create_tasks(coord)
        for _ in range(300):
            await output.dequeue()
            output.task_done()
            assert caplog.messages == []
