"""A map in other processes behaves as it does in threads."""

import itertools
import multiprocessing
import os
import signal
import threading
import time
import traceback
import uuid
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import anyio
import numpy as np
import pytest

from asyncpipe import OutOfRangeError, ProcessExecutor, WorkerDiedError, source

from ..helpers import notes, until
from ..offload.scripts import is_running, output, started

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def stdlib_pool():
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
    pool.submit(int).result()  # so that it forks before there are other threads
    return pool


@pytest.fixture(params=["ours", "stdlib"])
def pool(request):
    with ProcessExecutor(2) if request.param == "ours" else stdlib_pool() as pool:
        yield pool


def until_error(pipe, kind):
    seen = []
    with pytest.raises(kind) as caught:
        seen.extend(pipe)
    return seen, caught.value


def rows(batches):
    return [batch.tolist() for batch in batches]


def fused(executor, first=lambda x: x, second=lambda x: x, **batching):
    return (
        source(range(103))
        .map(first, concurrency=2, executor=executor, name="first")
        .random_map(lambda x, rng: x + rng.random(), seed=1, concurrency=2, executor=executor)
        .map(second, concurrency=2, executor=executor, name="second")
        .batch(8, **batching)
    )


def counts(run):
    return [(stage.name, stage.items, stage.errors) for stage in run.statistics().stages]


async def test_output_and_statistics_are_those_of_threads():
    results = []
    for executor in None, "process":
        async with fused(executor).open() as run:
            results.append(([batch.tolist() async for batch in run], counts(run)))
    assert results[0] == results[1]


def test_a_state_moves_between_threads_and_processes(pool):
    whole = rows(fused(None).repeat(2))
    for before, after, cut in (pool, None, 3), (None, pool, 12), (pool, pool, 15):
        with fused(before).repeat(2).open() as run:
            head, state = list(itertools.islice(run, cut)), run.state_dict()
        with fused(after).repeat(2).open(state=state) as run:
            assert rows([*head, *run]) == whole


def test_neighbours_and_the_batch_run_in_one_worker():
    def collate(pids):
        return {*itertools.chain(*pids), os.getpid()}

    pipe = source(range(40)).map(lambda _: [os.getpid()], concurrency=2, executor="process")
    pipe = pipe.map(lambda pids: [*pids, os.getpid()], concurrency=2, executor="process")
    assert all(
        len(pids - {os.getpid()}) == len(pids) == 1 for pids in pipe.batch(4, collate=collate)
    )


def test_errors_are_those_of_threads(pool):
    def look_up(x):
        return {}[21] if 21 <= np.min(x) < 30 else x

    for options in {"first": look_up}, {"second": look_up}:
        expected, _ = until_error(fused(None, **options), KeyError)
        seen, error = until_error(fused(pool, **options), KeyError)
        assert rows(seen) == rows(expected)
        assert f"in stage '{next(iter(options))}', at item 21" in notes(error)
        assert "in look_up" in "".join(traceback.format_exception(error))
    seen, error = until_error(fused(pool, collate=look_up), KeyError)
    assert len(seen) == 3
    assert "in stage 'batch', at item 24" in notes(error)


def test_an_error_never_reads_as_the_end(pool):
    for kind in StopIteration, StopAsyncIteration, OutOfRangeError:

        def fail(_, kind=kind):
            raise kind

        _, error = until_error(source([1]).map(fail, executor=pool), RuntimeError)
        assert type(error.__cause__) is kind


def test_what_cannot_be_pickled_is_named_after_the_items_before_it(pool):
    lock = threading.Lock()
    poisoned = source([*range(700), lock, 0]).map(str, concurrency=2, executor=pool, name="it")
    poisoning = source(range(900)).map(
        lambda x: threading.Lock() if x == 700 else str(x), concurrency=2, executor=pool, name="it"
    )
    for pipe in poisoned, poisoning, poisoned.batch(32).unbatch(), poisoning.batch(32).unbatch():
        seen, error = until_error(pipe, TypeError)
        assert seen == list(map(str, range(700)))
        assert "in stage 'it', at item 700" in notes(error)


def test_a_function_that_cannot_be_pickled_is_not_skipped_or_retried(pool, caplog):
    lock = threading.Lock()
    pipe = source(range(9)).map(lambda _: lock, executor=pool, retries=99, on_error="skip")
    _, error = until_error(pipe, TypeError)
    assert "in stage 'map'" in notes(error)
    assert "skipped" not in caplog.text


def test_skipped_items_are_counted(pool):
    pipe = source(range(300)).map(
        lambda x: x // bool(x % 50), concurrency=2, executor=pool, on_error="skip"
    )
    with pipe.open() as run:
        assert list(run) == [x for x in range(300) if x % 50]
        assert counts(run)[-1] == ("map", 294, 6)


