"""A model that hangs on one batch."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import anyio
import anyio.lowlevel
import pytest
import trio

from asyncpipe import Batcher, ProcessExecutor

from ..coordination.clock import on_virtual_time
from ..helpers import notes, until, until_thread_ends
from .support import Gate, double, serving


async def hanging(items):
    if "hang" in items:
        await anyio.sleep_forever()
    return items


@pytest.mark.parametrize("model", [hanging, lambda items: hanging(items)])
@pytest.mark.parametrize("isolate_errors", [False, True])
async def test_a_hung_coroutine_fails_its_batch_and_the_next_runs(model, isolate_errors):
    async with serving(model, timeout=0.05, isolate_errors=isolate_errors) as callers:
        for error in await callers.gather("hang", "beside it"):
            assert type(error) is TimeoutError
            assert "timeout=0.05" in str(error)
            assert "in the function of the batcher" in notes(error)
        assert await callers.batcher("next") == "next"


@on_virtual_time
async def test_the_timeout_counts_from_the_start_of_each_batch():
    async def model(seconds):
        await trio.sleep(*seconds)
        return seconds

    async with serving(model, timeout=10, max_batch_size=1) as callers:
        await callers.line_up(9, 11, 8)
    assert type(callers.outcomes.pop(11)) is TimeoutError
    assert callers.outcomes == {9: 9, 8: 8}
    assert trio.current_time() == callers.batcher.statistics().model_seconds == 27


@pytest.mark.asyncio_only
async def test_cleanup_after_a_timeout_runs_to_its_end_without_a_shield():
    cleaned = []

    async def model(items):
        try:
            return await hanging(items)
        finally:
            for _ in range(5):
                await anyio.lowlevel.checkpoint()
            cleaned.extend(items)

    async with Batcher(model, timeout=0.01) as batcher:
        for count in 1, 2:
            with pytest.raises(TimeoutError):
                await batcher("hang")
            assert cleaned == ["hang"] * count


async def test_without_a_timeout_the_models_own_is_isolated_like_any_error():
    async def model(items):
        if 0 in items:
            raise TimeoutError
        return items

    async with serving(model, isolate_errors=True) as callers:
        assert list(map(type, await callers.gather(0, 1))) == [TimeoutError, int]


class Stuck:
    """A blocking model, which returns from a `threading.Event` only once that is set."""

    def __init__(self):
        self.entered = []

    def __call__(self, items):
        (item,) = items
        self.entered.append(item)
        if isinstance(item, threading.Event):
            item.wait(30)
            raise KeyError("late")
        return items

    async def hang(self, batcher):
        """Time out in the model, and not in a queue before it. Return what ends the hang."""
        event = threading.Event()
        while event not in self.entered:
            with pytest.raises(TimeoutError, match="took longer"):
                await batcher(event)
        return event


async def served(batcher, item):
    """A busy machine may take a short timeout to wake a thread."""
    with anyio.fail_after(30):
        while True:
            try:
                return await batcher(item)
            except TimeoutError:
                await anyio.sleep(0.001)


async def test_stuck_threads_are_replaced_up_to_a_few_and_then_calls_fail_at_once(caplog):
    async with Batcher(model := Stuck(), timeout=0.03) as batcher:
        events = []
        try:
            for number in range(4):
                assert await served(batcher, number) == number
                events.append(await model.hang(batcher))
            with pytest.raises(TimeoutError, match="4 calls that timed out have yet to return"):
                await batcher("refused")
            assert "refused" not in model.entered
            events[0].set()
            assert await served(batcher, "again") == "again"
            await until(lambda: "KeyError: 'late'" in caplog.text)
        finally:
            for event in events:
                event.set()
    await until_thread_ends("asyncpipe executor")


@pytest.mark.asyncio_only
async def test_leaving_names_a_thread_that_timed_out_and_does_not_wait_for_it(caplog):
    async with Batcher(model := Stuck(), timeout=0.01) as batcher:
        event = await model.hang(batcher)
    event.set()
    assert "abandoned threads" in caplog.text
    await until_thread_ends("asyncpipe executor")


async def test_a_batch_that_times_out_in_the_queue_of_the_users_executor_never_runs():
    with ThreadPoolExecutor(1) as executor:
        async with Batcher(model := Stuck(), timeout=0.02, executor=executor) as batcher:
            event = await model.hang(batcher)
            with pytest.raises(TimeoutError):
                await batcher("queued")
            event.set()
            assert await served(batcher, "next") == "next"
    assert "queued" not in model.entered


async def test_a_hung_process_is_killed_and_replaced_and_its_start_is_not_timed():
    class SlowToLoad:
        def __reduce__(self):
            return time.sleep, (0.3,)

    def model(items, weights=SlowToLoad()):  # noqa: B008
        if "hang" in items:
            time.sleep(60)
        return [os.getpid()]

    async with Batcher(model, executor="process", timeout=0.25) as batcher:
        first = await batcher("fine")
        with pytest.raises(TimeoutError, match=r"timeout=0\.25"):
            await batcher("hang")
        with pytest.raises(ProcessLookupError):
            os.kill(first, 0)
        assert await batcher("fine") != first


@pytest.mark.asyncio_only
async def test_a_process_of_the_users_executor_is_killed_too():
    with ProcessExecutor(1) as executor:
        async with Batcher(lambda _: time.sleep(60), executor=executor, timeout=0.01) as batcher:
            with pytest.raises(TimeoutError):
                await batcher(1)
        assert executor.submit(abs, -1).result(30) == 1


def test_a_timeout_is_refused_where_nothing_could_enforce_it():
    with pytest.raises(ValueError, match='executor="inline"'):
        Batcher(list, executor="inline", timeout=1)
    Batcher(double, executor="inline", timeout=1)


async def test_the_statistics_show_a_hung_model():
    async with serving(gate := Gate()) as callers:
        read = callers.batcher.statistics
        await callers.occupy(0)
        await callers.line_up(1)
        await until(lambda: read().oldest_pending > 0.005)
        now = read()
        assert now.oldest_running > now.oldest_pending > now.model_seconds == 0
        gate.open()
    assert read().model_seconds > now.oldest_running
    assert read().oldest_pending == read().oldest_running == 0
