"""Parquet holds every value as it was, under a schema that does not depend on timing."""

import dataclasses
import datetime as dt
import gc
import io
import json
import random
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import asyncpipe
from asyncpipe import CheckpointError, DataError
from asyncpipe._formats import arrow_conversion, encoder_for, parquet_encoder

from .encoding import read_back, refusal, round_trip, write_file

NOON = dt.datetime(2024, 1, 2, 12)
EAST = dt.timezone(dt.timedelta(hours=2))
REQUIRED = pa.struct([pa.field("x", pa.int8(), nullable=False)])


@dataclasses.dataclass
class Point:
    x: int


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.parquet"


def rows(*values):
    return [{"a": value} for value in values]


def groupings(records):
    return [[records], [[record] for record in records]]


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ([None, 1, -(2**63)], pa.int64()),
        ([1, None, 0.5, float("inf")], pa.float64()),
        ([1, 2**64 - 1], pa.uint64()),
        ([True, None], pa.bool_()),
        ([None, None], pa.null()),
        (["", "é\0b", None], pa.string()),
        ([b"\xff", bytearray(b"a")], pa.binary()),
        ([[], None, [None], [1], [0.5]], pa.list_(pa.float64())),
        ([None, {"x": None}, {"x": [{"y": "z"}]}], None),
        ([NOON, None], pa.timestamp("us")),
        ([NOON.replace(tzinfo=dt.UTC), NOON.replace(tzinfo=EAST)], pa.timestamp("us", "UTC")),
        ([NOON.date()], pa.date32()),
        ([NOON.time()], pa.time64("us")),
        ([dt.timedelta(1)], pa.duration("us")),
        ([Decimal("1.5"), Decimal("1000.25")], pa.decimal128(38, 2)),
        ([np.float32(0.1), None], pa.float32()),
        ([np.float32(0.5), 0.1], pa.float64()),
        ([np.int8(1), np.int16(300), 2], pa.int64()),
        ([np.str_("a"), "b"], pa.string()),
    ],
)
def test_the_inferred_type_holds_all_the_first_rows(values, kind, path):
    sizes = set()
    for groups in groupings(rows(*values)):
        assert round_trip(path, *groups) == rows(*values)
        assert kind is None or pq.read_schema(path).types == [kind]
        encoder = encoder_for(path.name)
        sizes.add(sum(encoder.encode(group).nbytes for group in groups))
    assert len(sizes) == 1 or isinstance(values[0], np.number)


@pytest.mark.parametrize(
    ("values", "plain"),
    [
        ([(1, 2), [3]], [[1, 2], [3]]),
        ([np.arange(2, dtype=np.uint16), None, np.arange(0, dtype=np.uint16)], [[0, 1], None, []]),
        ([np.eye(2), np.ones((1, 3))], [[[1, 0], [0, 1]], [[1, 1, 1]]]),
        ([np.arange(2), [0.5]], [[0, 1], [0.5]]),
        ([np.ma.masked_equal([1, 2], 2)], [[1, None]]),
        ([np.array(["a\0b"])], [["a\0b"]]),
        ([np.datetime64(NOON, "s")], [NOON]),
        ([Point(1), {"y": 2}, {}], [{"x": 1, "y": None}, {"x": None, "y": 2}, dict.fromkeys("xy")]),
    ],
)
def test_conversions(values, plain, path):
    for groups in groupings(rows(*values)):
        assert round_trip(path, *groups) == rows(*plain)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("a", b"a"),
        (1, "1"),
        (1, True),
        (0.5, True),
        (2**60 + 1, 0.5),
        (0.5, 2**60 + 1),
        (-1, 2**63),
        (1, 2**64),
        ([1], 1),
        (["a"], "a"),
        ([1], [1, "a"]),
        ([1], {1}),
        (None, {}),
        (None, {1: 2}),
        (None, object()),
        (None, 1j),
        (None, np.complex64(1)),
        ("a", "\ud800"),
        (NOON.date(), NOON),
        (NOON, NOON.replace(tzinfo=dt.UTC)),
        (NOON, pd.Timestamp(1)),
        (None, dt.time(1, tzinfo=EAST)),
        (Decimal(1), 0.1),
    ],
)
def test_a_value_that_would_change_is_refused_however_rows_are_grouped(first, second, path):
    assert refusal(path.name, rows(first, first, second, first), "column 'a'.*schema") == 2
    with pytest.raises(DataError, match=r"column 'a'.*schema"):
        write_file(path, rows(first), rows(second))


