"""`filter` and `flat_map` with concurrency, and `batch(max_wait=)` before a slow sink."""

import os
import threading

import anyio
import pytest
import trio

from asyncpipe import CheckpointError, FIFOQueue, merge, source

from ..coordination.clock import on_virtual_time
from ..helpers import notes, until
from ..pipeline.support import check_every_resume, read, state_after


def is_odd(x):
    return x % 2


async def test_a_filter_makes_several_calls_at_once_and_keeps_the_order():
    barrier = threading.Barrier(3, timeout=30)

    def keep(x):
        barrier.wait()
        return x % 2

    assert await source(range(6)).filter(keep, concurrency=3).to_list() == [1, 3, 5]


async def test_a_filter_runs_where_it_is_told():
    parent, loop_thread = os.getpid(), threading.get_ident()
    elsewhere = source(range(4)).filter(
        lambda x: x % 2 and os.getpid() != parent, executor="process"
    )
    assert await elsewhere.to_list() == [1, 3]
    inline = source([0]).filter(lambda x: threading.get_ident() == loop_thread, executor="inline")
    assert await inline.to_list() == [0]


def test_a_state_fits_a_filter_of_any_concurrency():
    pipe = source(range(12))
    check_every_resume(pipe.filter(is_odd, concurrency=3))
    for then, now in (1, 3), (3, 1):
        state = state_after(pipe.filter(is_odd, concurrency=then), 2)
        assert read(pipe.filter(is_odd, concurrency=now), state=state) == [5, 7, 9, 11]


def as_list(n):
    return [(n, k) for k in range(n)]


def as_generator(n):
    yield from as_list(n)


async def as_async_generator(n):
    for pair in as_list(n):
        await anyio.lowlevel.checkpoint()
        yield pair


async def as_awaited(n):
    return iter(as_list(n))


def as_pipeline(n):
    return source(as_list(n)).shuffle(seed=0).map(tuple)


every_kind = pytest.mark.parametrize(
    "fn", [as_list, as_generator, as_async_generator, as_awaited, as_pipeline]
)
SIZES = source([3, 0, 4, 1, 0, 2])


@every_kind
async def test_in_order_a_concurrent_flat_map_gives_what_a_plain_one_does(fn):
    plain = await SIZES.flat_map(fn).to_list()
    assert await SIZES.flat_map(fn, concurrency=3).to_list() == plain
    assert sorted(await SIZES.flat_map(fn, concurrency=3, ordered=False).to_list()) == sorted(plain)


@every_kind
def test_a_state_fits_a_flat_map_of_any_concurrency(fn):
    check_every_resume(SIZES.flat_map(fn, concurrency=3))
    whole = read(SIZES.flat_map(fn))
    for then, now in (1, 3), (3, 1):
        state = state_after(SIZES.flat_map(fn, concurrency=then), 4)
        assert read(SIZES.flat_map(fn, concurrency=now), state=state) == whole[4:]


async def test_blocking_iterables_are_read_side_by_side():
    barrier = threading.Barrier(3, timeout=30)

    def meet(n):
        barrier.wait()
        yield n

    assert await source(range(6)).flat_map(meet, concurrency=3).to_list() == list(range(6))


async def test_unordered_items_leave_as_they_come_and_only_so_many_lanes_are_open():
    queues, opened = [FIFOQueue(4) for _ in range(3)], []

    async def lane(number):
        opened.append(number)
        return queues[number]

    async with source(range(3)).flat_map(lane, concurrency=2, ordered=False).open() as run:
        for number in 1, 0, 1:
            await queues[number].enqueue(number)
            assert await anext(run) == number
        assert sorted(opened) == [0, 1]
        queues[1].close()
        await queues[2].enqueue(2)
        assert await anext(run) == 2
        with pytest.raises(CheckpointError, match="timing"):
            run.state_dict()


