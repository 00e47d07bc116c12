"""Parquet: batches of columns, lists of tokens, and shuffled row groups."""

from itertools import pairwise

import numpy as np

import asyncpipe

from . import tokens
from .harness import BEST_PEER, AtLeast, Rate

BATCH = 4096
COLUMNS = 12


def write_table(rows, folder):
    """Write it as pyarrow does by default. Return its path, and the first row of each batch."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng = np.random.default_rng(0)
    kinds = [
        lambda: rng.random(rows),
        lambda: rng.random(rows, np.float32),
        lambda: rng.integers(0, 1 << 40, rows),
        lambda: rng.integers(0, 1000, rows, np.int32),
    ]
    columns = {f"c{number}": kinds[number % len(kinds)]() for number in range(COLUMNS)}
    if not (path := folder / f"{rows}.parquet").exists():
        pq.write_table(pa.table(columns), path)
    starts = range(0, rows, BATCH)
    batches = ({name: each[at : at + BATCH] for name, each in columns.items()} for at in starts)
    return path, list(map(summary, batches))


def summary(batch):
    return [(column.dtype, len(column), column[0]) for column in batch.values()]


def check(batches, table):
    assert batches == table[1]


table = Rate(
    "table",
    "Parquet, twelve numeric columns, dicts of arrays of 4,096 rows; in rows",
    size=3_000_000,
    prepare=write_table,
    check=check,
    target=AtLeast(0.8, of=BEST_PEER),
)


@table.ours
async def in_batches(table):
    async with asyncpipe.read_parquet(table[0], batch_size=BATCH).open() as batches:
        return [summary(batch) async for batch in batches]


def with_pyarrow(path, use_threads):
    import pyarrow.parquet as pq

    with pq.ParquetFile(path, memory_map=True, pre_buffer=False) as file:
        names = file.schema_arrow.names
        return [
            summary(
                {name: each.to_numpy() for name, each in zip(names, batch.columns, strict=True)}
            )
            for batch in file.iter_batches(BATCH, use_threads=use_threads)
        ]


@table.peer("pyarrow")
def with_its_threads(table):
    return with_pyarrow(table[0], use_threads=True)


@table.peer("pyarrow, one thread")
def in_one_thread(table):
    return with_pyarrow(table[0], use_threads=False)


def write_documents(count, folder):
    """Write the documents of the tokens workload as one column, as pyarrow does by default."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    documents = [each.astype(np.uint16) for each in tokens.make_documents(count, folder)]
    if not (path := folder / f"tokens-{count}.parquet").exists():
        pq.write_table(pa.table({"tokens": pa.array(documents, pa.list_(pa.uint16()))}), path)
    return path, documents


ragged = Rate(
    "ragged",
    "the tokens workload, from a Parquet column of lists of uint16; in tokens",
    size=30_000_000,
    prepare=write_documents,
    check=lambda batches, written: tokens.check_rows(batches, written[1]),
    target=AtLeast(0.9, of="pack on pyarrow by hand"),
)


async def packed(documents):
    async with documents.pack(tokens.ROW).batch(tokens.BATCH).open() as batches:
        return [tokens.summary(batch) async for batch in batches]


@ragged.ours
async def as_arrays(written):
    return await packed(asyncpipe.read_parquet(written[0], arrays=True))


@ragged.reference("pack on pyarrow by hand")
async def sliced_by_hand(written):
    import pyarrow.parquet as pq

    def documents():
        with pq.ParquetFile(written[0]) as file:
            for batch in file.iter_batches(1024):
                values, offsets = batch[0].values.to_numpy(), batch[0].offsets.to_numpy().tolist()
                yield from (values[start:stop] for start, stop in pairwise(offsets))

    return await packed(asyncpipe.source(documents))
