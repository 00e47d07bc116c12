import asyncio
import threading

import anyio
import pytest

from asyncpipe import Batcher, LaggardsError, OutOfRangeError, QueueClosedError

from ..helpers import notes, until, until_thread_ends
from .support import Callers, Gate, double, double_in_thread, serving


@pytest.mark.parametrize("model", [double, double_in_thread])
async def test_leaving_finishes_what_was_accepted_without_waiting_to_fill(model):
    async with serving(model, max_wait=3600) as callers:
        await callers.line_up(1, 2)
    assert callers.outcomes == {1: 2, 2: 4}


async def test_a_call_during_or_after_the_drain_is_refused():
    async def call_late():
        await until(lambda: "closed" in repr(callers.batcher))
        late.extend(await callers.gather(1))
        gate.open()

    late = []
    async with anyio.create_task_group() as group, serving(gate := Gate()) as callers:
        await callers.occupy(0)
        group.start_soon(call_late)
    assert (callers.outcomes[0], type(late[0])) == (0, QueueClosedError)
    with pytest.raises(QueueClosedError, match="'Gate' is closed"):
        await callers.batcher(2)


@pytest.mark.parametrize("kind", [KeyError, OutOfRangeError, StopAsyncIteration])
async def test_an_error_in_the_body_is_raised_as_itself_after_the_drain(kind):
    async with anyio.create_task_group() as group:
        with pytest.raises(kind):
            async with Batcher(double_in_thread, max_wait=3600) as batcher:
                callers = Callers(batcher, group)
                await callers.line_up(1)
                raise kind
    assert callers.outcomes == {1: 2}


async def test_a_batcher_must_be_entered_and_only_once():
    batcher = Batcher(double)
    with pytest.raises(RuntimeError, match="inside `async with"):
        await batcher(1)
    async with batcher:
        pass
    with pytest.raises(RuntimeError, match="only once"):
        await batcher.__aenter__()


@pytest.mark.parametrize("when", ["in the body", "in the drain"])
async def test_cancelling_the_block_fails_every_caller(when):
    async def cancel_the_drain():
        await until(lambda: "closed" in repr(batcher))
        scope.cancel()

    async with anyio.create_task_group() as group:
        with anyio.CancelScope() as scope:
            async with Batcher(Gate(), max_pending=1, when_full="wait") as batcher:
                callers = Callers(batcher, group)
                await callers.occupy(0)
                await callers.line_up(1, 2)
                if when == "in the body":
                    scope.cancel()
                    await anyio.sleep_forever()
                group.start_soon(cancel_the_drain)
    assert scope.cancelled_caught
    for error in await callers.results(0, 1, 2):
        assert type(error) is QueueClosedError
        assert "it was cancelled" in str(error)


@pytest.mark.asyncio_only
@pytest.mark.parametrize("model", [double, double_in_thread])
@pytest.mark.parametrize("times", [1, 2])
async def test_task_cancel_of_the_block_at_every_turn_leaves_no_caller_waiting(model, times):
    async def own(calls):
        async with Batcher(model, max_batch_size=1) as batcher:
            calls += [asyncio.create_task(batcher(item)) for item in range(3)]
            await asyncio.sleep(0)

    for turns in range(20):
        calls = []
        owner = asyncio.create_task(own(calls))
        for _ in range(turns):
            await asyncio.sleep(0)
        cancelled = False
        for _ in range(times):
            cancelled |= owner.cancel()
            await asyncio.sleep(0)
        await asyncio.wait([owner, *calls])
        assert owner.cancelled() == cancelled
        for item, call in enumerate(calls):
            assert type(call.exception()) is QueueClosedError or call.result() == item * 2
    await until_thread_ends("asyncpipe executor")


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit])
async def test_ctrl_c_or_exit_inside_a_coroutine_model_ends_the_block(kind):
    async def model(items):
        raise kind

    async with anyio.create_task_group() as group:
        with pytest.raises(kind):
            async with Batcher(model) as batcher:
                callers = Callers(batcher, group)
                callers.start(1)
                await anyio.sleep_forever()
    assert type(callers.outcomes[1]) is QueueClosedError


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(Batcher, "_patience", 0.02)
    monkeypatch.setattr(Batcher, "_unwanted_grace", 0.02)


@pytest.mark.parametrize("body_fails", [False, True])
async def test_leaving_gives_up_on_a_hung_model_and_tells_its_callers(impatient, body_fails):
    async with anyio.create_task_group() as group:
        with pytest.raises(KeyError if body_fails else LaggardsError) as caught:
            async with Batcher(Gate()) as batcher:
                callers = Callers(batcher, group)
                await callers.occupy(0)
                await callers.line_up(1)
                if body_fails:
                    raise KeyError
    assert "'Gate' served no caller" in f"{caught.value} {notes(caught.value)}"
    assert {type(each) for each in callers.outcomes.values()} == {QueueClosedError}


async def test_a_stuck_thread_that_nobody_waits_for_is_named_and_abandoned(impatient, caplog):
    began, release = threading.Event(), threading.Event()

    def stuck(items):
        began.set()
        release.wait()
        return double(items)  # a coroutine, which must be closed and not warned about

    try:
        async with serving(stuck) as callers:
            callers.start(1)
            await until(began.is_set)
            callers.cancel(1)
            await callers.results(1)
    finally:
        release.set()
    assert "gave up on a batch of 'stuck'" in caplog.text
    assert "abandoned threads" in caplog.text
    await until_thread_ends("asyncpipe executor")
