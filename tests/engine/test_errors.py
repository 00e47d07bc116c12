"""A failure reaches the consumer as itself, after the items before it, and is never lost."""

import asyncio
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest

from asyncpipe import FIFOQueue, OutOfRangeError, merge, source

from ..helpers import notes, until, until_thread_ends


async def read_until_error(pipe, kind):
    items = []
    with pytest.raises(kind) as caught:
        async with pipe.open() as run:
            async for item in run:
                items.append(item)
    return items, caught.value


def failing_at(place, error=KeyError):
    def fragile(x):
        if x == place:
            raise error(x)
        return x

    return fragile


def as_coroutine(fn):
    async def fragile(x):
        await anyio.lowlevel.checkpoint()
        return fn(x)

    return fragile


@pytest.fixture(
    params=["fused", "threads", "tasks", "lambda", "inline", "executor", "timeout", "unordered"]
)
def mapped(request):
    """Map a function over a pipeline, in each of the places where it can run."""
    with ThreadPoolExecutor(2) as executor:
        yield {
            "fused": lambda pipe, fn, **kw: pipe.map(fn, **kw),
            "threads": lambda pipe, fn, **kw: pipe.map(fn, concurrency=3, **kw),
            "tasks": lambda pipe, fn, **kw: pipe.map(as_coroutine(fn), concurrency=3, **kw),
            "lambda": lambda pipe, fn, **kw: pipe.map(
                lambda x: as_coroutine(fn)(x), name="fragile", **kw
            ),
            "inline": lambda pipe, fn, **kw: pipe.map(fn, executor="inline", **kw),
            "executor": lambda pipe, fn, **kw: pipe.map(fn, executor=executor, concurrency=2, **kw),
            "timeout": lambda pipe, fn, **kw: pipe.map(fn, timeout=600, **kw),
            "unordered": lambda pipe, fn, **kw: pipe.map(fn, ordered=False, **kw),
        }[request.param]


@pytest.mark.parametrize("place", [0, 5])
async def test_a_map_fails_after_the_items_before(mapped, place):
    items, error = await read_until_error(mapped(source(range(20)), failing_at(place)), KeyError)
    assert items == list(range(place))
    assert notes(error) == f"in stage 'fragile', at item {place}: {place}"
    assert "raise error(x)" in "".join(traceback.format_exception(error))


@pytest.mark.parametrize("kind", [StopIteration, StopAsyncIteration, OutOfRangeError])
async def test_what_would_read_as_an_end_is_a_failure(mapped, kind):
    items, error = await read_until_error(
        mapped(source(range(9)), failing_at(2, kind)), RuntimeError
    )
    assert items == [0, 1]
    assert isinstance(error.__cause__, kind)


async def test_a_stray_cancelled_error_is_a_failure(mapped):
    pipe = mapped(source(range(9)), failing_at(2, asyncio.CancelledError))
    items, error = await read_until_error(pipe, RuntimeError)
    assert items == [0, 1]
    assert isinstance(error.__cause__, asyncio.CancelledError)


@pytest.mark.parametrize("kind", [KeyError, StopIteration])
@pytest.mark.parametrize(
    ("name", "add"),
    [
        ("filter", lambda pipe, fn: pipe.filter(fn)),
        ("flat_map", lambda pipe, fn: pipe.flat_map(lambda x: [fn(x)])),
        ("flat_map", lambda pipe, fn: pipe.flat_map(lambda x: (fn(y) for y in [x]))),
        ("interleave", lambda pipe, fn: pipe.interleave(lambda x: [fn(x)], 4)),
        ("interleave", lambda pipe, fn: pipe.interleave(lambda x: source([x]).map(fn), 1)),
        ("batch", lambda pipe, fn: pipe.batch(1, collate=lambda xs: fn(xs[0]))),
        ("bucket", lambda pipe, fn: pipe.bucket(fn, [9], 1, collate=sum)),
    ],
)
async def test_every_stages_function_fails_in_order(name, add, kind):
    pipe = add(source(range(1, 9)), failing_at(3, kind))
    items, error = await read_until_error(pipe, kind if kind is KeyError else RuntimeError)
    assert items == [1, 2]
    assert name in notes(error)


@pytest.mark.parametrize("place", [0, 5])
@pytest.mark.parametrize("kind", ["generator", "async generator", "dataset"])
async def test_a_source_fails_after_the_items_before(kind, place):
    fragile = failing_at(place)

    async def produce():
        for x in range(9):
            yield fragile(x)

    class Dataset:
        def __len__(self):
            return 9

        def __getitem__(self, index):
            return fragile(index)

    x = {"generator": (fragile(x) for x in range(9)), "dataset": Dataset()}.get(kind, produce)
    items, error = await read_until_error(source(x).map(int, concurrency=2), KeyError)
    assert items == list(range(place))
    assert notes(error) == f"in stage 'source', at item {place}"


async def test_items_held_by_shuffle_and_batch_come_before_the_error():
    pipe = source(range(99)).map(failing_at(10)).shuffle(6).batch(4, collate=list)
    batches, _ = await read_until_error(pipe, KeyError)
    assert sorted(x for batch in batches for x in batch) == list(range(10))


@pytest.mark.parametrize(
    "hold",
    [
        lambda pipe: pipe.batch(32),
        lambda pipe: pipe.shuffle(50),
        lambda pipe: pipe.bucket(int, [3], 32, collate=list),
        lambda pipe: pipe.interleave(lambda x: [x], 32),
    ],
)
async def test_take_does_not_hide_an_error_that_shaped_its_items(hold):
    items, _ = await read_until_error(hold(source(range(99)).map(failing_at(5))).take(1), KeyError)
    assert len(items) == 1


