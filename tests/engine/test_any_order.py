"""States of pipelines whose order depends on timing, and of drains."""

import itertools
import json
from collections import Counter

import anyio
import pytest

from asyncpipe import CheckpointError, FIFOQueue, Pipeline, source
from asyncpipe._engine import Placement, Stage, StageTraits, stage_dataclass

from ..helpers import until
from ..resuming import rest_of, state_after


class Work:
    """A function whose calls overtake each other. It hangs on `stuck`, until that is emptied."""

    def __init__(self, *stuck):
        self.stuck, self.calls = set(stuck), []

    async def run(self, x):
        self.calls.append(x)
        if x in self.stuck:
            await anyio.sleep_forever()
        for _ in range(-x % 3):
            await anyio.lowlevel.checkpoint()
        return x

    def over(self, pipe):
        return pipe.map(self.run, concurrency=4, ordered=False)

    def recover(self):
        self.stuck.clear()
        self.calls.clear()


def flat(items):
    return [x for item in items for x in (item if isinstance(item, list) else [item])]


FOLLOWERS = {
    "nothing": lambda pipe: pipe,
    "batch": lambda pipe: pipe.map(abs).batch(3, collate=list),
    "shuffle": lambda pipe: pipe.shuffle(8, seed=0),
    "shuffle, batch": lambda pipe: pipe.shuffle(8).batch(3, collate=list),
}


@pytest.mark.parametrize("then", FOLLOWERS)
@pytest.mark.parametrize("is_shuffled", [False, True])
async def test_only_undelivered_items_are_called_again(then, is_shuffled):
    work, numbers = Work(2, 11), source(range(60))
    pipe = FOLLOWERS[then](work.over(numbers.shuffle(5) if is_shuffled else numbers))
    got, state = await state_after(pipe, 12)
    work.recover()
    rest = flat(await rest_of(pipe, state))
    assert sorted(flat(got) + rest) == list(range(60))
    assert sorted(work.calls) == sorted(rest)


async def test_functions_may_give_other_results_the_second_time():
    work, attempt = Work(1, 6), 0
    pipe = work.over(source(range(40))).map(lambda x: (x, attempt))
    pipe = pipe.filter(lambda pair: pair[1] or pair[0] % 2).batch(3, collate=list)
    got, state = await state_after(pipe, 3)
    work.recover()
    attempt = 1
    counts = Counter(x for x, _ in flat(got + await rest_of(pipe, state)))
    assert set(counts.values()) == {1}
    assert counts.keys() >= {6, *range(1, 40, 2)}


def test_a_state_stays_small_while_one_call_hangs():
    work = Work(3)

    async def quick(x):
        return await work.run(x) if x < 9 else x

    pipe = source(range(100_010)).map(quick, concurrency=4, ordered=False).batch(100, collate=list)
    with pipe.open() as run:
        got = flat(itertools.islice(run, 1000))
        state = run.state_dict()
    assert len(json.dumps(state)) < 2000
    work.recover()
    with pipe.open(state=state) as run:
        assert sorted(got + flat(run)) == list(range(100_010))
    assert work.calls == [3]


@pytest.mark.parametrize("then", FOLLOWERS)
@pytest.mark.parametrize("ordered", [True, False])
async def test_a_drain_that_advances_does_nothing_twice(then, ordered, caplog):
    work, got, state = Work(), [], None
    pipe = FOLLOWERS[then](source(range(900)).map(work.run, concurrency=4, ordered=ordered))
    for _ in range(2):
        async with pipe.open(state=state) as run:
            got.append(await anext(run, []))
            run.drain(advance=True)
            got += [x async for x in run]
        state = run.state_dict()
    got += await rest_of(pipe, state)
    assert sorted(flat(got)) == list(range(900))
    assert sorted(work.calls) == sorted(flat(got))
    assert not caplog.records


@pytest.mark.parametrize("rank", range(3))
async def test_a_drain_that_advances_pads_no_shard(rank):
    given, release = [], anyio.Event()

    async def numbers():
        for x in range(10):
            if x == 4:
                given.append(x)
                await release.wait()
            yield x

    pipe = source(numbers).shard(3, rank, remainder="pad")
    async with pipe.open() as run:
        got = [await anext(run)]
        await until(lambda: given)
        run.drain(advance=True)
        got += [x async for x in run]
    assert set(got) <= set(range(rank, 4, 3))
    release.set()
    assert got + await rest_of(pipe, run.state_dict()) == await pipe.to_list()


async def test_a_state_after_a_plain_drain_warns_once(caplog):
    work = Work()
    pipe = work.over(source(range(500)))
    async with pipe.open() as run:
        got = [await anext(run)]
        await until(lambda: len(work.calls) > 2)
        run.drain()
        state = run.state_dict()
        assert not caplog.records
        assert [x async for x in run]
        assert run.state_dict() == run.state_dict() == state
    (record,) = caplog.records
    assert "advance=True" in record.getMessage()
    assert sorted(got + await rest_of(pipe, state)) == list(range(500))


SHARDINGS = {
    "none": lambda work: work.over(source(range(30))),
    "before": lambda work: work.over(source(range(60)).shuffle(seed=0).shard(2, 1)),
    "in parts": lambda work: work.over(source(range(60)).shard(2, 1, parts=4)),
    "in each part": lambda work: source(range(60)).shard(2, 1, parts=4, each=work.over),
}


