import collections
from pathlib import Path

import numpy as np
import pytest

from asyncpipe import train

from .sessions import results_of


async def test_epochs_follow_one_another_and_then_the_queue_closes():
    names = ["a", b"b", Path("c")]
    queue = train.string_input_producer(names, num_epochs=2, shuffle=False, capacity=1)
    assert await results_of(queue.dequeue) == names * 2


async def test_without_num_epochs_it_never_ends():
    queue = train.range_input_producer(2, shuffle=False)
    assert await results_of(queue.dequeue, 200) == [0, 1] * 100


async def test_each_epoch_is_a_new_permutation_and_a_seed_repeats_them():
    runs = [
        await results_of(train.range_input_producer(50, 2, seed=seed).dequeue) for seed in (0, 0, 1)
    ]
    first, second = runs[0][:50], runs[0][50:]
    assert sorted(first) == sorted(second) == list(range(50))
    assert first != second
    assert runs[0] == runs[1] != runs[2]


async def test_every_permutation_is_as_likely():
    queue = train.range_input_producer(3, 1200, seed=0)

    async def epoch():
        return tuple(await queue.dequeue_many(3))

    counts = collections.Counter(await results_of(epoch))
    assert len(counts) == 6
    assert all(150 < count < 250 for count in counts.values())


async def test_a_huge_range_starts_at_once():
    assert len(set(await results_of(train.range_input_producer(10**15).dequeue, 5))) == 5


async def test_slices_stay_paired():
    images, labels = np.arange(40).reshape(20, 2), [str(2 * index) for index in range(20)]
    rows = await results_of(train.slice_input_producer([images, labels], num_epochs=1))
    assert sorted(label for _, label in rows) == sorted(labels)
    assert all(str(image[0]) == label for image, label in rows)


async def test_element_shape_is_checked():
    rows = await results_of(train.input_producer(np.eye(2), [2], 1, False).dequeue)
    assert np.array_equal(rows, np.eye(2))
    with pytest.raises(ValueError, match="shape"):
        await results_of(train.input_producer(np.eye(2), [3]).dequeue)


@pytest.mark.parametrize(
    ("producer", "arguments", "error", "message"),
    [
        (train.input_producer, ([],), ValueError, "empty"),
        (train.input_producer, ({"a": 1},), TypeError, "list or an array"),
        (train.input_producer, (np.array(1),), TypeError, "list or an array"),
        (train.input_producer, (iter([1]),), TypeError, "list or an array"),
        (train.string_input_producer, ([],), ValueError, "string_tensor must not be empty"),
        (train.string_input_producer, ("file.txt",), TypeError, "list"),
        (train.string_input_producer, ([1],), TypeError, "strings"),
        (train.string_input_producer, (["a"], 0), ValueError, "num_epochs"),
        (train.range_input_producer, (0,), ValueError, "limit"),
        (train.range_input_producer, (3, 1, True, "seed"), TypeError, "seed"),
        (train.range_input_producer, (3, 1, True, 0, 0), ValueError, "capacity"),
        (train.slice_input_producer, ([],), ValueError, "tensor_list"),
        (train.slice_input_producer, (np.eye(2),), TypeError, "list of arrays"),
        (train.slice_input_producer, ([[1], [1, 2]],), ValueError, r"lengths \[1, 2\]"),
    ],
)
def test_a_bad_argument_raises_at_once_and_adds_no_runner(producer, arguments, error, message):
    with train.Graph() as graph, pytest.raises(error, match=message):
        producer(*arguments)
    assert graph.get_collection() == []
