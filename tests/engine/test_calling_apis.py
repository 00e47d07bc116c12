"""`retry_on`, `backoff`, `rate` and `on_error=fn`."""

import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import anyio
import pytest
import trio

from asyncpipe import FIFOQueue, source

from ..coordination.clock import on_virtual_time
from ..helpers import notes, until
from ..pipeline.support import check_every_resume, read


class Status(Exception):
    @property
    def code(self):
        return self.args[0]


def is_busy(error):
    return error.code == 429


def at_once(error, attempt):
    return 0


def answer(code):
    if code != 200:
        raise Status(code)
    return code


async def answer_on_loop(code):
    return answer(code)


@pytest.fixture(params=["task", "thread", "inline", "timed", "pool", "process"])
def place(request):
    """`answer`, with the options that run it in each kind of worker."""
    with ThreadPoolExecutor(2) as pool:
        options = {
            "inline": {"executor": "inline"},
            "timed": {"timeout": 30},
            "pool": {"executor": pool},
            "process": {"executor": "process"},
        }
        fn = answer_on_loop if request.param == "task" else answer
        yield {"fn": fn, **options.get(request.param, {})}


async def test_only_chosen_errors_are_retried_and_the_rest_are_reported(place, caplog):
    pauses, failed = [], []

    def backoff(error, attempt):
        pauses.append((error.code, attempt))
        return 0

    pipe = source([200, 400, 429, 200]).map(
        **place,
        retries=2,
        retry_on=is_busy,
        backoff=backoff,
        rate=10_000,
        on_error=lambda item, error: failed.append((item, type(error))),
    )
    async with pipe.open() as run:
        assert [code async for code in run] == [200, 200]
    assert pauses == [(429, 1), (429, 2)]
    assert failed == [(400, Status), (429, Status)]
    assert run.statistics().stages[-1].errors == 2
    assert not caplog.records


@pytest.mark.parametrize(
    ("retry_on", "tries"), [(LookupError, 3), ((OSError, KeyError), 3), (OSError, 1), ((), 1)]
)
async def test_retry_on_takes_types(retry_on, tries):
    calls = []

    def fail(item):
        calls.append(item)
        raise KeyError(item)

    with pytest.raises(KeyError):
        await source([0]).map(fail, retries=2, retry_on=retry_on, backoff=at_once).to_list()
    assert len(calls) == tries


@pytest.mark.parametrize("hook", ["retry_on", "backoff", "on_error"])
async def test_a_hook_that_raises_fails_the_stage_in_its_place(place, hook):
    def broken(*args):
        raise ZeroDivisionError

    got = []
    pipe = source([200, 500, 200]).map(**place, retries=1, **{"backoff": at_once, hook: broken})
    with pytest.raises(ZeroDivisionError) as caught:
        async with pipe.open() as run:
            async for code in run:
                got.append(code)
    assert got == [200]
    assert "at item 1: 500" in notes(caught.value)
    assert isinstance(caught.value.__context__, Status)


async def test_an_async_on_error_is_awaited_on_the_loop(place):
    failed, loop_thread = [], threading.get_ident()

    async def report(item, error):
        await anyio.lowlevel.checkpoint()
        failed.append((item, threading.get_ident()))

    assert await source([400, 200]).map(**place, on_error=report).to_list() == [200]
    assert failed == [(400, loop_thread)]


async def test_a_plain_on_error_runs_off_the_loop_and_one_at_a_time():
    lock, threads = threading.Lock(), []

    def report(item, error):
        assert lock.acquire(blocking=False)
        time.sleep(0.001)
        threads.append(threading.get_ident())
        lock.release()

    pipe = source([400] * 8 + [200]).map(answer_on_loop, concurrency=8, on_error=report)
    assert await pipe.to_list() == [200]
    assert len(threads) == 8
    assert threading.get_ident() not in threads


async def test_max_errors_bounds_what_on_error_is_given():
    failed = []
    pipe = source([400, 200, 401, 402]).map(
        answer, on_error=lambda item, error: failed.append(item), max_errors=2
    )
    with pytest.raises(Status, match="402"):
        await pipe.to_list()
    assert failed == [400, 401]


@on_virtual_time
async def test_on_error_hears_of_each_skipped_item_though_later_ones_fail_sooner():
    async def fail(seconds):
        await trio.sleep(seconds)
        raise Status(seconds)

    async def report(item, error):
        failed.append(item)

    failed = []
    with pytest.raises(Status, match="1"):
        await source([2, 1]).map(fail, concurrency=2, on_error=report, max_errors=1).to_list()
    assert 2 in failed


