"""A run is drained, by its reader, another task or a thread, at any moment."""

from collections import Counter

import anyio

import asyncpipe
from asyncpipe import source

from .pipelines import an_exact_case
from .scenario import in_thread, moment, pause, read, read_all, through_json


async def same(x):
    await pause(x % 3)
    return x


async def relay(queue):
    async for item in queue:
        yield item


async def once(x):
    yield await same(x)


def unpack(row):
    return row["tokens"][row["segment_ids"] > 0].tolist()


SOURCES = {
    "queue": source,
    "blocking": lambda queue: source(queue.blocking),
    "generator": lambda queue: source(item for item in queue.blocking),
    "async generator": lambda queue: source(relay(queue)),
    "function": lambda queue: source(lambda: queue),
    "merge": lambda queue: asyncpipe.merge([source(queue), source(queue.blocking)]),
    "chain": lambda queue: source([]).chain(source(queue)),
}
IN_ORDER = {
    "threads": lambda pipe, n: pipe.map(abs, concurrency=n),
    "tasks": lambda pipe, n: pipe.map(same, concurrency=n),
    "rate": lambda pipe, n: pipe.map(same, concurrency=n, rate=20_000),
    "filter": lambda pipe, n: pipe.filter(lambda x: True, concurrency=n),
    "prefetch": lambda pipe, n: pipe.prefetch(3),
    "batch": lambda pipe, n: pipe.batch(4, collate=list).unbatch(),
    "max_wait": lambda pipe, n: pipe.batch(4, max_wait=1e-3, collate=list).unbatch(),
    "pack": lambda pipe, n: pipe.map(lambda x: [x]).pack(3).flat_map(unpack),
    "flat_map": lambda pipe, n: pipe.flat_map(once, concurrency=2),
    "nested": lambda pipe, n: pipe.flat_map(lambda x: source([x]).map(same)),
}
STAGES = IN_ORDER | {
    "unordered": lambda pipe, n: pipe.map(same, concurrency=n, ordered=False),
    "unordered flat_map": lambda pipe, n: pipe.flat_map(once, concurrency=3, ordered=False),
    "shuffle": lambda pipe, n: pipe.shuffle(5),
    "bucket": lambda pipe, n: pipe.bucket(lambda x: x % 7, [3], 3, collate=list).unbatch(),
    "interleave": lambda pipe, n: pipe.interleave(lambda x: [x], 3),
}


async def read_and_drain(scenario, run):
    """Return all that the run gives, and how many it had given before and after the call."""
    who, delay = scenario.pick("reader", "task", "thread"), moment(scenario.rng)
    count, rng, found, bounds = scenario.pick(0, 0, 1, 3, 8), scenario.fork(), [], []
    scenario.say(f"drained by the {who}, {delay} after {count} items")

    def drain():
        bounds.append(len(found))
        run.drain()
        bounds.append(len(found) + (who == "thread"))  # one may be on its way to the list

    async def drain_later():
        await pause(delay)
        await in_thread(drain) if who == "thread" else drain()

    async def read_one():
        found.append(await anext(run))

    async with run, anyio.create_task_group() as group:
        found += await read(run, count)
        await drain_later() if who == "reader" else group.start_soon(drain_later)
        try:
            while True:
                await (scenario.impatiently(rng, read_one) if who == "reader" else read_one())
        except StopAsyncIteration:
            pass
    return found, bounds


async def drain_a_queue(scenario):
    queue, rng = asyncpipe.FIFOQueue(scenario.pick(1, 4, None)), scenario.fork()
    first, names = (
        scenario.pick(*SOURCES),
        scenario.rng.sample(list(STAGES), scenario.pick(0, 1, 2)),
    )
    pipe, count, stored = SOURCES[first](queue), scenario.pick(40, 60), []
    concurrency, options = scenario.concurrency(), scenario.options()
    for name in names:
        pipe = STAGES[name](pipe, concurrency)
    scenario.say(f"{queue!r}, {first}, {names}, {concurrency=}, {options}")

    async def produce():
        for x in range(count):
            await queue.enqueue(x)
            stored.append(x)
            await pause(moment(rng) if rng.random() < 0.1 else 0)

    async with anyio.create_task_group() as group:
        group.start_soon(produce)
        found, _ = await read_and_drain(scenario, pipe.open(**options))
        group.cancel_scope.cancel()
    scenario.check_that_threads_have_ended()
    left = [queue.dequeue_nowait() for _ in range(queue.size())]
    assert Counter(found + left) == Counter(stored), f"{found} and {left} of {len(stored)}"
    if first != "merge" and IN_ORDER.keys() >= set(names):
        assert found + left == stored, f"out of order: {found}"


async def drain_and_resume(scenario):
    case, epoch = an_exact_case(scenario), scenario.rng.randrange(3)
    expected, concurrency, options = (
        case.expect(epoch, ()),
        scenario.concurrency(),
        scenario.options(),
    )
    scenario.say(f"{epoch=}, {concurrency=}, {options}")
    run = case.build(concurrency).open(epoch=epoch, **options)
    found, (least, most) = await read_and_drain(scenario, run)
    scenario.check_that_threads_have_ended()
    rest = await read_all(case.build(1), state=through_json(run.state_dict()))
    done = len(expected) - len(rest)
    assert least <= done <= most, f"the state is at {done}, and the call was at {least}"
    assert found[:done] + rest == expected, f"{found[:done]} and {rest}, not {expected}"
