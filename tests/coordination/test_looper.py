import threading

import anyio
import pytest

from asyncpipe import Coordinator, LaggardsError, Looper

from .clock import on_virtual_time


@pytest.mark.parametrize(
    ("durations", "starts"),
    [
        ([0, 0, 0, 0], [0, 10, 20, 30]),
        ([3, 7, 9.5, 0], [0, 10, 20, 30]),
        ([10, 10, 10, 0], [0, 10, 20, 30]),
        ([25, 1, 11, 0], [0, 30, 40, 60]),
    ],
)
@on_virtual_time
async def test_calls_start_at_once_keep_to_boundaries_and_skip_missed_ones(durations, starts):
    seen = []

    async def tick():
        seen.append(anyio.current_time())
        await anyio.sleep(durations[len(seen) - 1])
        if len(seen) == len(durations):
            coord.request_stop()

    async with Coordinator() as coord:
        await Looper.loop(coord, 10, tick).join()
    assert seen == starts
    assert anyio.current_time() == starts[-1]


@on_virtual_time
async def test_a_thousand_ticks_do_not_drift():
    seen = []

    async def tick():
        seen.append(anyio.current_time())
        await anyio.sleep(0.03)

    async with Coordinator() as coord:
        Looper.loop(coord, 0.1, tick)
        await anyio.sleep(99.95)
    assert seen == pytest.approx([tick / 10 for tick in range(1000)])


@on_virtual_time
async def test_join_can_time_out_and_a_call_under_way_may_finish():
    async with Coordinator() as coord:
        looper = Looper(coord, None, anyio.sleep, args=[50])
        assert not looper.is_alive()
        looper.start()
        await looper.join(timeout=70)
        assert looper.is_alive()
        assert repr(looper) == "<Looper 'sleep', running>"
        coord.request_stop()
        await coord.join([looper])
        await looper.join()
        assert (looper.is_alive(), anyio.current_time()) == (False, 100)


@on_virtual_time
async def test_every_task_that_joins_a_looper_is_woken_at_its_end():
    async with Coordinator() as coord, anyio.create_task_group() as group:
        looper = Looper.loop(coord, None, anyio.sleep, args=[50])
        for _ in range(3):
            group.start_soon(looper.join, 1000)
        await anyio.sleep(1)
        coord.request_stop()
    assert anyio.current_time() == 50


@on_virtual_time
async def test_a_stuck_looper_is_a_laggard_under_its_name():
    with pytest.raises(LaggardsError, match="saver"):
        async with Coordinator() as coord:
            looper = Looper.loop(coord, 1, anyio.sleep_forever, name="saver")
            await anyio.sleep(1)
    assert not looper.is_alive()


@pytest.mark.parametrize("interval", [None, 0, 0.001])
async def test_a_plain_target_runs_in_one_thread_with_its_arguments(interval):
    calls = []

    def target(first, *, second):
        calls.append((threading.current_thread().name, first, second))
        if len(calls) == 3:
            coord.request_stop()

    async with Coordinator() as coord:
        await Looper.loop(coord, interval, target, (1,), {"second": 2}).join()
    assert calls == [("target", 1, 2)] * 3


@pytest.mark.parametrize("plain_hooks", [False, True])
@pytest.mark.parametrize("plain_run", [False, True])
async def test_each_override_runs_where_its_kind_belongs(plain_hooks, plain_run):
    calls, loop_thread = [], threading.current_thread()

    def method(name, plain):
        def record(self):
            calls.append((name, threading.current_thread() is not loop_thread))
            if name == "run":
                coord.request_stop()

        async def record_in_task(self):
            record(self)

        return record if plain else record_in_task

    class Saver(Looper):
        start_loop = method("start", plain_hooks)
        run_loop = method("run", plain_run)
        stop_loop = method("stop", plain_hooks)

    async with Coordinator() as coord:
        looper = Saver(coord, 3600)
        looper.start()
        await looper.join()
    assert calls == [("start", plain_hooks), ("run", plain_run), ("stop", plain_hooks)]
    assert looper.name == "Saver"


@pytest.mark.parametrize("hook", ["start_loop", "run_loop", "stop_loop"])
async def test_a_failure_goes_to_the_coordinator_and_ends_the_looper(hook):
    async def stop():
        coord.request_stop()

    failing = type("Failing", (Looper,), {hook: lambda self: {}[hook]})
    with pytest.raises(KeyError, match=hook):
        async with Coordinator() as coord:
            looper = failing.loop(coord, None, stop)
            await looper.join()
            assert coord.should_stop()


async def test_after_a_stop_nothing_is_called():
    calls = []
    async with Coordinator() as coord:
        coord.request_stop()
        Looper.loop(coord, None, calls.append, [1])
    assert calls == []


async def test_misuse_is_named():
    async def join_itself():
        await looper.join()

    with pytest.raises(RuntimeError, match="cannot join itself"):
        async with Coordinator() as coord:
            for arguments in (
                (None, 1, print),
                (coord, -1, print),
                (coord, 1),
                (coord, 1, None, [1]),
            ):
                with pytest.raises(ValueError, match=r"coord|interval|target"):
                    Looper(*arguments)
            looper = Looper(coord, 1, join_itself)
            with pytest.raises(RuntimeError, match="before it is started"):
                await looper.join()
            looper.start()
            with pytest.raises(RuntimeError, match="only once"):
                looper.start()
            await coord.join()
    with pytest.raises(RuntimeError, match="async with"):
        Looper.loop(coord, 1, print)
