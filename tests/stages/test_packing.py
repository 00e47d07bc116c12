"""Grouping by length: `pack`, `batch(max_cost=)` and `bucket` with several sizes."""

import json
import random

import numpy as np
import pytest

import asyncpipe
from asyncpipe import CheckpointError, FIFOQueue, source

from ..helpers import notes
from ..pipeline.model import as_row, packed
from ..pipeline.support import check_every_resume, read, state_after


def as_lists(row):
    return {name: column.tolist() for name, column in row.items()}


@pytest.mark.parametrize("window", [None, 1, 4, 100])
def test_rows_are_the_models_and_resume_from_every_step(window):
    rng = random.Random(window or 0)
    longest = 9 if window else 25
    documents = [[n + 1] * rng.randint(0, longest) for n in range(30)]
    rows = source(documents).pack(9, split=not window, window=window or 1).map(as_lists)
    assert list(rows) == [as_row(row, 9) for row in packed(documents, 9, window)]
    check_every_resume(rows)


@pytest.mark.parametrize("split", [True, False])
def test_fields_keep_their_types_and_get_their_own_padding(split):
    items = [
        {"ids": np.array([7, 8], np.uint16), "labels": [1, 2], "weight": np.ones(2, np.float32)},
        {"labels": [], "ids": [], "weight": []},
        {"weight": np.ones(1, np.float32), "labels": (3,), "ids": np.array([9], np.uint16)},
    ]
    (row,) = source(items).pack(4, split=split, value={"labels": -100})
    assert as_lists(row) == {
        "ids": [7, 8, 9, 0],
        "labels": [1, 2, 3, -100],
        "weight": [1, 1, 1, 0],
        "segment_ids": [1, 1, 2, 0],
        "positions": [0, 1, 0, 0],
    }
    assert [each.dtype for each in row.values()] == ["u2", "i8", "f4", "i4", "i4"]


def test_items_may_have_strides_and_differ_in_type():
    documents = [np.arange(8, dtype="i4")[::2], np.array([1], ">i2"), np.array([0.5]), [2]]
    rows = [row["tokens"] for row in source(documents).pack(3)]
    assert [row.tolist() for row in rows] == [[0, 2, 4], [6, 1, 0.5], [2, 0, 0]]
    assert all(row.flags.writeable for row in rows)


def test_a_row_shares_no_memory_with_its_items():
    document = np.arange(4)
    assert not any(np.shares_memory(row["tokens"], document) for row in source([document]).pack(2))


@pytest.mark.parametrize("split", [True, False])
@pytest.mark.parametrize(
    ("item", "value", "message"),
    [
        ("text", 0, "1-D arrays or lists of numbers"),
        (["a"], 0, "1-D arrays or lists of numbers"),
        ([[1], [2, 3]], 0, "1-D arrays or lists of numbers"),
        ({"ids": [1], "url": "x"}, 0, "'url' is 'x'"),
        ({"a": [1], "b": [1, 2]}, 0, "of one length"),
        ({"positions": [1]}, 0, "adds the field 'positions'"),
        ({}, 0, "without fields"),
        ({"ids": [1]}, {"lables": 1}, "names the field 'lables'"),
        (np.ones(4, np.uint16), -100, "-100 does not fit the uint16"),
        ([1], 0.5, "0.5 does not fit"),
    ],
)
def test_a_bad_item_is_an_error_that_names_it(item, value, message, split):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        list(source([item]).pack(4, split=split, value=value))
    assert "in stage 'pack', at item 0" in notes(caught.value)


@pytest.mark.parametrize(
    ("bad", "split", "message"),
    [
        ({"other": [1]}, True, "same fields"),
        (np.ones(1, np.uint64), True, "both uint64 and signed"),
        ([0] * 5, False, "length 5 does not fit a row of 4"),
    ],
)
def test_the_items_before_a_failure_are_packed_and_the_state_goes_on_from_it(bad, split, message):
    documents = [[1, 2, 3], [4, 5], bad, [6]]
    pipe = source(documents).pack(4, split=split).map(lambda row: row["tokens"].tolist())
    with pipe.open() as run:
        assert [x for x in next(run) + next(run) if x] == [1, 2, 3, 4, 5]
        with pytest.raises((TypeError, ValueError), match=message):
            next(run)
    documents[2] = [9]
    assert read(pipe, state=run.state_dict()) == [[9, 6, 0, 0]]


def test_a_resume_notices_that_the_item_it_had_cut_has_shrunk():
    documents = [[1] * 10]
    state = state_after(pipe := source(documents).pack(4), 1)
    documents[0] = [1]
    with pytest.raises(CheckpointError, match="was longer"):
        read(pipe, state=state)


def test_an_item_that_fits_nowhere_does_not_wait_for_ever():
    rows = source([[2] * 3]).chain(source([[1] * 4]).repeat()).pack(4, split=False, window=8)
    assert [row["tokens"][0] for row in rows.take(9)].count(2) == 1


@pytest.mark.parametrize("split", [True, False])
def test_neither_the_state_nor_a_resume_grows_with_the_position(split):
    loaded = []

    def is_rare(n):
        loaded.append(n)
        return n % 20 == 0

    documents = source(range(10**9)).filter(is_rare).map(lambda n: [1] * (n % 7 + 1))
    pipe = documents.shuffle(8, seed=0).pack(8, split=split, window=8)
    early, late = state_after(pipe, 20), state_after(pipe, 1000)
    assert len(json.dumps(late)) < len(json.dumps(early)) + 50
    loaded.clear()
    state_after(pipe, 1, state=late)
    assert loaded[0] > 20 * 1500  # of about 2,000 documents


