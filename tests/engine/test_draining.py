"""`run.drain()`: every item is delivered, or is still where it came from."""

import asyncio
import contextlib
import itertools
import signal
import sys
import threading

import anyio
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import asyncpipe
from asyncpipe import FIFOQueue, source
from asyncpipe._engine.buffer import IteratorBuffer, MemoryBudget

from ..helpers import until
from ..pipeline.support import read, state_after


async def same(x):
    await anyio.lowlevel.checkpoint()
    return x


async def relay(queue):
    async for item in queue:
        yield item


SOURCES = {
    "queue": source,
    "blocking": lambda queue: source(queue.blocking),
    "generator": lambda queue: source(item for item in queue.blocking),
    "async generator": lambda queue: source(relay(queue)),
    "function": lambda queue: source(lambda: queue),
    "merge": lambda queue: asyncpipe.merge([source(queue), source(queue)]),
}
STAGES = {
    "none": lambda pipe: pipe,
    "threads": lambda pipe: pipe.map(abs, concurrency=3).prefetch(5),
    "tasks": lambda pipe: pipe.map(same, concurrency=3, ordered=False),
    "held": lambda pipe: pipe.shuffle(7).batch(4, collate=list).unbatch(),
    "nested": lambda pipe: pipe.flat_map(lambda x: source([x]).map(same), concurrency=2),
    "interleaved": lambda pipe: pipe.interleave(lambda x: [x], 3),
}


@pytest.mark.parametrize("size", [20, 3000])
@pytest.mark.parametrize(
    ("make", "then"),
    [
        *zip(SOURCES, itertools.cycle(["none"])),
        *itertools.product(["queue", "blocking"], list(STAGES)[1:]),
    ],
)
async def test_an_item_is_delivered_or_still_in_its_queue(make, then, size):
    queue, got = FIFOQueue(size), []
    await queue.enqueue_many(range(size if then != "nested" else 20))
    size = queue.size()
    async with STAGES[then](SOURCES[make](queue)).open() as run:
        async for item in run:
            got.append(item)
            if len(got) == 5:
                run.drain()
    assert sorted(got) == list(range(size - queue.size()))


@pytest.mark.parametrize("make", SOURCES)
async def test_a_source_that_waits_ends_and_takes_nothing_more(make):
    queue = FIFOQueue(4)
    await queue.enqueue(0)
    async with SOURCES[make](queue).map(abs).open() as run:
        assert await anext(run) == 0
        await anyio.to_thread.run_sync(run.drain)
        assert [item async for item in run] == []
        await queue.enqueue(1)
    assert queue.size() == 1


async def test_a_blocking_iterator_is_not_asked_again_however_fast_it_was():
    drained, asked = threading.Event(), []

    def jobs():
        yield from range(20_000)
        asked.append(0)
        drained.wait(30)
        yield from map(asked.append, itertools.count(1))

    async with source(jobs()).open() as run:
        for _ in range(20_000):
            await anext(run)
        await until(lambda: asked)
        run.drain()
        drained.set()
        assert len([item async for item in run]) == 1
    assert asked == [0, 1]


def endless_pipelines(folder):
    for number in range(3):
        (folder / f"{number}.txt").write_text("".join(f"{number} {n}\n" for n in range(300)))
    numbers, pattern = source(range(50)), str(folder / "*.txt")
    return [
        source(range(10**12)),
        source(range(10**12)).map(same),
        source(range(10**12)).shuffle(seed=0).map(abs, concurrency=2),
        numbers.chain(numbers).shuffle(seed=0).repeat(),
        numbers.cache().repeat().shuffle(9, seed=0),
        source(itertools.count).map(lambda x: [x] * 3).pack(4, split=False).map(str),
        source(itertools.count).map(lambda x: [x] * 3).pack(4).map(str),
        numbers.shard(1, 0, parts=3, each=lambda part: part.shuffle(4, seed=0).repeat()),
        asyncpipe.mix([numbers.repeat(), numbers.repeat()], seed=0).zip(numbers.repeat()),
        numbers.repeat().interleave(lambda x: [x] * 3, 2),
        asyncpipe.read_lines(pattern).repeat().batch(3, collate=list),
        asyncpipe.read_lines(pattern, cycle_length=2).repeat(),
    ]


@pytest.mark.parametrize("number", range(12))
async def test_any_source_ends_and_the_state_stays_where_the_call_was(tmp_path, number, caplog):
    pipe = endless_pipelines(tmp_path)[number]
    async with pipe.open() as run:
        got = [await anext(run) for _ in range(7)]
        run.drain()
        async for _ in run:
            pass
    async with pipe.open(state=run.state_dict()) as run:
        got += [await anext(run) for _ in range(7)]
    assert got == await anyio.to_thread.run_sync(lambda: read(pipe.take(14), epoch=0))
    assert all("advance=True" in record.message for record in caplog.records)


