"""What a pipeline costs: stages that do next to nothing, that wait, and that block."""

import asyncio
import itertools
import os

import anyio

import asyncpipe

from .harness import AtLeast, Rate

BATCH = 32
AT_ONCE = 256
THREADS = 2


def increment(x):
    return x + 1


def check_sums(sums, n):
    items = range(3, n + 3)
    assert sums == [sum(items[start : start + BATCH]) for start in range(0, n, BATCH)]


overhead = Rate(
    "overhead",
    "three `x + 1` maps, lists of 32",
    size=500_000,
    runs=11,
    check=check_sums,
    target=AtLeast(2, of="streamable"),
)


@overhead.ours
async def increments(n):
    pipe = asyncpipe.source(range(n)).map(increment).map(increment).map(increment)
    async with pipe.batch(BATCH, collate=list).open() as batches:
        return [sum(batch) async for batch in batches]


def streamable_batches(n):
    from streamable import stream

    return stream(range(n)).map(increment).map(increment).map(increment).group(BATCH)


@overhead.peer("streamable", scale=0.3)
async def increments_with_streamable(n):
    return [sum(batch) async for batch in streamable_batches(n)]


@overhead.peer("streamable, plain for")  # no loop and no thread: built-in `map`s, in effect
def increments_with_plain_streamable(n):
    return [sum(batch) for batch in streamable_batches(n)]


@overhead.peer("torchdata", scale=0.1)
def increments_with_torchdata(n):
    from torchdata import nodes

    node = nodes.IterableWrapper(range(n))
    for _ in range(3):
        node = nodes.Mapper(node, increment)
    return [sum(batch) for batch in nodes.Loader(nodes.Batcher(node, BATCH, drop_last=False))]


@overhead.peer("grain", scale=0.04)
def increments_with_grain(n):
    import grain

    items = grain.MapDataset.range(n).map(increment).map(increment).map(increment)
    no_threads = grain.ReadOptions(num_threads=0, prefetch_buffer_size=0)
    return [sum(batch) for batch in items.batch(BATCH, batch_fn=list).to_iter_dataset(no_threads)]


@overhead.peer("aiostream", scale=0.02)
async def increments_with_aiostream(n):
    from aiostream import stream

    items = stream.range(n)
    for _ in range(3):
        items = stream.map(items, increment)
    async with stream.chunks(items, BATCH).stream() as batches:
        return [sum(batch) async for batch in batches]


@overhead.peer("SPDL", scale=0.002)
def increments_with_spdl(n):
    from spdl.pipeline import PipelineBuilder

    async def on_loop(x):  # a plain function would go to a thread, which is slower
        return x + 1

    builder = PipelineBuilder().add_source(range(n)).pipe(on_loop).pipe(on_loop).pipe(on_loop)
    pipeline = builder.aggregate(BATCH).add_sink(BATCH).build(num_threads=1)
    with pipeline.auto_stop():
        return [sum(batch) for batch in pipeline]


@overhead.reference("generators")
def increments_with_generators(n):
    items = range(n)
    for _ in range(3):
        items = (x + 1 for x in items)
    return [sum(batch) for batch in iter(lambda: list(itertools.islice(items, BATCH)), [])]


async def fetch(x):
    await anyio.sleep(0.01)
    return x


def check_fetched(items, n):
    assert items == list(range(n))


io = Rate(
    "io",
    "sleep 10 ms, 256 at once, ordered",
    size=60 * AT_ONCE,
    check=check_fetched,
    target=AtLeast(0.95, of="bare tasks"),
)


@io.ours
async def fetches(n):
    async with asyncpipe.source(range(n)).map(fetch, concurrency=AT_ONCE).open() as items:
        return [item async for item in items]


@io.peer("streamable")
async def fetches_with_streamable(n):
    from streamable import stream

    return [item async for item in stream(range(n)).map(fetch, concurrency=AT_ONCE)]


@io.peer("aiostream", scale=0.3)
async def fetches_with_aiostream(n):
    from aiostream import stream

    async with stream.map(stream.range(n), fetch, task_limit=AT_ONCE).stream() as items:
        return [item async for item in items]


@io.peer("SPDL", scale=0.1)
def fetches_with_spdl(n):
    from spdl.pipeline import PipelineBuilder

    builder = PipelineBuilder().add_source(range(n))
    builder = builder.pipe(fetch, concurrency=AT_ONCE, output_order="input")
    pipeline = builder.add_sink(AT_ONCE).build(num_threads=1)
    with pipeline.auto_stop():
        return list(pipeline)


@io.reference("bare tasks")
async def fetches_with_bare_tasks(n):
    items, indices = [None] * n, iter(range(n))

    async def work():
        for index in indices:
            items[index] = await fetch(index)

    await asyncio.gather(*(work() for _ in range(AT_ONCE)))
    return items


io_on_trio = Rate(
    "io-trio",
    "the io workload, on trio",
    size=io.size,
    check=check_fetched,
    target=AtLeast(0.9, of="bare trio tasks"),
    loop="trio",
)
io_on_trio.ours(fetches)


@io_on_trio.reference("bare trio tasks")
async def fetches_with_bare_trio_tasks(n):
    import trio

    items, indices = [None] * n, iter(range(n))

    async def work():
        for index in indices:
            items[index] = await fetch(index)

    async with trio.open_nursery() as nursery:
        for _ in range(AT_ONCE):
            nursery.start_soon(work)
    return items


FILES = 61


def make_paths(n, folder):
    """Return `n` paths, of files whose sizes show the order."""
    paths = [folder / str(size) for size in range(FILES)]
    for size, path in enumerate(paths):
        path.write_bytes(bytes(size))
    return list(itertools.islice(itertools.cycle(map(str, paths)), n))


def check_sizes(sizes, paths):
    assert sizes == [index % FILES for index in range(len(paths))]


blocking = Rate(
    "blocking",
    "`os.stat`, two threads, ordered",
    size=60_000,
    prepare=make_paths,
    check=check_sizes,
    target=AtLeast(2, of="torchdata"),
)


@blocking.ours
async def stats(paths):
    async with asyncpipe.source(paths).map(os.stat, concurrency=THREADS).open() as results:
        return [result.st_size async for result in results]


@blocking.peer("torchdata")
def stats_with_torchdata(paths):
    from torchdata import nodes

    node = nodes.ParallelMapper(nodes.IterableWrapper(paths), os.stat, THREADS, prebatch=32)
    return [result.st_size for result in nodes.Loader(node)]


@blocking.peer("streamable", scale=0.1)
def stats_with_streamable(paths):
    from streamable import stream

    return [result.st_size for result in stream(paths).map(os.stat, concurrency=THREADS)]


@blocking.peer("grain", scale=0.1)
def stats_with_grain(paths):
    import grain

    results = grain.MapDataset.source(paths).map(os.stat)
    options = grain.ReadOptions(num_threads=THREADS)
    return [result.st_size for result in results.to_iter_dataset(options)]


@blocking.reference("inline")
def stats_inline(paths):
    return [os.stat(path).st_size for path in paths]
