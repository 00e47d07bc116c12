"""`map` with `key=`, a `RateLimit`, and `on_error="return"`."""

import pickle
import threading
import time
from itertools import pairwise

import anyio
import pytest

import asyncpipe
from asyncpipe import Failure, RateLimit, source

from ..helpers import notes, until

PLACES = {
    "threads": {"concurrency": 3},
    "timed threads": {"concurrency": 3, "timeout": 600},
    "processes": {"concurrency": 2, "executor": "process"},
}


def odd_only(x):
    if x % 2 == 0:
        raise KeyError(x)
    return x


async def odd_only_later(x):
    return odd_only(x)


def negate(x):
    return -x


async def negate_later(x):
    return -x


def shown(items):
    return [("failed", x.item) if isinstance(x, Failure) else x for x in items]


@pytest.mark.parametrize("options", [{}, *PLACES.values()], ids=["plain", *PLACES])
def test_a_failure_takes_the_place_of_the_result_once_the_retries_are_spent(options):
    pipe = source(range(4)).map(
        odd_only, on_error="return", retries=1, backoff=lambda *_: 0, **options
    )
    with pipe.open() as run:
        items = list(run)
    assert shown(items) == [("failed", 0), 1, ("failed", 2), 3]
    assert (items[2].stage, items[2].error.args) == ("odd_only", (2,))
    assert "at item 2" in notes(items[2].error)
    stage = run.statistics().stages[-1]
    assert (stage.items, stage.errors, stage.retries) == (4, 2, 2)
    assert "retries" in str(run.statistics())
    assert len(pipe) == 4


LATER = {
    "fused": lambda pipe: pipe.map(negate),
    "tasks": lambda pipe: pipe.map(negate_later, concurrency=2),
    "threads": lambda pipe: pipe.map(negate, concurrency=2, key=abs),
    "timed": lambda pipe: pipe.map(negate, timeout=600),
    "random": lambda pipe: pipe.random_map(lambda x, rng: -x),
    "filter": lambda pipe: pipe.map(negate).filter(lambda x: x < 0),
    "filter in tasks": lambda pipe: pipe.map(negate).filter(negate_later),
}


@pytest.mark.parametrize("later", LATER.values(), ids=LATER)
async def test_later_maps_and_filters_pass_a_failure_on_uncalled(later):
    pipe = later(source(range(1000)).map(odd_only_later, on_error="return"))
    assert shown(await pipe.to_list()) == [-x if x % 2 else ("failed", x) for x in range(1000)]


def test_a_failure_passes_through_processes_and_into_a_list():
    pipe = source(range(4)).map(odd_only, on_error="return")
    pipe = pipe.map(negate, executor="process").map(abs, executor="process")
    assert [shown(batch) for batch in pipe.batch(2, collate=tuple)] == [
        [("failed", 0), 1],
        [("failed", 2), 3],
    ]


LOOKING = {
    "stack": lambda pipe: pipe.batch(2),
    "pad": lambda pipe: pipe.batch(1, collate=asyncpipe.pad),
    "pack": lambda pipe: pipe.pack(4),
    "flat_map": lambda pipe: pipe.flat_map(range),
    "unbatch": lambda pipe: pipe.unbatch(),
    "interleave": lambda pipe: pipe.interleave(range, 2),
    "cost": lambda pipe: pipe.batch(2, collate=list, cost=bool, max_cost=9),
    "bucket": lambda pipe: pipe.bucket(bool, [1], 2, collate=list),
    "split": lambda pipe: pipe.split(0.5, 0.5, key=repr)[0],
}


@pytest.mark.parametrize("later", LOOKING.values(), ids=LOOKING)
async def test_a_stage_that_must_look_into_a_failure_raises_its_error(later):
    with pytest.raises(KeyError) as caught:
        await later(source([0]).map(odd_only, on_error="return")).to_list()
    assert "'odd_only', at item 0" in notes(caught.value)


async def test_max_errors_counts_the_failures():
    got = []
    with pytest.raises(KeyError, match="4") as caught:
        async with source(range(9)).map(odd_only, on_error="return", max_errors=2).open() as run:
            async for item in run:
                got.append(item)
    assert shown(got) == [("failed", 0), 1, ("failed", 2), 3]
    assert "max_errors=2" in notes(caught.value)


async def test_a_thousand_failures_in_a_row_raise_unless_max_errors_allows_them():
    def evens(count, **options):
        return source(range(0, 2 * count, 2)).map(odd_only_later, on_error="return", **options)

    assert len(await evens(999).to_list()) == 999
    assert len(await evens(1200, max_errors=1200).to_list()) == 1200
    with pytest.raises(KeyError) as caught:
        await evens(1200).to_list()
    assert "1000 items in a row" in notes(caught.value)


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("place", ["tasks", "threads", "timed threads"])
async def test_calls_with_one_key_run_one_at_a_time_in_order_through_retries(place, ordered):
    running, done, tried = set(), [], set()

    def begin(x):
        assert x % 3 not in running
        running.add(x % 3)

    def end(x):
        running.remove(x % 3)
        if x % 4 == 0 and x not in tried:
            tried.add(x)
            raise KeyError(x)
        done.append(x)

    async def in_task(x):
        begin(x)
        await anyio.lowlevel.checkpoint()
        end(x)

    def in_thread(x):
        begin(x)
        time.sleep(0)
        end(x)

    pipe = source(range(120)).map(
        in_task if place == "tasks" else in_thread,
        key=lambda x: x % 3,
        ordered=ordered,
        retries=1,
        retry_on=KeyError,
        backoff=lambda *_: 0,
        **PLACES.get(place, {"concurrency": 8}),
    )
    assert len(await pipe.to_list()) == 120
    for key in range(3):
        assert [x for x in done if x % 3 == key] == list(range(key, 120, 3))


