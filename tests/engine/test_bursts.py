"""A quick reader takes items in bursts, and a quick stage hands on whole lists."""

import threading

import anyio
import pytest

from asyncpipe import source
from asyncpipe._pipeline import run as _run

COUNT = 5000
PIPES = {
    "in memory": source(range(COUNT)),
    "lists": source(range(0, COUNT, 500)).flat_map(lambda n: list(range(n, n + 500))),
    "fixed": source(range(COUNT)).map(abs).prefetch(70),
    "workers": source(range(COUNT)).map(abs, concurrency=2, window=100),
}


@pytest.fixture(autouse=True)
def short_bursts(monkeypatch):
    """So that they come on a slow machine too."""
    monkeypatch.setattr(_run, "_BURST", 4)


@pytest.mark.parametrize("kind", PIPES)
async def test_a_state_is_exact_within_a_burst(kind):
    async with PIPES[kind].open() as run:
        async for number in run:
            if number % 101 == 0:
                assert run.state_dict()["position"]["index"] == number + 1
    assert number == COUNT - 1
    assert run.statistics().stages[-1].items == COUNT


@pytest.mark.parametrize("kind", PIPES)
async def test_tasks_that_share_a_burst_get_each_item_once(kind):
    got = []

    async def read():
        async for number in run:
            got.append(number)
            if number % 37 == 0:
                await anyio.lowlevel.checkpoint()

    async with PIPES[kind].open() as run, anyio.create_task_group() as group:
        for _ in range(3):
            group.start_soon(read)
    assert got == list(range(COUNT))


async def test_a_burst_sees_a_cancellation_and_ends_with_the_block():
    async with source(range(10**9)).open() as run:
        with anyio.CancelScope() as scope:
            async for number in run:
                if number == 1000:
                    scope.cancel()
        assert await anext(run) == number + 1
        for _ in range(50):
            await anext(run)
    with pytest.raises(RuntimeError, match="only inside its block"):
        await anext(run)


async def test_a_list_is_delivered_whole_while_the_next_call_blocks():
    delivered = threading.Event()

    def expand(n):
        assert not n or delivered.wait(30)
        return [n] * 3000

    async with source([0, 1]).flat_map(expand).open() as run:
        assert [await anext(run) for _ in range(3000)] == [0] * 3000
        delivered.set()
        assert await anext(run) == 1