def test_a_free_order_gives_every_item_once(pool):
    pipe = source(range(5000)).map(abs, concurrency=2, ordered=False, executor=pool)
    assert sorted(pipe) == list(range(5000))


def dies_at(index, marker=None):
    def work(x):
        if x == index and not (marker and marker.exists()):
            if marker:
                marker.touch()
            signal.raise_signal(signal.SIGKILL)
        return x

    return work


def test_a_dead_worker_fails_the_run():
    pipe = source(range(999)).map(dies_at(500), concurrency=2, executor="process")
    seen, error = until_error(pipe, WorkerDiedError)
    assert seen == list(range(len(seen)))
    assert error.exitcode == -signal.SIGKILL
    assert f"was given items {len(seen)} to" in notes(error)


def test_with_retries_a_dead_worker_is_replaced(tmp_path, caplog):
    work = dies_at(500, tmp_path / "died")
    pipe = source(range(999)).map(work, concurrency=2, executor="process", retries=1)
    assert list(pipe) == list(range(999))
    assert "SIGKILL" in caplog.text


def test_only_the_item_that_kills_workers_is_skipped():
    pipe = source(range(99)).map(dies_at(50), executor="process", on_error="skip")
    assert list(pipe) == [x for x in range(99) if x != 50]


def test_a_pool_that_stays_broken_is_not_retried():
    with stdlib_pool() as pool:
        pipe = source(range(9)).map(dies_at(5), executor=pool, retries=99, on_error="skip")
        until_error(pipe, WorkerDiedError)
        until_error(pipe, WorkerDiedError)


def test_a_call_that_times_out_does_not_cost_the_stage_its_worker(caplog):
    pipe = source([0, 100, 0]).map(time.sleep, executor="process", timeout=0.5, on_error="skip")
    assert list(pipe) == [None, None]
    assert "longer than timeout=0.5" in caplog.text


def test_loading_the_function_is_not_the_time_of_a_call():
    class SlowToLoad:
        def __reduce__(self):
            return lambda: time.sleep(0.6) or abs, ()

        def __call__(self, x):
            raise AssertionError

    assert list(source([-1]).map(SlowToLoad(), executor="process", timeout=0.5)) == [1]


def test_kept_batches_outlive_the_run():
    pipe = source(range(200)).map(lambda x: np.full(10_000, x), concurrency=2, executor="process")
    kept = [batch for number, batch in enumerate(pipe.batch(4)) if number % 5 == 0]
    for start, batch in zip(range(0, 200, 20), kept, strict=True):
        assert (range(start, start + 4) == batch.T).all()


def test_a_warm_pool_keeps_the_function_between_runs():
    class Model:
        def load(self, _):
            return vars(self).setdefault("copy", uuid.uuid4())

    model = Model()
    with ProcessExecutor(1) as pool:
        runs = [set(source(range(9)).map(model.load, executor=pool)) for _ in range(3)]
    assert len(set.union(*runs)) == 1


async def test_leaving_a_run_ends_the_calls_in_flight(tmp_path, caplog):
    marker = tmp_path / "busy"
    pipe = source(range(9)).map(lambda _: (marker.touch(), time.sleep(100)), executor="process")
    async with pipe.open():
        await until(marker.exists)
    assert not caplog.records


async def test_an_unknown_executor_of_threads_may_return_coroutines():
    class Wrapper(Executor):
        def submit(self, fn, /, *args):
            return threads.submit(fn, *args)

    async def fetch(x):
        await anyio.lowlevel.checkpoint()
        return x

    with ThreadPoolExecutor(2) as threads:
        pipe = source(range(99)).map(lambda x: fetch(x), concurrency=2, executor=Wrapper())
        assert await pipe.to_list() == list(range(99))


def test_a_script_gets_back_its_own_classes(tmp_path):
    script = """
        import dataclasses, asyncpipe

        @dataclasses.dataclass
        class Sample:
            label: int

        [batch] = asyncpipe.source(range(3)).map(Sample, executor="process").batch(3)
        print(type(batch) is Sample, batch.label)
    """
    assert output(tmp_path, script) == "True [0 1 2]"


@pytest.mark.parametrize("consume", ["list(pipe)", "asyncio.run(pipe.to_list())"])
def test_ctrl_c_while_processes_work(tmp_path, consume):
    script = f"""
        import asyncio, os, time, asyncpipe

        def work(_):
            os.write(1, b"%d\\n" % os.getpid())
            time.sleep(100)

        pipe = asyncpipe.source(range(99)).map(work, concurrency=2, executor="process")
        try:
            {consume}
        except KeyboardInterrupt:
            print("interrupted")
    """
    with started(tmp_path, script) as parent:
        workers = [int(parent.stdout.readline()) for _ in range(2)]
        os.killpg(parent.pid, signal.SIGINT)
        assert parent.communicate(timeout=30) == ("interrupted\n", "")
    assert not any(map(is_running, workers))
