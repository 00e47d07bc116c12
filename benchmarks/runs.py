"""How a run behaves: overlap with training, growth, and the cost to start, stop and resume."""

import functools
import itertools
import json
import os
import re
import resource
import subprocess
import sys
import time
from pathlib import Path

import anyio

import asyncpipe

from .harness import AtMost, Figure
from .stages import BATCH, increment

STEP = 0.02

overlap = Figure(
    "overlap",
    "20 ms of blocking loading per batch, against a 20 ms step that blocks the loop",
    size=40,
    unit="s",
    target=AtMost(1.15, of="steps alone"),
)


def load_quarter(index):
    time.sleep(STEP / 4)
    return index


def step():
    time.sleep(STEP)


@overlap.ours
async def load_and_step(steps):
    began, seen = time.perf_counter(), []
    async with asyncpipe.source(range(4 * steps)).map(load_quarter).batch(4).open() as batches:
        async for batch in batches:
            step()
            seen += batch.tolist()
    assert seen == list(range(4 * steps))
    return time.perf_counter() - began


@overlap.reference("steps alone")
def only_step(steps):
    began = time.perf_counter()
    for _ in range(steps):
        step()
    return time.perf_counter() - began


def training_input(n):
    return asyncpipe.source(range(n)).shuffle(1000, seed=0).map(increment).batch(BATCH)


async def seconds_to_read(n):
    began, total = time.perf_counter(), 0
    async with training_input(n).open() as batches:
        async for batch in batches:
            total += int(batch.sum())
    assert total == n * (n + 1) // 2
    return time.perf_counter() - began


async def peak_megabytes(n):
    await seconds_to_read(n)
    # On Linux, `ru_maxrss` starts from the peak of the parent process.
    if sys.platform == "linux":
        status = await anyio.Path("/proc/self/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


growth_time = Figure(
    "growth-time",
    "shuffle, map and batch ten times the items",
    size=500_000,
    runs=11,
    unit="s",
    target=AtMost(11, of="a tenth"),
)
growth_time.ours(seconds_to_read)
growth_time.reference("a tenth", scale=0.1, every_loop=True)(seconds_to_read)

growth_memory = Figure(
    "growth-memory",
    "the process's peak memory for ten times the items",
    size=500_000,
    unit="MB",
    target=AtMost(1.1, of="a tenth"),
)
growth_memory.ours(peak_megabytes)
growth_memory.reference("a tenth", scale=0.1, every_loop=True)(peak_megabytes)

start = Figure(
    "start",
    "`import asyncpipe`, which must not import numpy",
    runs=7,
    prepare=lambda size, folder: folder,
    unit="ms",
    target=AtMost(3, of="asyncio and anyio"),
)


def milliseconds_to_import(modules, folder):
    program = (
        f"import sys, time; began = time.perf_counter(); import {modules}; "
        "print(1000 * (time.perf_counter() - began)); assert 'numpy' not in sys.modules"
    )
    # An installed package has its bytecode, so let the warm-up write some.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder)}
    return float(subprocess.check_output([sys.executable, "-c", program], env=environment))


start.ours(functools.partial(milliseconds_to_import, "asyncpipe"))
start.reference("asyncio and anyio")(functools.partial(milliseconds_to_import, "asyncio, anyio"))

stop = Figure("stop", "leaving a run whose stages all wait", runs=9, unit="ms", target=AtMost(50))


@stop.ours
async def milliseconds_to_leave(_):
    async def pass_only_one(x):
        return x if x == 1 else await anyio.sleep_forever()

    # The stages before the coroutines wait for room, and those after them for items.
    pipe = (
        asyncpipe.source(itertools.count())
        .map(increment, concurrency=2)
        .map(pass_only_one, concurrency=64)
        .map(increment, concurrency=2)
        .prefetch(2)
    )
    async with pipe.open() as items:
        assert await anext(items) == 2
        await anyio.sleep(0.1)
        began = time.perf_counter()
    return 1000 * (time.perf_counter() - began)


SEQUENCE = 1_000_000


def save_state(position: int, folder: Path):
    """Return the state at `position`, and the batch that follows it."""
    with training_input(SEQUENCE).open() as batches:
        for _ in range(position // BATCH):
            next(batches)
        return json.dumps(batches.state_dict()), next(batches).tolist()


async def milliseconds_to_resume(saved):
    state, expected = saved
    began = time.perf_counter()
    async with training_input(SEQUENCE).open(state=json.loads(state)) as batches:
        first = await anext(batches)
        ended = time.perf_counter()
    assert first.tolist() == expected
    return 1000 * (ended - began)


resume = Figure(
    "resume",
    "the first batch at 90% of a million shuffled items",
    size=SEQUENCE * 90 // 100,
    runs=9,
    prepare=save_state,
    unit="ms",
    target=AtMost(2, of="at 1%"),
)
resume.ours(milliseconds_to_resume)
resume.reference("at 1%", scale=1 / 90)(milliseconds_to_resume)
