"""No wake-up is lost between threads and tasks, with the GIL or without it."""

import threading

import anyio
import pytest

from asyncpipe._waiting import Stopped, StopToken, WaitQueue, block_on, stoppable

from ..helpers import until

ROUNDS = 500


async def test_tasks_and_threads_that_take_turns_miss_no_wake_up():
    """Each of four players waits for its own number, so one lost wake-up stops them all."""
    changed, count = WaitQueue(), [0]

    async def play(player):
        for turn in range(player, 4 * ROUNDS, 4):
            assert await changed.wait(lambda: count[0] == turn, 20)  # noqa: B023
            count[0] = turn + 1
            if changed:
                changed.wake_all()

    with anyio.fail_after(19):
        async with anyio.create_task_group() as group:
            group.start_soon(play, 0)
            group.start_soon(anyio.to_thread.run_sync, block_on, play(1))
            group.start_soon(anyio.to_thread.run_sync, block_on, play(2))
            group.start_soon(play, 3)
    assert (count[0], len(changed)) == (4 * ROUNDS, 0)


async def test_a_cancelled_waiter_hands_its_wake_up_on():
    changed, ready, served = WaitQueue(), [], []

    async def wait(name, scope):
        with scope:
            await changed.wait(lambda: ready)
            served.append(name)

    async with anyio.create_task_group() as group:
        group.start_soon(wait, "first", first := anyio.CancelScope())
        await until(lambda: len(changed) == 1)
        group.start_soon(wait, "second", anyio.CancelScope())
        await until(lambda: len(changed) == 2)
        ready.append(True)
        first.cancel()
        changed.wake_one()
    assert served == ["second"]


def test_a_stop_that_races_with_a_wait_ends_it():
    for _ in range(200):
        stop = StopToken()
        (stopper := threading.Thread(target=stop.stop)).start()
        with pytest.raises(Stopped), stoppable(stop):
            block_on(WaitQueue().wait(bool, 20))
        stopper.join()
