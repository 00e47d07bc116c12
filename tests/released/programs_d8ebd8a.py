"""What d8ebd8a added to `programs`: more stages and readers, ranks, parts and loaders.

Never change a pipeline here: pickles name these functions, and states describe the stages.
"""

import functools
import json
from pathlib import Path

import pyarrow
import pyarrow.parquet

import asyncpipe
from asyncpipe import source

from . import programs
from .programs import (
    Squares,
    double,
    double_later,
    is_kept,
    jitter,
    numbers,
    numbers_later,
    odd_only,
    ones,
    range_later,
    shuffled_range,
)


class Chunked(Squares):
    def __getitems__(self, indices):
        return [self[index] for index in indices]


def tokens(x):
    return [10 * x + n for n in range(x % 5 + 1)]


def fields(x):
    return {"ids": tokens(x), "labels": [-token for token in tokens(x)]}


def line_tokens(line):
    return tokens(int(line.split()[1]))


def cost(x):
    return x % 4 + 1


def ignore(item, error):
    pass


def no_pause(error, attempt):
    return 0


def as_it_is(part):
    return part


def shuffled(part):
    return part.shuffle(3, seed=1).random_map(jitter, seed=2)


def unseeded(part):
    return part.shuffle(3).cache().repeat(2)


def packed_for_ever(part):
    return part.map(line_tokens).shuffle(4, seed=0).pack(7).repeat()


def twice(part):
    return part.repeat(2)


def write_files():
    """Write, in the current folder, what the readers below read."""
    programs.write_files()
    Path("many").mkdir()
    for number in range(17):
        lines = range(100 * number, 100 * number + number % 3 + 1)
        Path(f"many/{number:02}.txt").write_text("".join(f"line {n}\n" for n in lines))
    Path("long.jsonl").write_text("".join(json.dumps({"n": n}) + "\n" for n in range(30)))
    for language in ("de", "en"):
        Path(f"table/lang={language}").mkdir(parents=True)
        table = pyarrow.table({"n": list(range(7)), "list": [tokens(n) for n in range(7)]})
        pyarrow.parquet.write_table(table, f"table/lang={language}/0.parquet", row_group_size=3)


def pipelines():
    some = source(range(12))
    in_process = {"executor": "process", "concurrency": 2}
    parquet = functools.partial(asyncpipe.read_parquet, "*.parquet", seed=3)
    retrying = {"retries": 1, "retry_on": KeyError, "backoff": no_pause, "rate": 1e6}
    return programs.pipelines() | {
        "enumerate": some.shuffle(seed=1).enumerate().shuffle(3, seed=2),
        "chunks": source(Chunked(), chunk_size=5).shuffle(seed=1).skip(1),
        "reporting map": some.map(odd_only, on_error=ignore, concurrency=2, **retrying),
        "tuned map": some.map(double, concurrency="auto", window=4).shuffle(4, seed=1),
        "concurrent filter": some.filter(is_kept, concurrency=2).filter(is_kept, **in_process),
        "concurrent flat_map": some.take(6).flat_map(range_later, concurrency=3),
        "concurrent flat_map of pipelines": some.take(5).flat_map(shuffled_range, concurrency=2),
        "unordered flat_map": some.take(1).flat_map(tokens, ordered=False),
        "costed batch": some.batch(4, collate=list, cost=cost, max_cost=6),
        "buckets of several sizes": some.map(ones).bucket(len, [2, 4], [3, 2, 1]),
        "pack": some.map(tokens).shuffle(3, seed=0).pack(4, value=-1).batch(2),
        "pack whole": some.map(fields).pack(6, split=False, window=3, value={"labels": -100}),
        "split of a sequence": some.split(0.7, 0.3, seed=1)[0].shuffle(seed=2),
        "split of a stream": source(numbers).split(0.7, 0.3, seed=1)[0],
        "split by key": some.split(0.7, 0.3, key=double)[0].split(0.8, 0.2, key=double)[0],
        "shuffled chain": some.map(double).chain(source(Squares()).take(5)).shuffle(seed=1),
        "chain of chains": functools.reduce(
            asyncpipe.Pipeline.chain, [some.take(1).random_map(jitter, seed=1)] * 60
        ),
        "mix until the first ends": asyncpipe.mix(
            [some.repeat(), some, some.map(double)], [1, 0, 2], seed=1, stop="first"
        ).shuffle(3, seed=1),
        "parquet batches": parquet(batch_size=4, cycle_length=2, shuffle_files=True),
        "parquet shuffled batches": parquet(batch_size=4, shuffle_rows=6),
        "parquet shuffled rows": parquet(shuffle_rows=4, cycle_length=2),
        "parquet folder": asyncpipe.read_parquet("table"),
        "csv options": asyncpipe.read_csv(
            "*.csv", header=False, columns=[1], skip_rows=1, missing=["1,5"], delimiter=";"
        ),
        "text options": asyncpipe.read_lines("{a,c}.txt", encoding="latin-1", retries=1),
    }