async def test_a_lane_is_read_while_the_input_has_nothing():
    jobs = FIFOQueue(4)
    async with source(jobs).flat_map(as_async_generator, concurrency=4).open() as run:
        for n in 1, 2:
            await jobs.enqueue(n)
            assert [await anext(run) for _ in range(n)] == as_list(n)


@pytest.mark.parametrize("where", ["lane", "call", "input"])
async def test_an_error_comes_after_the_items_of_earlier_lanes(where):
    def fail_at(place, n):
        if (place, n) == (where, 2):
            raise ZeroDivisionError
        return n

    def expand(n):
        fail_at("call", n)
        return (fail_at("lane", n) for _ in range(2))

    got = []
    pipe = source(range(5)).map(lambda n: fail_at("input", n)).flat_map(expand, concurrency=4)
    with pytest.raises(ZeroDivisionError) as caught:
        async with pipe.open() as run:
            async for item in run:
                got.append(item)
    assert got == [0, 0, 1, 1]
    assert "at item 2: 2" in notes(caught.value)


async def test_leaving_closes_every_lane():
    began, closed = [], []

    async def endless(n):
        began.append(n)
        try:
            while True:
                yield n
        finally:
            closed.append(n)

    async with source(range(9)).flat_map(endless, concurrency=3).open() as run:
        assert await anext(run) == 0
        await until(lambda: len(began) == 3)
    assert sorted(closed) == [0, 1, 2]


async def ticks():
    for number in range(60):
        yield number
        await trio.sleep(1)


async def same(batch):
    return batch


@on_virtual_time
async def test_a_slow_sink_gets_all_that_has_arrived():
    batches = []
    async with source(ticks).batch(8, max_wait=0.1, collate=list).open() as run:
        async for batch in run:
            batches.append(batch)
            await trio.sleep(5.01 if len(batches) < 4 else 20)
    assert list(map(len, batches[:6])) == [1, 5, 5, 5, 8, 8]
    assert [item for batch in batches for item in batch] == list(range(60))


@on_virtual_time
async def test_a_slow_sink_in_a_map_gets_all_that_has_arrived():
    async def sink(batch):
        await trio.sleep(5.01)
        return len(batch)

    sizes = await source(ticks).batch(50, max_wait=0.1, collate=list).map(sink).to_list()
    assert sizes[:5] == [1, 5, 5, 5, 5]


@pytest.mark.parametrize("collate", [list, tuple])
async def test_a_batch_that_is_due_waits_for_its_reader_on_any_loop(collate):
    queue = FIFOQueue(10)
    async with source(queue).batch(10, max_wait=0, collate=collate).open() as run:
        await queue.enqueue(0)
        assert list(await anext(run)) == [0]
        for number in 1, 2, 3:
            await queue.enqueue(number)
            await until(lambda n=number: run.statistics().stages[0].items == n + 1)
            await anyio.sleep(0.005)  # in which a batch that did not wait would leave
        assert list(await anext(run)) == [1, 2, 3]


@pytest.mark.parametrize("collate", [list, tuple])
async def test_a_batch_that_is_due_leaves_for_each_of_several_readers(collate):
    queue, got = FIFOQueue(10), []

    async def read_one():
        got.extend(await anext(run))

    pipe = source(queue).batch(10, max_wait=0, collate=collate)
    async with pipe.open() as run, anyio.create_task_group() as group:
        for _ in range(3):
            group.start_soon(read_one)
        await anyio.wait_all_tasks_blocked()
        for number in range(3):
            await queue.enqueue(number)
            await until(lambda n=number: n in got)


@on_virtual_time
async def test_a_batch_that_is_due_leaves_beside_an_input_that_always_has_more():
    async def one_late():
        await trio.sleep(1)
        yield "late"
        await trio.sleep_forever()

    seldom = source(one_late).batch(9, max_wait=1, collate=list)
    async with merge([source(range(10**12)), seldom]).open() as run:
        with trio.fail_after(10_000):
            async for item in run:
                if item == ["late"]:
                    break
                await trio.sleep(1)
