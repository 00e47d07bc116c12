"""Items through one queue: between tasks, and from a thread to a task."""

import asyncio
import threading

import anyio

import asyncpipe

from .harness import AtLeast, Rate

CAPACITY = 64
CROWD = 4


def in_order(received, n):
    assert received == list(range(n))


def each_once(received, n):
    assert sorted(received) == list(range(n))


async def between_tasks(n, put, get, tasks=1):
    """Move `range(n)` from some producers to as many consumers."""
    received = []

    async def produce(share):
        for item in share:
            await put(item)

    async def consume(share):
        for _ in share:
            received.append(await get())

    async with anyio.create_task_group() as group:
        for first in range(tasks):
            group.start_soon(produce, range(first, n, tasks))
            group.start_soon(consume, range(first, n, tasks))
    return received


async def from_thread(n, put, get):
    def produce():
        for item in range(n):
            put(item)

    thread = threading.Thread(target=produce)
    thread.start()
    received = [await get() for _ in range(n)]
    thread.join()
    return received


def enter_task_queues(workload, tasks):
    @workload.ours
    async def ours(n):
        queue = asyncpipe.FIFOQueue(CAPACITY)
        return await between_tasks(n, queue.enqueue, queue.dequeue, tasks)

    @workload.peer("asyncio.Queue")
    async def with_asyncio(n):
        queue = asyncio.Queue(CAPACITY)
        return await between_tasks(n, queue.put, queue.get, tasks)

    @workload.peer("culsans", scale=0.3)
    async def with_culsans(n):
        import culsans

        queue = culsans.Queue(CAPACITY).async_q
        return await between_tasks(n, queue.put, queue.get, tasks)

    @workload.peer("anyio", scale=0.1)
    async def with_anyio(n):
        sender, receiver = anyio.create_memory_object_stream(CAPACITY)
        with sender, receiver:
            return await between_tasks(n, sender.send, receiver.receive, tasks)


pair = Rate(
    "queue",
    f"task to task, capacity {CAPACITY}",
    size=200_000,
    runs=5,
    check=in_order,
    target=AtLeast(1, of="asyncio.Queue"),
)
enter_task_queues(pair, 1)

crowd = Rate(
    "crowd",
    f"{CROWD} tasks to {CROWD} tasks, capacity {CAPACITY}",
    size=100_000,
    check=each_once,
    target=AtLeast(0.7, of="asyncio.Queue"),
)
enter_task_queues(crowd, CROWD)

bridge = Rate(
    "bridge",
    f"thread to task, capacity {CAPACITY}",
    size=50_000,
    runs=5,
    check=in_order,
    target=AtLeast(1.5, of="culsans"),
)


@bridge.ours
async def ours(n):
    queue = asyncpipe.FIFOQueue(CAPACITY)
    return await from_thread(n, queue.blocking.enqueue, queue.dequeue)


@bridge.peer("culsans")
async def with_culsans(n):
    import culsans

    queue = culsans.Queue(CAPACITY)
    return await from_thread(n, queue.sync_q.put, queue.async_q.get)


@bridge.peer("janus", scale=0.5)
async def with_janus(n):
    import janus

    queue = janus.Queue(CAPACITY)
    received = await from_thread(n, queue.sync_q.put, queue.async_q.get)
    await queue.aclose()
    return received
