"""`max_in_flight`, and `source(x, ack=fn)`."""

import contextlib
import itertools
import threading

import anyio
import numpy as np
import pytest

from asyncpipe import CheckpointError, FIFOQueue, source
from asyncpipe._engine.context import StagePass
from asyncpipe._engine.lineage import ReplayEdge
from asyncpipe._stages import flow_control

from ..helpers import notes, until


async def soon(x):
    for _ in range(x % 3):
        await anyio.lowlevel.checkpoint()
    return x


async def settle():
    """Give a stage the chance to do what it must not. No test needs this in order to pass."""
    await anyio.sleep(0.03)


class Counted:
    """Sources of the numbers below `size`, which count what has been taken from them."""

    def __init__(self, size=30):
        self.size, self._given, self._queue = size, 0, None

    @property
    def taken(self):
        return self._given if self._queue is None else self.size - self._queue.size()

    def plain(self):
        for x in range(self.size):
            self._given += 1
            yield x

    async def later(self):
        for x in self.plain():
            yield x

    async def make(self, kind):
        if kind == "queue":
            self._queue = FIFOQueue(None)
            await self._queue.enqueue_many(range(self.size))
            self._queue.close()
            return self._queue

        async def connect():
            return self.later()

        return {
            "plain": self.plain,
            "async": self.later,
            "function": lambda: self.plain,
            "function of async": lambda: lambda: self.later(),
            "async function": lambda: connect,
            "async generator function": lambda: self.later,
        }[kind]()


KINDS = [
    "plain",
    "async",
    "queue",
    "function",
    "function of async",
    "async function",
    "async generator function",
]
FOLLOWERS = {
    "nothing": lambda pipe: pipe,
    "fused": lambda pipe: pipe.map(abs).prefetch(20),
    "tasks": lambda pipe: pipe.map(soon, concurrency=8, ordered=False),
    "threads": lambda pipe: pipe.map(abs, concurrency=3),
}


async def read_within_bound(pipe, counted, most):
    got = []
    async with pipe.open() as run:
        await until(lambda: counted.taken >= most)
        await settle()
        assert counted.taken == most
        async for x in run:
            got.append(x)
            assert counted.taken <= len(got) + most
    assert sorted(got) == list(range(counted.size))


@pytest.mark.parametrize("kind", KINDS)
async def test_nothing_is_taken_ahead_from_a_source(kind):
    counted = Counted()
    pipe = source(await counted.make(kind)).max_in_flight(3)
    await read_within_bound(FOLLOWERS["tasks"](pipe), counted, 3)


@pytest.mark.parametrize("kind", ["plain", "queue"])
@pytest.mark.parametrize("then", ["nothing", "fused", "threads"])
async def test_the_bound_holds_whatever_follows(kind, then):
    counted = Counted()
    pipe = source(await counted.make(kind)).max_in_flight(1)
    await read_within_bound(FOLLOWERS[then](pipe), counted, 1)


@pytest.mark.parametrize("kind", ["plain", "async", "queue"])
async def test_the_bound_holds_for_a_source_with_an_ack(kind):
    counted, acked = Counted(), []
    pipe = source(await counted.make(kind), ack=acked.extend).max_in_flight(3)
    await read_within_bound(FOLLOWERS["tasks"](pipe), counted, 3)
    assert acked == list(range(30))


@pytest.mark.parametrize("concurrency", [1, 3])
async def test_a_dropped_item_makes_room(concurrency):
    pipe = source(range(100)).max_in_flight(2)
    pipe = pipe.filter(lambda x: x % 25 == 0, concurrency=concurrency)
    assert await pipe.batch(2, collate=list).to_list() == [[0, 25], [50, 75]]


