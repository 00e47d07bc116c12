"""A worker process is killed in the middle of a pipeline."""

import os
import signal

import asyncpipe


async def kill_a_worker(scenario):
    count, size = scenario.pick(20, 300), scenario.pick(1, 4)
    victim, skips = scenario.rng.randrange(count), scenario.chance(0.3)
    options = {"concurrency": scenario.pick(1, 2), "on_error": "skip" if skips else "raise"}
    background = scenario.chance(0.3)
    scenario.say(f"item {victim} of {count} kills, batches of {size}, {options}, {background=}")

    def pipe(victim, executor):
        def work(x):
            if x == victim:
                os.kill(os.getpid(), signal.SIGKILL)
            return x

        mapped = asyncpipe.source(range(count)).map(work, executor=executor, **options)
        return mapped.batch(size, collate=tuple)

    found, run = [], pipe(victim, "process").open(background=background)
    try:
        async with run:
            async for batch in run:
                found += batch
    except asyncpipe.WorkerDiedError:
        assert not skips
        assert len(found) <= victim
        async with pipe(None, None).open(state=run.state_dict()) as rest:
            found += [x async for batch in rest for x in batch]
    else:
        assert skips, "the death was hidden"
    assert found == [x for x in range(count) if x != victim or not skips], found
