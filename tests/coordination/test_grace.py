"""The grace period, and the interruptions that do not wait for it."""

import asyncio
import signal
import subprocess
import sys
import threading

import anyio
import pytest

from asyncpipe import Coordinator, LaggardsError

from ..helpers import notes, until_thread_ends
from .clock import on_virtual_time


@on_virtual_time
async def test_the_grace_period_runs_from_the_stop_and_is_two_minutes():
    with pytest.raises(LaggardsError, match="120 s after the stop: slow") as caught:
        async with Coordinator() as coord:
            coord.start_soon(anyio.sleep_forever, name="slow")
            coord.start_soon(anyio.sleep, 1100, name="just in time")
            await anyio.sleep(1000)
            coord.request_stop()
            await anyio.sleep(50)
            coord.request_stop()
    assert anyio.current_time() == 1120
    assert caught.value.laggards == ["slow"]
    assert isinstance(caught.value, RuntimeError)


@on_virtual_time
async def test_join_has_its_own_grace_period_which_waits_for_the_stop():
    async def stop_later():
        await anyio.sleep(500)
        coord.request_stop()

    async with Coordinator() as coord:
        coord.start_soon(anyio.sleep_forever)
        coord.start_soon(stop_later)
        with pytest.raises(LaggardsError):
            await coord.join(stop_grace_period_secs=10)
    assert anyio.current_time() == 510


@on_virtual_time
async def test_a_reported_error_is_raised_in_place_of_the_laggards():
    with pytest.raises(KeyError) as caught:
        async with Coordinator(stop_grace_period_secs=5) as coord:
            coord.start_soon(anyio.sleep_forever, name="slow")
            coord.request_stop(KeyError())
    assert "slow" in notes(caught.value)


@on_virtual_time
async def test_laggards_are_never_a_clean_stop():
    with pytest.raises(LaggardsError):
        async with Coordinator((RuntimeError,)) as coord:
            coord.start_soon(anyio.sleep_forever)


@on_virtual_time
async def test_after_an_error_the_body_has_only_the_grace_period():
    with pytest.raises(KeyError):
        async with Coordinator(stop_grace_period_secs=5) as coord:
            coord.request_stop()
            await anyio.sleep(100)
            coord.request_stop(KeyError())
            await anyio.sleep(3)
            coord.request_stop(OSError())
            await anyio.sleep_forever()
    assert anyio.current_time() == 105


@on_virtual_time
async def test_a_body_that_has_collected_or_cleared_the_error_has_no_limit():
    async with Coordinator(stop_grace_period_secs=5) as coord:
        coord.request_stop(KeyError())
        coord.clear_stop()
        await anyio.sleep(100)
        coord.start_soon(anyio.sleep, 30)
        coord.request_stop(KeyError())
        with pytest.raises(KeyError):
            await coord.join(stop_grace_period_secs=60)
        await anyio.sleep(100)
    assert anyio.current_time() == 230


@on_virtual_time
async def test_clear_stop_calls_off_the_grace_period_of_a_waiting_join():
    async def change_of_mind():
        coord.request_stop()
        await anyio.sleep(1)
        coord.clear_stop()
        await anyio.sleep(100)

    async with Coordinator(stop_grace_period_secs=5) as coord:
        coord.start_soon(change_of_mind)
        await coord.join()
    assert anyio.current_time() == 101


async def test_laggard_tasks_are_cancelled_and_laggard_threads_abandoned(caplog):
    release, cleaned = threading.Event(), []

    async def task():
        try:
            await anyio.sleep_forever()
        finally:
            cleaned.append(True)

    def thread():
        release.wait()
        raise KeyError("late")

    with pytest.raises(LaggardsError) as caught:
        async with Coordinator(stop_grace_period_secs=0.01) as coord:
            coord.start_soon(task)
            coord.start_thread(thread, name="stuck")
    assert (caught.value.laggards, cleaned) == (["task", "stuck"], [True])
    release.set()
    await until_thread_ends("stuck")
    assert "KeyError: 'late'" in caplog.text


async def test_a_stuck_body_is_freed_by_an_error_from_a_thread():
    with pytest.raises(KeyError):
        async with Coordinator(stop_grace_period_secs=0.2) as coord:
            coord.start_thread(coord.request_stop, KeyError())
            await anyio.sleep_forever()


async def busy_block(place, started):
    async with Coordinator() as coord:
        coord.start_soon(anyio.sleep_forever)
        coord.start_thread(coord.blocking.wait_for_stop)
        started.set()
        if place == "body":
            await anyio.sleep_forever()
        if place == "join":
            await coord.join()


@pytest.mark.parametrize("place", ["body", "join", "exit"])
async def test_a_cancelled_scope_does_not_wait_for_the_grace_period(place):
    with anyio.move_on_after(0.01) as scope:
        await busy_block(place, anyio.Event())
    assert scope.cancelled_caught


