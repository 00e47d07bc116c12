"""Where the function runs, and where calls may come from."""

import contextvars
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import anyio
import pytest

from asyncpipe import Batcher, ThreadExecutor, WorkerDiedError

from ..helpers import until
from .support import Gate, double, serving

request = contextvars.ContextVar("request", default=None)


def where(items):
    return [(threading.get_ident(), request.get())] * len(items)


async def where_async(items):
    return where(items)


@pytest.mark.parametrize(
    ("model", "executor", "on_loop"),
    [
        (where, None, False),
        (where, "inline", True),
        (where_async, None, True),
        (partial(where_async), None, True),
        (lambda items: where_async(items), None, True),
    ],
)
async def test_the_function_runs_in_its_place_and_sees_the_openers_context(
    model, executor, on_loop
):
    request.set("opener")
    async with Batcher(model, executor=executor) as batcher:
        request.set("caller")
        thread, seen = await batcher(1)
    assert (thread == threading.get_ident(), seen) == (on_loop, "opener")


async def test_blocking_batches_run_side_by_side():
    barrier = threading.Barrier(3, timeout=30)
    async with serving(lambda _: [barrier.wait()], max_batch_size=1, concurrency=3) as callers:
        assert sorted(await callers.gather(*"abc")) == [0, 1, 2]


@pytest.mark.parametrize("kind", [ThreadExecutor, ThreadPoolExecutor])
async def test_the_users_executor_is_used_and_left_open(kind):
    with kind(1) as executor:
        async with Batcher(where, executor=executor) as batcher:
            thread, _ = await batcher(1)
        assert executor.submit(threading.get_ident).result() == thread


async def test_an_executor_that_shuts_down_fails_the_calls():
    release = threading.Event()
    with ThreadPoolExecutor(1) as executor:
        executor.submit(release.wait, 30)
        async with serving(where, executor=executor) as callers:
            await callers.occupy(1)
            executor.shutdown(wait=False, cancel_futures=True)
            release.set()
            errors = await callers.results(1) + await callers.gather(2)
    assert [type(error) for error in errors] == [RuntimeError, RuntimeError]


async def test_a_process_that_dies_fails_its_batch_and_is_replaced():
    def model(items):
        if "crash" in items:
            os._exit(3)
        return [os.getpid()] * len(items)

    async with Batcher(model, executor="process") as batcher:
        first = await batcher("fine")
        with pytest.raises(WorkerDiedError):
            await batcher("crash")
        assert await batcher("fine") not in (first, os.getpid())


async def test_threads_tasks_and_other_loops_share_a_batch():
    async with serving(gate := Gate(is_open=True), max_batch_size=4, max_wait=3600) as callers:
        batcher = callers.batcher
        with ThreadPoolExecutor(3) as threads:
            futures = [
                threads.submit(batcher.blocking, 1),
                threads.submit(anyio.run, batcher, 2, backend="asyncio"),
                threads.submit(anyio.run, batcher, 3, backend="trio"),
            ]
            assert await batcher(4) == 8
            assert [future.result() for future in futures] == [2, 4, 6]
    assert list(map(sorted, gate.batches)) == [[1, 2, 3, 4]]


async def test_a_blocking_call_that_times_out_frees_its_place():
    async with serving(gate := Gate()) as callers:
        await callers.occupy(0)
        with ThreadPoolExecutor(1) as threads:
            future = threads.submit(callers.batcher.blocking, 1, timeout=0.01)
            await until(future.done)
        assert type(future.exception()) is TimeoutError
        gate.open()
    assert gate.batches == [[0]]


async def test_a_blocking_call_on_the_loop_raises_rather_than_deadlocks():
    async with Batcher(double) as batcher:
        with pytest.raises(RuntimeError, match=r"await batcher\(item\)"):
            batcher.blocking(1)
