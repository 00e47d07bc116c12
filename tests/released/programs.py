"""A pipeline for every kind of stage, built from public names alone.

The data beside this file was saved from these by a release, with `python -m tests.released.save`.
Never change one: its pickles name the functions here, and its states describe its stages.
"""

import functools
import gzip
import io
import json
import tarfile
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet

import asyncpipe
from asyncpipe import source
from asyncpipe.formats import Feature, TFRecordWriter, encode_example, parse_examples


def double(x):
    return 2 * x


def odd_only(x):
    if x % 2 == 0:
        raise KeyError(x)
    return x


def is_kept(x):
    return x % 3


def jitter(x, rng):
    return int(rng.bit_generator.random_raw()) % 1000 + x  # raw bits outlast numpy's releases


async def double_later(x):
    return 2 * x


async def is_kept_later(x):
    return x % 3


async def jitter_later(x, rng):
    return jitter(x, rng)


async def range_later(x):
    return list(range(x))


def numbers():
    yield from range(12)


async def numbers_later(stop=12):
    for number in range(stop):
        yield number


def shuffled_range(x):
    return source(range(x)).shuffle(seed=5).random_map(jitter, seed=6)


def cached_range(x):
    return source(range(x)).shuffle().cache()


def ones(x):
    return np.ones(x % 4 + 1, int)


class Squares:
    def __len__(self):
        return 12

    def __getitem__(self, index):
        return index * index


def write_files():
    """Write, in the current folder, what the readers below read."""
    for number, name in enumerate("abc"):
        values = range(10 * number, 10 * number + 5)
        Path(f"{name}.txt").write_text("".join(f"line {n}\n" for n in values))
        Path(f"{name}.csv").write_text("id;price\n" + "".join(f"{n};{n},5\n" for n in values))
        Path(f"{name}.bin").write_bytes(b"head" + bytes(values) * 2)
        lines = "".join(json.dumps({"n": n}) + "\n" for n in values)
        packed = bytearray(gzip.compress(lines.encode(), 0, mtime=0))
        packed[9] = 3  # the header's system, as Python wrote it before 3.13
        Path(f"{name}.jsonl.gz").write_bytes(packed)
        with TFRecordWriter(f"{name}.tfrecord") as writer:
            for n in values:
                writer.write(encode_example({"n": n}))
        with tarfile.open(f"{name}.tar", "w") as archive:
            for n in values:
                member = tarfile.TarInfo(f"{n}.cls")
                member.size = 1
                archive.addfile(member, io.BytesIO(bytes([n])))
        table = pyarrow.table({"n": list(values), "name": [name] * 5})
        pyarrow.parquet.write_table(table, f"{name}.parquet", row_group_size=2)


