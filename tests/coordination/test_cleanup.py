"""On asyncio a coroutine is cancelled once, so its cleanup can wait. Shields work on every loop."""

import asyncio
import time

import anyio
import pytest

from asyncpipe import Coordinator, FIFOQueue, LaggardsError, Looper, QueueRunner, source

from ..helpers import until, until_thread_ends
from .owners import (
    PIPELINES,
    Lease,
    background_run,
    batcher,
    by_error,
    by_scope,
    by_task_cancel,
    cuts,
    looper,
    member,
    normally,
    run,
    runner,
    runner_of_a_lambda,
)

asyncio_only = pytest.mark.asyncio_only
OWNERS = [run, background_run, member, runner, runner_of_a_lambda, batcher]
every_owner = pytest.mark.parametrize("owner", OWNERS)
every_way = pytest.mark.parametrize("leave", [normally, by_error, by_scope, by_task_cancel])
every_stage = pytest.mark.parametrize("stage", PIPELINES)


@asyncio_only
@every_owner
@every_way
async def test_cleanup_completes_however_the_block_is_left(owner, leave, caplog):
    lease = Lease()
    await leave(owner(lease.hold), lambda: lease.taken)
    assert (lease.taken, lease.released) == (1, 1)
    assert not cuts(caplog)


@asyncio_only
@every_stage
@pytest.mark.parametrize("leave", [normally, by_scope])
async def test_cleanup_completes_in_every_stage(stage, leave, caplog):
    lease = Lease()
    await leave(PIPELINES[stage](lease.hold).open(), lambda: lease.taken)
    assert (lease.released, caplog.messages) == (1, [])


@every_stage
def test_cleanup_completes_under_a_plain_with(stage, caplog):
    lease = Lease()
    with PIPELINES[stage](lease.hold).open():
        while not lease.taken:
            time.sleep(0.001)
    assert (lease.released, caplog.messages) == (1, [])


@asyncio_only
async def test_cleanup_completes_in_every_concurrent_call():
    lease = Lease()
    await normally(
        source(range(99)).map(lease.hold, concurrency=8).open(), lambda: lease.taken == 8
    )
    assert (lease.taken, lease.released) == (8, 8)


@asyncio_only
async def test_a_take_and_then_leaving_cancel_once():
    lease = Lease()
    lease.may_release = False

    async def call(x):
        await (lease.hold() if x else until(lambda: lease.taken))

    async with source(range(2)).map(call, concurrency=2).take(1).open() as items:
        assert [item async for item in items] == [None]
        await until(lambda: lease.releasing)
        asyncio.get_running_loop().call_later(0.005, setattr, lease, "may_release", True)
    assert lease.released == 1


@asyncio_only
@pytest.mark.parametrize("owner", [run, background_run, member, runner, runner_of_a_lambda])
async def test_a_cancellation_that_arrives_while_leaving_lets_cleanup_finish(owner):
    lease = Lease()
    lease.may_release = False

    async def interrupt(task):
        await until(lambda: lease.releasing)
        task.cancel()
        await asyncio.sleep(0.005)
        lease.may_release = True

    task = asyncio.create_task(normally(owner(lease.hold), lambda: lease.taken))
    await asyncio.gather(task, interrupt(task), return_exceptions=True)
    assert task.cancelled()
    assert lease.released == 1


@asyncio_only
@pytest.mark.parametrize("leave", [by_scope, by_task_cancel])
async def test_a_cancelled_loopers_call_cleans_up(leave):
    lease = Lease()
    await leave(looper(lease.hold), lambda: lease.taken)
    assert lease.released == 1


@asyncio_only
async def test_a_laggard_cleans_up():
    lease = Lease()
    with pytest.raises(LaggardsError):
        await normally(looper(lease.hold, stop_grace_period_secs=0), lambda: lease.taken)
    assert lease.released == 1


@asyncio_only
@every_owner
async def test_an_error_late_in_cleanup_is_not_lost(owner, caplog):
    lease = Lease()

    async def call(*_):
        try:
            await lease.hold()
        finally:
            raise OSError("no goodbye")

    if owner is batcher:
        await normally(owner(call), lambda: lease.taken)
        assert "no goodbye" in caplog.text
    else:
        with pytest.raises(OSError, match="no goodbye"):
            await normally(owner(call), lambda: lease.taken)
    assert lease.released == 1


@asyncio_only
@pytest.mark.parametrize("plain", [False, True])
async def test_each_try_that_times_out_cleans_up_before_the_next(plain, caplog):
    lease, held = Lease(), []

    async def call(x):
        held.append(lease.taken - lease.released)
        return x if lease.taken else await lease.hold()

    pipe = source([7]).map((lambda x: call(x)) if plain else call, timeout=0.05, retries=1)
    assert await pipe.to_list() == [7]
    assert (held, caplog.messages) == ([0, 0], [])