@pytest.mark.parametrize("record", [None, 1, [1], "a"])
def test_a_row_must_be_a_dict(record):
    assert refusal("a.parquet", [{"a": 1}, record], "must be a dict") == 1


def test_a_row_that_contains_itself():
    record = {}
    record["a"] = record
    assert refusal("a.parquet", [record], "recursion") == 0


@pytest.mark.parametrize("limit", [{"max_items": 2}, {"max_bytes": 16}])
@pytest.mark.parametrize(
    ("later", "match"),
    [
        ({"a": 0.5}, "column 'a' does not fit its type int64.*schema"),
        ({"a": 1, "b": 2}, "column 'b' is new.*schema"),
    ],
)
def test_rows_after_the_first_file_must_fit(limit, later, match, path):
    assert refusal(path.name, [*rows(1, 2), later], match, **limit) == 2
    assert len(round_trip(path, [*rows(1), later], **limit)) == 2


def test_a_refused_call_leaves_the_schema_alone(path):
    encoder = encoder_for(path.name)
    with pytest.raises(DataError):
        encoder.encode(rows("a", 1))
    assert len(encoder.encode(rows(1))) == 1


@pytest.mark.parametrize(
    ("kind", "good", "bad"),
    [
        (pa.int8(), [1, 2.0, None], [128, 0.5, True, "1", float("nan")]),
        (pa.uint8(), [255], [-1]),
        (pa.float32(), [0.5, 3, np.float32(0.1)], [0.1, 1e300, 2**24 + 1]),
        (pa.large_string(), ["a"], [b"a", 1]),
        (pa.binary(2), [b"ab"], [b"a", "ab"]),
        (pa.dictionary(pa.int32(), pa.string()), ["a", None, "b"], [1]),
        (pa.timestamp("ms"), [NOON], [NOON.replace(microsecond=1), 1, NOON.date()]),
        (pa.decimal128(4, 1), [Decimal("1.5")], [Decimal("1.55"), Decimal(1000)]),
        (pa.list_(pa.uint16()), [[1], [], None], [[70_000], "ab"]),
        (pa.large_list(pa.float32()), [[0.5], None], [[0.1]]),
        (pa.list_(pa.float32(), 2), [[1, 2]], [[1], [1, 2, 3]]),
        (pa.map_(pa.string(), pa.int8()), [[("k", 1)], None, []], [[("k", 300)], {None: 1}, [1]]),
        (REQUIRED, [{"x": 1}, None], [{"x": None}, {}, {"x": 1, "y": 2}]),
        (pa.fixed_shape_tensor(pa.int8(), [2]), [[1, 2]], [[1]]),
    ],
    ids=str,
)
def test_a_given_schema(kind, good, bad, path):
    schema = pa.schema({"a": kind, "unused": pa.string()}, metadata={"by": "test"})
    for groups in groupings(rows(*good)):
        assert [row["a"] for row in round_trip(path, *groups, schema=schema)] == good
        assert pq.read_schema(path).equals(schema)
        assert pq.read_schema(path).metadata[b"by"] == b"test"
    for value in bad:
        assert refusal(path.name, rows(*good, value), "column 'a.*schema", schema=schema) == len(
            good
        )


def test_a_null_list_of_fixed_size_is_refused_where_pyarrow_cannot_read_it(path):
    schema = pa.schema({"a": pa.list_(pa.int8(), 2)})
    if arrow_conversion._can_read_null_fixed_lists():
        assert round_trip(path, rows([1, 2], None), schema=schema) == rows([1, 2], None)
    else:
        assert refusal(path.name, rows([1, 2], None), "cannot read", schema=schema) == 1


def test_a_type_that_parquet_lacks():
    union = pa.UnionArray.from_sparse(pa.array([0], pa.int8()), [pa.array([1])])
    assert refusal("a.parquet", {"a": union}, "no schema of Parquet.*union") == 0


def test_a_column_that_is_not_nullable():
    schema = pa.schema(list(REQUIRED))
    for columns in {"x": [1, None]}, {"x": pa.array([1, None], pa.int8())}:
        assert refusal("a.parquet", columns, "'x' is None or missing", schema=schema) == 1


@pytest.mark.parametrize(
    ("schema", "error"),
    [
        ({"a": int}, TypeError),
        (pa.schema([]), ValueError),
        (pa.schema([("a", pa.int8())] * 2), ValueError),
        (pa.schema({"a": pa.struct([])}), ValueError),
    ],
)
def test_a_schema_that_cannot_be_written(schema, error):
    with pytest.raises(error, match="schema"):
        encoder_for("a.parquet", schema=schema)


