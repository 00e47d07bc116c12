"""Narrow interleavings and rare inputs, each of which could hang a run or hide an error."""

import asyncio
import inspect
import itertools
import sys
import threading
import types

import anyio
import pytest

import asyncpipe
from asyncpipe._engine.buffer import StageBuffer
from asyncpipe._engine.output import StageOutput
from asyncpipe._waiting import in_anyio_scope

from ..helpers import notes, until


def fail(x):
    raise KeyError("stage")


@pytest.mark.parametrize("kind", ["tasks", "threads", "timed threads"])
async def test_an_input_that_arrives_during_a_slow_call_gets_a_worker(kind):
    queue, started, release = asyncpipe.FIFOQueue(None), [], threading.Event()

    def in_thread(x):
        started.append(x)
        release.wait()

    async def in_task(x):
        started.append(x)
        await until(release.is_set)

    pipe = asyncpipe.source(queue).map(
        in_task if kind == "tasks" else in_thread,
        concurrency=4,
        timeout=600 if kind == "timed threads" else None,
    )
    async with pipe.open():
        try:
            for x in range(4):
                await queue.enqueue(x)
                await until(lambda x=x: x in started)
        finally:
            release.set()


async def test_merge_ends_when_the_budget_leaves_room_for_one_item():
    pipe = asyncpipe.merge([asyncpipe.source(range(count)) for count in (1, 1, 1, 30)])
    for _ in range(5):
        async with pipe.open(max_buffer_bytes=1) as run:
            await until(lambda: run.statistics().stages[-1].items >= 4)
            assert len([x async for x in run]) == 33


async def test_leaving_a_merge_does_not_close_a_generator_that_a_prefetch_is_running():
    busy, release, threads = threading.Event(), threading.Event(), []

    def numbers():
        threads.append(threading.current_thread())
        try:
            yield 0
            busy.set()
            release.wait()
            yield 1
        finally:
            threads.append(threading.current_thread())

    timer = threading.Timer(0.05, release.set)
    try:
        async with asyncpipe.merge([asyncpipe.source(numbers).prefetch(2)]).open():
            await until(busy.is_set)
            timer.start()
    finally:
        timer.join()
    assert threads[0] is threads[1]


@pytest.mark.parametrize("whose", ["stage", "consumer"])
async def test_a_cancellation_while_the_block_is_left_does_not_swallow_its_error(whose):
    with pytest.raises(KeyError, match=whose), anyio.CancelScope() as scope:
        async with asyncpipe.source([0]).map(fail).open() as run:
            try:
                if whose == "consumer":
                    raise KeyError("consumer")
                await anext(run)
            finally:
                scope.cancel()  # as a deadline would that passes just now


@pytest.mark.asyncio_only
async def test_a_background_run_that_is_cancelled_while_it_is_left_still_waits_for_its_threads():
    busy, release = threading.Event(), threading.Event()

    def slow(x):
        busy.set()
        release.wait()

    async def consume():
        async with asyncpipe.source([0]).map(slow).open(background=True):
            await until(busy.is_set)
            asyncio.get_running_loop().call_soon(asyncio.current_task().cancel)
            timer.start()

    timer = threading.Timer(0.05, release.set)
    task = asyncio.create_task(consume())
    await asyncio.wait([task])
    left = [thread for thread in threading.enumerate() if thread.name.startswith("asyncpipe")]
    await until(lambda: not any(thread.is_alive() for thread in [timer, *left]))
    assert task.cancelled()
    assert not left


async def test_a_process_stage_does_not_hold_a_whole_batch_back_for_the_next_one():
    queue = asyncpipe.FIFOQueue(None)
    pipe = asyncpipe.source(queue).map(abs, executor="process").batch(4, collate=sum)
    async with pipe.open() as run:
        await queue.enqueue_many([1] * 400)  # so that chunks grow beyond one batch
        for _ in range(100):
            await anext(run)
        for _ in range(20):
            await queue.enqueue_many([1] * 6)
            assert await anext(run) == 4
            await queue.enqueue_many([1] * 2)
            assert await anext(run) == 4


async def test_an_error_just_after_a_batch_falls_due_is_not_taken_for_the_end(monkeypatch):
    is_due, wait_for_item = threading.Event(), StageBuffer.wait_for_item

    async def lose_the_race(self, timeout=None, *args, **options):
        more = await wait_for_item(self, timeout, *args)
        if timeout == 0 and not more:
            is_due.set()
            await self.readable.wait(lambda: self.closed)
        return more

    def numbers():
        yield 0
        is_due.wait()
        raise KeyError("source")

    monkeypatch.setattr(StageBuffer, "wait_for_item", lose_the_race)
    with pytest.raises(KeyError):
        await asyncpipe.source(numbers).batch(2, max_wait=0, drop_remainder=True).to_list()


class array:
    """`reprlib` goes by the name of a type, and takes this for the standard library's."""


@pytest.mark.parametrize("concurrency", [1, 2])
@pytest.mark.parametrize("item", [array(), 10**5000], ids=["array", "long"])
async def test_an_item_that_cannot_be_shown_does_not_replace_the_error(item, concurrency):
    with pytest.raises(KeyError) as caught:
        await asyncpipe.source([item]).map(fail, concurrency=concurrency).to_list()
    assert "at item 0" in notes(caught.value)