async def test_an_item_that_waits_for_its_key_takes_no_worker_but_counts_against_the_window():
    release, began = anyio.Event(), []

    async def call(item):
        began.append(item)
        if item == "a0":
            await release.wait()
        return item

    items = ["a0", "a1", "a2", "b0", "a3", "a4", "c0"]
    pipe = source(items).map(call, concurrency=2, window=5, ordered=False, key=lambda x: x[0])
    async with pipe.open() as run:
        assert await anext(run) == "b0"
        await anyio.wait_all_tasks_blocked()
        assert began == ["a0", "b0"]
        release.set()
        assert [x async for x in run if x != "c0"] == ["a0", "a1", "a2", "a3", "a4"]


@pytest.mark.parametrize("options", [{}, PLACES["processes"]], ids=["threads", "processes"])
def test_an_item_without_a_key_fails_like_its_call(options):
    pipe = source([1, 2, 3]).map(negate, key=odd_only, on_error="return", retries=2, **options)
    assert shown(pipe) == [-1, ("failed", 2), -3]
    with pytest.raises(TypeError, match="unhashable"):
        list(source([1]).map(negate, key=lambda x: [x], **options))


async def test_a_rate_limit_is_shared_by_stages_runs_and_threads():
    quota, began = RateLimit(200), time.monotonic()
    pipe = source(range(5)).map(negate_later, rate=quota).map(negate, rate=quota, concurrency=2)
    async with anyio.create_task_group() as group:
        group.start_soon(pipe.to_list)
        group.start_soon(anyio.to_thread.run_sync, list, pipe)
    assert time.monotonic() - began >= 19 / 200


async def test_a_rate_limit_with_a_cost_counts_tokens():
    began = time.monotonic()
    assert await source([40, 40, 1]).map(abs, rate=RateLimit(1000, cost=abs)).to_list()
    assert time.monotonic() - began >= 0.08


async def test_a_pause_holds_every_call_back_and_is_followed_by_no_burst():
    quota, times = RateLimit(250), []

    async def call(x):
        times.append(time.monotonic())
        if len(times) == 3:
            raise KeyError("too many requests")

    pipe = source(range(20)).map(
        call, concurrency=256, rate=quota, retries=1, backoff=lambda *_: quota.pause(0.1)
    )
    async with pipe.open() as run:
        assert len([x async for x in run]) == 20
    assert times[3] - times[2] >= 0.1
    assert times[-1] - times[3] >= (len(times) - 5) / 250
    assert min(b - a for a, b in pairwise(times)) >= 0
    assert run.statistics().stages[-1].retries == 1


async def test_a_pause_is_not_counted_as_work_and_does_not_hold_up_a_stop():
    quota = RateLimit(1000)
    assert quota.pause(3600) == 3600
    pipe = source(range(9)).map(negate, concurrency=4, rate=quota)
    async with pipe.open() as run:
        await until(lambda: run.statistics().stages[-1].blocked > 0.9)
        assert run.calls() == []


def test_a_copy_of_a_rate_limit_is_a_limit_of_its_own():
    quota = RateLimit(5, cost=len)
    quota.pause(3600)
    copy = pickle.loads(pickle.dumps(quota))
    assert repr(copy) == repr(quota)
    assert list(source(["a"]).map(str.upper, rate=copy)) == ["A"]


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: RateLimit(0), ValueError, "per_second must be above 0"),
        (lambda: RateLimit("1"), TypeError, "per_second must be a number"),
        (lambda: RateLimit(1, cost=negate_later), TypeError, "cost must be a plain function"),
        (lambda: RateLimit(1).pause(-1), ValueError, "seconds must be at least 0"),
        (lambda: source([]).map(abs, key=negate_later), TypeError, "key must be a plain function"),
        (lambda: list(source([1]).map(abs, rate=RateLimit(1, cost=str))), TypeError, "a number"),
        (lambda: list(source([1]).map(abs, rate=RateLimit(1, cost=negate))), ValueError, "least 0"),
    ],
)
def test_bad_arguments_are_named(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_a_pause_may_come_from_another_thread():
    quota = RateLimit(1e6)
    pauser = threading.Thread(target=quota.pause, args=(0.05,))
    began = time.monotonic()
    pauser.start()
    pauser.join()
    assert list(source([1]).map(abs, rate=quota)) == [1]
    assert time.monotonic() - began >= 0.05
