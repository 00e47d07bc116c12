import collections
import dataclasses
import pickle
import random

import numpy as np
import pytest

from asyncpipe import pad, stack
from asyncpipe._collate import unstack

Point = collections.namedtuple("Point", "x y")


@dataclasses.dataclass(frozen=True, slots=True)
class Sample:
    label: int
    name: str

    def __post_init__(self):
        assert isinstance(self.label, int)


def check(actual, expected, dtype):
    np.testing.assert_array_equal(actual, np.array(expected, dtype), strict=True)


@pytest.mark.parametrize(
    ("items", "dtype"),
    [
        ([1, 2], "int64"),
        ([1.5, 2.0], "float64"),
        ([1, 2.5], "float64"),
        ([True, False], "bool"),
        ([1j, 2], "complex128"),
        ([2**63 + 1, 1], "uint64"),
        ([np.float32(1), np.float32(2)], "float32"),
        ([np.uint64(3), -1], "int64"),
        ([np.array(1), 2], "int64"),
        ([np.datetime64("2020-01-01"), np.datetime64("NaT", "s")], "datetime64[s]"),
        ([np.ones((2, 3), "uint8")] * 2, "uint8"),
        ([np.ones((2, 3)).T, np.zeros((3, 2), "float32")], "float64"),
        ([np.ones((0, 3))] * 2, "float64"),
        ([np.array(["a"]), np.array(["long"])], "U4"),
        ([[1, 2], [3, 4]], "int64"),
        ([[1, 2], np.array([3, 4])], "int64"),
        ([[(1, 2.5)], [(3, 4)]], "float64"),
        ([[], []], "int64"),
    ],
)
def test_numbers_become_one_array(items, dtype):
    check(stack(items), items, dtype)
    check(pad(items), items, dtype)


@pytest.mark.parametrize(
    "items",
    [["a", "b"], [b"a\0", b""], [None, "a"], [{1}, {2}], [["a"], ["b", "c"]], [[{"a": 1}], []]],
)
def test_other_objects_are_listed(items):
    assert stack(items) == items


def test_records_keep_their_type():
    items = [{"p": Point(i, 0.5), "s": Sample(i, "n"), "row": (i, 7)} for i in range(3)]
    batch = stack(items)
    check(batch["p"].x, [0, 1, 2], "int64")
    check(batch["s"].label, [0, 1, 2], "int64")
    check(batch["row"][1], [7, 7, 7], "int64")
    assert batch["s"].name == ["n"] * 3
    assert unstack(batch) == items
    assert type(stack([collections.OrderedDict(a=1)])) is collections.OrderedDict


def test_dicts_are_matched_by_key():
    check(stack([{"a": 1, "b": 2}, {"b": 4, "a": 3}])["a"], [1, 3], "int64")


def test_a_list_of_unlike_things_is_a_record():
    batch = pickle.loads(pickle.dumps(stack([[np.full(2, i), i] for i in range(3)])))
    check(batch[0], [[0, 0], [1, 1], [2, 2]], "int64")
    assert [label for _, label in unstack(batch)] == [0, 1, 2]


def test_masks_are_kept():
    batch = pad([np.ma.array([1, 2], mask=[True, False]), np.array([3])])
    assert batch.tolist() == [[None, 2], [3, None]]