@asyncio_only
async def test_a_worker_times_out_again_and_again():
    lease = Lease()
    with pytest.raises(TimeoutError, match=r"timeout=0\.001"):
        await source(range(5)).map(lease.hold, timeout=0.001, on_error="skip").to_list()
    assert (lease.taken, lease.released) == (5, 5)


@asyncio_only
@every_way
async def test_a_timeout_and_then_a_stop_cancel_once(leave, caplog):
    lease = Lease()
    lease.may_release = False

    def is_releasing():
        if lease.releasing:
            asyncio.get_running_loop().call_later(0.01, setattr, lease, "may_release", True)
        return lease.releasing

    await leave(source([0]).map(lease.hold, timeout=0.001, retries=3).open(), is_releasing)
    assert (lease.taken, lease.released, caplog.messages) == (1, 1, [])


@asyncio_only
async def test_a_stop_and_then_a_timeout_cancel_once():
    lease = Lease()
    lease.may_release = False
    asyncio.get_running_loop().call_later(0.06, setattr, lease, "may_release", True)
    await normally(source([0]).map(lease.hold, timeout=0.03).open(), lambda: lease.taken)
    assert lease.released == 1


@asyncio_only
async def test_a_call_that_survives_its_timeout_leaves_the_next_one_cancellable():
    lease = Lease()

    async def call(x):
        try:
            await lease.hold()
        except asyncio.CancelledError:
            if x:
                raise
        return "fallback"

    async with source(range(2)).map(call, timeout=0.005).open() as items:
        assert await anext(items) == "fallback"
        with pytest.raises(TimeoutError):
            await anext(items)
    assert lease.released == 2


@every_owner
@pytest.mark.parametrize("leave", [normally, by_scope])
async def test_a_shield_puts_the_cancellation_off(owner, leave):
    steps = []

    async def call(*_):
        with anyio.CancelScope(shield=True), anyio.CancelScope():
            steps.append("in")
            await anyio.sleep(0.015)
            await anyio.lowlevel.checkpoint()
            steps.append("out")
        try:
            await anyio.sleep_forever()
        finally:
            with anyio.CancelScope(shield=True):
                await anyio.sleep(0.001)
            steps.append("clean")

    await leave(owner(call), lambda: steps)
    assert steps == ["in", "out", "clean"]


async def test_a_shield_puts_a_timeout_off():
    steps = []

    async def call(_):
        with anyio.CancelScope(shield=True):
            await anyio.sleep(0.01)
        steps.append("out")
        await anyio.sleep_forever()

    with pytest.raises(TimeoutError):
        await source([0]).map(call, timeout=0.001).to_list()
    assert steps == ["out"]


@pytest.mark.parametrize("owner", [run, batcher])
async def test_a_shield_outlasts_the_grace_period(owner, impatient, caplog):
    steps = []

    async def call(*_):
        try:
            steps.append("in")
            await anyio.sleep_forever()
        finally:
            with anyio.CancelScope(shield=True):
                await anyio.sleep(0.05)
            steps.append("clean")

    await by_scope(owner(call), lambda: steps)
    assert (steps, cuts(caplog)) == (["in", "clean"], [])


@asyncio_only
@pytest.mark.parametrize("scope_first", [True, False])
async def test_a_calls_own_scope_does_not_swallow_the_cancellation(scope_first, impatient):
    scopes = []

    async def poll(_):
        while True:
            with anyio.CancelScope() as scope:
                scopes.append(scope)
                await anyio.sleep_forever()

    async with run(poll):
        await until(lambda: scopes)
        if scope_first:
            scopes[0].cancel()
        else:
            asyncio.get_running_loop().call_soon(scopes[0].cancel)
    assert len(scopes) == 1


@pytest.mark.parametrize("owner", [run, member, runner, batcher])
def test_on_trio_every_wait_is_cancelled(owner, caplog):
    lease = Lease()
    anyio.run(normally, owner(lease.hold), lambda: lease.taken, backend="trio")
    assert (lease.releasing, lease.released, cuts(caplog)) == (1, 0, [])


async def in_gather(hold):
    await asyncio.gather(hold())


async def in_wait_for(hold):
    await asyncio.wait_for(hold(), 60)


async def in_task_group(hold):
    async with asyncio.TaskGroup() as group:
        group.create_task(hold())


async def in_nested_task_groups(hold):
    async with asyncio.TaskGroup() as group:
        group.create_task(in_task_group(hold))
        await anyio.sleep_forever()


async def in_run(hold):
    await source([0]).map(hold).to_list()


INNER = [in_gather, in_wait_for, in_task_group, in_nested_task_groups, in_run]


def calling(inner, hold):
    async def call(*_):
        await inner(hold)

    return call


