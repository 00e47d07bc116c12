"""Parquet as batches of columns."""

import numpy as np

import asyncpipe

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
