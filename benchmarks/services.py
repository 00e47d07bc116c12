"""What a run costs a service that opens one for each request."""

import asyncio
import time

import anyio

import asyncpipe

from .harness import AtLeast, AtMost, Figure, Rate

ITEMS = list(range(10))
AT_ONCE = 4


async def wait_a_moment(x):
    await anyio.sleep(0.001)
    return x


def check_answers(items):
    def check(answers, n):
        assert answers == [items] * n

    return check


async def all_at_once(n, handle):
    answers = []

    async def serve():
        answers.append(await handle())

    async with anyio.create_task_group() as group:
        for _ in range(n):
            group.start_soon(serve)
    return answers


runs = Rate(
    "runs",
    "1,000 runs at once; each maps a 1 ms sleep over ten items, four at a time",
    size=1000,
    runs=11,
    unit="runs/s",
    check=check_answers(ITEMS),
    target=AtLeast(0.5, of="asyncio.gather"),
)


@runs.ours
async def concurrent_runs(n):
    async def handle():
        return await asyncpipe.source(ITEMS).map(wait_a_moment, concurrency=AT_ONCE).to_list()

    return await all_at_once(n, handle)


@runs.reference("asyncio.gather")
async def concurrent_gathers(n):
    async def handle():
        semaphore = asyncio.Semaphore(AT_ONCE)

        async def limited(x):
            async with semaphore:
                return await wait_a_moment(x)

        return await asyncio.gather(*map(limited, ITEMS))

    return await all_at_once(n, handle)


@runs.peer("streamable")
async def concurrent_streams(n):
    from streamable import stream

    async def handle():
        return [x async for x in stream(ITEMS).map(wait_a_moment, concurrency=AT_ONCE)]

    return await all_at_once(n, handle)


@runs.peer("aiostream", scale=0.3)
async def concurrent_aiostreams(n):
    from aiostream import stream

    async def handle():
        return await stream.list(
            stream.map(stream.iterate(ITEMS), wait_a_moment, task_limit=AT_ONCE)
        )

    return await all_at_once(n, handle)


FEW = [0, 1, 2]


async def free(x):
    return x


opening = Rate(
    "open",
    "one run after another; each maps a free coroutine over three items",
    size=2000,
    runs=11,
    unit="runs/s",
    check=check_answers(FEW),
    target=AtLeast(0.25, of="asyncio.gather"),
)


@opening.ours
async def successive_runs(n):
    return [await asyncpipe.source(FEW).map(free).to_list() for _ in range(n)]


@opening.reference("asyncio.gather")
async def successive_gathers(n):
    return [await asyncio.gather(*map(free, FEW)) for _ in range(n)]


@opening.peer("streamable")
async def successive_streams(n):
    from streamable import stream

    async def handle():
        return [x async for x in stream(FEW).map(free)]

    return [await handle() for _ in range(n)]


@opening.peer("aiostream", scale=0.3)
async def successive_aiostreams(n):
    from aiostream import stream

    return [await stream.list(stream.map(stream.iterate(FEW), free)) for _ in range(n)]


idle = Figure(
    "idle",
    "1,000 runs that wait on a queue",
    size=1000,
    runs=3,
    unit="% of a core",
    target=AtMost(1),
)


@idle.ours
async def idle_runs(n):
    queues = [asyncpipe.FIFOQueue(1) for _ in range(n)]
    answers = []

    async def serve(queue):
        answers.append(await asyncpipe.source(queue).map(free).to_list())

    async with anyio.create_task_group() as group:
        for queue in queues:
            group.start_soon(serve, queue)
        await anyio.wait_all_tasks_blocked()
        began, used = time.perf_counter(), time.process_time()
        await anyio.sleep(1)
        share = (time.process_time() - used) / (time.perf_counter() - began)
        for queue in queues:
            queue.enqueue_nowait("last")
            queue.close()
    assert answers == [["last"]] * n
    return 100 * share
