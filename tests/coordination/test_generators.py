"""An async generator may yield inside scopes of its own."""

import asyncio
import contextlib
import itertools

import anyio
import pytest
import trio

from asyncpipe import source

from ..helpers import until
from .owners import Lease, by_error, by_scope, normally


@contextlib.asynccontextmanager
async def cancel_scope():
    with anyio.move_on_after(60):
        yield


@contextlib.asynccontextmanager
async def anyio_group():
    async with anyio.create_task_group() as group:
        group.start_soon(anyio.sleep_forever)
        yield
        group.cancel_scope.cancel()


@contextlib.asynccontextmanager
async def native_group():
    if trio.lowlevel.in_trio_task():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(trio.sleep_forever)
            yield
            nursery.cancel_scope.cancel()
    else:
        async with asyncio.TaskGroup() as group:
            child = group.create_task(asyncio.sleep(60))
            yield
            child.cancel()


@contextlib.asynccontextmanager
async def native_timeout(seconds=60):
    if trio.lowlevel.in_trio_task():
        with anyio.fail_after(seconds):
            yield
    else:
        async with asyncio.timeout(seconds):
            yield


def another_run():
    return source(range(3)).prefetch(1).open()


every_scope = pytest.mark.parametrize(
    "scope", [cancel_scope, anyio_group, native_group, native_timeout, another_run]
)


@every_scope
@pytest.mark.parametrize("leave", [normally, by_error, by_scope])
async def test_leaving_closes_a_generator_that_is_paused_in_a_scope(scope, leave, caplog):
    lease = Lease()

    async def numbers():
        try:
            async with scope():
                while True:
                    lease.taken += 1
                    yield 0
        finally:
            await lease.release()

    await leave(source(numbers).open(), lambda: lease.taken)
    assert (lease.released, caplog.messages) == (1, [])


@every_scope
async def test_nested_generators_in_scopes_end_or_are_cut_off(scope, caplog):
    async def repeat(x):
        async with scope():
            for _ in range(3) if x < 2 else itertools.count():
                yield x

    assert await source(range(3)).flat_map(repeat).take(7).to_list() == [0, 0, 0, 1, 1, 1, 2]
    assert await source([0, 2]).interleave(repeat, 2).take(4).to_list() == [0, 2, 0, 2]
    assert caplog.messages == []


async def test_a_scope_that_expires_at_a_yield_cancels_only_the_generator():
    scope, given = [], []

    async def numbers():
        with anyio.CancelScope() as own:
            scope.append(own)
            for number in itertools.count():
                given.append(number)
                yield number
                await anyio.lowlevel.checkpoint()
        yield "after"

    async with source(numbers).open() as run:
        await until(lambda: given)
        await anyio.wait_all_tasks_blocked()
        scope[0].cancel()
        await anyio.sleep(0.002)
        assert [item async for item in run] == [*given, "after"]


async def test_a_timeout_that_expires_at_a_yield_arrives_after_the_items():
    given, received = [], []

    async def numbers():
        async with native_timeout(0.005):
            for number in itertools.count():
                given.append(number)
                yield number
                await anyio.lowlevel.checkpoint()

    with pytest.raises(TimeoutError):
        async with source(numbers).open() as run:
            await anyio.sleep(0.02)
            async for item in run:
                received.append(item)
    assert received == given


@pytest.mark.parametrize("native", [False, True])
@pytest.mark.parametrize("reads_on", [False, True])
async def test_a_child_that_fails_at_a_yield_is_not_hidden(native, reads_on, caplog):
    failing, failed = anyio.Event(), anyio.Event()

    async def child():
        await failing.wait()
        failed.set()
        raise KeyError

    async def numbers():
        is_native = native and not trio.lowlevel.in_trio_task()
        async with asyncio.TaskGroup() if is_native else anyio.create_task_group() as group:
            group.create_task(child()) if is_native else group.start_soon(child)
            while True:
                yield 0
                await anyio.lowlevel.checkpoint()

    errors = []
    try:
        async with source(numbers).open() as run:
            await anext(run)
            await anyio.wait_all_tasks_blocked()
            failing.set()
            await failed.wait()
            await anyio.wait_all_tasks_blocked()
            while reads_on:
                await anext(run)
    except ExceptionGroup as raised:
        errors += raised.exceptions
    if not reads_on:  # an error that the consumer never reaches is logged
        errors += [error for record in caplog.records for error in record.exc_info[1].exceptions]
    assert [type(error) for error in errors] == [KeyError]


@pytest.mark.asyncio_only
@pytest.mark.parametrize("size", [1, 10_000])
async def test_a_shutdown_ends_a_paused_generator_that_nobody_reads(size):
    """`asyncio.run` cancels every task, and waits for them before it closes any open block."""
    lease = Lease()

    async def numbers():
        try:
            yield b""
            while True:  # a large item shrinks the queue to less than it holds
                yield bytes(size)
        finally:
            await lease.release()

    async with source(numbers).open(max_buffer_bytes=5000):
        await anyio.wait_all_tasks_blocked()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.wait(others, timeout=5)
        assert lease.released == 1


@pytest.mark.asyncio_only
async def test_a_generator_that_answers_each_cancellation_does_not_fill_memory():
    given = []

    async def numbers():
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0):
                    given.append(None)
                    yield bytes(1000)

    async with source(numbers).open(max_buffer_bytes=1):
        await asyncio.sleep(0.02)
    assert len(given) <= 3
