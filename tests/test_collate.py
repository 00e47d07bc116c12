import collections
import dataclasses
import pickle
import random
import sys

import numpy as np
import pytest

from asyncpipe import pad, stack, to_torch
from asyncpipe._collate import fill_by_field, unstack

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
        ([{"a": 1}, {"a": None}], TypeError, r"\['a'\]: item 1 is None.*replace None.*filter"),
        ([None, np.ones(1)], TypeError, "item 0 is None; replace None"),
        ([[1.0, None], [1.0, 2.0]], TypeError, "not a number; replace None"),
        ([[np.ones(2)], [np.ones(2)] * 2], ValueError, "item 1 is a list of 2.*np.stack.*=list"),
        ([[], [np.ones(2)]], ValueError, "item 0 is a list of 0.*np.stack"),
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


def test_pad_says_the_cure_too():
    with pytest.raises(TypeError, match=r"item 1 is None.*replace None"):
        pad([[1], None])
    with pytest.raises(ValueError, match=r"item 1 is a list of 2.*np.stack"):
        pad([[np.ones(2)], [np.ones(2)] * 2])


@pytest.mark.parametrize("dtype", ["int64", "uint8", "bool", "float32"])
def test_an_empty_array_has_no_say_in_the_dtype(dtype):
    check(pad([np.array([]), np.ones(1, dtype)]), [[0], [1]], dtype)
    check(pad([np.ones((1, 2), dtype), np.array([])]), [[[1, 1]], [[0, 0]]], dtype)
    check(pad([np.array([]), [2**60 + 1]]), [[0], [2**60 + 1]], "int64")
    check(pad([np.array([])] * 2, multiple=4), [[], []], "float64")


def test_pad_takes_a_value_for_each_field():
    items = [{"ids": [5] * n, "mask": [1] * n, "labels": np.full(n, 5), "n": n} for n in (1, 2)]
    batch = pad(items, {"ids": 9, "labels": -100})
    assert {name: column[0].tolist() for name, column in batch.items()} == {
        "ids": [5, 9],
        "mask": [1, 0],
        "labels": [5, -100],
        "n": 1,
    }


def test_values_by_field_follow_the_structure_of_the_items():
    items = [(Point([1] * n, ["a"] * n), {"a": [1] * n, "b": [1] * n}) for n in (1, 2)]
    point, rest = pad(items, {0: {"y": "<pad>"}, 1: 7})
    assert (point.x[0, 1], point.y[0][1], rest["a"][0, 1], rest["b"][0, 1]) == (0, "<pad>", 7, 7)


def test_one_rule_gives_each_field_its_value():
    assert fill_by_field(3, ["a", "b"]) == {"a": 3, "b": 3}
    assert fill_by_field({"b": 3}, ["a", "b"]) == {"a": 0, "b": 3}


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"value": {"lables": 1}}, ValueError, r"'lables', but the items have .*\['labels'\]"),
        ({"value": {"labels": {"x": 1}}}, ValueError, r"field \['labels'\] has no fields"),
        ({"value": {"labels": None}}, TypeError, r"value\['labels'\] must be a number"),
        ({"side": "top"}, ValueError, "side must be one of 'right', 'left'"),
        ({"multiple": 0}, ValueError, "multiple must be at least 1"),
    ],
)
def test_pad_refuses_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        pad([{"labels": [1]}], **options)


@pytest.mark.parametrize("side", ["left", "right"])
def test_arrays_lists_and_texts_are_padded_alike_on_a_side_and_to_a_multiple(side):
    rng = random.Random(0)
    for _ in range(100):
        rank, multiple = rng.randint(1, 3), rng.randint(1, 4)
        shapes = [[rng.randint(1, 3) for _ in range(rank)] for _ in range(rng.randint(1, 3))]
        items = [np.arange(np.prod(shape)).reshape(shape) for shape in shapes]
        room = np.max(shapes, axis=0)
        room[0] += -room[0] % multiple
        gaps = [[(n, 0) if side == "left" else (0, n) for n in room - shape] for shape in shapes]
        expected = np.array(
            [np.pad(item, gap, constant_values=-1) for item, gap in zip(items, gaps, strict=True)]
        )
        options = {"side": side, "multiple": multiple}
        check(pad(items, -1, **options), expected, "int64")
        check(pad([item.tolist() for item in items], -1, **options), expected, "int64")
        texts = [item.astype(str).tolist() for item in items]
        assert pad(texts, "-1", **options) == expected.astype(str).tolist()
        masked = pad(list(map(np.ma.array, items)), **options)
        check(masked.filled(-1), expected, "int64")


def test_a_multiple_leaves_single_numbers_alone():
    check(pad([1, 2, 3], multiple=8), [1, 2, 3], "int64")
    check(pad([np.array(1)], multiple=8), [1], "int64")


def test_to_torch_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ModuleNotFoundError, match="pip install torch"):
        to_torch(np.ones(1))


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
