"""What a batcher costs: under a crowd of callers, and for one alone."""

import asyncio

import anyio

import asyncpipe

from .harness import AtLeast, Rate

CALLERS = 256
BATCH = 32


async def model(items):
    return [item + 1 for item in items]


def check(results, n):
    assert results == list(range(1, n + 1))


async def call(predict, n, callers):
    results = [None] * n

    async def caller(first):
        for item in range(first, n, callers):
            results[item] = await predict(item)

    async with anyio.create_task_group() as group:
        for first in range(callers):
            group.start_soon(caller, first)
    return results


async def with_async_batcher(n, callers, **options):
    from async_batcher.batcher import AsyncBatcher

    class Peer(AsyncBatcher):
        async def process_batch(self, batch):
            return await model(batch)

    peer = Peer(**options)
    results = await call(peer.process, n, callers)
    await peer.stop(force=True)
    return results


async def with_batched(n, callers, **options):
    from batched.aio import AsyncBatchProcessor

    return await call(AsyncBatchProcessor(model, **options), n, callers)


async def with_asyncpipe(n, callers):
    async with asyncpipe.Batcher(model) as predict:
        return await call(predict, n, callers)


crowd = Rate(
    "batcher",
    f"{CALLERS} callers, batches of {BATCH}, a free coroutine model",
    size=400 * CALLERS,
    check=check,
    target=AtLeast(2.5, of="async-batcher"),
)


@crowd.ours
async def crowd_ours(n):
    return await with_asyncpipe(n, CALLERS)


@crowd.peer("async-batcher")
async def crowd_async_batcher(n):
    return await with_async_batcher(n, CALLERS, max_batch_size=BATCH, max_queue_time=0)


@crowd.peer("async-batcher, 10 ms timer", scale=0.5)
async def crowd_async_batcher_by_default(n):
    return await with_async_batcher(n, CALLERS, max_batch_size=BATCH)


@crowd.peer("batched", scale=0.3)
async def crowd_batched(n):
    return await with_batched(n, CALLERS, batch_size=BATCH, timeout_ms=0)


@crowd.reference("bare futures")
async def bare_futures(n):
    """What asyncio charges for suspending and waking each caller, with no batcher at all."""
    loop = asyncio.get_running_loop()
    waiting = []

    def answer():
        for item, future in waiting:
            future.set_result(item + 1)
        waiting.clear()

    async def predict(item):
        if not waiting:
            loop.call_soon(answer)
        waiting.append((item, future := loop.create_future()))
        return await future

    return await call(predict, n, CALLERS)


crowd_on_trio = Rate(
    "batcher-trio",
    "the batcher workload, on trio",
    size=100 * CALLERS,
    check=check,
    target=AtLeast(0.5, of="bare trio events"),
    loop="trio",
)
crowd_on_trio.ours(crowd_ours)


@crowd_on_trio.reference("bare trio events")
async def bare_trio_events(n):
    """What trio charges for suspending and waking each caller, with no batcher at all."""
    import trio

    token = trio.lowlevel.current_trio_token()
    waiting = []

    def answer():
        for event in waiting:
            event.set()
        waiting.clear()

    async def predict(item):
        if not waiting:
            token.run_sync_soon(answer)
        waiting.append(event := trio.Event())
        await event.wait()
        return item + 1

    return await call(predict, n, CALLERS)


lone = Rate(
    "lone",
    "one caller, every library's defaults",
    size=5_000,
    check=check,
    target=AtLeast(20, of="batched"),
)


@lone.ours
async def lone_ours(n):
    return await with_asyncpipe(n, 1)


@lone.peer("async-batcher", scale=0.01)
async def lone_async_batcher(n):
    return await with_async_batcher(n, 1)


@lone.peer("batched", scale=0.01)
async def lone_batched(n):
    return await with_batched(n, 1)