def pipelines():
    some = source(range(12))
    in_process = {"executor": "process", "concurrency": 2}
    parse = functools.partial(parse_examples, features={"n": Feature(int)})
    return {
        "range": some,
        "list": source(list("abcdefgh")).skip(1).take(6),
        "dataset": source(Squares()).shuffle(seed=1).shard(2, 1),
        "iterable": source(frozenset(range(8))),
        "function": source(numbers),
        "async generator": source(numbers_later).skip(2).take(8),
        "unseeded permutation": some.shuffle(),
        "map": some.map(double).map(double, concurrency=3).map(double, executor="inline"),
        "coroutine map": some.map(double_later, concurrency=3, retries=1, timeout=60),
        "skipping map": some.map(odd_only, on_error="skip", max_errors=10, name="odd"),
        "process maps": some.random_map(jitter, seed=1, **in_process)
        .map(double, **in_process)
        .random_map(jitter, seed=1, **in_process)
        .batch(3),
        "random_map": some.shard(2, 1).random_map(jitter, seed=2).random_map(jitter_later),
        "filter": some.filter(is_kept).map(double).filter(is_kept_later),
        "flat_map": some.take(5).flat_map(range),
        "flat_map of coroutines": some.take(5).flat_map(range_later),
        "flat_map of async generators": some.take(5).flat_map(numbers_later),
        "flat_map of pipelines": some.take(5).flat_map(shuffled_range),
        "flat_map of caches": some.take(5).flat_map(cached_range).repeat(2),
        "interleave": some.take(6).interleave(shuffled_range, 3, block_length=2),
        "shuffle": source(numbers).map(double).shuffle(4, seed=3).shuffle(3),
        "batch": some.batch(5, collate=list).batch(2, collate=list, drop_remainder=True),
        "padded batch": some.map(ones).batch(3, collate=asyncpipe.pad),
        "bucket": some.map(ones).bucket(len, [3], 2),
        "unbatch": some.batch(5).unbatch().batch(4, collate=list).unbatch(),
        "repeat": some.take(4).shuffle(seed=4).repeat(3).repeat().take(20),
        "shard": source(numbers).shard(5, 3, remainder="pad"),
        "dropping shard": source(numbers).shard(5, 1, remainder="drop"),
        "zip": some.shuffle(seed=1).zip(some.random_map(jitter, seed=1), some.shuffle()),
        "chain": some.take(3).chain(source(numbers), some.shuffle(seed=2)),
        "mix": asyncpipe.mix([some, source(numbers).map(double)], [1, 2], seed=5),
        "cache": some.shuffle().cache().repeat(2),
        "prefetch": some.map(double_later).prefetch(3).batch(2, collate=list).prefetch(2),
        "merge": asyncpipe.merge([some]),
        "unordered": some.map(double, ordered=False).batch(20, max_wait=60),
        "list_files": asyncpipe.list_files("*.txt", shuffle_files=True, seed=1),
        "read_lines": asyncpipe.read_lines("*.txt", shuffle_files=True, seed=2).shard(2, 0),
        "read_csv": asyncpipe.read_csv("*.csv", types={"price": float}, on_error="skip"),
        "read_jsonl": asyncpipe.read_jsonl("*.jsonl.gz").shuffle(4, seed=0),
        "read_tfrecord": asyncpipe.read_tfrecord("*.tfrecord").batch(2, collate=parse),
        "read_fixed_length": asyncpipe.read_fixed_length("*.bin", 2, header_bytes=4),
        "read_tar": asyncpipe.read_tar(["b.tar", "a.tar"]),
        "read_parquet": asyncpipe.read_parquet("*.parquet", columns=["n"]),
        "reading in turn": asyncpipe.read_lines("*.txt", cycle_length=2),
    }


def objects():
    """What else a program may have pickled."""
    with source(range(3)).map(double).open() as run:
        list(run)
    return {
        "Feature": Feature(float, (2,), default=[1.0, 2.0]),
        "DataError": asyncpipe.DataError("bad", "a.txt", 3),
        "LaggardsError": asyncpipe.LaggardsError("late", ["reader"]),
        "WorkerDiedError": asyncpipe.WorkerDiedError("died", -9),
        "CheckpointError": asyncpipe.CheckpointError("other"),
        "OverloadedError": asyncpipe.OverloadedError("full"),
        "OutOfRangeError": asyncpipe.OutOfRangeError("empty"),
        "statistics": run.statistics(),
        "queue statistics": asyncpipe.FIFOQueue(3).statistics(),
        "batcher statistics": asyncpipe.Batcher(list).statistics(),
        "functions": [
            asyncpipe.stack,
            asyncpipe.pad,
            asyncpipe.source,
            asyncpipe.mix,
            asyncpipe.read_csv,
            parse_examples,
            encode_example,
            asyncpipe.formats.parse_example,
        ],
        "classes": [asyncpipe.Pipeline, asyncpipe.Run, asyncpipe.ProcessExecutor, TFRecordWriter],
    }


def as_json(item):
    def convert(value):
        return value.hex() if isinstance(value, bytes) else value.tolist()

    return json.loads(json.dumps(item, default=convert))