@pytest.mark.asyncio_only
@pytest.mark.parametrize("place", ["body", "join", "exit"])
async def test_native_cancellation_does_not_wait_for_the_grace_period(place):
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(0.01):
            await busy_block(place, anyio.Event())
    assert not asyncio.current_task().cancelling()


@pytest.mark.asyncio_only
@pytest.mark.parametrize("everyone", [False, True])
async def test_cancelling_again_and_again_still_ends_as_cancelled(everyone):
    started = anyio.Event()
    task = asyncio.create_task(busy_block("body", started))
    await started.wait()
    while not task.done():
        for each in asyncio.all_tasks() - {asyncio.current_task()} if everyone else [task]:
            each.cancel()
        await asyncio.sleep(0)
    assert task.cancelled()
    await until_thread_ends("wait_for_stop")


@pytest.mark.asyncio_only
async def test_cancelling_one_member_leaves_the_others_and_the_body_alone():
    async def cancel_itself():
        asyncio.current_task().cancel()
        await anyio.sleep_forever()

    async with Coordinator() as coord:
        coord.start_soon(cancel_itself)
        await coord.join()
        assert not coord.should_stop()


@pytest.mark.asyncio_only
async def test_awaiting_a_cancelled_future_is_a_failure():
    async def wait_for(future):
        await future

    future = asyncio.get_running_loop().create_future()
    future.cancel()
    with pytest.raises(RuntimeError, match="nothing cancelled"):
        async with Coordinator() as coord:
            coord.start_soon(wait_for, future)


async def test_cancellation_does_not_hide_an_error_in_cleanup():
    async def bad_cleanup():
        try:
            await anyio.sleep_forever()
        finally:
            raise KeyError

    with pytest.raises(KeyError), anyio.move_on_after(0.01):
        async with Coordinator() as coord:
            coord.start_soon(bad_cleanup)


async def test_cancellation_abandons_and_names_a_stuck_thread(caplog):
    release = threading.Event()
    with anyio.CancelScope() as scope:
        async with Coordinator(stop_grace_period_secs=0.01) as coord:
            coord.start_thread(release.wait, name="stuck")
            scope.cancel()
    assert "stuck" in caplog.text
    release.set()
    await until_thread_ends("stuck")


async def test_a_keyboard_interrupt_in_a_task_ends_the_block_at_once():
    async def interrupted():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        async with Coordinator() as coord:
            coord.request_stop(KeyError("earlier"))
            coord.start_soon(anyio.sleep_forever)
            coord.start_soon(interrupted)
            await anyio.sleep_forever()
    assert caught.value.__notes__ == ["also raised: KeyError: 'earlier'"]


SCRIPT = """
import os, signal, sys, time, anyio, asyncpipe

signal.signal(signal.SIGINT, signal.default_int_handler)
backend, place = sys.argv[1:]

async def announce():
    await anyio.sleep(0.01)
    print("ready", flush=True)
    while place == "task":
        time.sleep(0.01)
        await anyio.sleep(0)

async def main():
    queue = asyncpipe.FIFOQueue(1)
    async with asyncpipe.Coordinator() as coord:
        asyncpipe.QueueRunner(queue, [lambda: queue.blocking.enqueue(1)]).create_tasks(coord)
        coord.start_soon(anyio.sleep_forever)
        coord.start_soon(announce)
        if place == "body":
            coord.start_thread(os.read, os.pipe()[0], 1, name="reader")
        if place != "exit":
            await anyio.sleep_forever()

options = {"use_uvloop": True} if backend == "uvloop" else {}
try:
    anyio.run(main, backend=backend.replace("uvloop", "asyncio"), backend_options=options)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("place", ["body", "exit", "task"])
@pytest.mark.parametrize("backend", ["asyncio", "uvloop", "trio"])
def test_ctrl_c_gives_one_keyboard_interrupt_and_no_noise(backend, place):
    command = [sys.executable, "-W", "error", "-c", SCRIPT, backend, place]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            process.send_signal(signal.SIGINT)
            output, errors = process.communicate(timeout=30)
        finally:
            process.kill()
    assert output == "interrupted\n"
    abandoned = "abandoned threads that are still running: reader\n"
    assert errors == (abandoned if place == "body" else "")


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGUSR1")
async def test_a_signal_handler_can_request_the_stop():
    async with Coordinator() as coord:
        before = signal.signal(signal.SIGUSR1, lambda *_: coord.request_stop())
        try:
            coord.start_thread(signal.pthread_kill, threading.get_ident(), signal.SIGUSR1)
            assert await coord.wait_for_stop()
        finally:
            signal.signal(signal.SIGUSR1, before)
