"""`read_parquet(batch_size=, shuffle_rows=)`."""

import json
import random
import sys
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from asyncpipe import CheckpointError, DataError, read_parquet
from asyncpipe._formats import ParquetColumns
from asyncpipe._storage import local_file

from ..pipeline.support import read, state_after
from .parquet_tables import described, random_tables, rows_in, write_all
from .reading import until_error


def counted(folder, *sizes, **options):
    ends = np.cumsum(sizes)
    tables = ({"n": np.arange(end - size, end)} for size, end in zip(sizes, ends, strict=True))
    return write_all(folder, tables, **options)


def numbers(pipe, **options):
    return [n for item in read(pipe, **options) for n in np.ravel(item["n"]).tolist()]


def random_reader(rng, folder, most_rows=20):
    tables = random_tables(rng, rng.randint(3, 5), most_rows)
    write_all(folder, tables, row_group_size=rng.randint(1, 9))
    options = {
        "shuffle_rows": rng.choice([None, 3, 16, 1000]),
        "shuffle_files": rng.random() < 0.5,
        "cycle_length": rng.choice([1, 2, 3, 9]),
        "seed": rng.randrange(100),
    }
    if rng.random() < 0.4:
        (folder / "01.cut").write_bytes(b"PAR1")
        options["on_error"] = "skip"
    return options


