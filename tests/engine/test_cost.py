"""What a run does not need: threads, a clock that ticks while it is idle, fine timers."""

import asyncio
import itertools
import subprocess
import sys
import threading
from pathlib import Path

import anyio
import pytest
import trio
import trio.testing

from asyncpipe import FIFOQueue, source
from asyncpipe._engine import buffer
from asyncpipe._waiting import WaitQueue

from ..helpers import until


async def same(x):
    await anyio.lowlevel.checkpoint()
    return x


async def is_odd(x):
    return x % 2


async def twice(x):
    return [x, x]


async def generate(x=6):
    for number in range(x):
        yield number


def closed_queue():
    queue = FIFOQueue(None)
    for number in range(6):
        queue.enqueue_nowait(number)
    queue.close()
    return queue


async def made():
    return list(range(6))


@pytest.fixture
def started(monkeypatch):
    """The names of the threads that are started."""
    names, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda t: (names.append(t.name), start(t))[1])
    return names


SIX = list(range(6))
SOURCES = [SIX.copy, lambda: tuple(SIX), lambda: range(6), closed_queue, generate]
SOURCES += [lambda: generate, lambda: made]
STAGES = [
    (lambda pipe: pipe, SIX),
    (lambda pipe: pipe.map(same), SIX),
    (lambda pipe: pipe.map(same, concurrency="auto"), SIX),
    (lambda pipe: pipe.map(same, concurrency=3, timeout=60, retries=1, on_error="skip"), SIX),
    (lambda pipe: pipe.skip(1).take(3).map(same).skip(1).take(1), [2]),
    (lambda pipe: pipe.prefetch(2).map(same).prefetch(2), SIX),
    (lambda pipe: pipe.batch(4, collate=list), [[0, 1, 2, 3], [4, 5]]),
    (lambda pipe: pipe.batch(4, collate=same).map(same).unbatch(), SIX),
    (lambda pipe: pipe.map(same).batch(4, collate=list, max_wait=60).unbatch(), SIX),
    (lambda pipe: pipe.batch(4, collate=list, max_wait=60).unbatch(), SIX),
    (lambda pipe: pipe.filter(is_odd), [1, 3, 5]),
    (lambda pipe: pipe.take(2).flat_map(twice), [0, 0, 1, 1]),
    (lambda pipe: pipe.take(3).flat_map(generate), [0, 0, 1]),
]


@pytest.mark.parametrize("stages", range(len(STAGES)))
async def test_a_pipeline_of_coroutines_starts_no_thread(stages, started):
    extend, expected = STAGES[stages]
    for make in SOURCES:
        async with extend(source(make())).open() as run:
            assert [item async for item in run] == expected
            assert run.statistics().stages[-1].items == len(expected)
        assert started == []


async def test_a_bar_and_a_state_need_no_thread(started, capsys):
    pipe = source(range(6)).map(same)
    async with pipe.open(progress=True) as run:
        await anext(run)
    async with pipe.open(progress=True, state=run.state_dict()) as run:
        assert [item async for item in run] == SIX[1:]
    assert "6/6" in capsys.readouterr().err
    assert started == []


def test_a_bar_leaves_no_process_where_multiprocessing_does_not_fork():
    script = (
        "import multiprocessing, asyncpipe\n"
        "from tests.leaks import no_leaks\n"
        "multiprocessing.set_start_method('spawn')\n"
        "with no_leaks(), asyncpipe.source(range(6)).open(progress=True) as run:\n"
        "    assert len(list(run)) == 6"
    )
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)


async def test_plain_stages_have_their_thread_and_no_other(started):
    assert await source(range(3)).map(str).map(int).to_list() == [0, 1, 2]
    assert len(started) == 1


@pytest.mark.parametrize("is_starved", [False, True])
def test_an_idle_run_sets_no_timer_and_takes_no_step(is_starved):
    class Steps(trio.abc.Instrument):
        count = 0

        def before_task_step(self, task):
            self.count += 1

    async def main():
        pipe = source(FIFOQueue(1) if is_starved else range(10**9))
        async with pipe.map(same, concurrency=4).batch(2, collate=list, max_wait=1).open():
            await trio.sleep(100)
            before = steps.count
            await trio.sleep(3600)
            assert steps.count - before <= 3  # our own, and those of the clock's jump

    steps = Steps()
    trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0), instruments=[steps])


@pytest.mark.parametrize("concurrency", [1, 2])
async def test_a_fast_stream_never_waits_for_a_timer(concurrency, monkeypatch):
    """With naps that outlast the test, only the writer can end them."""
    naps, wait = [], WaitQueue.wait

    def coarse_wait(self, ready, timeout=None, *rest):
        if timeout == buffer._NAP:
            naps.append(timeout := 3600)
        return wait(self, ready, timeout, *rest)

    monkeypatch.setattr(WaitQueue, "wait", coarse_wait)
    pipe = source(itertools.count).map(abs, concurrency=concurrency).prefetch(64).map(abs)
    with anyio.fail_after(20):
        async with pipe.open() as run:
            async for number in run:
                if number > 20_000 and len(naps) > 3:
                    break


@pytest.mark.parametrize(
    "stage",
    [
        lambda queue: source(queue.blocking),
        lambda queue: source(lambda: iter(queue.blocking)).map(same),
        lambda queue: source([0]).map(lambda _: queue.blocking.dequeue()),
        lambda queue: source([0]).map(lambda _: queue.blocking.dequeue(timeout=60), concurrency=2),
        lambda queue: source([0]).map(lambda _: queue.blocking.dequeue(), timeout=60, retries=2),
        lambda queue: source([0]).flat_map(lambda _: queue.blocking.dequeue_many(2)),
        lambda queue: source([0]).interleave(lambda _: queue.blocking, 2),
    ],
)
async def test_a_stop_wakes_a_stage_in_queue_blocking_and_it_takes_nothing(stage, caplog):
    queue = FIFOQueue(5)
    async with stage(queue).open():
        await until(lambda: queue.statistics().waiting_dequeues)
    assert not queue.statistics().waiting_dequeues
    await queue.enqueue("kept")
    assert (queue.dequeue_nowait(), caplog.messages) == ("kept", [])


async def test_a_stop_wakes_a_stage_that_waits_to_enqueue(caplog):
    queue = FIFOQueue(1)
    async with source(range(3)).map(queue.blocking.enqueue).open():
        await until(lambda: queue.statistics().waiting_enqueues)
    assert (queue.dequeue_nowait(), queue.size(), caplog.messages) == (0, 0, [])


@pytest.mark.asyncio_only
async def test_an_asyncio_queue_is_refused_with_a_recipe_that_works():
    queue = asyncio.Queue()
    with pytest.raises(TypeError, match="FIFOQueue") as caught:
        source(queue)
    names = {"queue": queue}
    exec(str(caught.value).partition("\n")[2].strip(), names)
    for item in 1, 2, None:
        queue.put_nowait(item)
    assert await source(names["items"]).to_list() == [1, 2]
