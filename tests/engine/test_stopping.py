"""However a run's block is left, nothing of it remains, and a cancelled read loses nothing."""

import asyncio
import contextlib
import gc
import itertools
import logging
import signal
import subprocess
import sys
import threading
import weakref

import anyio
import pytest

from asyncpipe import FIFOQueue, source
from asyncpipe._engine import engine

from ..helpers import notes, until, until_thread_ends

both_loops = pytest.mark.parametrize("background", [False, True])


async def identity(x):
    return x


@both_loops
async def test_a_waiting_source_is_cleaned_up_once(background):
    cleanups = []

    async def one_then_wait():
        try:
            yield 1
            await anyio.sleep_forever()
        finally:
            cleanups.append("done")

    async with source(one_then_wait).prefetch(2).prefetch(2).open(background=background) as run:
        assert await anext(run) == 1
    assert cleanups == ["done"]


async def test_generators_are_closed_on_their_own_thread():
    threads = []

    def endless():
        try:
            while True:
                threads.append(threading.get_ident())
                yield 0
        finally:
            threads.append(-threading.get_ident())

    generator = endless()
    async with source(generator).map(identity, concurrency=4).open() as run:
        await anext(run)
    assert set(threads) == {threads[0], -threads[0]}
    assert threads[0] != threading.get_ident()


async def test_take_stops_its_input_while_the_run_goes_on():
    closed = anyio.Event()

    async def endless():
        try:
            for number in itertools.count():
                yield number
        finally:
            await anyio.lowlevel.checkpoint()
            closed.set()

    async with source(endless).take(2).open() as run:
        assert [x async for x in run] == [0, 1]
        await closed.wait()


async def test_a_file_given_as_source_stays_open(tmp_path):
    (tmp_path / "a").write_text("1\n" * 100_000)
    with open(tmp_path / "a") as file:
        assert await source(file).take(1).to_list() == ["1\n"]
        assert not file.closed


class Item:
    pass


@pytest.mark.parametrize("how", ["break", "return", "raise", "stage fails"])
async def test_items_are_freed_without_the_cycle_collector(how):
    alive = weakref.WeakSet()

    def make(number):
        if how == "stage fails" and number == 9:
            raise KeyError(number)
        alive.add(item := Item())
        return item

    pipe = (
        source(itertools.count)
        .map(make, concurrency=2)
        .shuffle(4)
        .map(identity, concurrency=3)
        .batch(2, collate=list)
        .prefetch(4)
    )
    mine = KeyError("mine")

    async def consume():
        async with pipe.open() as run:
            async for _ in run:
                if how == "break":
                    break
                if how == "return":
                    return
                if how == "raise":
                    raise mine

    gc.disable()
    try:
        for _ in range(25):
            with contextlib.suppress(KeyError):
                await consume()
            assert not notes(mine)
            mine.__traceback__ = None
            assert not alive
    finally:
        gc.enable()


@pytest.mark.parametrize("error", [StopAsyncIteration(), StopIteration(), KeyError()], ids=repr)
async def test_the_consumers_exception_leaves_intact(error):
    with pytest.raises(type(error)) as caught:
        async with source(range(9)).open():
            raise error
    assert caught.value is error


async def test_no_new_call_begins_after_the_block_is_left():
    calls, entered, release = [], threading.Event(), threading.Event()

    def quick_until_it_blocks(x):
        calls.append(x)
        if x == 50_000:
            entered.set()
            release.wait()

    async with source(range(10**9)).map(quick_until_it_blocks).filter(bool).open() as run:
        await until(entered.is_set)
        run._engine.stop()  # what leaving does first
        release.set()
    assert calls[-1] == 50_000


@both_loops
async def test_outside_cancellation_stops_the_stages(background):
    started, cancelled = threading.Event(), []

    async def hang(x):
        try:
            started.set()
            await anyio.sleep_forever()
        finally:
            cancelled.append(x)

    with anyio.CancelScope() as scope:
        async with source([1]).map(hang).open(background=background) as run:
            await until(started.is_set)
            scope.cancel()
            await anext(run)
    assert scope.cancelled_caught
    assert cancelled == [1]


@pytest.mark.parametrize("options", [{}, {"concurrency": 2}, {"timeout": 600}], ids=str)
async def test_a_stuck_thread_is_named_and_abandoned(options, caplog, monkeypatch):
    monkeypatch.setattr(engine, "GRACE", 0.05)
    entered, release = threading.Event(), threading.Event()

    def stuck(x):
        entered.set()
        release.wait()

    async with source([1]).map(stuck, **options).batch(2).open():
        await until(entered.is_set)
    assert [r.levelno for r in caplog.records if "stuck" in r.message] == [logging.WARNING]
    release.set()
    await until_thread_ends("asyncpipe")


async def test_reads_cancelled_at_every_moment_lose_nothing():
    got = []
    async with source(range(300)).map(identity, concurrency=3).open() as run:
        for attempt in itertools.count():
            with anyio.move_on_after([0, 0.0001, 0.002][attempt % 3]):
                if (item := await anext(run, None)) is None:
                    break
                got.append(item)
    assert got == list(range(300))


@pytest.mark.asyncio_only
async def test_a_reader_cancelled_as_its_item_arrives_passes_it_on():
    queue = FIFOQueue(None)
    async with source(queue).open() as run:
        for ticks in range(8):
            first, second = (asyncio.ensure_future(anext(run)) for _ in range(2))
            await anyio.wait_all_tasks_blocked()
            queue.enqueue_nowait(ticks)
            for _ in range(ticks):
                await asyncio.sleep(0)
            if first.cancel():
                assert await second == ticks
            else:
                assert first.result() == ticks
                second.cancel()
            await asyncio.wait([first, second])


async def test_several_tasks_share_the_items():
    got = []

    async def consume(run):
        async for item in run:
            got.append(item)
            await anyio.lowlevel.checkpoint()

    async with source(range(500)).open() as run, anyio.create_task_group() as group:
        for _ in range(5):
            group.start_soon(consume, run)
    assert sorted(got) == list(range(500))


async def test_a_reader_that_outlives_the_block_gets_an_error_and_not_an_end():
    async def read(run):
        with pytest.raises(RuntimeError, match="only inside its block"):
            await anext(run)

    async with anyio.create_task_group() as group, source(FIFOQueue(1)).open() as run:
        group.start_soon(read, run)
        await anyio.wait_all_tasks_blocked()
    await read(run)


@pytest.mark.parametrize(
    "consume",
    [
        "for _ in pipe: print('ready', flush=True)",
        "anyio.run(main)",
        "anyio.run(main, backend_options={'use_uvloop': True})",
        "anyio.run(main, backend='trio')",
    ],
)
def test_one_ctrl_c_ends_a_run_whose_reader_is_blocked(consume):
    script = f"""
import sys, anyio, asyncpipe
def lines():
    yield 'first'
    yield os.read(0, 1)
import os
pipe = asyncpipe.source(lines)
async def main():
    async with pipe.open() as run:
        async for _ in run:
            print('ready', flush=True)
try:
    {consume}
except KeyboardInterrupt:
    print('interrupted')
"""
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script], text=True, **pipes) as process:
        assert process.stdout.readline() == "ready\n"
        process.send_signal(signal.SIGINT)
        assert process.wait() == 0
        assert process.stdout.read() == "interrupted\n"
        assert all("abandoned" in line for line in process.stderr.readlines())