@asyncio_only
@pytest.mark.parametrize("inner", INNER)
@pytest.mark.parametrize("owner", [run, runner, batcher])
async def test_cleanup_completes_in_a_calls_own_tasks(owner, inner, caplog):
    lease = Lease()
    await by_scope(owner(calling(inner, lease.hold)), lambda: lease.taken)
    assert (lease.released, cuts(caplog)) == (1, [])


@asyncio_only
@pytest.mark.parametrize("inner", INNER)
async def test_a_timeout_lets_a_calls_own_tasks_clean_up(inner):
    lease = Lease()
    with pytest.raises(TimeoutError):
        await source([0]).map(calling(inner, lease.hold), timeout=0.02).to_list()
    assert lease.released == lease.taken


@asyncio_only
@pytest.mark.parametrize("body_waits", [False, True])
async def test_an_anyio_task_group_keeps_its_rule_and_cleanup_around_it_completes(body_waits):
    inside, around = Lease(), Lease()

    async def child():
        try:
            await inside.hold()
        finally:
            with anyio.CancelScope(shield=True):
                await inside.release()

    async def call(_):
        try:
            async with anyio.create_task_group() as group:
                group.start_soon(child)
                if body_waits:
                    await anyio.sleep_forever()
        finally:
            await around.release()

    await normally(run(call), lambda: inside.taken)
    assert (inside.releasing, inside.released, around.released) == (2, 1, 1)


class Stuck(Lease):
    """Its release never ends, and neither does the one that it falls back on."""

    async def release(self):
        try:
            await anyio.sleep_forever()
        finally:
            await anyio.sleep_forever()


@asyncio_only
@pytest.mark.parametrize("owner", [run, background_run, member, runner, batcher])
@pytest.mark.parametrize("leave", [normally, by_scope])
async def test_endless_cleanup_is_cancelled_for_good_with_one_warning(
    owner, leave, impatient, caplog
):
    lease = Stuck()
    options = {"stop_grace_period_secs": 0.02} if owner in (member, runner) else {}
    await leave(owner(lease.hold, **options), lambda: lease.taken)
    assert len(cuts(caplog)) == 1


@asyncio_only
async def test_a_thread_that_waits_for_endless_cleanup_is_a_laggard(caplog):
    lease = Stuck()
    with pytest.raises(LaggardsError, match="lambda"):
        await normally(
            runner_of_a_lambda(lease.hold, stop_grace_period_secs=0.02), lambda: lease.taken
        )
    await until_thread_ends("lambda")
    assert len(cuts(caplog)) == 1


@asyncio_only
@pytest.mark.parametrize("inner", [in_gather, in_task_group, in_nested_task_groups])
async def test_endless_cleanup_in_a_calls_own_tasks_is_cancelled_too(inner, impatient, caplog):
    lease = Stuck()
    await normally(run(calling(inner, lease.hold)), lambda: lease.taken)
    assert len(cuts(caplog)) == 1


@asyncio_only
async def test_endless_cleanup_after_a_timeout_spares_the_next_call(impatient, caplog):
    async def call(x):
        if not x:
            await Stuck().hold()
        await asyncio.sleep(0)
        return x

    assert await source(range(3)).map(call, timeout=0.03, on_error="skip").to_list() == [1, 2]
    assert len(cuts(caplog)) == 1


async def test_endless_cleanup_of_a_paused_generator_is_cancelled_for_good(impatient, caplog):
    async def numbers():
        try:
            while True:
                yield 0
        finally:
            await Stuck().release()

    async with source(numbers).open() as items:
        await anext(items)
    assert len(cuts(caplog)) == 1


@asyncio_only
@pytest.mark.parametrize("stage", PIPELINES)
@pytest.mark.parametrize("turns", [0, 1, 3])
async def test_a_reader_hears_that_the_runs_tasks_were_cancelled(stage, turns):
    async with PIPELINES[stage](Lease().hold).open() as items:
        while len(asyncio.all_tasks()) == 1:  # noqa: ASYNC110
            await asyncio.sleep(0)
        for _ in range(turns):
            await asyncio.sleep(0)
        for task in asyncio.all_tasks() - {asyncio.current_task()}:
            task.cancel()
        with pytest.raises(RuntimeError, match="cancelled"), anyio.fail_after(5):
            await anext(items)


@asyncio_only
async def test_a_looper_and_an_op_that_are_cancelled_before_they_start_still_end():
    queue = FIFOQueue(1)
    async with Coordinator() as coord:
        before = asyncio.all_tasks()
        looping = Looper.loop(coord, None, Lease().hold)
        QueueRunner(queue, [Lease().hold]).create_tasks(coord)
        for task in asyncio.all_tasks() - before:
            task.cancel()
        await coord.join()
        assert (looping.is_alive(), queue.is_closed()) == (False, True)