@pytest.mark.parametrize("sharding", SHARDINGS)
def test_a_loader_resumes_with_the_rest(sharding, caplog):
    make = SHARDINGS[sharding]
    with make(Work()).loader() as loader:
        whole = sorted(loader)
    with make(Work()).loader() as loader:
        got = list(itertools.islice(items := iter(loader), 11))
        state = loader.state_dict()
        del items
    work = Work()
    with make(work).loader() as loader:
        loader.load_state_dict(state)
        rest = list(loader)
        assert sorted(got + rest) == whole
        assert sorted(work.calls) == sorted(rest)
        assert len(list(loader)) == len(whole)
    assert "from its beginning" not in caplog.text


def test_an_unordered_stage_after_a_shard_ties_the_state_to_its_rank():
    def make(count, rank):
        return Work(rank).over(source(range(60)).shard(count, rank))

    with make(2, 0).open() as run:
        next(run)
        state = run.state_dict()
    for count, rank in [(2, 1), (3, 0)]:
        with pytest.raises(CheckpointError):
            make(count, rank).open(state=state)


def test_a_loader_has_the_statistics_of_its_latest_pass():
    with Work().over(source(range(7))).loader() as loader:
        with pytest.raises(RuntimeError, match="not begun a pass"):
            loader.statistics()
        for _ in range(2):
            for _ in loader:
                assert loader.statistics().stages[-1].items >= 1
            assert loader.statistics().stages[-1].items == 7
    assert loader.statistics().stages[-1].items == 7


class Stateful:
    def __iter__(self):
        return iter(range(9))

    def state_dict(self):
        raise AssertionError

    def load_state_dict(self, state):
        raise AssertionError


class AsyncStateful:
    load_state_dict = Stateful.load_state_dict

    async def __aiter__(self):
        for x in range(9):
            yield x


@pytest.mark.parametrize("data", [Stateful(), AsyncStateful(), Stateful])
async def test_a_resume_warns_of_an_unused_load_state_dict(data, caplog):
    _, state = await state_after(source(data), 4)
    assert not caplog.records
    assert await rest_of(source(data), state) == [4, 5, 6, 7, 8]
    (record,) = caplog.records
    assert "load_state_dict" in record.getMessage()
    assert "paginate" in record.getMessage()


def inner_of(work):
    return lambda n: work.over(source(range(10 * n, 10 * n + 10)))


NESTED = {
    "flat_map": lambda work: source(range(3)).flat_map(inner_of(work)),
    "flat_map, map": lambda work: source(range(3)).flat_map(inner_of(work)).map(abs),
    "flat_map, batch": lambda work: (
        source(range(3)).flat_map(inner_of(work)).batch(2, collate=list)
    ),
    "flat_map, filter": lambda work: (
        source(range(3)).flat_map(inner_of(work)).filter(lambda x: x >= 0)
    ),
    "flat_map, shuffle": lambda work: source(range(3)).flat_map(inner_of(work)).shuffle(4),
    "flat_map, unordered": lambda work: Work().over(source(range(3)).flat_map(inner_of(work))),
    "concurrent": lambda work: source(range(3)).flat_map(inner_of(work), concurrency=2),
    "unordered": lambda work: (
        source(range(3)).flat_map(inner_of(work), concurrency=2, ordered=False).shuffle(4)
    ),
    "after unordered": lambda work: Work().over(source(range(3))).flat_map(inner_of(work)),
    "interleave": lambda work: source(range(3)).interleave(inner_of(work), 2),
    "twice": lambda work: source([0]).flat_map(lambda _: source(range(3)).flat_map(inner_of(work))),
    "function": lambda work: source(lambda: work.over(source(range(30)))),
    "function, shuffle": lambda work: source(lambda: work.over(source(range(30)))).shuffle(4),
    "function, repeat": lambda work: source(lambda: work.over(source(range(30)))).repeat(1),
}
REFUSED = {"flat_map, shuffle", "flat_map, unordered", "function, shuffle"}


@pytest.mark.parametrize("name", NESTED)
async def test_a_nested_unordered_pipeline_is_saved_or_refused(name):
    pipe = NESTED[name](Work())
    if name in REFUSED:
        with pytest.raises(CheckpointError, match="whose order depends on timing"):
            await state_after(pipe, 4)
        return
    got, state = [], None
    for count in (1, 3, 6, 2):
        more, state = await state_after(pipe, count, state)
        got += more
    assert sorted(flat(got + await rest_of(pipe, state))) == list(range(30))


async def test_a_queue_within_a_nested_pipeline_cannot_be_saved():
    queue = FIFOQueue(None)
    await queue.enqueue(0)
    with pytest.raises(CheckpointError, match="a queue never gives the same items"):
        await state_after(source([0]).flat_map(lambda _: queue), 1)


async def test_a_cache_of_unordered_items_works_but_cannot_be_saved():
    work = Work()
    pipe = work.over(source(range(9))).cache()
    with pytest.raises(CheckpointError, match="'cache' keeps the items of stage"):
        await state_after(pipe, 2)
    work.recover()
    assert sorted(await pipe.repeat(2).shuffle(3).to_list()) == sorted([*range(9)] * 2)
    assert sorted(await pipe.to_list()) == list(range(9))
    assert len(work.calls) <= 9


@stage_dataclass
class Forgetful(Stage):
    kind = "forgetful"

    @property
    def traits(self):
        return StageTraits(Placement.ANYWHERE)

    async def start(self, context):
        async for chunk in context.input():
            yield chunk


@pytest.mark.parametrize("is_unordered", [False, True])
async def test_a_stage_that_keeps_no_position_cannot_be_saved(is_unordered):
    pipe = Work().over(source(range(9))) if is_unordered else source(range(9))
    with pytest.raises(CheckpointError, match="'forgetful' keeps no position"):
        await state_after(Pipeline(Forgetful((pipe._stage,))), 2)
