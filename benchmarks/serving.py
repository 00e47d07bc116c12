"""What a batcher costs: under a crowd of callers, and for one alone."""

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


def enter(workload, callers, *, async_batcher_options, batched_options, peer_scale):
    @workload.ours
    async def ours(n):
        async with asyncpipe.Batcher(model) as predict:
            return await call(predict, n, callers)

    @workload.peer("async-batcher", scale=peer_scale)
    async def with_async_batcher(n):
        from async_batcher.batcher import AsyncBatcher

        class Peer(AsyncBatcher):
            async def process_batch(self, batch):
                return await model(batch)

        peer = Peer(**async_batcher_options)
        results = await call(peer.process, n, callers)
        await peer.stop(force=True)
        return results

    @workload.peer("batched", scale=peer_scale)
    async def with_batched(n):
        from batched.aio import AsyncBatchProcessor

        return await call(AsyncBatchProcessor(model, **batched_options), n, callers)


crowd = Rate(
    "batcher",
    f"{CALLERS} callers, batches of {BATCH}, a free coroutine model",
    size=400 * CALLERS,
    check=check,
    target=AtLeast(2.5, of="async-batcher"),
)
enter(
    crowd,
    CALLERS,
    async_batcher_options={"max_batch_size": BATCH, "max_queue_time": 0},
    batched_options={"batch_size": BATCH, "timeout_ms": 0},
    peer_scale=0.3,
)

lone = Rate(
    "lone",
    "one caller, every library's defaults",
    size=5_000,
    check=check,
    target=AtLeast(20, of="batched"),
)
enter(lone, 1, async_batcher_options={}, batched_options={}, peer_scale=0.01)