@pytest.mark.parametrize("seed", range(25))
def test_batches_hold_the_rows_that_come_one_by_one(tmp_path, seed):
    rng = random.Random(seed)
    options, size = random_reader(rng, tmp_path), rng.choice([1, 4, 16, 25])
    rows = read_parquet(tmp_path, **options)
    batches = read_parquet(tmp_path, batch_size=size, **options)
    found = read(batches, epoch=seed)
    assert rows_in(found) == read(rows, epoch=seed)
    assert {len(batch["id"]) for batch in found[:-1]} <= {size} and len(found[-1]["id"]) <= size
    parts = [[read(each.shard(2, n, parts=2)) for n in (0, 1)] for each in (rows, batches)]
    assert parts[0] == list(map(rows_in, parts[1]))
    assert sorted(row["id"] for part in parts[0] for row in part) == sorted(
        row["id"] for row in rows_in(found)
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_reader_resumes_from_every_step(tmp_path, seed):
    rng = random.Random(seed)
    size = None if seed % 4 == 3 else rng.choice([2, 5])
    pipe = read_parquet(
        tmp_path, batch_size=size, **random_reader(rng, tmp_path, 12 if size else 6)
    )
    pipe = pipe.shard(1, 0, parts=2) if seed % 3 == 2 else pipe
    comparable = described if size else list
    with pipe.open(epoch=1) as run:
        steps = [(None, run.state_dict()), *((item, run.state_dict()) for item in run)]
    whole = comparable(item for item, _ in steps[1:])
    for done, (_, state) in enumerate(steps):
        with pipe.open(state=json.loads(json.dumps(state))) as run:
            first, later = list(islice(run, 1)), run.state_dict()
        assert comparable(first + read(pipe, state=later)) == whole[done:], done


def test_parts_go_on_where_they_were_on_other_ranks(tmp_path):
    reader = read_parquet(
        counted(tmp_path, 200, 40, row_group_size=10), batch_size=7, shuffle_rows=20, seed=0
    )
    found, saved = [], {}
    for rank in range(2):
        with reader.shard(2, rank, parts=6).loader() as loader:
            found += islice(loader, 5)
            saved |= loader.state_dict()
    for rank in range(3):
        with reader.shard(3, rank, parts=6).loader() as loader:
            loader.load_state_dict(saved)
            found += loader
    assert sorted(row["n"] for row in rows_in(found)) == list(range(240))


def test_files_are_cut_between_row_groups(tmp_path):
    pipe = read_parquet(counted(tmp_path, 30, 0, 10, row_group_size=10))
    parts = [numbers(pipe.shard(4, n, parts=4)) for n in range(4)]
    assert parts == np.arange(40).reshape(4, 10).tolist()
    with pytest.raises(ValueError, match="allow 4 parts"):
        read(pipe.shard(1, 0, parts=5))


@pytest.mark.parametrize("size", [None, 10])
def test_each_window_is_permuted_by_seed_and_epoch(tmp_path, size):
    def order(seed, epoch):
        pipe = read_parquet(tmp_path, batch_size=size, shuffle_rows=32, seed=seed)
        return numbers(pipe, epoch=epoch)

    counted(tmp_path, 50, 30)
    found = order(0, 0)
    windows = [found[at : at + 32] for at in (0, 32, 64)]
    assert [n for window in windows for n in sorted(window)] == list(range(80)) != found
    assert windows[0] != [n - 32 for n in windows[1]]
    assert found == order(0, 0) != order(0, 1) != order(1, 1)
    unseeded = read_parquet(tmp_path, batch_size=size, shuffle_rows=32)
    assert numbers(unseeded) != numbers(unseeded)


@pytest.mark.parametrize("size", [None, 100])
def test_a_state_is_small_and_knows_its_options(tmp_path, size):
    options = {"batch_size": size, "cycle_length": 2, "seed": 0}
    pipe = read_parquet(counted(tmp_path, 3000, 3000), shuffle_rows=1000, **options)
    early, late = (state_after(pipe, rows // (size or 1)) for rows in (1100, 5500))
    assert len(json.dumps(late)) < len(json.dumps(early)) + 20 < 1500
    with pytest.raises(CheckpointError, match="shuffle_rows was 1000 and is now 10"):
        read(read_parquet(tmp_path, shuffle_rows=10, **options), state=late)
    plain = json.dumps(state_after(read_parquet(tmp_path), 1))
    assert "batch_size" not in plain and "shuffle_rows" not in plain


@pytest.mark.parametrize("options", [{}, {"shuffle_rows": 3}, {"cycle_length": 2}], ids=str)
@pytest.mark.parametrize("size", [2, 4, 100])
def test_numbers_are_writable_arrays_and_the_rest_are_lists(tmp_path, size, options):
    table = {
        "small": pa.array(range(4), pa.int8()),
        "half": np.arange(4, dtype=np.float16),
        "flag": [True, False] * 2,
        "float": pa.array([1, None] * 2, pa.float32()),
        "grid": pa.array([[[1, 2, 3]] * 2] * 4, pa.list_(pa.list_(pa.uint16(), 3), 2)),
        "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((4, 5))),
        "ragged": [[1]] * 4,
        "words": pa.array([["a"]] * 4, pa.list_(pa.string(), 1)),
    }
    for batch in read_parquet(write_all(tmp_path, [table] * 2), batch_size=size, **options):
        assert batch.pop("ragged")[0] == [1] and batch.pop("words")[0] == ["a"]
        assert [(each.dtype.name, *each.shape[1:]) for each in batch.values()] == [
            *(("int8",), ("float16",), ("bool",), ("float32",)),
            *(("uint16", 2, 3), ("float64", 5)),
        ]
        assert all(each.flags.writeable for each in batch.values())


@pytest.mark.parametrize("size", [3, 300])
def test_a_batch_leaves_the_others_alone_and_keeps_few_alive(tmp_path, size):
    found = []
    for batch in read_parquet(counted(tmp_path, 1000, 1000), batch_size=size):
        column = batch["n"]
        found += column.tolist()
        column[:] = -1
        assert column.base is None or column.base.nbytes <= 16 * column.nbytes
    assert found == list(range(2000))


def test_integers_are_a_list_only_in_a_batch_with_a_null(tmp_path):
    table = {
        "n": [2**62 + 1, 2, None, 2**62 + 1],
        "flag": [True, False, True, None],
        "pair": pa.array([[1, 2], [3, 4], [5, None], [7, 8]], pa.list_(pa.int8(), 2)),
    }
    whole, holed = read_parquet(write_all(tmp_path, [table]), batch_size=2)
    assert [each.dtype.name for each in whole.values()] == ["int64", "bool", "int8"]
    assert holed == {"n": [None, 2**62 + 1], "flag": [True, None], "pair": [[5, None], [7, 8]]}


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 26, reason="pyarrow cannot read it back")
def test_a_fixed_size_list_may_be_null(tmp_path):
    grids = [[[1, None], None], None, [[1, 2], [3, 4]]]
    table = {
        "grid": pa.array(grids, pa.list_(pa.list_(pa.int8(), 2), 2)),
        "point": pa.array([[1, None], None, [3, 4]], pa.list_(pa.float32(), 2)),
    }
    (batch,) = read_parquet(write_all(tmp_path, [table]), batch_size=3)
    assert batch["grid"] == grids
    np.testing.assert_array_equal(batch["point"], [[1, np.nan], [np.nan, np.nan], [3, 4]])


@pytest.mark.parametrize(
    ("first", "second", "kind"),
    [
        (pa.array([1], pa.int8()), [300], "int64"),
        ([1, None], [0.5], "float64"),
        ([2**53 + 1], [0.5], list),
        ([-1], pa.array([2**64 - 1], pa.uint64()), list),
        ([True], [2], list),
        ([None], ["a"], list),
        ([1, None], ["a"], list),
        (pa.array([[1]], pa.list_(pa.int8(), 1)), pa.array([[1, 2]], pa.list_(pa.int8(), 2)), list),
    ],
)
def test_a_batch_across_files_of_other_types_keeps_the_values(tmp_path, first, second, kind):
    write_all(tmp_path, [{"a": first}, {"a": second}])
    batches = read(read_parquet(tmp_path, batch_size=9))
    assert described(batches) == [({"a": kind}, read(read_parquet(tmp_path)))]


@pytest.mark.parametrize("on_error", ["raise", "skip"])
def test_batches_need_the_same_names_in_every_file(tmp_path, on_error):
    write_all(tmp_path, [{"a": [1], "b": [2]}, {"b": [4], "a": [3]}, {"a": [5], "c": [6]}])
    pipe = read_parquet(tmp_path, batch_size=2, on_error=on_error)
    batches, _ = until_error(pipe, r"02.parquet does not have .*\['b', 'c'\].*columns=")
    assert rows_in(batches) == [{"a": 1, "b": 2}, {"a": 3, "b": 4}]
    with pytest.raises(DataError, match=r"02\.parquet does not have"):
        read(pipe, state=state_after(pipe, 1))
    assert len(rows_in(read_parquet(tmp_path, batch_size=2, columns=["a"]))) == 3


@pytest.mark.parametrize("options", [{}, {"shuffle_rows": 5000}, {"cycle_length": 2}], ids=str)
def test_a_corrupt_page_costs_the_same_rows_in_batches(tmp_path, options):
    pages = {"data_page_size": 4096, "use_dictionary": False, "write_page_checksum": True}
    path = counted(tmp_path, 12_000, 100, row_group_size=8000, **pages) / "00.parquet"
    data = bytearray(path.read_bytes())
    data[pq.read_metadata(path).row_group(0).column(0).total_compressed_size // 2] ^= 1
    path.write_bytes(data)
    options = {**options, "seed": 0}
    rows, position = until_error(read_parquet(tmp_path, **options), "invalid Parquet")
    batches, at = until_error(read_parquet(tmp_path, batch_size=700, **options), "invalid Parquet")
    assert 2000 < position == at < 4500 and rows_in(batches) == rows
    kept = numbers(read_parquet(tmp_path, batch_size=700, on_error="skip", **options))
    assert kept == numbers(read_parquet(tmp_path, on_error="skip", **options))
    assert sorted(kept) == [*range(position), *range(8000, 12_100)]


@pytest.mark.skipif(sys.platform == "win32", reason="an open file cannot be replaced")
def test_a_file_that_is_replaced_is_not_spliced(tmp_path):
    path = counted(tmp_path / "old", 6000, row_group_size=3000) / "00.parquet"
    other = write_all(tmp_path / "new", [{"n": range(1, 6001)}], row_group_size=3000)
    blocks = ParquetColumns().read(local_file(path))
    first = next(blocks)
    (other / "00.parquet").replace(path)
    rows = rows_in(block.records[0].as_batch() for block in (first, *blocks))
    assert [row["n"] for row in rows] == list(range(6000))


def test_many_bad_rows_in_one_batch_are_not_failures_in_a_row(tmp_path):
    write_all(tmp_path, [{"n": range(2400), "text": ["a", "b" * 200] * 1200}])
    pipe = read_parquet(tmp_path, batch_size=5000, max_record_bytes=100, on_error="skip")
    assert numbers(pipe) == list(range(0, 2400, 2))


@pytest.mark.parametrize("name", ["batch_size", "shuffle_rows"])
def test_sizes_are_checked(name):
    with pytest.raises(ValueError, match=name):
        read_parquet("a", **{name: 0})
    with pytest.raises(TypeError, match=name):
        read_parquet("a", **{name: 1.5})


async def test_batches_are_read_off_the_loop_and_counted(tmp_path):
    pipe = read_parquet(counted(tmp_path, 10, 10), batch_size=8, cycle_length=2)
    async with pipe.open() as run:
        assert [len(batch["n"]) async for batch in run] == [8, 8, 4]
        assert "read_parquet" in str(run.statistics())
