"""The tasks of a run, a Coordinator and a Batcher are ordinary children of a task group."""

import asyncio
import contextvars
import inspect
import sys
import threading

import anyio
import pytest
import trio

from asyncpipe import Coordinator, source

from ..helpers import until
from .owners import Lease, batcher, member, normally, run, runner

asyncio_only = pytest.mark.asyncio_only
every_owner = pytest.mark.parametrize("owner", [run, member, runner, batcher])


class Probe(Lease):
    """A call that notes its task."""

    async def call(self, *_):
        on_trio = trio.lowlevel.in_trio_task()
        self.task = trio.lowlevel.current_task() if on_trio else asyncio.current_task()
        await self.hold()


@asyncio_only
@every_owner
async def test_a_member_is_the_child_of_an_asyncio_task_group(owner, monkeypatch):
    events, probe = [], Probe()

    def record(name):
        method = getattr(asyncio.TaskGroup, name)

        def recording(group, *args, **kwargs):
            caller, result = asyncio.current_task(), method(group, *args, **kwargs)
            events.append((group, name, result if name == "create_task" else caller))
            return result

        monkeypatch.setattr(asyncio.TaskGroup, name, recording)

    for name in "__aenter__", "create_task", "__aexit__":
        record(name)
    await normally(owner(probe.call), lambda: probe.taken)
    (group,) = [group for group, _, task in events if task is probe.task]
    first, *_, last = [(name, task) for each, name, task in events if each is group]
    assert first == ("__aenter__", asyncio.current_task())
    assert last == ("__aexit__", asyncio.current_task())
    assert probe.task.done()


@every_owner
def test_a_member_is_the_child_of_a_nursery(owner):
    async def main():
        probe = Probe()
        async with owner(probe.call):
            await until(lambda: probe.taken)
            assert probe.task.parent_nursery in trio.lowlevel.current_task().child_nurseries

    trio.run(main)


@asyncio_only
@every_owner
@pytest.mark.parametrize("wraps", [False, True])
async def test_a_task_factory_sees_the_members(owner, wraps):
    made, probe = [], Probe()

    async def traced(coroutine):
        return await coroutine

    def factory(loop, coroutine, **options):
        made.append(asyncio.Task(traced(coroutine) if wraps else coroutine, loop=loop, **options))
        return made[-1]

    asyncio.get_running_loop().set_task_factory(factory)
    await normally(owner(probe.call), lambda: probe.taken)
    assert probe.task in made
    assert probe.released == 1


@asyncio_only
async def test_a_task_factory_need_not_take_a_name():
    async def name(_):
        return asyncio.current_task().get_name()

    loop = asyncio.get_running_loop()

    def make_task(loop, coroutine, context=None, eager_start=None):  # uvloop always passes both
        return asyncio.Task(coroutine, loop=loop)

    loop.set_task_factory(make_task)
    assert (await source([0]).map(name).to_list())[0].startswith("asyncpipe")


@asyncio_only
async def test_a_timeout_hits_its_own_call_where_all_tasks_share_a_context():
    async def call(x):
        await asyncio.sleep(0 if x % 3 else 60)
        return x

    def factory(loop, coroutine, **_):
        return asyncio.Task(coroutine, loop=loop, context=shared)

    shared = contextvars.copy_context()
    asyncio.get_running_loop().set_task_factory(factory)
    pipe = source(range(9)).map(call, concurrency=3, timeout=0.2, on_error="skip")
    assert await pipe.to_list() == [1, 2, 4, 5, 7, 8]


@asyncio_only
async def test_a_task_factorys_error_is_the_groups():
    def factory(loop, coroutine, **options):
        raise OSError("no more tasks")

    loop = asyncio.get_running_loop()
    with pytest.raises(OSError, match="no more tasks"):
        async with Coordinator() as coord:
            loop.set_task_factory(factory)
            coord.start_soon(anyio.sleep_forever)
            loop.set_task_factory(None)


@asyncio_only
async def test_a_member_that_is_cancelled_inside_a_factorys_wrapper_still_runs():
    async def traced(coroutine):
        return await coroutine

    def factory(loop, coroutine, **options):
        return asyncio.Task(traced(coroutine), loop=loop, **options)

    lease = Lease()
    async with Coordinator() as coord:
        asyncio.get_running_loop().set_task_factory(factory)
        before = asyncio.all_tasks()
        coord.start_soon(lease.hold)
        (task,) = asyncio.all_tasks() - before
        task.cancel()
        await coord.join()
    assert (lease.taken, lease.released) == (1, 1)


@asyncio_only
@every_owner
async def test_a_tracer_finds_a_native_coroutine(owner):
    probe = Probe()
    async with owner(probe.call):
        await until(lambda: probe.taken)
        coroutine = probe.task.get_coro()
        assert inspect.iscoroutine(coroutine)
        assert coroutine.__qualname__ == coroutine.cr_code.co_qualname
        assert coroutine.__qualname__ in repr(probe.task)
        assert probe.task.get_stack() == [coroutine.cr_frame]


async def test_a_member_never_runs_inside_its_starter():
    """Not under an eager task factory either, where it would hold the Coordinator's lock."""
    steps = []

    async def child():
        steps.append("child")
        thread = threading.Thread(target=coord.request_stop)
        thread.start()
        thread.join()

    async with Coordinator() as coord:
        coord.start_soon(child)
        steps.append("starter")
        await coord.join()
    assert steps == ["starter", "child"]


@asyncio_only
@pytest.mark.skipif(sys.version_info < (3, 14), reason="asyncio has no call graphs yet")
@every_owner
async def test_the_call_graph_leads_from_the_users_line_to_the_opener(owner):
    probe = Probe()
    async with owner(probe.call):
        await until(lambda: probe.taken)
        graph = asyncio.capture_call_graph(probe.task)
        text = asyncio.format_call_graph(probe.task)
    assert [each.future for each in graph.awaited_by] == [asyncio.current_task()]
    assert text.index("Lease.hold") < text.index("Probe.call")


async def test_a_cancelled_scope_does_not_replace_the_error_that_leaves_a_run():
    async def same(x):
        return x

    with pytest.raises(KeyError), anyio.CancelScope() as scope:
        async with source([0]).map(same).open() as items:
            assert [item async for item in items] == [0]
            scope.cancel()
            raise KeyError


@asyncio_only
async def test_a_shield_in_a_nested_run_outlasts_the_outer_runs_patience(impatient):
    steps = []

    async def inner(_):
        with anyio.CancelScope(shield=True):
            steps.append("in")
            await anyio.sleep(0.1)
            steps.append("out")

    async def outer(_):
        await source([0]).map(inner).to_list()

    await normally(run(outer), lambda: steps)
    assert steps == ["in", "out"]
