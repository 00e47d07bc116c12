"""`concurrency="auto"`, once it has settled, against fixed settings of the same stage."""

import functools
import os
from time import perf_counter

import asyncpipe

from .harness import BEST_PEER, AtLeast, Figure
from .images import decode
from .stages import FILES, fetch, make_paths

SETTLE = 1.5  # seconds that the tuner gets; a fixed setting needs only to fill its buffers
FILL = 0.2
MEASURE = 0.5


async def settled_rate(concurrency, stage):
    inputs, function, is_right = stage
    pipe = asyncpipe.source(inputs).repeat().map(function, concurrency=concurrency)
    index = 0

    async def rate_over(seconds):
        nonlocal index
        first, began = index, perf_counter()
        async for result in results:
            assert is_right(result, index % len(inputs))
            index += 1
            if (elapsed := perf_counter() - began) >= seconds:
                return (index - first) / elapsed
        raise AssertionError("an endless pipeline ended")

    async with pipe.open() as results:
        await rate_over(SETTLE if concurrency == "auto" else FILL)
        return await rate_over(MEASURE)


def compare(name, prepare, settings):
    workload = Figure(
        f"auto-{name}",
        f'`concurrency="auto"` on the {name} stage, after {SETTLE} s',
        prepare=prepare,
        unit="items/s",
        target=AtLeast(0.8, of=BEST_PEER),
    )
    workload.ours(functools.partial(settled_rate, "auto"))
    for fixed in settings:
        workload.peer(f"concurrency={fixed}")(functools.partial(settled_rate, fixed))
    return workload


def io_stage(size, folder):
    return range(1_000_000), fetch, lambda result, index: result == index


def blocking_stage(size, folder):
    paths = make_paths(1000 * FILES, folder)
    return paths, os.stat, lambda result, index: result.st_size == index % FILES


def jpeg_stage(size, folder):
    middles = [decode(index)[112].tobytes() for index in range(2)]
    return range(1_000_000), decode, lambda image, index: image[112].tobytes() == middles[index % 2]


auto_io = compare("io", io_stage, [64, 256, 1024])
auto_blocking = compare("blocking", blocking_stage, [1, 2, 4])
auto_jpeg = compare("jpeg", jpeg_stage, [1, 2, 4])