@pytest.mark.parametrize("number", range(12))
def test_a_drain_before_a_resume_has_caught_up_is_no_error(tmp_path, number):
    pipe = endless_pipelines(tmp_path)[number]
    state = state_after(pipe, 7)
    run = pipe.open(state=state)
    run.drain()
    with run:
        assert sum(1 for _ in run) < 1000
    with pipe.open(state=run.state_dict()) as run:
        assert next(run) == read(pipe.take(8), epoch=0)[-1]


async def test_a_cache_keeps_nothing_of_a_drained_pass():
    reached, drained = threading.Event(), threading.Event()

    def numbers():
        yield 0
        reached.set()
        drained.wait(30)
        yield from range(1, 9)

    pipe = source(numbers).cache()
    async with pipe.open() as run:
        await until(reached.is_set)
        run.drain()
        drained.set()
        assert [item async for item in run] == [0, 1]
    assert await pipe.to_list() == list(range(9))


def test_a_signal_handler_may_drain_a_run_that_its_thread_is_waiting_for():
    queue, main = FIFOQueue(4), threading.main_thread().ident

    def interrupt(item):
        signal.pthread_kill(main, signal.SIGTERM)
        return item

    with source(queue).map(interrupt).open() as run:
        before = signal.signal(signal.SIGTERM, lambda *_: run.drain())
        try:
            queue.blocking.enqueue(0)
            assert list(run) == [0]
        finally:
            signal.signal(signal.SIGTERM, before)


@contextlib.contextmanager
def interrupted(step, handler):
    """Call `handler` as a signal would, at one of the block's calls."""
    steps = itertools.count()

    def profile(frame, event, argument):
        if event in ("call", "c_return") and next(steps) == step:
            handler()

    sys.setprofile(profile)
    try:
        yield steps
    finally:
        sys.setprofile(None)


def own_queue():
    queue = FIFOQueue(1)
    return queue.enqueue_nowait, queue.dequeue


def native_queue():
    if "trio" not in type(anyio.Event()).__module__:
        queue = asyncio.Queue()
        return queue.put_nowait, queue.get
    send, receive = sys.modules["trio"].open_memory_channel(1)
    return send.send_nowait, receive.receive


@pytest.mark.parametrize("make", [own_queue, native_queue])
async def test_a_handler_may_drain_in_the_middle_of_the_call_that_wakes_a_source(make):
    for step in itertools.count():
        put, get = make()

        async def items(get=get):
            yield await get()

        async with source(items).open() as run:
            await anyio.wait_all_tasks_blocked()
            with interrupted(step, run.drain) as steps:
                put(0)
            assert [item async for item in run] in ([], [0])
        if next(steps) <= step:
            break


async def test_a_handler_may_stop_a_coordinator_in_the_middle_of_an_enqueue():
    for step in itertools.count():
        queue = FIFOQueue(1)
        async with asyncpipe.Coordinator() as coord:
            coord.start_soon(queue.dequeue, cancel_on_stop=True)
            await anyio.wait_all_tasks_blocked()
            with interrupted(step, coord.request_stop) as steps:
                queue.enqueue_nowait(0)
        if next(steps) <= step:
            break


async def test_a_source_function_is_not_called_after_a_drain():
    first, later = FIFOQueue(1), FIFOQueue(1)
    await later.enqueue(0)
    async with source(first).chain(source(lambda: [later.dequeue_nowait()])).open() as run:
        run.drain()
        assert [item async for item in run] == []
    assert later.size() == 1


def test_a_drain_from_within_a_refill_leaves_no_gap():
    def numbers():
        for number in itertools.count():
            if number == 300:
                tap.end()
            yield number

    tap, got = IteratorBuffer(MemoryBudget(10**9), 2, numbers()), []
    while tap.has_news() and not tap.has_ended():
        got += tap.take_up_to(50)
    assert got == list(range(len(got)))
    assert 0 < len(got) < 300


async def test_a_drain_does_not_read_a_parquet_file_to_its_end(tmp_path):
    pq.write_table(pa.table({"n": range(200_000)}), tmp_path / "a.parquet")
    async with asyncpipe.read_parquet(tmp_path / "a.parquet", batch_size=2).open() as run:
        await anext(run)
        run.drain()
        assert len([batch async for batch in run]) < 50_000


async def test_a_drain_after_only_skipped_items_is_no_error():
    queue, failed = FIFOQueue(4), []
    await queue.enqueue("x")
    async with source(queue).map(int, on_error=lambda item, _: failed.append(item)).open() as run:
        await until(lambda: failed)
        run.drain()
        assert [item async for item in run] == []
