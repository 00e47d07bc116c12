import asyncio
import concurrent.futures
import contextvars
import logging
import threading
import weakref

import anyio
import pytest

from asyncpipe import OutOfRangeError, ThreadExecutor

from ..helpers import until, until_thread_ends


def test_it_is_a_standard_executor():
    with ThreadExecutor(3) as executor:
        assert isinstance(executor, concurrent.futures.Executor)
        assert executor.submit(dict, fn=1, self=2).result() == {"fn": 1, "self": 2}
        assert list(executor.map(pow, range(100), [2] * 100)) == [n * n for n in range(100)]


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="max_workers must be at least 1"):
        ThreadExecutor(0)
    with ThreadExecutor(1) as executor, pytest.raises(TypeError, match="fn must be callable"):
        executor.submit(None)


@pytest.mark.parametrize("kind", [KeyError, StopIteration, OutOfRangeError, SystemExit])
def test_an_error_reaches_its_future_and_the_worker_lives_on(kind):
    def fail():
        raise kind

    with ThreadExecutor(1) as executor:
        assert type(executor.submit(fail).exception()) is kind
        assert executor.submit(abs, -1).result() == 1


def test_calls_run_max_workers_at_once_and_no_more():
    barrier = threading.Barrier(3, timeout=30)

    def meet(_):
        barrier.wait()
        return threading.current_thread()

    with ThreadExecutor(3) as executor:
        assert len(set(executor.map(meet, range(12)))) == 3


def test_calls_made_one_at_a_time_share_a_thread():
    with ThreadExecutor(8) as executor:
        assert len({executor.submit(threading.current_thread).result() for _ in range(50)}) == 1


def test_a_call_sees_its_submitters_context_and_changes_nobodys():
    variable = contextvars.ContextVar("variable")
    with ThreadExecutor(1) as executor:
        variable.set("submitter")
        executor.submit(variable.set, "call").result()
        assert executor.submit(variable.get).result() == variable.get() == "submitter"


def test_shutdown_finishes_what_was_submitted_and_refuses_more():
    executor, gate = ThreadExecutor(1), threading.Event()
    futures = [executor.submit(gate.wait) for _ in range(3)]
    executor.shutdown(wait=False)
    with pytest.raises(RuntimeError, match="shutdown"):
        executor.submit(print)
    gate.set()
    executor.shutdown()
    assert [future.result(0) for future in futures] == [True] * 3


async def test_cancelled_calls_never_run():
    gate, ran = threading.Event(), []
    async with ThreadExecutor(1) as executor:
        running = executor.submit(gate.wait)
        waiting = [executor.submit(ran.append, n) for n in range(3)]
        await until(running.running)
        assert waiting[0].cancel()
        executor.shutdown(wait=False, cancel_futures=True)
        gate.set()
    assert running.result(0)
    assert not concurrent.futures.wait(waiting, 0).not_done
    assert all(future.cancelled() for future in waiting)
    assert ran == []


async def test_an_idle_worker_keeps_nothing_alive():
    class Value:
        pass

    async with ThreadExecutor(1) as executor:
        alive = weakref.ref(executor.submit(lambda value: value, Value()).result())
        await until(lambda: alive() is None)


async def test_leaving_the_block_waits_without_blocking_the_loop():
    gate = threading.Event()

    async def open_gate():
        await anyio.wait_all_tasks_blocked()
        gate.set()

    async with anyio.create_task_group() as group, ThreadExecutor(1) as executor:
        futures = [executor.submit(gate.wait, 30) for _ in range(2)]
        group.start_soon(open_gate)
    assert [future.result(0) for future in futures] == [True, True]


async def test_an_error_in_the_block_passes_once_the_calls_are_done():
    with pytest.raises(KeyError):
        async with ThreadExecutor(1) as executor:
            futures = [executor.submit(abs, -n) for n in range(20)]
            raise KeyError
    assert [future.result(0) for future in futures] == list(range(20))


async def test_a_cancelled_block_drops_waiting_calls_and_names_a_stuck_thread(caplog):
    gate = threading.Event()
    with anyio.CancelScope() as scope, caplog.at_level(logging.WARNING, "asyncpipe"):
        async with ThreadExecutor(1) as executor:
            name = executor.submit(threading.current_thread).result().name
            stuck, waiting = executor.submit(gate.wait), executor.submit(print)
            await until(stuck.running)
            scope.cancel()
    gate.set()
    await until_thread_ends(name)
    assert scope.cancelled_caught
    assert waiting.cancelled()
    assert name in caplog.text


@pytest.mark.asyncio_only
async def test_it_serves_run_in_executor():
    async with ThreadExecutor(2) as executor:
        loop = asyncio.get_running_loop()
        calls = [loop.run_in_executor(executor, abs, -n) for n in range(10)]
        assert await asyncio.gather(*calls) == list(range(10))


def test_every_call_accepted_during_a_shutdown_is_run():
    executor, accepted, busy = ThreadExecutor(4), [], threading.Event()

    def submit():
        with pytest.raises(RuntimeError, match="shutdown"):
            while True:
                accepted.append(executor.submit(abs, -1))
                if len(accepted) > 200:
                    busy.set()

    submitters = [threading.Thread(target=submit) for _ in range(3)]
    for submitter in submitters:
        submitter.start()
    busy.wait()
    executor.shutdown()
    for submitter in submitters:
        submitter.join()
    assert all(future.result(0) == 1 for future in accepted)
