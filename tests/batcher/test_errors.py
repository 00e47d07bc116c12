import asyncio
import traceback
from collections import namedtuple

import numpy as np
import pytest

from asyncpipe import Batcher, OutOfRangeError

from ..helpers import notes
from .support import Gate, double, serving

Three = namedtuple("Three", "a b c")


@pytest.mark.parametrize(
    ("returned", "error", "words"),
    [
        ([1, 2], ValueError, "2 for a batch of 3"),
        ([1, 2, 3, 4], ValueError, "4 for a batch of 3"),
        (None, TypeError, "returned None"),
        ({"a": 1, "b": 2, "c": 3}, TypeError, "a dict"),
        ("abc", TypeError, "a str"),
        ({1, 2, 3}, TypeError, "a set"),
        (Three(1, 2, 3), TypeError, "a Three"),
        (np.float32(1), TypeError, "of shape ()"),
    ],
)
@pytest.mark.parametrize("isolate_errors", [False, True])
async def test_a_result_that_does_not_fit_fails_its_batch(returned, error, words, isolate_errors):
    async def model(items):
        return items if "next" in items else returned

    async with serving(model, isolate_errors=isolate_errors) as callers:
        for outcome in await callers.gather(1, 2, 3):
            assert type(outcome) is error
            assert "'model' must return one result per item" in str(outcome)
            assert words in str(outcome)
        assert await callers.batcher("next") == "next"


@pytest.mark.parametrize("container", [tuple, list, namedtuple("Outputs", "scores labels")._make])
@pytest.mark.parametrize("size", [1, 3])
async def test_several_outputs_for_the_batch_get_an_error_that_shows_zip(container, size):
    async def model(items):
        return container([np.zeros((len(items), 2)), ["cat"] * len(items)])

    async with serving(model) as callers:
        for error in await callers.gather(*range(size)):
            assert isinstance(error, TypeError | ValueError)
            assert "return list(zip(*outputs))" in str(error)


@pytest.mark.parametrize(
    ("returned", "warnings"),
    [((np.zeros(2), ["a", "b"]), 1), (("ab", "cd"), 0), (([1], [2]), 0), ([[1, 2], [3, 4]], 0)],
)
async def test_outputs_that_fit_the_batch_by_chance_are_logged_once(returned, warnings, caplog):
    async with serving(lambda items: returned, executor="inline") as callers:
        for first in 0, 2:
            await callers.gather(first, first + 1)
    assert callers.batcher.statistics().succeeded == 4
    assert ["zip(*outputs)" in message for message in caplog.messages] == [True] * warnings


@pytest.mark.parametrize("container", [list, tuple, np.array])
async def test_results_may_be_a_list_a_tuple_or_an_array(container):
    async with serving(lambda items: container([[x, -x] for x in items])) as callers:
        assert np.array_equal(await callers.gather(1, 2), [[1, -1], [2, -2]])


async def test_the_function_may_empty_its_list_and_return_nones():
    async with serving(lambda items: [items.pop() for _ in range(len(items))][::-1]) as callers:
        assert await callers.gather(None, 1) == [None, 1]


@pytest.mark.parametrize("executor", [None, "inline"])
async def test_an_error_reaches_each_caller_with_its_traceback_and_a_note(executor):
    def invert(items):
        return [1 / item for item in items]

    async with serving(invert, executor=executor) as callers:
        for error in await callers.gather(*range(20)):
            assert type(error) is ZeroDivisionError
            assert notes(error) == "in the function of the batcher of 'invert'"
            frames = [frame.name for frame in traceback.extract_tb(error.__traceback__)]
            assert "invert" in frames
            assert frames.count("_call") == 1, "the callers' tracebacks piled up"
        assert await callers.batcher(2) == 0.5


async def test_an_exception_in_a_results_place_fails_that_caller_alone():
    async with serving(lambda items: [x or KeyError(x) for x in items]) as callers:
        one, zero, two = await callers.gather(1, 0, 2)
    assert (one, type(zero), two) == (1, KeyError, 2)
    now = callers.batcher.statistics()
    assert (now.succeeded, now.failed, now.batches, now.mean_batch_size) == (2, 1, 1, 3)


@pytest.mark.parametrize(
    "kind", [StopIteration, StopAsyncIteration, OutOfRangeError, asyncio.CancelledError]
)
@pytest.mark.parametrize("how", ["coroutine", "thread", "inline", "in place"])
async def test_an_error_that_would_read_as_an_end_is_the_cause_of_another(kind, how):
    def plain(items):
        if items == ["next"]:
            return items
        if how == "in place":
            return [kind()]
        raise kind

    async def coroutine(items):
        return plain(items)

    model = coroutine if how == "coroutine" else plain
    async with Batcher(model, executor="inline" if how == "inline" else None) as batcher:
        with pytest.raises(RuntimeError) as caught:
            await batcher(1)
        assert type(caught.value.__cause__) is kind
        assert await batcher("next") == "next"


async def test_sys_exit_in_a_thread_fails_only_the_batch():
    def model(items):
        raise SystemExit(3)

    async with Batcher(model) as batcher:
        for _ in range(2):
            with pytest.raises(RuntimeError, match=r"SystemExit\(3\)"):
                await batcher(1)


async def test_a_keys_stop_iteration_does_not_read_as_an_end():
    async with Batcher(double, key=next) as batcher:
        with pytest.raises(RuntimeError) as caught:
            await batcher(iter(()))
    assert type(caught.value.__cause__) is StopIteration


async def invert(items):
    return [1 / item for item in items]


async def test_isolate_errors_finds_the_culprit_by_halves():
    async with serving(gate := Gate(invert), isolate_errors=True) as callers:
        await callers.occupy(8)
        await callers.line_up(1, 2, 0, 4)
        gate.open()
    assert gate.batches[1:] == [[1, 2, 0, 4], [1, 2], [0, 4], [0], [4]]
    assert type(callers.outcomes.pop(0)) is ZeroDivisionError
    assert callers.outcomes == {8: 0.125, 1: 1, 2: 0.5, 4: 0.25}


async def test_isolating_does_not_rerun_callers_that_have_gone():
    async with serving(gate := Gate(invert), isolate_errors=True) as callers:
        callers.start(0, 1)
        await callers.occupy(2)
        callers.cancel(0)
        await callers.results(0)
        gate.open()
    assert not any(0 in batch for batch in gate.batches[1:])
    assert (callers.outcomes[1], callers.outcomes[2]) == (1, 0.5)


async def test_an_error_that_no_caller_is_left_for_is_logged(caplog):
    async with serving(gate := Gate(invert)) as callers:
        await callers.occupy(0)
        callers.cancel(0)
        await callers.results(0)
        gate.open()
    assert "ZeroDivisionError" in caplog.text
