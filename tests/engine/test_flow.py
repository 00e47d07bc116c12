"""Where stages run, how far they read ahead, and that no item waits for a later one."""

import contextvars
import itertools
import threading
import weakref
from functools import partial

import anyio
import numpy as np
import pytest

from asyncpipe import FIFOQueue, ThreadExecutor, merge, source
from asyncpipe._engine.buffer import IteratorBuffer

from ..helpers import until


async def until_at_rest(run):
    """Wait until every thread of the run is parked in a queue or in a test's own gate."""
    root = run._engine._last.output

    def outlets(stream):
        yield from filter(None, [stream.buffer])
        for each in tuple(stream.upstream):
            yield from outlets(each)

    await until(
        lambda: all(
            outlet.writable for outlet in outlets(root) if not isinstance(outlet, IteratorBuffer)
        )
    )


async def test_plain_functions_run_off_the_loop_and_coroutines_on_it():
    def where(_):
        return threading.get_ident()

    async def awhere(_, __=None):
        return threading.get_ident()

    class Callable:
        async def __call__(self, _):
            return threading.get_ident()

    loop, one = [threading.get_ident()], source([0])
    for fn in (awhere, partial(awhere, 0), Callable(), lambda x: awhere(x)):
        assert await one.map(fn).to_list() == loop
    assert await one.map(where, executor="inline").to_list() == loop
    assert await one.map(where).to_list() != loop
    assert await one.batch(1, collate=where).to_list() != loop
    async with one.map(awhere).open(background=True) as run:
        assert [x async for x in run] != loop


@pytest.mark.parametrize("background", [False, True])
async def test_stages_see_the_openers_context(background):
    variable = contextvars.ContextVar("variable")
    variable.set("set")

    async def in_task(seen):
        return (*seen, variable.get())

    def in_thread(seen):
        return (*seen, variable.get())

    pipe = source([()]).map(in_thread).map(in_task).map(in_thread, concurrency=2)
    async with pipe.map(in_thread, timeout=600).open(background=background) as run:
        assert await anext(run) == ("set",) * 4


@pytest.mark.parametrize("kind", ["threads", "executor", "tasks"])
async def test_concurrency_is_reached_and_never_passed(kind):
    barrier, running, peaks = threading.Barrier(50), set(), []

    def meet(x):
        running.add(x)
        peaks.append(len(running))
        barrier.wait()
        running.remove(x)

    async def ameet(x):
        running.add(x)
        peaks.append(len(running))
        await until(lambda: len(peaks) >= x // 50 * 50 + 50)
        running.remove(x)

    async with ThreadExecutor(80) as executor:
        options = {"executor": executor} if kind == "executor" else {}
        fn = ameet if kind == "tasks" else meet
        await source(range(100)).map(fn, concurrency=50, **options).to_list()
    assert max(peaks) == 50


@pytest.mark.parametrize("options", [{}, {"concurrency": 2}, {"concurrency": "auto"}], ids=str)
async def test_a_finished_item_is_not_held_back_by_a_later_one(options):
    gate = threading.Event()

    def quick_then_stuck(x):
        if x == 20_001:
            gate.wait()
        return x

    async with source(itertools.count).map(quick_then_stuck, **options).map(int).open() as run:
        for expected in range(20_001):
            assert await anext(run) == expected
        gate.set()


@pytest.mark.parametrize("options", [{}, {"timeout": 600}, {"executor": "inline"}], ids=str)
async def test_an_input_that_comes_late_finds_a_worker(options):
    queue, started, gate = FIFOQueue(None), [], threading.Event()

    def hold(x):
        started.append(x)
        return until(gate.is_set)

    async with source(queue).map(hold, concurrency=5, **options).open():
        for count in range(1, 6):
            queue.enqueue_nowait(count)
            await until(lambda: len(started) == count)  # noqa: B023


async def test_one_slow_item_does_not_idle_the_other_workers():
    gate = threading.Event()

    def quick_but_one(x):
        if x == 5000:
            gate.wait()
        elif x == 5009:
            gate.set()
        return x

    pipe = source(range(6000)).map(quick_but_one, concurrency=2, window=500)
    assert await pipe.to_list() == list(range(6000))


@pytest.mark.parametrize("on_loop", [False, True])
async def test_work_goes_on_to_the_window_and_stops_there(on_loop):
    gate, called = threading.Event(), []

    def hold_first(x):
        called.append(x)
        return x if x else gate.wait()

    async def ahold_first(x):
        called.append(x)
        return x if x else await until(gate.is_set)

    fn = ahold_first if on_loop else hold_first
    async with source(itertools.count).map(fn, concurrency=4, window=20).open() as run:
        await until(lambda: len(called) >= 20)
        await until_at_rest(run)
        assert sorted(called) == list(range(20))
        gate.set()
        await anext(run)
        await until(lambda: 20 in called)


async def test_unordered_results_leave_as_they_finish():
    release = anyio.Event()

    async def first_is_slow(x):
        if x == 0:
            await release.wait()
        return x

    async with source(range(50)).map(first_is_slow, concurrency=2, ordered=False).open() as run:
        assert [await anext(run) for _ in range(49)] == list(range(1, 50))
        release.set()
        assert [x async for x in run] == [0]


async def test_prefetch_keeps_exactly_n_ready():
    made = []
    async with source(itertools.count).map(made.append).prefetch(7).open() as run:
        for taken in range(3):
            await until(lambda: len(made) >= 7 + taken)  # noqa: B023
            await until_at_rest(run)
            assert len(made) == 7 + taken
            await anext(run)


@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: {"x": [(a, 1)]}], ids=["bare", "nested"])
async def test_large_items_are_held_to_the_budget(wrap):
    alive, peak = weakref.WeakValueDictionary(), 0

    def load(x):
        alive[x] = array = np.empty(8 << 20, np.uint8)
        return wrap(array)

    pipe = source(range(300)).map(load, concurrency=2, window=200).prefetch(200)
    async with pipe.open(max_buffer_bytes=64 << 20) as run:
        async for _ in run:
            await anyio.lowlevel.checkpoint()
            peak = max(peak, len(alive))
    assert peak <= 8 + 8  # the budget, and those in the hands of workers, stages and consumer


