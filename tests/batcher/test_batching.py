import anyio
import pytest
import trio.testing

from asyncpipe import Batcher, OverloadedError

from ..helpers import notes
from .support import Gate, double, double_in_thread, serving, turns_until

FOREVER = 3600


@pytest.mark.parametrize("model", [double, double_in_thread])
async def test_nine_calls_at_once_make_batches_of_four_four_and_one(model):
    async with serving(model, max_batch_size=4) as callers:
        assert await callers.gather(*range(9)) == list(range(0, 18, 2))
    assert callers.batcher.statistics().batch_sizes == {4: 2, 1: 1}


def test_a_lone_call_waits_for_no_timer():
    async def main():
        async with Batcher(double) as batcher:
            assert await batcher(21) == 42
        assert trio.current_time() == 0

    trio.run(main, clock=trio.testing.MockClock())


async def test_calls_that_arrive_during_a_batch_share_the_next():
    async with serving(gate := Gate()) as callers:
        await callers.occupy(0)
        await callers.line_up(1, 2, 3)
        gate.open()
    assert gate.batches == [[0], [1, 2, 3]]


async def test_concurrency_bounds_the_batches_that_run():
    async with serving(gate := Gate(), max_batch_size=2, concurrency=3) as callers:
        callers.start(*range(10))
        await turns_until(lambda: len(gate.batches) == 3)
        now = callers.batcher.statistics()
        assert (now.running, now.pending) == (6, 4)
        assert repr(callers.batcher) == "<Batcher of 'Gate', open: 4 pending, 6 running>"
        gate.open()
    assert callers.outcomes == {item: item * 2 for item in range(10)}


async def test_the_least_priority_goes_first_and_ties_in_order():
    async with serving(gate := Gate(), max_batch_size=2) as callers:
        await callers.occupy("x")
        for item, priority in zip("abcde", [5, 0, 5, -1.5, 0], strict=True):
            await callers.line_up(item, priority=priority)
        gate.open()
    assert gate.batches[1:] == [["d", "b"], ["e", "a"], ["c"]]


async def test_keys_do_not_mix_and_take_turns():
    async with serving(gate := Gate(), max_batch_size=2, key=len) as callers:
        await callers.occupy("x")
        await callers.line_up(*"abcde", "zz", "yyy")
        gate.open()
    assert gate.batches[1:] == [["a", "b"], ["zz"], ["yyy"], ["c", "d"], ["e"]]


async def test_an_urgent_key_goes_first_but_starves_no_other():
    async with serving(gate := Gate(), max_batch_size=1, key=type) as callers:
        await callers.occupy("x")
        await callers.line_up("patient", priority=1)
        await callers.line_up(*range(20))
        gate.open()
    assert gate.batches[1:].index(["patient"]) == 8


async def test_a_batch_stays_within_max_cost_and_a_dear_item_keeps_its_turn():
    async with serving(gate := Gate(), cost=len, max_cost=5) as callers:
        await callers.occupy("x")
        await callers.line_up("aa", "bbb", "c", "ddddd", "e", "")
        gate.open()
    assert gate.batches[1:] == [["aa", "bbb"], ["c"], ["ddddd"], ["e", ""]]


@pytest.mark.parametrize(
    ("cost", "error"),
    [(6, ValueError), (-1, ValueError), (float("nan"), ValueError), ("1", TypeError)],
)
async def test_an_item_with_a_bad_cost_is_refused(cost, error):
    async with Batcher(double, cost=lambda item: item, max_cost=5) as batcher:
        with pytest.raises(error, match="an item's cost must"):
            await batcher(cost)
        assert await batcher(5) == 10


async def test_a_failing_key_fails_its_caller_alone():
    keys = {1: "fine", 2: ["unhashable"]}
    async with serving(double, key=keys.__getitem__) as callers:
        fine, unhashable, missing = await callers.gather(1, 2, 3)
    assert (fine, type(unhashable), type(missing)) == (2, TypeError, KeyError)
    assert "in the key of the batcher of 'double'" in notes(missing)


async def test_a_key_that_changes_while_it_waits_does_no_harm():
    class Fickle:
        def __hash__(self):
            if spoiled:
                raise ZeroDivisionError
            return 1

    spoiled = False
    async with serving(gate := Gate(), key=lambda item: Fickle()) as callers:
        await callers.occupy(0)
        await callers.line_up(1, 2)
        spoiled = True
        gate.open()
    assert callers.outcomes == {0: 0, 1: 2, 2: 4}


