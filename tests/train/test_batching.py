import threading

import anyio
import numpy as np
import pytest

from asyncpipe import FIFOQueue, train

from .sessions import giving, results_of


async def lists_of(op):
    return [batch.tolist() for batch in await results_of(op)]


@pytest.mark.parametrize("smaller", [False, True])
async def test_batches_cross_epochs_and_the_last_is_dropped_unless_allowed(smaller):
    numbers = train.range_input_producer(5, num_epochs=2, shuffle=False)
    op = train.batch(numbers.dequeue, 4, allow_smaller_final_batch=smaller)
    assert await lists_of(op) == [[0, 1, 2, 3], [4, 0, 1, 2], [3, 4]][: 2 + smaller]


async def test_components_stay_paired_in_tuples_and_dicts():
    row = train.slice_input_producer([np.arange(60), np.arange(60) * 2], num_epochs=1)

    async def example():
        x, y = await row()
        await anyio.lowlevel.checkpoint()
        return x, {"y": y, "name": str(x)}

    batches = await results_of(train.shuffle_batch(example, 6, 20, 10, num_threads=4))
    assert sorted(np.concatenate([x for x, _ in batches])) == list(range(60))
    for x, rest in batches:
        assert (list(x * 2), list(map(str, x))) == (list(rest["y"]), rest["name"])


@pytest.mark.parametrize("kind", ["async", "plain", "lambda"])
async def test_enqueue_many_splits_each_result(kind):
    plain = giving([np.arange(5), np.arange(0), np.arange(5, 8)])

    async def op():
        return plain()

    chosen = {"async": op, "plain": plain, "lambda": lambda: op()}[kind]
    batches = train.batch(chosen, 4, capacity=2, enqueue_many=True)
    assert await lists_of(batches) == [[0, 1, 2, 3], [4, 5, 6, 7]]


async def test_dynamic_pad_pads_on_the_right():
    op = giving([([1], [b"a", b"b"]), ([2, 3], [b"c"])])
    [(numbers, words)] = await results_of(train.batch(op, 2, dynamic_pad=True))
    assert numbers.tolist() == [[1, 0], [2, 3]]
    assert [list(row) for row in words] == [[b"a", b"b"], [b"c", b""]]


async def test_ragged_examples_and_wrong_shapes_are_errors():
    with pytest.raises(ValueError, match="shape"):
        await results_of(train.batch(giving([[1], [2, 3]]), 2))
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        await results_of(train.batch(giving([[1], [2]]), 2, shapes=[[2]]))


async def test_num_threads_calls_a_plain_op_in_that_many_threads():
    barrier, numbers = threading.Barrier(3), giving(range(6))

    def op():
        barrier.wait()
        return numbers()

    assert sorted((await lists_of(train.batch(op, 6, num_threads=3)))[0]) == list(range(6))


@pytest.mark.parametrize("shuffle", [False, True])
async def test_join_forms_take_every_item_of_four_producers_once(shuffle):
    slow_numbers = giving(range(100, 103))

    async def slow():
        await anyio.sleep(0.005)
        return slow_numbers()

    ops = [giving(range(start, 100, 3)) for start in range(3)] + [slow]
    if shuffle:
        op = train.shuffle_batch_join(ops, 10, 30, 20, allow_smaller_final_batch=True)
    else:
        op = train.batch_join(ops, 10, allow_smaller_final_batch=True)
    batches = await lists_of(op)
    assert list(map(len, batches)) == [10] * 10 + [3]
    assert sorted(np.concatenate(batches)) == list(range(103))


async def test_shuffle_batch_draws_from_its_queue_only():
    batches = await lists_of(train.shuffle_batch(giving(range(100)), 5, 20, 10, seed=0))
    numbers = np.concatenate(batches).tolist()
    assert numbers != sorted(numbers) == list(range(100))
    assert all(number < position + 20 for position, number in enumerate(numbers))


async def test_a_cancelled_wait_for_a_batch_loses_nothing():
    source = FIFOQueue(None)
    op = train.batch(source.dequeue, 3)
    async with train.MonitoredSession() as sess:
        await source.enqueue_many([1, 2])
        with anyio.move_on_after(0.01):
            await sess.run(op)
        await source.enqueue(3)
        assert list(await sess.run(op)) == [1, 2, 3]


@pytest.mark.parametrize(
    ("function", "arguments", "error", "message"),
    [
        (train.batch, ([print, print], 2), TypeError, "stay paired"),
        (train.batch, (FIFOQueue(1), 2), TypeError, r"queue\.dequeue"),
        (train.batch, (print, 0), ValueError, "batch_size"),
        (train.batch, (print, 1, 0), ValueError, "num_threads"),
        (train.batch_join, (print, 1), TypeError, "list of ops"),
        (train.batch_join, ([], 1), ValueError, "empty"),
        (train.batch_join, ([1], 1), TypeError, "function"),
        (train.shuffle_batch, (print, 1, 10, 10), ValueError, "min_after_dequeue"),
    ],
)
def test_a_bad_argument_raises_at_once_and_adds_no_runner(function, arguments, error, message):
    with train.Graph() as graph, pytest.raises(error, match=message):
        function(*arguments)
    assert graph.get_collection() == []