async def test_results_that_wait_for_their_turn_are_held_to_the_budget():
    made, release = [], anyio.Event()

    async def load(x):
        if x == 0:
            await release.wait()
        made.append(x)
        return np.empty(8 << 20, np.uint8)

    pipe = source(range(300)).prefetch(300).map(load, concurrency=2, window=200)
    async with pipe.open(max_buffer_bytes=64 << 20) as run:
        await until(lambda: len(made) >= 4)
        await anyio.wait_all_tasks_blocked()
        assert len(made) <= 9
        release.set()
        assert sum([1 async for _ in run]) == 300


async def test_blocking_stages_work_while_the_loop_is_blocked():
    ready = threading.Event()

    def note(x):
        if x == 3:
            ready.set()

    async def anote(x):
        note(x)

    async with source(range(9)).map(int, concurrency=2).map(note).prefetch(4).open():
        assert ready.wait(30)
    ready.clear()
    async with source(range(9)).map(anote).prefetch(4).open(background=True):
        assert ready.wait(30)


async def test_max_wait_sends_a_short_batch():
    queue = FIFOQueue(None)
    async with source(queue).batch(3, max_wait=0.01, collate=list).open() as run:
        await queue.enqueue(1)
        assert await anext(run) == [1]
        await queue.enqueue(2)
        queue.close()
        assert [x async for x in run] == [[2]]
    assert await source(range(7)).batch(3, max_wait=600, collate=len).to_list() == [3, 3, 1]


async def test_merge_gives_items_as_they_arrive():
    queues = [FIFOQueue(1), FIFOQueue(1)]
    async with merge(map(source, queues)).open() as run:
        for number in (1, 1, 0, 1):
            await queues[number].enqueue(number)
            assert await anext(run) == number


async def test_interleave_reads_its_lanes_at_once():
    barrier = threading.Barrier(3)

    def lane(x):
        barrier.wait()
        yield x

    assert await source(range(3)).interleave(lane, 3).to_list() == [0, 1, 2]


async def test_a_validation_pipeline_runs_while_training_is_paused():
    validation = source(range(10)).map(str, concurrency=2)
    async with source(range(100)).open() as training:
        for step in range(3):
            assert await anext(training) == step
            assert await validation.to_list() == list("0123456789")


async def test_auto_adds_workers_where_calls_wait():
    async def wait(x):
        await anyio.sleep(0.002)

    async with source(itertools.count).map(wait, concurrency="auto").open() as run:
        async for _ in run:
            if run.statistics().stages[1].concurrency >= 8:
                break
    assert run.statistics().stages[1].concurrency >= 4  # 8 may have been only a trial


def test_synchronous_code_can_read_a_pipeline():
    async def double(x):
        return 2 * x

    pipe = source(range(5)).map(double)
    assert list(pipe) == [0, 2, 4, 6, 8]
    with pipe.open() as run:
        assert next(run) == 0
    for _ in source(itertools.count):
        break
    with pytest.raises(ZeroDivisionError):
        list(pipe.map(lambda x: 1 / x))


async def test_the_synchronous_form_works_beside_a_running_loop_as_in_a_notebook():
    assert list(source(range(3)).map(lambda x: anyio.lowlevel.checkpoint())) == [None] * 3


async def test_the_wrong_forms_say_what_to_write():
    with pytest.raises(TypeError, match=r"async with pipe\.open\(\)"):
        async for _ in source([1]):
            pass
    with pytest.raises(RuntimeError, match="only inside its block"):
        await anext(source([1]).open())
    async with source(FIFOQueue(1)).open() as run:
        with pytest.raises(RuntimeError, match="async for"):
            next(run)
        with pytest.raises(RuntimeError, match="only once"):
            await run.__aenter__()
