"""Reading from an object store: large shards, small ones, the cache, bytes fetched, and memory."""

import functools
import io
import json
import os
import random
import tarfile
import tempfile
import time
import tracemalloc

import asyncpipe

from ._store import bytes_sent, serve
from .harness import AtLeast, AtMost, Figure, Rate

SAMPLE_BYTES = 100_000
MIB = 1024 * 1024


def write_shard(path, keys):
    if path.exists():
        return
    rng = random.Random(0)
    with tarfile.open(path, "w", format=tarfile.USTAR_FORMAT) as archive:
        for key in keys:
            member = tarfile.TarInfo(f"{key}.bin")
            member.size = SAMPLE_BYTES
            archive.addfile(member, io.BytesIO(rng.randbytes(SAMPLE_BYTES)))


def serve_shards(shards, n, folder):
    """Return the URLs of `n` samples in at most so many shards, and `n`."""
    each = max(2, n // shards)
    names = {f"{n}-{first}.tar": range(first, min(first + each, n)) for first in range(0, n, each)}
    for name, keys in names.items():
        write_shard(folder / name, keys)
    return [f"{serve(folder)}/{name}" for name in names], n


def summary(sample):
    return int(sample["__key__"]), len(sample["bin"])


def every_sample(found, shards):
    assert sorted(map(tuple, found)) == [(key, SAMPLE_BYTES) for key in range(shards[1])]


def remote_shards(name, about, shards, size, factor):
    workload = Rate(
        name,
        about,
        size=size,
        prepare=functools.partial(serve_shards, shards),
        check=every_sample,
        target=AtLeast(factor, of="webdataset"),
    )

    @workload.ours
    async def ours(shards):
        async with asyncpipe.read_tar(shards[0]).open() as run:
            return [summary(sample) async for sample in run]

    @workload.peer("webdataset")
    def with_webdataset(shards):
        """Only a summary of each sample leaves the workers, which spares this peer a copy."""
        import webdataset
        from torch.utils.data import DataLoader

        dataset = webdataset.WebDataset(shards[0], shardshuffle=False).map(summary)
        return list(DataLoader(dataset, batch_size=None, num_workers=2))

    return workload


big = remote_shards("big", "two remote tar shards of 500 samples of 100 kB", 2, 1000, 3)
small = remote_shards("small", "a hundred remote tar shards of two such samples", 100, 200, 5)


def serve_and_cache(n, folder):
    """The shards of `big`, as URLs and as paths, and a cache that has seen them once."""
    urls, n = serve_shards(2, n, folder)
    cache = tempfile.mkdtemp(dir=folder)
    for _ in asyncpipe.read_tar(urls, cache_dir=cache):
        pass
    return urls, n, [folder / url.rpartition("/")[2] for url in urls], cache


cached = Rate(
    "cached",
    "the shards of big again, from cache_dir",
    size=1000,
    runs=11,
    prepare=serve_and_cache,
    check=every_sample,
    target=AtLeast(0.6, of="local files"),
)


@cached.ours
async def our_cached(shards):
    urls, _, _, cache = shards
    async with asyncpipe.read_tar(urls, cache_dir=cache).open() as run:
        return [summary(sample) async for sample in run]


@cached.reference("local files", every_loop=True)
async def from_local_files(shards):
    async with asyncpipe.read_tar(shards[2]).open() as run:
        return [summary(sample) async for sample in run]


@cached.peer("webdataset")
def cached_by_webdataset(shards):
    """The warm-up fills its cache, which neither asks the server nor checks what it holds."""
    import webdataset

    urls, _, _, cache = shards
    return list(webdataset.WebDataset(urls, cache_dir=cache, shardshuffle=False).map(summary))


cached_bytes = Figure(
    "cached-bytes",
    "the same, by what the server sends",
    unit="bytes fetched for each of the data",
    size=1000,
    runs=1,
    prepare=serve_and_cache,
    target=AtMost(0.01),
)


@cached_bytes.ours
def our_cached_bytes(shards):
    urls, _, paths, cache = shards
    before = bytes_sent(server := urls[0].rpartition("/")[0])
    every_sample(list(map(summary, asyncpipe.read_tar(urls, cache_dir=cache))), shards)
    return (bytes_sent(server) - before) / sum(path.stat().st_size for path in paths)


def serve_table(n, folder):
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    path = folder / f"table-{n}.parquet"
    if not path.exists():
        rng = np.random.default_rng(0)
        columns = {"id": np.arange(n), **{f"c{index}": rng.random(n) for index in range(11)}}
        pq.write_table(pa.table(columns), path, row_group_size=n // 40)
    return path, serve(folder), n


parquet_bytes = Figure(
    "parquet-bytes",
    "remote Parquet of 40 row groups, whole or two columns of twelve, whichever is worse",
    unit="bytes fetched for each that is needed",
    size=200_000,
    runs=1,
    prepare=serve_table,
    target=AtMost(1.2),
)


@parquet_bytes.ours
def our_parquet_bytes(table):
    import pyarrow.parquet as pq

    path, url, n = table
    footer = pq.read_metadata(path)
    groups = map(footer.row_group, range(footer.num_row_groups))
    chunks = [group.column(index) for group in groups for index in range(group.num_columns)]

    def ratio(columns):
        wanted = [chunk for chunk in chunks if not columns or chunk.path_in_schema in columns]
        needed = footer.serialized_size + sum(chunk.total_compressed_size for chunk in wanted)
        before = bytes_sent(url)
        rows = asyncpipe.read_parquet(f"{url}/{path.name}", columns=columns)
        assert [row["id"] for row in rows] == list(range(n))
        return (bytes_sent(url) - before) / needed

    return max(ratio(None), ratio(["id", "c5"]))


def serve_corpus(n, folder):
    rng = random.Random(0)
    for index, share in enumerate([0.6, 0.3, 0.1]):
        with open(folder / f"corpus-{index}.jsonl", "w") as file:
            for _ in range(round(n * share)):
                print(json.dumps({"text": rng.randbytes(1000).hex()}), file=file)
    return serve(folder), sum(path.stat().st_size for path in folder.glob("corpus-*")), n


ranks_bytes = Figure(
    "ranks-bytes",
    "eight ranks read three remote JSON Lines files, 20 MB in all, as 24 parts",
    unit="bytes fetched for each of the data",
    size=10_000,
    runs=1,
    prepare=serve_corpus,
    target=AtMost(1.3),
)


@ranks_bytes.ours
def our_ranks_bytes(corpus):
    url, size, n = corpus
    pipe, before = asyncpipe.read_jsonl(f"{url}/corpus-{{0..2}}.jsonl"), bytes_sent(url)
    texts = [each["text"] for rank in range(8) for each in pipe.shard(8, rank, parts=24)]
    assert len(texts) == len(set(texts)) == n
    return (bytes_sent(url) - before) / size


def serve_ten_times(n, folder):
    write_shard(folder / "0.tar", range(n // 20))
    for index in range(1, 20):
        if not (folder / f"{index}.tar").exists():
            os.link(folder / "0.tar", folder / f"{index}.tar")
    return f"{serve(folder)}/{{0..19}}.tar", n


remote_memory = Figure(
    "remote-memory",
    "ten times the data of big, for a reader that pauses, with max_buffer_bytes at 32 MiB",
    unit="MiB at the peak",
    size=10_000,
    runs=1,
    prepare=serve_ten_times,
    target=AtMost(32),
)


@remote_memory.ours
def our_remote_memory(shards):
    pattern, n = shards
    pipe = asyncpipe.read_tar(pattern)
    list(pipe.take(1))  # so that imports are not counted
    tracemalloc.start()
    try:
        with pipe.open(max_buffer_bytes=32 * MIB) as run:
            for count, _ in enumerate(run, 1):
                if count % (n // 4) == 100:
                    time.sleep(0.5)  # every buffer fills
        assert count == n
        return tracemalloc.get_traced_memory()[1] / MIB
    finally:
        tracemalloc.stop()
