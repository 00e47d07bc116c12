"""Parquet: batches of columns, lists of tokens, and shuffled row groups."""

from itertools import pairwise

import numpy as np

import asyncpipe

from . import tokens
from ._store import bytes_sent, serve
from .harness import BEST_PEER, AtLeast, AtMost, Figure, Rate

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


GROUPS = 200


def serve_groups(rows, folder):
    """Return the URL of a table of 200 row groups, and the number of its rows."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    if not (path := folder / f"groups-{rows}.parquet").exists():
        rng = np.random.default_rng(0)
        columns = {"id": np.arange(rows), **{f"c{n}": rng.random(rows) for n in range(COLUMNS - 1)}}
        pq.write_table(pa.table(columns), path, row_group_size=rows // GROUPS)
    return f"{serve(folder)}/{path.name}", rows


async def ids_in(url, **options):
    async with asyncpipe.read_parquet(url, batch_size=BATCH, **options).open() as batches:
        return np.concatenate([batch["id"] async for batch in batches])


def every_row(ids, served):
    assert np.array_equal(np.sort(ids), np.arange(served[1]))


groups = Rate(
    "groups",
    "remote Parquet of 200 row groups, twelve numeric columns, with shuffle_row_groups; in rows",
    size=1_000_000,
    prepare=serve_groups,
    check=every_row,
    target=AtLeast(0.8, of="in order"),
)


@groups.ours
async def shuffled(served):
    return await ids_in(served[0], shuffle_row_groups=True, seed=0)


@groups.reference("in order")
async def in_order(served):
    return await ids_in(served[0])


groups_bytes = Figure(
    "groups-bytes",
    "the bytes that the groups workload fetches",
    unit="MB",
    size=1_000_000,
    runs=1,
    prepare=serve_groups,
    target=AtMost(1.2, of="in order"),
)


async def megabytes_for(read, served):
    store = served[0].rpartition("/")[0]
    before = bytes_sent(store)
    every_row(await read(served), served)
    return (bytes_sent(store) - before) / 1e6


@groups_bytes.ours
async def shuffled_bytes(served):
    return await megabytes_for(shuffled, served)


@groups_bytes.reference("in order")
async def bytes_in_order(served):
    return await megabytes_for(in_order, served)
