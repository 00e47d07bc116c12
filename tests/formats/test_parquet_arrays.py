"""`read_parquet(arrays=True)`: lists of numbers as numpy arrays, by row and in batches."""

import random
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from asyncpipe import CheckpointError, DataError, read_parquet

SIZES = pytest.mark.parametrize("batch_size", [None, 1, 2, 100])


def column_of(tmp_path, array, batch_size=None, **options):
    pq.write_table(pa.table({"x": array}), path := tmp_path / "a.parquet", **options)
    found = [each["x"] for each in read_parquet(path, arrays=True, batch_size=batch_size)]
    return [row for batch in found for row in batch] if batch_size else found


def shown(value):
    """Replace each array by its type and its values, so that `==` compares both."""
    if isinstance(value, np.ndarray):
        assert value.flags.writeable and value.flags.c_contiguous
        return value.dtype.name, np.where(value == value, value.astype(object), "nan").tolist()
    if isinstance(value, dict):
        return {key: shown(each) for key, each in value.items()}
    return type(value)(map(shown, value)) if isinstance(value, list | tuple) else value


@SIZES
@pytest.mark.parametrize("kind", [pa.list_, pa.large_list])
@pytest.mark.parametrize("dtype", ["uint16", "int64", "float16", "bool"])
def test_a_list_of_numbers_is_an_array_of_the_files_type(tmp_path, kind, dtype, batch_size):
    rows = [np.array(each, dtype).tolist() for each in ([1, 0, 1], [], [1])]
    array = pa.array(
        [*(np.array(row, dtype) for row in rows), None], kind(pa.from_numpy_dtype(dtype))
    )
    assert shown(column_of(tmp_path, array, batch_size)) == [*((dtype, r) for r in rows), None]


@SIZES
@pytest.mark.parametrize(
    ("kind", "rows", "expected"),
    [
        (pa.list_(pa.int8()), [[1, None], [2]], [[1, None], ("int8", [2])]),
        (pa.list_(pa.float64()), [[1, None]], [("float64", [1, "nan"])]),
        (pa.list_(pa.int8(), 2), [[1, 2], [3, None]], [("int8", [1, 2]), [3, None]]),
        (pa.list_(pa.list_(pa.int8())), [[[1], None], []], [[("int8", [1]), None], []]),
        (pa.list_(pa.list_(pa.int8(), 2)), [[[1, 2], [3, 4]]], [("int8", [[1, 2], [3, 4]])]),
        (pa.list_(pa.list_(pa.int8()), 1), [[[1]], [[]]], [[("int8", [1])], [("int8", [])]]),
        (
            pa.struct({"ids": pa.list_(pa.int8()), "tags": pa.list_(pa.string())}),
            [{"ids": [1], "tags": ["a"]}, None],
            [{"ids": ("int8", [1]), "tags": ["a"]}, None],
        ),
        (
            pa.map_(pa.string(), pa.list_(pa.int8())),
            [[("a", [1])], [("b", [2, 3])]],
            [[("a", ("int8", [1]))], [("b", ("int8", [2, 3]))]],
        ),
        (pa.list_(pa.string()), [["a"], []], [["a"], []]),
        (pa.string(), ["a", None], ["a", None]),
    ],
    ids=str,
)
def test_nulls_and_nesting_are_kept(tmp_path, kind, rows, expected, batch_size):
    assert shown(column_of(tmp_path, pa.array(rows, kind), batch_size)) == expected


@SIZES
@pytest.mark.parametrize("permutation", [None, [2, 0, 1]])
def test_a_tensor_column_has_its_shape(tmp_path, permutation, batch_size):
    stored = np.arange(5 * 24, dtype=np.int16).reshape(5, 2, 3, 4)
    kind = pa.fixed_shape_tensor(pa.int16(), (2, 3, 4), permutation=permutation)
    flat = pa.FixedSizeListArray.from_arrays(stored.ravel(), 24)
    found = column_of(tmp_path, pa.ExtensionArray.from_storage(kind, flat), batch_size)
    assert shown(found) == shown(
        [each.transpose(permutation or (0, 1, 2)).copy() for each in stored]
    )


def test_tensors_are_one_array_in_a_batch_and_stay_flat_without_the_option(tmp_path):
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((4, 2, 3), np.float32))
    pq.write_table(pa.table({"x": tensors}), path := tmp_path / "a.parquet")
    for arrays, shape in [(True, (4, 2, 3)), (False, (4, 6))]:
        (batch,) = read_parquet(path, batch_size=4, arrays=arrays)
        assert batch["x"].shape == shape


@SIZES
def test_a_null_in_a_tensor_of_integers_costs_only_its_own_row_the_array(tmp_path, batch_size):
    flat = pa.array([[1, 2, 3, 4], [5, None, 7, 8]], pa.list_(pa.int8(), 4))
    tensors = pa.ExtensionArray.from_storage(pa.fixed_shape_tensor(pa.int8(), (2, 2)), flat)
    expected = [("int8", [[1, 2], [3, 4]]), [[5, None], [7, 8]]]
    assert shown(column_of(tmp_path, tensors, batch_size)) == expected


@pytest.mark.parametrize("batch_size", [None, 64])
def test_rows_own_their_memory_and_resume_from_within_a_block(tmp_path, batch_size):
    rng = random.Random(0)
    rows = [[n] * rng.randrange(300) for n in range(900)]
    found = column_of(tmp_path, pa.array(rows), batch_size, row_group_size=400)
    assert [each.tolist() for each in found] == rows
    assert all(each.base is None for each in found)
    pipe = read_parquet(tmp_path / "a.parquet", arrays=True, batch_size=batch_size)
    with pipe.open() as run:
        first, state = list(islice(run, 7)), run.state_dict()
    with pipe.open(state=state) as run:
        assert shown([*first, *run]) == shown(list(pipe))
    with pytest.raises(CheckpointError, match="arrays was True"):
        read_parquet(tmp_path / "a.parquet", batch_size=batch_size).open(state=state)


@SIZES
def test_a_long_row_group_can_be_left_early_and_its_damage_follows_its_good_rows(
    tmp_path, batch_size
):
    rows = [[n] for n in range(4000)]
    options = {"write_page_checksum": True, "compression": None, "use_dictionary": False}
    found = column_of(tmp_path, pa.array(rows), batch_size, data_page_size=999, **options)
    assert [each.tolist() for each in found] == rows
    pipe = read_parquet(path := tmp_path / "a.parquet", arrays=True, batch_size=batch_size)
    assert len(list(pipe.take(1))) == 1

    path.write_bytes(path.read_bytes().replace((3500).to_bytes(8, "little"), bytes(8)))
    found = []
    with pytest.raises(DataError, match="invalid Parquet"):
        for item in pipe:
            found += item["x"] if batch_size else [item["x"]]
    assert 2048 <= len(found) < 3500  # pyarrow looks a page ahead for the end of a list
    assert [each.tolist() for each in found] == rows[: len(found)]