async def test_an_error_that_is_raised_for_many_items_does_not_grow_without_bound():
    error = KeyError("kept, as by a future that failed")

    def odd_only(x):
        if x % 2 == 0:
            raise error
        return x

    await asyncpipe.source(range(400)).map(odd_only, on_error="skip").to_list()
    assert len(error.__notes__) < 100


async def test_an_iterator_needs_only_a_next_method():
    class Plain:
        def __iter__(self):
            return type("Cursor", (), {"__next__": lambda _: 7})()

    assert list(itertools.islice(Plain(), 2)) == [7, 7]
    assert await asyncpipe.source(Plain()).take(2).to_list() == [7, 7]


@pytest.mark.asyncio_only
async def test_an_error_is_logged_though_a_background_run_is_cancelled_as_it_opens(caplog):
    failed = threading.Event()

    def fail_and_say(x):
        failed.set()
        fail(x)

    def cancel():
        failed.wait()  # blocks the loop, so the run cannot finish opening
        task.cancel()

    async def consume():
        asyncio.get_running_loop().call_soon(cancel)
        async with asyncpipe.source([0]).map(fail_and_say).open(background=True):
            await anyio.sleep_forever()

    task = asyncio.create_task(consume())
    await asyncio.wait([task])
    assert "KeyError" in caplog.text


async def test_cancelling_a_run_while_a_take_is_stopping_its_input_raises_no_error(monkeypatch):
    is_stopping, release, cut_off = threading.Event(), threading.Event(), StageOutput._on_stop

    def cut_off_late(stream):
        if stream.scope.node.name == "abs":
            is_stopping.set()
            release.wait()
        cut_off(stream)

    async def numbers():
        try:
            yield 0
            await anyio.sleep_forever()
        finally:
            release.set()

    monkeypatch.setattr(StageOutput, "_on_stop", cut_off_late)
    with anyio.CancelScope() as scope:
        async with asyncpipe.source(numbers).map(abs).take(1).open():
            await until(is_stopping.is_set)
            scope.cancel()
            await anyio.sleep_forever()


async def test_the_budget_holds_when_large_items_follow_small_ones():
    small, large, made = 50_000, bytes(1 << 20), []

    async def load(x):
        if x < small:
            return 0
        made.append(x)
        return large

    async with asyncpipe.source(range(2 * small)).map(load).open(max_buffer_bytes=4 << 20) as run:
        for _ in range(small):
            await anext(run)
        await until(lambda: made)
        await anyio.wait_all_tasks_blocked()
        assert len(made) < 100


async def test_a_worker_that_never_had_to_wait_leaves_a_lookout_too():
    has_given, go_on, started = threading.Event(), threading.Event(), []

    def numbers():
        yield 0
        has_given.set()
        go_on.wait()
        yield 1

    async def hold(x):
        started.append(x)
        go_on.set()
        await anyio.sleep_forever()

    async with asyncpipe.source(numbers).map(hold, concurrency=2).open():
        has_given.wait()  # blocks the loop, so the first worker finds its input waiting
        await until(lambda: len(started) == 2)


@pytest.mark.parametrize("how", ["left", "timed out"])
async def test_a_coroutine_that_a_thread_returns_too_late_is_closed(how):
    entered, release, returned = threading.Event(), threading.Event(), []

    def late(x):
        entered.set()
        release.wait()
        returned.append(until(release.is_set))
        return returned[0]

    pipe = asyncpipe.source([0]).map(late, timeout=600 if how == "left" else 0.05)
    async with pipe.open() as run:
        if how == "left":
            await until(entered.is_set)
            run._engine.stop()  # what leaving does first
        else:
            with pytest.raises(TimeoutError):
                await anext(run)
        release.set()
    assert all(inspect.getcoroutinestate(each) == inspect.CORO_CLOSED for each in returned)


@pytest.mark.parametrize("options", [{}, {"concurrency": 2}, {"timeout": 600}], ids=str)
async def test_a_call_that_fails_while_the_block_is_left_is_logged(options, caplog):
    entered, release = threading.Event(), threading.Event()

    def late(x):
        entered.set()
        release.wait()
        fail(x)

    async with asyncpipe.source([0]).map(late, **options).open() as run:
        await until(entered.is_set)
        run._engine.stop()
        release.set()
    assert "KeyError" in caplog.text


@pytest.mark.asyncio_only
@pytest.mark.parametrize("turns", range(5))
async def test_a_reader_that_is_cancelled_as_it_is_woken_leaves_the_item_to_the_next(turns):
    async def pass_turns(count):
        for _ in range(count):
            await asyncio.sleep(0)

    queue = asyncpipe.FIFOQueue(1)
    async with asyncpipe.source(queue).open() as run:
        readers = []
        for _ in range(2):
            readers.append(asyncio.ensure_future(anext(run)))
            await pass_turns(10)
        queue.enqueue_nowait("item")
        await pass_turns(turns)
        served = readers[1] if readers[0].cancel() else readers[0]
        assert await asyncio.wait_for(served, 30) == "item"
        readers[1].cancel()
        await asyncio.wait(readers)


@pytest.mark.asyncio_only
async def test_a_task_is_in_no_scope_while_a_thread_is_importing_anyios_backend(monkeypatch):
    name = "anyio._backends._asyncio"
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, name, types.ModuleType(name))
        assert not in_anyio_scope(asyncio.current_task(), "cancel_called")
