"""Where a member task stands, for `stack_of` and in the error of a timeout."""

import contextlib
import signal
import threading
import traceback

import anyio
import pytest

from asyncpipe import Batcher, source
from asyncpipe._coordination import WorkGroup, isolated, stack_of, work_group
from asyncpipe._waiting import FREE_THREADED

from ..helpers import until


@contextlib.asynccontextmanager
async def started(action):
    errors = []
    group = WorkGroup(errors.append, threading.RLock())
    await group.open()
    try:
        yield group.start_task(action, "member")
    finally:
        await group.close()
    assert errors == []


def names(stack):
    return [frame.name for frame in stack if frame.filename == __file__]


async def stuck(*_):
    await anyio.sleep_forever()  # the user's line


async def generator():
    yield await stuck()


async def closing():
    try:
        yield
    finally:
        await stuck()


class Deferred:
    def __await__(self):
        return stuck().__await__()


async def directly():
    await stuck()


async def in_isolation():
    await isolated(directly())


async def in_a_loop():
    async for _ in generator():
        pass


async def with_a_default():
    await isolated(anext(generator(), None))


async def in_aclose():
    await anext(items := closing())
    await items.aclose()


async def in_an_awaitable():
    await isolated(Deferred())


@pytest.mark.parametrize(
    ("action", "between"),
    [
        (directly, []),
        (in_isolation, ["directly"]),
        (in_a_loop, ["generator"]),
        (with_a_default, ["generator"]),
        (in_aclose, ["closing"]),
        (in_an_awaitable, []),
    ],
)
async def test_a_waiting_tasks_stack_goes_down_to_the_users_line(action, between):
    async with started(action) as task:
        assert stack_of(task) == []
        await anyio.wait_all_tasks_blocked()
        stack = stack_of(task)
        assert names(stack) == [action.__name__, *between, "stuck"]
        assert "the user's line" in "".join(stack.format())
        assert await anyio.to_thread.run_sync(stack_of, task) == stack
    assert stack_of(task) == []


@pytest.mark.parametrize("asker", ["thread", "signal handler"])
async def test_a_running_tasks_stack_shows_what_blocks_the_loop(asker, monkeypatch):
    stacks = []

    def look(*_):
        stacks.append(stack_of(task))

    def block():
        if asker == "thread":
            (thread := threading.Thread(target=look)).start()
            thread.join()
        else:
            signal.raise_signal(signal.SIGUSR1)

    async def call():
        await anyio.lowlevel.checkpoint()
        block()

    async def action():
        await isolated(call())

    monkeypatch.setattr(work_group, "_LONGEST_ANSWER", 0.01)
    before = signal.signal(signal.SIGUSR1, look)
    try:
        async with started(action) as task:
            await until(lambda: stacks)
    finally:
        signal.signal(signal.SIGUSR1, before)
    is_out_of_reach = FREE_THREADED and asker == "thread"
    assert names(stacks[0])[:3] == ([] if is_out_of_reach else ["action", "call", "block"])


async def test_a_thread_may_keep_looking_at_a_busy_task():
    async def numbers():
        while True:
            yield await anyio.lowlevel.checkpoint()

    async def action():
        async with contextlib.aclosing(numbers()) as items:
            while True:
                await isolated(anext(items))

    async with started(action) as task:
        await anyio.lowlevel.checkpoint()
        stacks = await anyio.to_thread.run_sync(lambda: [stack_of(task) for _ in range(300)])
    assert {name for stack in stacks for name in names(stack)} == {"action", "numbers"}


@pytest.mark.parametrize("call", [stuck, lambda _: stuck(), lambda _: in_a_loop()])
async def test_a_maps_timeout_shows_where_the_call_stood(call):
    with pytest.raises(TimeoutError) as caught:
        await source([0]).map(call, timeout=0.01).to_list()
    assert "# the user's line" in "".join(traceback.format_exception(caught.value))


async def test_a_batchers_timeout_shows_where_the_call_stood():
    async with Batcher(stuck, timeout=0.01) as batcher:
        with pytest.raises(TimeoutError) as caught:
            await batcher(0)
    assert "# the user's line" in "".join(traceback.format_exception(caught.value))