@pytest.mark.parametrize(
    "limit", [{"max_batch_size": 3}, {"max_pending": 3}, {"cost": bool, "max_cost": 3}]
)
async def test_max_wait_holds_a_batch_only_while_it_can_grow(limit):
    async with serving(gate := Gate(is_open=True), max_wait=FOREVER, **limit) as callers:
        await callers.line_up(1, 2, 3)
        await callers.results(1, 2, 3)
    assert gate.batches == [[1, 2, 3]]


async def test_max_wait_lets_a_partial_batch_go():
    async with Batcher(double, max_wait=0.02) as batcher:
        assert await batcher(1) == 2
    assert batcher.statistics().mean_wait > 0.015
    assert batcher.statistics().longest_wait == pytest.approx(batcher.statistics().mean_wait)


def test_max_wait_keeps_to_a_virtual_clock():
    async def main():
        async with Batcher(double, max_wait=FOREVER) as batcher:
            await batcher(1)
            assert trio.current_time() == pytest.approx(FOREVER, abs=30)

    trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


async def test_a_full_key_does_not_wait_behind_one_that_is_filling():
    gate = Gate(is_open=True)
    async with serving(gate, max_batch_size=2, max_wait=FOREVER, key=type) as callers:
        await callers.line_up("a", 1, 2)
        assert await callers.results(1, 2) == [2, 4]
    assert gate.batches == [[1, 2], ["a"]]


async def test_an_idle_worker_watches_the_clock_while_another_is_busy():
    async with serving(gate := Gate(), max_wait=0.01, key=type, concurrency=2) as callers:
        await callers.line_up("a", 1)
        await turns_until(lambda: len(gate.batches) == 2)
        gate.open()
    assert callers.outcomes == {"a": "aa", 1: 2}


async def test_with_a_hung_model_and_room_for_ten_ninety_of_a_hundred_are_refused():
    async with serving(gate := Gate(), max_pending=10) as callers:
        await callers.occupy(-1)
        callers.start(*range(100))
        await turns_until(lambda: len(callers.outcomes) == 90)
        assert {type(each) for each in callers.outcomes.values()} == {OverloadedError}
        gate.open()
    now = callers.batcher.statistics()
    assert (now.refused, now.accepted, now.succeeded) == (90, 11, 11)


async def test_a_caller_that_retries_at_once_does_not_starve_the_workers():
    async with serving(double, max_pending=1) as callers:
        await callers.line_up(1)
        while True:
            try:
                assert await callers.batcher(2) == 4
                break
            except OverloadedError:
                pass


async def test_when_full_wait_serves_everybody_in_order():
    async with serving(gate := Gate(), max_pending=2, when_full="wait") as callers:
        await callers.occupy(0)
        await callers.line_up(1, 2, 3, 4, 5)
        now = callers.batcher.statistics()
        assert (now.pending, now.waiting_for_room, now.refused) == (2, 3, 0)
        gate.open()
    assert gate.batches == [[0], [1, 2], [3, 4], [5]]


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"max_batch_size": 0}, ValueError),
        ({"max_batch_size": 1.5}, TypeError),
        ({"max_wait": -1}, ValueError),
        ({"max_pending": 0}, ValueError),
        ({"when_full": "drop"}, ValueError),
        ({"concurrency": 0}, ValueError),
        ({"executor": "thread"}, ValueError),
        ({"executor": "process"}, TypeError),
        ({"timeout": 0}, ValueError),
        ({"timeout": "1"}, TypeError),
        ({"max_queue_time": -1}, ValueError),
        ({"max_queue_time": 1, "max_wait": 2}, ValueError),
        ({"key": 1}, TypeError),
        ({"key": double}, TypeError),
        ({"cost": len}, ValueError),
        ({"max_cost": 1}, ValueError),
        ({"max_cost": 0, "cost": len}, ValueError),
        ({"max_cost": "1", "cost": len}, TypeError),
    ],
)
def test_a_bad_argument_is_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        Batcher(double, **options)


@pytest.mark.parametrize("priority", [None, "high", float("nan")])
async def test_a_bad_priority_is_refused(priority):
    async with Batcher(double) as batcher:
        with pytest.raises((TypeError, ValueError), match="priority must"), anyio.fail_after(30):
            await batcher(1, priority=priority)
