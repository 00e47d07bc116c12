"""A pytest-asyncio fixture that holds a block open: pytest pytest_fixture.py

pytest-asyncio sets a fixture up in one task and tears it down in another, so the block gets a
task of its own. The same `held_open` serves a Coordinator or a Batcher.
"""

import asyncio
import contextlib

import pytest
import pytest_asyncio

import asyncpipe


@contextlib.asynccontextmanager
async def held_open(block):
    entered, done = asyncio.get_running_loop().create_future(), asyncio.Event()

    async def hold():
        async with block as value:
            entered.set_result(value)
            await done.wait()

    holder = asyncio.create_task(hold())
    try:
        await asyncio.wait([entered, holder], return_when=asyncio.FIRST_COMPLETED)
        yield entered.result() if entered.done() else holder.result()
    finally:
        done.set()
        await holder


@pytest_asyncio.fixture
async def batches():
    async with held_open(asyncpipe.source(range(10)).batch(4, collate=list).open()) as run:
        yield run


@pytest.mark.asyncio
async def test_the_first_batch(batches):
    assert await anext(batches) == [0, 1, 2, 3]