def costed(items, size=3, **options):
    return source(items).batch(size, cost=abs, max_cost=5, collate=list, **options)


def test_a_batch_ends_at_its_size_or_before_its_cost_would_pass_the_limit():
    pipe = costed([1, 1, 1, 1, 4, 0, 5, 1, 3, 2])
    assert list(pipe) == [[1, 1, 1], [1, 4, 0], [5], [1, 3], [2]]
    check_every_resume(pipe)
    with pytest.raises(TypeError, match="no known length"):
        len(pipe)


def test_only_a_last_batch_that_is_not_full_is_a_remainder():
    assert list(costed([4, 4], drop_remainder=True)) == [[4]]
    assert list(costed([4, 5], drop_remainder=True)) == [[4], [5]]


@pytest.mark.parametrize("cost", [6, -1, float("nan"), "1"])
def test_a_bad_cost_is_an_error_after_the_items_before_it(cost):
    with source([1, cost]).batch(3, cost=lambda x: x, max_cost=5, collate=list).open() as run:
        assert next(run) == [1]
        with pytest.raises((TypeError, ValueError), match="an item's cost must be") as caught:
            next(run)
    assert "in stage 'batch', at item 1" in notes(caught.value)


async def test_a_batch_with_a_cost_still_leaves_after_max_wait():
    async def cost(x):
        return x

    queue = FIFOQueue(None)
    await queue.enqueue_many([4, 4])
    pipe = source(queue).batch(3, cost=cost, max_cost=5, max_wait=0.01, collate=list)
    async with pipe.open() as run:
        assert [await anext(run), await anext(run)] == [[4], [4]]


def test_each_bucket_has_its_own_size():
    pipe = source([1, 9, 2, 8, 3, 4]).bucket(int, [5], [3, 1], collate=list)
    assert list(pipe) == [[9], [8], [1, 2, 3], [4]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda pipe: pipe.pack(0), "length must be at least 1"),
        (lambda pipe: pipe.pack(4, window=0), "window must be at least 1"),
        (lambda pipe: pipe.pack(4, value=None), "value must be a number"),
        (lambda pipe: pipe.batch(4, cost=len), "go together"),
        (lambda pipe: pipe.batch(4, max_cost=1), "go together"),
        (lambda pipe: pipe.batch(4, cost=len, max_cost=0), "max_cost must be above 0"),
        (lambda pipe: pipe.bucket(len, [4], [1]), "one for each of 2 buckets"),
        (lambda pipe: pipe.bucket(len, [4], [1, 0]), "size must be at least 1"),
    ],
)
def test_bad_arguments_are_refused_at_once(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(source([]))


NAMED = source([{"ids": [n] * n, "id": n, "from": f"s{n}"} for n in (3, 0, 6, 1, 2)])


def test_kept_fields_have_a_value_for_each_segment():
    rows = NAMED.pack(4, keep=["id", "from"])
    assert [row["id"] for row in rows] == [[3, 6], [6], [6, 1, 2]]
    for collate in asyncpipe.stack, asyncpipe.pad:
        (batch,) = rows.batch(3, collate=collate)
        assert batch["id"] == [[3, 6], [6], [6, 1, 2]]
        assert batch["from"][0] == ["s3", "s6"]
        assert batch["ids"].shape == (3, 4)
    assert [row["id"] for row in rows.batch(1).unbatch()] == [[3, 6], [6], [6, 1, 2]]
    check_every_resume(rows.map(lambda row: row["from"]))


@pytest.mark.parametrize(
    ("too_long", "ids"), [("truncate", [[3, 1], [6], [2]]), ("drop", [[3, 1], [2]])]
)
def test_items_that_are_too_long_are_counted_and_logged_once(too_long, ids, caplog):
    rows = NAMED.pack(4, split=False, keep=["id", "from"], too_long=too_long)
    with rows.repeat(2).open() as run:
        assert [row["id"] for row in run] == ids * 2
    assert [stage.errors for stage in run.statistics().stages] == [0, 2, 0]
    assert len(caplog.messages) == 1
    assert "length 6 does not fit a row of 4" in caplog.text
    check_every_resume(rows.map(lambda row: row["ids"].tolist()))


def test_bad_keep_and_too_long_are_errors():
    with pytest.raises(TypeError, match="keep must be a list"):
        NAMED.pack(4, keep="id")
    with pytest.raises(ValueError, match="needs split=False"):
        NAMED.pack(4, too_long="drop")
    with pytest.raises(ValueError, match="keep names 'name', but the item's fields are"):
        read(NAMED.pack(4, keep=["name"]))
    with pytest.raises(TypeError, match=r"'id' is 3.* keep="):
        read(NAMED.pack(4))


def test_labels_that_are_padded_with_0_are_logged_once(caplog):
    chats = source([{"ids": [1, 2, 3], "labels": [-100, 2, 3]}] * 3)
    read(chats.pack(4, split=False, value={"labels": -100}))
    assert not caplog.records
    read(chats.pack(4, split=False).repeat(2))
    assert caplog.messages == [
        "stage 'pack' pads 'labels' with 0, though it holds -100: pass value={'labels': -100}"
    ]


@pytest.mark.parametrize(
    "odd", [np.array([3]), {"other": np.array([3])}, {"ids": np.ones((1, 1), int)}]
)
def test_an_item_of_one_field_is_checked_after_sound_ones(odd):
    sound = [{"ids": np.array([1])}, {"ids": np.array([2])}]
    assert read(source(sound).pack(2))[0]["ids"].tolist() == [1, 2]
    with pytest.raises((TypeError, ValueError), match="pack"):
        read(source([*sound, odd]).pack(2))