def test_columns_keep_their_types_and_shapes(path):
    batch = {
        "id": np.arange(6, dtype=">u2"),
        "image": np.arange(36, dtype=np.float32).reshape(6, 3, 2)[:, ::-1],
        "ok": np.arange(6) > 2,
        "text": list("abcdef"),
    }
    write_file(path, batch, {name: column[:0] for name, column in batch.items()}, batch)
    batches = list(asyncpipe.read_parquet(path, batch_size=6))
    np.testing.assert_equal(batches, [batch, batch])
    assert (batches[0]["id"].dtype, batches[0]["image"].dtype) == (np.uint16, np.float32)


def test_columns_of_every_origin(path):
    batch = {
        "arrow": pa.chunked_array([["a"], ["b"]]).dictionary_encode(),
        "map": pa.array([[("k", 1)], None], pa.map_(pa.string(), pa.int8())),
        "pandas": pd.Series([1.5, 2.5], index=[7, 3]),
        **asyncpipe.stack([{"nested": {"n": n}} for n in range(2)]),
    }
    assert round_trip(path, batch) == [
        {"arrow": "a", "map": [("k", 1)], "pandas": 1.5, "nested": {"n": 0}},
        {"arrow": "b", "map": None, "pandas": 2.5, "nested": {"n": 1}},
    ]


def test_padded_batches_of_different_widths(path):
    batches = [{"a": np.ones((1, width), np.int32)} for width in (2, 3, 0)]
    assert round_trip(path, *batches) == rows([1, 1], [1, 1, 1], [])


def test_a_state_keeps_the_schema_for_the_next_run(path):
    encoder = encoder_for(path.name)
    file = encoder.open(io.BytesIO())
    file.write(encoder.encode(rows(1)))
    assert encoder.state() is None
    file.finish()
    state = json.loads(json.dumps(encoder.state()))
    assert refusal(path.name, rows(0.5), "int64", state=state) == 0
    assert round_trip(path, rows(0.5), state=state, schema=pa.schema({"a": "double"})) == rows(0.5)


@pytest.mark.parametrize("state", [1, {}, {"schema": "?"}, {"schema": "AAAA"}, {"schema": None}])
def test_a_damaged_state(state):
    with pytest.raises(CheckpointError, match="schema is damaged"):
        encoder_for("a.parquet", state=state)


def test_memory_is_bounded_by_a_row_group(path, monkeypatch):
    monkeypatch.setattr(parquet_encoder, "_ROW_GROUP_BYTES", 10_000)
    rng, encoder = random.Random(0), encoder_for(path.name)
    groups = [rows(*(rng.randbytes(100) for _ in range(n))) for n in (1, 500, 3, 90, 90)]
    with path.open("wb") as sink:
        file = encoder.open(sink)
        for group in groups:
            file.write(encoder.encode(group))
            assert file.buffered < 10_000
        file.finish()
    assert read_back(path) == [row for group in groups for row in group]
    footer = pq.read_metadata(path)
    assert max(footer.row_group(n).num_rows for n in range(footer.num_row_groups)) <= 100


def test_only_numbers_that_hardly_repeat_go_without_a_dictionary(path):
    numbers = np.arange(100)
    columns = {"id": numbers, "in": {"label": numbers % 7, "x": np.arange(200.0).reshape(100, 2)}}
    group = pq.read_metadata(write_file(path, columns | {"text": ["a"] * 100})).row_group(0)
    assert [group.column(n).has_dictionary_page for n in range(4)] == [False, True, False, True]


def test_a_file_without_rows(path):
    assert round_trip(path, []) == []


class FullDisk(io.BytesIO):
    def __init__(self, room):
        super().__init__()
        self.room, self.refusals = room, 0

    def write(self, data):
        if self.tell() + len(data) > self.room:
            self.refusals += 1
            raise BlockingIOError(28, "no space")
        return super().write(data)


@pytest.mark.parametrize("room", [0, 10, 200])
def test_a_failure_of_the_sink_passes_through(room):
    encoder, sink = encoder_for("a.parquet"), FullDisk(room)
    file = encoder.open(sink)
    file.write(encoder.encode(rows(1)))
    with pytest.raises(BlockingIOError, match="no space"):
        file.finish()
    file.abandon()
    refusals = sink.refusals
    del file
    gc.collect()
    assert sink.refusals == refusals


def test_an_abandoned_file_gets_no_footer():
    encoder, sink = encoder_for("a.parquet"), io.BytesIO()
    file = encoder.open(sink)
    file.write(encoder.encode(rows(1)))
    file.flush()
    written = sink.getvalue()
    file.abandon()
    del file
    assert sink.getvalue() == written