async def test_an_error_past_a_take_is_only_logged(caplog):
    gate = threading.Event()
    batches = source(range(99)).map(failing_at(5)).batch(4, collate=list).prefetch(4)
    pipe = batches.filter(lambda _: gate.wait()).take(1)
    async with pipe.open() as run:
        await until(lambda: run.statistics().stages[2].items == 2)
        gate.set()
        assert [x async for x in run] == [[0, 1, 2, 3]]
    assert "KeyError" in caplog.text


async def test_a_queue_closed_with_an_error_fails_the_run():
    queue = FIFOQueue(2)
    queue.enqueue_nowait(1)
    queue.close(error=KeyError("upstream"))
    items, _ = await read_until_error(source(queue), KeyError)
    assert items == [1]


async def test_reading_on_after_an_error_meets_it_again():
    async with source([0]).map(failing_at(0)).open() as run:
        for _ in range(2):
            with pytest.raises(KeyError):
                await anext(run)


async def test_of_two_failures_the_second_is_a_note():
    second_failed = threading.Event()

    def early(x):
        if x == 1:
            second_failed.set()
            raise ValueError("the other one")
        return x

    def late(x):
        second_failed.wait()
        raise KeyError(x)

    pipe = source(range(9)).map(early, concurrency=2).map(late, concurrency=2, window=1)
    _, error = await read_until_error(pipe, KeyError)
    assert "ValueError: the other one; in stage 'early'" in notes(error)


async def test_an_error_never_reached_is_logged_and_does_not_cancel_the_block(caplog):
    async with source(range(9)).map(failing_at(1)).open() as run:
        await until(lambda: run.statistics().stages[1].errors)
        assert await anext(run) == 0
    (record,) = caplog.records
    assert isinstance(record.exc_info[1], KeyError)


async def test_one_failing_input_fails_a_merge():
    pipe = merge([source(FIFOQueue(1)), source(range(9)).map(failing_at(2))])
    items, _ = await read_until_error(pipe, KeyError)
    assert items == [0, 1]


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("kind", ["generator", "suspended", "waiting", "map"])
async def test_an_error_in_cleanup_is_raised(kind, background):
    waiting = threading.Event()

    def generator():
        try:
            while True:
                waiting.set()
                yield 1
        finally:
            raise KeyError("cleanup")

    async def call(x):
        try:
            waiting.set()
            await anyio.sleep_forever()
        finally:
            raise KeyError("cleanup")

    async def async_generator():
        if kind == "waiting":
            await call(0)
        try:
            while True:
                waiting.set()
                yield 1
        finally:
            raise KeyError("cleanup")

    pipes = {"generator": source(generator), "map": source([1]).map(call)}
    with pytest.raises(KeyError, match="cleanup"):
        async with pipes.get(kind, source(async_generator)).open(background=background):
            await until(waiting.is_set)


async def test_retries_give_an_item_further_tries(mapped):
    tries = []

    def flaky(x):
        tries.append(x)
        if x == 1 and tries.count(1) <= 2:
            raise OSError(x)
        return x

    assert sorted(await mapped(source(range(3)), flaky, retries=2).to_list()) == [0, 1, 2]
    tries.clear()
    await read_until_error(mapped(source(range(3)), flaky, retries=1), OSError)
    assert tries.count(1) == 2


async def test_a_retry_sees_the_same_random_numbers():
    seen = []

    def flaky(x, rng):
        seen.append(rng.random())
        return 1 / (len(seen) - 1)

    await source([0]).random_map(flaky, retries=1).to_list()
    assert seen[0] == seen[1]


async def test_skipped_items_are_logged_and_counted(mapped, caplog):
    async with mapped(source(range(5)), failing_at(2), on_error="skip").open() as run:
        assert [x async for x in run] == [0, 1, 3, 4]
    assert run.statistics().stages[1].errors == 1
    assert [r.message for r in caplog.records] == [
        "skipped KeyError: 2 (in stage 'fragile', at item 2: 2)"
    ]


async def test_skipping_has_limits():
    odd_fail = source(range(9)).map(lambda x: 1 // (1 - x % 2), on_error="skip", max_errors=2)
    items, error = await read_until_error(odd_fail, ZeroDivisionError)
    assert len(items) == 3
    assert "max_errors=2" in notes(error)

    only_bad = source([0, 0]).map(lambda x: 1 // x, on_error="skip").repeat()
    _, error = await read_until_error(only_bad, ZeroDivisionError)
    assert "every item of this pass" in notes(error)

    goes_bad = source([1]).chain(source([0]).repeat()).map(lambda x: 1 // x, on_error="skip")
    items, error = await read_until_error(goes_bad, ZeroDivisionError)
    assert items == [1]
    assert "1000 items in a row" in notes(error)


async def test_a_coroutine_that_times_out_is_cancelled():
    async def hang(x):
        await anyio.sleep_forever()

    _, error = await read_until_error(source([1]).map(hang, timeout=0.01), TimeoutError)
    assert "timeout=0.01" in str(error)


async def test_timed_out_threads_keep_their_slots_until_the_stage_fails():
    release, calls = threading.Event(), []

    def hang(x):
        calls.append(x)
        release.wait()

    pipe = source(range(9)).map(hang, concurrency=2, timeout=0.05, on_error="skip")
    async with pipe.open() as run:
        with pytest.raises(TimeoutError, match="stuck in calls that timed out"):
            await anext(run)
        assert len(calls) <= 2
        release.set()
    await until_thread_ends("asyncpipe")