def ranked():
    """Functions from a count of ranks and a rank to that rank's pipeline."""
    some = source(range(26)).shuffle(seed=1)
    many = asyncpipe.read_lines("many/*.txt", shuffle_files=True, seed=4)
    parquet = functools.partial(asyncpipe.read_parquet, "*.parquet", shuffle_files=True, seed=3)

    def in_parts(pipe, each=as_it_is, parts=4, then=as_it_is):
        return lambda *rank: then(pipe.shard(*rank, parts=parts, each=each))

    def shared(pipe, remainder, then=as_it_is):
        return lambda *rank: then(pipe.shard(*rank, remainder=remainder))

    def batches(pipe):
        return pipe.batch(2, collate=list)

    return {
        "sequence": shared(some.map(double), "keep", batches),
        "padded sequence": shared(some, "pad", lambda pipe: pipe.repeat(2).take(20)),
        "stream": shared(source(numbers_later), "keep", lambda pipe: pipe.map(double_later)),
        "dropping stream": shared(many, "drop", batches),
        "parts of a sequence": in_parts(some, shuffled, then=batches),
        "unseeded parts": in_parts(some, unseeded),
        "parts of a chain": in_parts(some.chain(source(Squares())), twice, parts=3),
        "dealt files": in_parts(many, twice),
        "dealt files for ever": in_parts(
            many, packed_for_ever, then=lambda pipe: pipe.batch(2).take(12)
        ),
        "listed files": in_parts(asyncpipe.list_files("many/0*.txt")),
        "cut text": in_parts(asyncpipe.read_lines("*.txt", cycle_length=2), twice),
        "cut text for ever": in_parts(
            asyncpipe.read_lines("*.txt"), packed_for_ever, then=lambda pipe: pipe.take(12)
        ),
        "cut JSON Lines": in_parts(asyncpipe.read_jsonl("long.jsonl")),
        "cut fixed-length records": in_parts(
            asyncpipe.read_fixed_length("*.bin", 2, header_bytes=4)
        ),
        "cut Parquet": in_parts(parquet(shuffle_rows=3)),
        "cut Parquet batches": in_parts(parquet(batch_size=2)),
        "whole gzip files": in_parts(asyncpipe.read_jsonl("*.jsonl.gz"), twice, parts=3),
        "whole CSV files": in_parts(asyncpipe.read_csv("*.csv"), parts=3),
        "whole archives": in_parts(asyncpipe.read_tar("*.tar"), parts=3),
        "whole TFRecord files": in_parts(asyncpipe.read_tfrecord("*.tfrecord"), parts=3),
        "tied to its rank": shared(some, "keep", lambda pipe: pipe.filter(is_kept)),
        "mix of parts": lambda *rank: asyncpipe.mix(
            [in_parts(some)(*rank), in_parts(many)(*rank)], seed=1
        ),
    }


def objects():
    """What else a program may have pickled."""
    return programs.objects() | {
        "more functions": [
            asyncpipe.to_torch,
            asyncpipe.merge,
            asyncpipe.list_files,
            asyncpipe.read_parquet,
            asyncpipe.formats.decode_image,
        ],
        "every public name": [
            getattr(module, name)
            for module in (asyncpipe, asyncpipe.formats, asyncpipe.train)
            for name in sorted(module.__all__)
            if name in RELEASED_NAMES
        ],
    }


RELEASED_NAMES = frozenset(
    """
    AsyncPipeError Batcher CheckpointError Coordinator DataError EnqueueCancelledError FIFOQueue
    Feature FixedLengthRecordReader Graph LaggardsError Loader Looper MonitoredSession
    OutOfRangeError OverloadedError Pipeline PriorityQueue ProcessExecutor Queue QueueClosedError
    QueueRunner RandomShuffleQueue Run TFRecordReader TFRecordWriter TextLineReader ThreadExecutor
    WholeFileReader WorkerDiedError add_queue_runner batch batch_join decode_image encode_example
    input_producer list_files merge mix pad parse_example parse_examples range_input_producer
    read_csv read_fixed_length read_jsonl read_lines read_parquet read_tar read_tfrecord
    shuffle_batch shuffle_batch_join slice_input_producer source stack start_queue_runners
    string_input_producer to_torch
    """.split()  # noqa: SIM905
)
