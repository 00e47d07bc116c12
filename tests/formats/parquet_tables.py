"""Random tables, and batches of columns taken apart into rows."""

import datetime
import decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq


def _integers(kind):
    limits = np.iinfo(kind.to_pandas_dtype())
    return kind, lambda rng: rng.choice([limits.min, limits.max, rng.randrange(100)])


def _text(rng):
    return "".join(rng.choices('aé字 ,"\n', k=rng.randrange(6)))


KINDS = [
    *map(_integers, (pa.int8(), pa.uint16(), pa.int32(), pa.int64(), pa.uint64())),
    (pa.float32(), lambda rng: rng.randrange(1000) / 8),
    (pa.float64(), lambda rng: rng.random()),
    (pa.bool_(), lambda rng: rng.random() < 0.5),
    (pa.string(), _text),
    (pa.large_string(), _text),
    (pa.dictionary(pa.int32(), pa.string()), lambda rng: rng.choice("abc")),
    (pa.binary(), lambda rng: rng.randbytes(3)),
    (pa.date32(), lambda rng: datetime.date(rng.randint(1, 9999), 2, 3)),
    (pa.timestamp("us"), lambda rng: datetime.datetime(rng.randint(1700, 2200), 1, 2, 3, 4, 5, 6)),
    (pa.decimal128(9, 2), lambda rng: decimal.Decimal(rng.randrange(10**6)) / 100),
    (pa.list_(pa.int64()), lambda rng: [rng.randrange(9)] * rng.randrange(3)),
    (pa.struct({"a": pa.int64(), "b": pa.string()}), lambda rng: {"a": 1, "b": _text(rng)}),
]


def random_tables(rng, count, most_rows=40):
    """Tables of one schema, whose column `id` counts through them all."""
    kinds = [(*each, rng.choice([0, 0, 0.1])) for each in rng.sample(KINDS, rng.randint(1, 5))]
    first = 0
    for _ in range(count):
        ids = range(first, first := first + rng.randint(0, most_rows))
        columns = {
            f"c.{n}": pa.array([None if rng.random() < nulls else make(rng) for _ in ids], kind)
            for n, (kind, make, nulls) in enumerate(kinds)
        }
        points = pa.array([[n, n / 2] for n in ids], pa.list_(pa.float32(), 2))
        yield pa.table({"id": pa.array(ids, pa.int64()), **columns, "point": points})


def write_all(folder, tables, **options):
    folder.mkdir(exist_ok=True)
    for number, table in enumerate(tables):
        pq.write_table(pa.table(table), folder / f"{number:02}.parquet", **options)
    return folder


def rows_in(batches):
    """A null among floats is NaN in a batch, and None again here."""
    rows = []
    for batch in batches:
        columns = (each if type(each) is list else each.tolist() for each in batch.values())
        for values in zip(*columns, strict=True):
            nulls = (None if value != value else value for value in values)
            rows.append(dict(zip(batch, nulls, strict=True)))
    return rows


def described(batches):
    """Batches in a form that `==` compares, types included."""
    return [
        ({name: getattr(each, "dtype", list) for name, each in batch.items()}, rows_in([batch]))
        for batch in batches
    ]
