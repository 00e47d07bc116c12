"""A worker process is killed in the middle of a pipeline."""

import os
import signal
import tempfile
from pathlib import Path

import asyncpipe


async def kill_a_worker(scenario):
    count, size = scenario.pick(20, 300), scenario.pick(1, 4)
    victim, rule = scenario.rng.randrange(count), scenario.pick("raise", "raise", "skip", "retry")
    options = {
        "concurrency": scenario.pick(1, 1, 2),
        "on_error": "skip" if rule == "skip" else "raise",
        "retries": int(rule == "retry"),
    }
    background = scenario.chance(0.3)
    scenario.say(f"item {victim} of {count} kills, batches of {size}, {options}, {background=}")

    def pipe(victim, executor, grave=None):
        def work(x):
            if x == victim and not (rule == "retry" and grave.exists()):
                grave.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return x

        mapped = asyncpipe.source(range(count)).map(work, executor=executor, **options)
        return mapped.batch(size, collate=tuple)

    with tempfile.TemporaryDirectory() as folder:
        found, run = [], pipe(victim, "process", Path(folder, "grave")).open(background=background)
        try:
            async with run:
                async for batch in run:
                    found += batch
        except asyncpipe.WorkerDiedError:
            assert rule == "raise"
            assert len(found) <= victim
            async with pipe(None, None).open(state=run.state_dict()) as rest:
                found += [x async for batch in rest for x in batch]
        else:
            assert rule != "raise" and scenario.log, "the death was hidden"
    assert found == [x for x in range(count) if x != victim or rule != "skip"], found