@pytest.mark.parametrize(
    ("items", "error", "message"),
    [
        ([], ValueError, "must not be empty"),
        ({"a": 1}, TypeError, "must be a list"),
        ([1, None], TypeError, "item 1 is None, but item 0 is of type int"),
        ([None, 1], TypeError, "item 1 is of type int"),
        ([(1, 2), (1, "2")], TypeError, r"field \[1\]: item 1 is of type str"),
        ([(1, 2), (1,)], ValueError, "item 1 has the fields"),
        ([{"a": 1}, {"a": 1, "b": 2}], ValueError, r"item 1 has the fields \['a', 'b'\]"),
        ([{"p": Point(1, [1])}, {"p": Point(1, [1, 2])}], ValueError, r"\['p'\].y: item 1 .*pad"),
        ([np.ones(2), np.ones(2), np.ones(1)], ValueError, r"item 2 has shape \(1,\)"),
        ([np.ones(1), np.array(["a"])], TypeError, "item 1 has dtype <U1"),
        ([[1, 2], [1, "2"]], TypeError, "item 1 is a list in which item 1 is '2'"),
        ([[1.0, None], [1.0, 2.0]], TypeError, "item 0 is a list in which item 1 is None"),
        ([0.5, 2**53 + 1], ValueError, "item 1 has a value that would change as float64"),
        ([[0.5, 2**53 + 1]], ValueError, "would change"),
        ([-1, 2**63], ValueError, "item 1 has a value that would change"),
        ([1, 2**64], ValueError, "item 1 is an integer of more than 64 bits"),
    ],
)
def test_a_misfit_is_named(items, error, message):
    with pytest.raises(error, match=message):
        stack(items)


def test_pad_fills_on_the_right():
    check(pad([[1, 2], [], [3]], value=-100), [[1, 2], [-100, -100], [3, -100]], "int64")
    check(pad([[], [True]]), [[False], [True]], "bool")
    check(pad([[0.5], []], np.nan), [[0.5], [np.nan]], "float64")
    check(pad([[[1], [2, 3]], []]), [[[1, 0], [2, 3]], [[0, 0], [0, 0]]], "int64")


def test_pad_fills_every_dimension():
    rng = random.Random(0)
    for _ in range(50):
        items = [np.ones([rng.randrange(4) for _ in range(3)], "int16") for _ in range(3)]
        shape = np.max([item.shape for item in items], axis=0)
        expected = [np.pad(item, [(0, n) for n in shape - item.shape]) for item in items]
        check(pad(items), expected, "int16")


def test_pad_fills_strings_with_strings():
    assert pad([["a"], ["b", "c"], []], -1) == [["a", ""], ["b", "c"], ["", ""]]
    assert pad([[[b"a"]], []]) == [[[b"a"]], [[b""]]]
    assert pad([np.array(["a"]), np.array(["b", "c"])]).tolist() == [["a", ""], ["b", "c"]]
    assert pad([np.array([b"a"], object), np.array([], object)]).tolist() == [[b"a"], [b""]]
    words, ids = pad([(np.array(["a"]), [1]), (np.array(["b", "c"]), [2, 3])], "<pad>")
    assert (words[0, 1], ids[0, 1]) == ("<pad>", 0)


@pytest.mark.parametrize("value", [-1, 0.5, np.nan])
def test_pad_refuses_a_value_that_the_dtype_cannot_hold(value):
    with pytest.raises(ValueError, match=r"cannot pad field \['a'\] of uint8"):
        pad([{"a": np.ones(n, "uint8")} for n in (1, 2)], value)


def test_pad_refuses_unequal_ranks_and_odd_values():
    with pytest.raises(ValueError, match=r"item 1 has shape \(1, 1\)"):
        pad([np.ones(1), np.ones((1, 1))])
    with pytest.raises(TypeError, match="value must be a number or a string"):
        pad([[1]], None)


def test_unstack_keeps_dtypes_and_lists():
    assert [type(x) for x in unstack(stack([1]))] == [int]
    assert [type(x) for x in unstack(stack([np.float32(1)]))] == [np.float32]
    assert unstack([(1, 2), (3, 4)]) == [(1, 2), (3, 4)]


def test_unstack_names_what_is_not_a_batch():
    with pytest.raises(ValueError, match=r"field \['b'\] has 1 items, but field \['a'\] has 2"):
        unstack({"a": [1, 2], "b": np.ones(1)})
    with pytest.raises(TypeError, match=r"field \[1\] is of type str"):
        unstack(([1], "a"))
    with pytest.raises(TypeError, match="the batch is of type int"):
        unstack(3)
