"""Everything that calls a user's coroutine and later cancels it, and the ways to leave it."""

import asyncio
import contextlib

import anyio
import pytest

from asyncpipe import Batcher, Coordinator, FIFOQueue, Looper, QueueRunner, source

from ..helpers import until


class Lease:
    """Stands for a pooled connection, whose release waits several times."""

    def __init__(self):
        self.taken = self.releasing = self.released = 0
        self.may_release = True

    async def hold(self, *_):
        self.taken += 1
        try:
            await anyio.sleep_forever()
        finally:
            await self.release()

    async def release(self):
        self.releasing += 1
        await anyio.lowlevel.checkpoint()
        await anyio.sleep(0.002)
        await until(lambda: self.may_release)
        self.released += 1


def generating(fn):
    async def generate(*_):
        yield await fn()

    return generate


PIPELINES = {
    "map": lambda fn: source([0]).map(fn),
    "map with a timeout": lambda fn: source([0]).map(fn, timeout=60),
    "map of a lambda": lambda fn: source([0]).map(lambda x: fn(x)),
    "filter": lambda fn: source([0]).filter(fn),
    "flat_map": lambda fn: source([0]).flat_map(fn),
    "flat_map of a generator": lambda fn: source([0]).flat_map(generating(fn)),
    "lane": lambda fn: source([0]).flat_map(fn, concurrency=2),
    "lane of a generator": lambda fn: source([0]).flat_map(generating(fn), ordered=False),
    "on_error": lambda fn: source(["x"]).map(int, executor="inline", on_error=fn),
    "on_error of a thread": lambda fn: source(["x"]).map(int, on_error=fn),
    "interleave": lambda fn: source([0]).interleave(generating(fn), 2),
    "collate": lambda fn: source([0]).batch(1, collate=fn),
    "source function": source,
    "source generator": lambda fn: source(generating(fn)),
}


def run(fn):
    return source([0]).map(fn).open()


def background_run(fn):
    return source([0]).map(fn).open(background=True)


@contextlib.asynccontextmanager
async def member(fn, **options):
    async with Coordinator(**options) as coord:
        coord.start_soon(fn, cancel_on_stop=True)
        yield


@contextlib.asynccontextmanager
async def runner(fn, **options):
    async with Coordinator(**options) as coord:
        QueueRunner(FIFOQueue(1), [fn]).create_tasks(coord)
        yield


def runner_of_a_lambda(fn, **options):
    return runner(lambda: fn(), **options)


@contextlib.asynccontextmanager
async def looper(fn, **options):
    async with Coordinator(**options) as coord:
        Looper.loop(coord, None, fn)
        yield


@contextlib.asynccontextmanager
async def batcher(fn):
    """Its one caller has gone by the time that the block is left."""
    started = anyio.Event()

    async def model(items):
        started.set()
        await fn()
        return items

    serving = Batcher(model)
    serving._unwanted_grace = 0
    async with serving:
        async with anyio.create_task_group() as callers:
            callers.start_soon(serving, 0)
            await started.wait()
            callers.cancel_scope.cancel()
        yield


async def normally(block, ready):
    async with block:
        await until(ready)


async def by_error(block, ready):
    with pytest.raises(KeyError):
        async with block:
            await until(ready)
            raise KeyError


async def by_scope(block, ready):
    with anyio.CancelScope() as scope:
        async with block:
            await until(ready)
            scope.cancel()
            await anyio.sleep_forever()
    assert scope.cancelled_caught


async def by_task_cancel(block, ready):
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(None) as timeout, block:
            await until(ready)
            timeout.reschedule(0)
            await anyio.sleep_forever()
    assert not asyncio.current_task().cancelling()


def cuts(caplog):
    """The warnings that a cleanup was cut short."""
    return [message for message in caplog.messages if "for good" in message]
