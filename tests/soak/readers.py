"""Tasks share a run that gets one item at a time. With no next item, a lost wake-up is a hang."""

from functools import partial

import anyio

import asyncpipe

from .draining import same
from .scenario import pause

STAGES = {
    "nothing": lambda pipe: pipe,
    "tasks": lambda pipe: pipe.map(same, concurrency=2),
    "threads": lambda pipe: pipe.map(abs, concurrency=2),
    "max_wait": lambda pipe: pipe.batch(3, max_wait=0, collate=list).unbatch(),
}


async def share_a_run(scenario):
    queue, name, options = asyncpipe.FIFOQueue(1), scenario.pick(*STAGES), scenario.options()
    scenario.say(f"through {name}, {options}")
    found = []

    async def read(has_arrived):
        found.append(await anext(run))
        has_arrived.set()

    async with STAGES[name](asyncpipe.source(queue)).open(**options) as run:
        for x in range(8):
            # The first in line gives up for good, about when it is woken.
            has_arrived, cancel = anyio.Event(), scenario.canceller(scenario.rng)
            async with anyio.create_task_group() as group:
                group.start_soon(cancel, partial(read, has_arrived), scenario.rng.randrange(4, 12))
                await pause(3)
                group.start_soon(read, has_arrived)
                await pause(2)
                await queue.enqueue(x)
                await has_arrived.wait()
                group.cancel_scope.cancel()
    scenario.check_that_threads_have_ended()
    assert found == list(range(8)), found