async def test_a_skipped_error_makes_room():
    pipe = source([0, 0, 0, 1, 0, 1]).max_in_flight(1).map(lambda x: 1 // x, on_error="skip")
    assert await pipe.to_list() == [1, 1]


async def test_it_bounds_how_stale_a_rollout_is():
    step, ages = 0, []

    async def roll(_):
        return step

    pipe = (
        source(range(48))
        .max_in_flight(4)
        .map(roll, concurrency=4, ordered=False)
        .batch(4, collate=list)
    )
    async with pipe.open() as run:
        async for batch in run:
            ages += [step - born for born in batch]
            await anyio.sleep(0.002)
            step += 1
    assert len(ages) == 48
    assert max(ages) <= 1


async def test_it_bounds_the_length_of_a_drain():
    counted = Counted(200)
    pipe = source(await counted.make("queue")).max_in_flight(4).map(soon, concurrency=4)
    async with pipe.open() as run:
        await until(lambda: counted.taken == 4)
        run.drain()
        assert [x async for x in run] == [0, 1, 2, 3]
    assert counted.taken == 4


def test_it_works_in_synchronous_code():
    with source(range(50)).max_in_flight(2).map(abs).enumerate().take(40).open() as run:
        assert list(run) == [(x, x) for x in range(40)]


@pytest.mark.parametrize(
    "then",
    [
        lambda pipe: pipe.shuffle(2),
        lambda pipe: pipe.map(abs).flat_map(range),
        lambda pipe: pipe.repeat(2),
        lambda pipe: pipe.cache(),
        lambda pipe: source([1]).zip(pipe),
    ],
)
def test_a_stage_that_may_hold_items_cannot_follow(then):
    with pytest.raises(ValueError, match="cannot follow max_in_flight"):
        then(source(range(9)).max_in_flight(4))


@pytest.mark.parametrize("sizes", [[5], [2, 3]])
def test_a_batch_that_could_never_fill_is_refused(sizes):
    pipe = source(range(9)).max_in_flight(4)
    for size in sizes[:-1]:
        pipe = pipe.batch(size, collate=list)
    with pytest.raises(ValueError, match="could never fill"):
        pipe.batch(sizes[-1], collate=list)


async def test_batches_that_just_fit_or_go_by_time_are_delivered():
    pipe = source(range(9)).max_in_flight(4)
    assert await pipe.batch(2, collate=list).batch(2, collate=list).to_list() == [
        [[0, 1], [2, 3]],
        [[4, 5], [6, 7]],
        [[8]],
    ]
    batches = await pipe.batch(100, collate=list, max_wait=0.001).to_list()
    assert [x for batch in batches for x in batch] == list(range(9))
    assert max(map(len, batches)) <= 4


@pytest.mark.parametrize("n", [0, -1])
def test_the_bound_must_be_positive(n):
    with pytest.raises(ValueError, match="n must be"):
        source([1]).max_in_flight(n)


@pytest.mark.parametrize(
    "inner", [source([1]).max_in_flight(1), source([1], ack=len)], ids=["max_in_flight", "ack"]
)
async def test_neither_works_in_a_nested_pipeline(inner):
    with pytest.raises(ValueError, match="cannot be used in a nested pipeline"):
        await source([0]).flat_map(lambda _: inner).to_list()


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("bounds", [(4, 4), (4, 3), (4, None), (None, 4)])
async def test_a_state_does_not_depend_on_the_bound(ordered, bounds):
    def make(most):
        pipe = source(range(30))
        pipe = pipe if most is None else pipe.max_in_flight(most)
        return (
            pipe.map(soon, concurrency=4, ordered=ordered)
            .filter(lambda x: x % 5)
            .batch(2, collate=list)
        )

    got, state = [], None
    for most in itertools.islice(itertools.cycle(bounds), 4):
        async with make(most).open(state=state) as run:
            for _ in range(3):
                got += await anext(run)
            state = run.state_dict()
    assert sorted(got) == [x for x in range(30) if x % 5]


@pytest.mark.parametrize("item", [8, 9], ids=["delivered", "dropped"])
async def test_a_drain_by_a_signal_does_not_save_a_half_finished_item(item, monkeypatch):
    finish, runs = ReplayEdge.finish, []

    def interrupted(self, indices):
        if runs and item in indices:
            runs.pop().drain()  # as a signal handler may, between any two lines
        finish(self, indices)

    async def is_kept(x):
        return x != 9

    monkeypatch.setattr(ReplayEdge, "finish", interrupted)
    pipe = source(range(20)).max_in_flight(3).map(soon, concurrency=2, ordered=False)
    pipe = pipe.filter(is_kept).enumerate()
    async with pipe.open() as run:
        runs.append(run)
        got = [x async for x in run]
    assert not runs
    state = run.state_dict()
    async with pipe.open(state=state) as run:
        got = got[: state["position"]["index"]] + [x async for x in run]
    assert [n for n, _ in got] == list(range(19))
    assert sorted(x for _, x in got) == [x for x in range(20) if x != 9]


class Acks:
    def __init__(self):
        self.items, self.threads = [], set()

    def plain(self, items):
        assert type(items) is list
        assert items
        self.threads.add(threading.current_thread())
        self.items += items

    async def later(self, items):
        await anyio.lowlevel.checkpoint()
        self.plain(items)


@pytest.mark.parametrize("how", ["plain", "later"])
async def test_an_idle_stream_is_acked_once_the_reader_asks_for_more(how):
    queue, acks = FIFOQueue(None), Acks()
    await queue.enqueue_many(range(4))
    pipe = source(queue, ack=getattr(acks, how)).filter(lambda x: x == 1)
    async with pipe.open() as run, anyio.create_task_group() as group:
        assert await anext(run) == 1
        await until(lambda: acks.items)
        await settle()
        assert acks.items == [0]
        group.start_soon(anext, run)
        await until(lambda: acks.items == [0, 1, 2, 3])
        group.cancel_scope.cancel()
    assert (threading.current_thread() in acks.threads) == (how == "later")


async def test_acks_wait_for_the_oldest_item():
    acks, release = Acks(), anyio.Event()

    async def work(x):
        if x == 1:
            await release.wait()
        return x

    pipe = source(range(9), ack=acks.later).map(work, concurrency=2, ordered=False)
    async with pipe.open() as run:
        for _ in range(8):
            await anext(run)
        await until(lambda: acks.items)
        assert acks.items == [0]
        release.set()
        assert [x async for x in run] == [1]
        await until(lambda: acks.items == list(range(9)))


@pytest.mark.parametrize("how", ["plain", "later"])
@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("way_out", ["break", "error", "cancellation"])
async def test_leaving_passes_on_what_was_done_with_and_no_more(how, background, way_out):
    acks = Acks()
    pipe = source(range(99), ack=getattr(acks, how)).map(soon)
    with contextlib.suppress(KeyError), anyio.CancelScope() as scope:
        async with pipe.open(background=background) as run:
            assert [await anext(run) for _ in range(4)] == [0, 1, 2, 3]
            if way_out == "error":
                raise KeyError
            if way_out == "cancellation":
                scope.cancel()
                await anyio.sleep_forever()
    assert acks.items == [0, 1, 2]


def test_acks_in_synchronous_code():
    acks = Acks()
    with source(range(9), ack=acks.plain).batch(2, collate=list).open() as run:
        assert len(list(run)) == 5
    assert acks.items == list(range(9))


async def test_an_item_that_fails_the_run_is_not_acked():
    acks = Acks()
    with pytest.raises(ZeroDivisionError):
        async with source([2, 1, 0, 3], ack=acks.plain).map(lambda x: 1 / x).open() as run:
            async for _ in run:
                pass
    assert acks.items == [2, 1]


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize("is_idle", [False, True], ids=["at the end", "on an idle stream"])
async def test_an_error_of_the_ack_fails_the_run(is_async, is_idle):
    def refuse(items):
        raise KeyError("gone")

    async def refuse_later(items):
        refuse(items)

    queue = FIFOQueue(None)
    await queue.enqueue(0)
    if not is_idle:
        queue.close()
    with pytest.raises(KeyError, match="gone") as caught:
        async with source(queue, ack=refuse_later if is_async else refuse).open() as run:
            async for _ in run:
                pass
    assert "in the ack of 1 item" in notes(caught.value)


async def test_two_readers_at_once_are_an_error():
    async with source(FIFOQueue(1), ack=len).open() as run, anyio.create_task_group() as group:
        group.start_soon(anext, run)
        await until(lambda: run._engine._consumer_waits.running)
        with pytest.raises(RuntimeError, match="read this run at once"):
            await anext(run)
        group.cancel_scope.cancel()


@pytest.fixture
def few_unacked(monkeypatch):
    monkeypatch.setattr(flow_control, "_MOST_UNACKED", 10)
    monkeypatch.setattr(flow_control, "_GATHER", 0.001)
    monkeypatch.setattr(flow_control, "_LOOK_FOR_DEADLOCK", 0.005)


@pytest.mark.usefixtures("few_unacked")
async def test_reading_pauses_behind_an_unfinished_item():
    acks, release, seen = Acks(), anyio.Event(), []

    async def work(x):
        seen.append(x)
        if x == 0:
            await release.wait()
        return x

    pipe = source(range(40), ack=acks.later).map(work, concurrency=2, ordered=False)
    async with pipe.open() as run:
        assert [await anext(run) for _ in range(10)] == list(range(1, 11))
        await settle()
        assert len(seen) == 11
        release.set()
        assert len([x async for x in run]) == 30
    assert acks.items == list(range(40))


@pytest.mark.usefixtures("few_unacked")
async def test_reading_pauses_for_a_slow_ack():
    release, counted = anyio.Event(), Counted()

    async def ack(items):
        await release.wait()

    async with source(counted.plain(), ack=ack).batch(1, collate=list).open() as run:
        for _ in range(11):
            await anext(run)
        await settle()
        assert counted.taken == 11
        release.set()
        assert len([x async for x in run]) == 19


@pytest.mark.usefixtures("few_unacked")
@pytest.mark.parametrize("size", [1, 3])
async def test_a_slow_ack_is_not_taken_for_a_deadlock(size, monkeypatch):
    acks, looks, pause = Acks(), [], StagePass.pause

    def count_looks(*args):
        looks.append(None)
        return pause(*args)

    async def ack(items):
        await until(lambda: len(looks) > 4)
        acks.plain(items)

    monkeypatch.setattr(StagePass, "pause", count_looks)
    await source(range(30), ack=ack).batch(size).to_list()
    assert acks.items == list(range(30))


HOLDERS = {
    "batch": lambda pipe: pipe.batch(20, collate=list),
    "filter, batch": lambda pipe: pipe.filter(lambda x: x % 30 == 0).batch(2, collate=list),
    "tasks, batch": lambda pipe: pipe.map(soon, concurrency=2, ordered=False).batch(
        20, collate=list
    ),
    "threads, shuffle": lambda pipe: pipe.map(abs, concurrency=2).shuffle(20),
    "flat_map, shuffle": lambda pipe: pipe.flat_map(lambda x: [x]).shuffle(20),
    "batch, batch": lambda pipe: pipe.batch(2, collate=list).batch(20, collate=list).map(len),
    "pack": lambda pipe: pipe.map(lambda x: np.array([x])).pack(50),
}


@pytest.mark.usefixtures("few_unacked")
@pytest.mark.parametrize("stages", HOLDERS)
async def test_a_pause_that_could_never_end_names_the_stage(stages):
    holder = stages.split()[-1]
    with pytest.raises(RuntimeError, match=f"stage '{holder}.*holds this item until more input"):
        await HOLDERS[stages](source(range(99), ack=len)).to_list()


@pytest.mark.usefixtures("few_unacked")
@pytest.mark.parametrize("ordered", [True, False])
async def test_a_wait_for_a_retry_is_not_taken_for_a_deadlock(ordered):
    acks, failed = Acks(), []

    async def flaky(x):
        if x == 5 and not failed:
            failed.append(x)
            raise ConnectionError
        return x

    pipe = source(range(22), ack=acks.plain)
    pipe = pipe.map(flaky, concurrency=4, ordered=ordered, retries=1, backoff=lambda *_: 0.04)
    await pipe.batch(11).to_list()
    assert acks.items == list(range(22))


@pytest.mark.usefixtures("few_unacked")
async def test_a_pause_that_time_will_end_is_no_error():
    acks = Acks()
    await source(range(25), ack=acks.plain).batch(20, collate=list, max_wait=0.04).to_list()
    assert acks.items == list(range(25))


@pytest.mark.parametrize(
    ("then", "done_with"),
    [
        (lambda pipe: pipe.batch(4, collate=list, drop_remainder=True), 10),
        (lambda pipe: pipe.take(6), 6),
        (lambda pipe: pipe.take(6).batch(4, collate=list, drop_remainder=True), 4),
        (lambda pipe: pipe.batch(4, collate=list).take(1), 4),
        (lambda pipe: pipe.flat_map(lambda x: [x, x]).take(5), 2),
    ],
)
async def test_what_only_a_take_discards_is_not_acked(then, done_with):
    acks = Acks()
    await then(source(range(10), ack=acks.plain)).to_list()
    assert acks.items == list(range(done_with))


@pytest.mark.parametrize("advance", [False, True])
@pytest.mark.parametrize(("drop_remainder", "done_with"), [(False, 6), (True, 4)])
async def test_what_only_a_drain_discards_is_not_acked(advance, drop_remainder, done_with):
    queue, acks = FIFOQueue(None), Acks()
    await queue.enqueue_many(range(6))
    async with (
        source(queue, ack=acks.plain)
        .batch(4, collate=list, drop_remainder=drop_remainder)
        .open() as run
    ):
        await until(lambda: not queue.size())
        run.drain(advance=advance)
        assert sum([len(batch) async for batch in run]) == done_with
    assert acks.items == list(range(done_with))


async def test_each_pass_of_a_repeat_is_acked():
    acks = Acks()
    await source(range(3), ack=acks.plain).repeat(3).batch(2, collate=list).to_list()
    assert acks.items == [0, 1, 2] * 3


async def test_a_source_with_an_ack_cannot_be_saved():
    async with source(range(9), ack=len).map(abs).open() as run:
        await anext(run)
        with pytest.raises(CheckpointError, match="acknowledges its source's items"):
            run.state_dict()