def test_the_parts_of_a_rank_call_on_error_one_at_a_time():
    lock = threading.Lock()

    def report(item, error):
        assert lock.acquire(blocking=False)
        time.sleep(0.005)
        lock.release()

    codes = source([200] * 3 + [400] * 9)
    assert read(codes.shard(1, 0, parts=3, each=lambda part: part.map(answer, on_error=report)))


async def test_a_stop_wakes_an_on_error_that_waits_in_a_queue(place, caplog):
    failed = FIFOQueue(1)
    pipe = source([400, 401]).map(**place, on_error=lambda item, _: failed.blocking.enqueue(item))
    async with pipe.open():
        await until(lambda: failed.statistics().waiting_enqueues)
    failed.close(cancel_pending_enqueues=True)
    assert "abandoned" not in caplog.text


def test_a_map_that_reports_errors_resumes_from_every_step():
    check_every_resume(source([200, 400] * 4).map(answer, concurrency=2, on_error=at_once))


@pytest.mark.parametrize("pause", [-1, "2", None, float("nan")])
async def test_a_backoff_that_gives_no_seconds_is_an_error(pause):
    pipe = source([500]).map(answer, retries=1, backoff=lambda error, attempt: pause)
    with pytest.raises((TypeError, ValueError), match="what backoff returns"):
        await pipe.to_list()


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"rate": 0}, ValueError),
        ({"rate": float("inf")}, ValueError),
        ({"rate": "5"}, TypeError),
        ({"retry_on": 429}, TypeError),
        ({"retry_on": (OSError, 429)}, TypeError),
        ({"retry_on": answer_on_loop}, TypeError),
        ({"backoff": 2}, TypeError),
        ({"on_error": "log"}, ValueError),
    ],
)
def test_bad_options_are_refused(options, kind):
    with pytest.raises(kind, match=next(iter(options))):
        source([]).map(answer, **options)


@on_virtual_time
async def test_backoff_sets_each_pause():
    times = []

    async def call(item):
        times.append(trio.current_time())
        if len(times) < 4:
            raise Status(429, 7)

    pipe = source([0]).map(call, retries=3, backoff=lambda error, attempt: error.args[1] * attempt)
    await pipe.to_list()
    assert times == [0, 7, 21, 42]


@on_virtual_time
async def test_calls_and_their_retries_are_evenly_spaced():
    times, tries = [], Counter()

    async def call(item):
        times.append(trio.current_time())
        await trio.sleep(0.3)
        tries[item] += 1
        if item % 3 == 0 and tries[item] == 1:
            raise Status(429)
        return item

    pipe = source(range(12)).map(call, concurrency=8, rate=10, retries=1, backoff=at_once)
    assert await pipe.to_list() == list(range(12))
    assert times == pytest.approx([n / 10 for n in range(16)])


@on_virtual_time
async def test_a_stall_is_not_made_up_for_and_later_passes_keep_the_rate():
    times = []

    async def call(item):
        times.append(trio.current_time())

    async with source(range(10)).map(call, concurrency=4, rate=2).repeat(3).open() as run:
        await trio.sleep(1000)
        assert len([_ async for _ in run]) == 30
    assert min(b - a for a, b in pairwise(times)) == pytest.approx(0.5)


async def test_no_kind_of_worker_outruns_the_rate(place):
    began = time.monotonic()
    assert await source([200] * 6).map(**place, concurrency=2, rate=100).to_list() == [200] * 6
    assert time.monotonic() - began > 0.04


@pytest.mark.parametrize("wait", [{"rate": 1e-6}, {"retries": 1, "backoff": lambda *_: 1e6}])
async def test_leaving_ends_a_wait_for_a_turn_or_a_retry(place, wait, caplog):
    async with source([200, 500, 500]).map(**place, **wait).open() as run:
        assert await anext(run) == 200
    assert "abandoned" not in caplog.text


def test_a_resume_takes_no_turn_for_an_item_that_was_skipped(place):
    def pipe(**options):
        return source([200, 400, 400]).map(**place, on_error=at_once, **options)

    with pipe().open() as run:
        while run.statistics().stages[-1].errors < 2:
            time.sleep(0.001)
        state = run.state_dict()
    with pipe(rate=1e-6).open(state=state) as run:
        assert list(run) == [200]


def test_what_was_skipped_stays_out_of_the_batches_of_a_map_that_no_longer_skips():
    def pipe(**options):
        numbers = source([1, 2, 3, "x", 4, 5, 6]).map(int, executor="process", **options)
        return numbers.batch(2, collate=tuple)

    with pipe(on_error=at_once).open() as run:
        while not run.statistics().stages[1].errors:
            time.sleep(0.001)
        state = run.state_dict()
    assert read(pipe(), state=state) == [(1, 2), (3, 4), (5, 6)]
