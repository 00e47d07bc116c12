"""`shard(parts=)`, and states that resume on other ranks or with other final sizes."""

import json
import logging
import random
from collections import Counter
from itertools import islice

import pytest

from asyncpipe import CheckpointError, source

from ..helpers import notes


def read(pipe, count=None, **options):
    with pipe.open(**options) as run:
        return list(islice(run, count)), json.loads(json.dumps(run.state_dict()))


def flat(batches):
    return [item for batch in batches for item in batch]


def numbers(n):
    return source(lambda: (x for x in range(n)))


def is_kept(x):
    return x % 5


def jitter(x, rng):
    return x, int(rng.integers(1 << 30))


async def test_a_rank_reads_only_its_parts_and_takes_from_each_in_turn():
    loaded = []

    class Dataset:
        def __len__(self):
            return 14

        def __getitem__(self, index):
            loaded.append(index)
            return index

    pipe = source(Dataset()).shard(2, 1, parts=4)
    assert len(pipe) == 7
    assert await pipe.to_list() == [1, 3, 5, 7, 9, 11, 13]
    assert sorted(loaded) == [1, 3, 5, 7, 9, 11, 13]


async def test_a_part_that_ends_leaves_the_others_their_turns():
    pipe = source(range(9)).shard(1, 0, parts=3, each=lambda part: part.filter(lambda x: x != 4))
    assert await pipe.to_list() == [0, 1, 2, 3, 7, 5, 6, 8]


def test_each_part_has_randomness_of_its_own_whichever_rank_runs_it():
    def each(part):
        return part.shuffle(3, seed=0).random_map(jitter, seed=0)

    def by_part(count):
        pipes = [source(range(24)).shard(count, n, parts=6, each=each) for n in range(count)]
        items = flat(pipes)
        return [[item for item in items if item[0] % 6 == part] for part in range(6)]

    assert by_part(1) == by_part(2) == by_part(6)
    assert len({draw for part in by_part(2) for _, draw in part}) == 24
    assert len({tuple(x // 6 for x, _ in part) for part in by_part(2)}) > 1


@pytest.mark.parametrize("is_chained", [False, True])
def test_the_cut_follows_the_runs_epoch_and_not_a_repeat_in_each(is_chained):
    whole = source(range(20)).shuffle(seed=1).chain(source(range(20, 40)))
    whole = (whole if is_chained else source(range(40))).shuffle(seed=0)

    def ranks(epoch):
        pipes = (whole.shard(2, n, parts=2, each=lambda part: part.repeat(2)) for n in range(2))
        return [read(pipe, epoch=epoch)[0] for pipe in pipes]

    for first, second in ranks(0), ranks(1):
        assert first[:20] == first[20:]
        assert sorted(first[:20] + second[:20]) == list(range(40))
    assert set(ranks(0)[0]) != set(ranks(1)[0])


def test_parts_follow_a_split():
    train, held_out = source(range(50)).split(0.8, 0.2)
    items = flat(train.shuffle(seed=0).shard(2, n, parts=4) for n in range(2))
    assert sorted([*items, *held_out]) == list(range(50))


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda s: s.shard(4, 0, parts=3), ValueError, "at least the count of 4"),
        (lambda s: s.shard(2, 0, parts=2, remainder="pad"), ValueError, r"repeat.*take\(steps\)"),
        (lambda s: s.shard(2, 0, each=lambda part: part), ValueError, "each needs parts"),
        (lambda s: s.shard(2, 0, parts=2, each=list), TypeError, "each returns must be pipelines"),
        (lambda s: s.shuffle().shard(2, 0, parts=2), ValueError, "has no seed"),
        (lambda s: s.shard(2, 1, parts=12), ValueError, "allows 10 parts"),
    ],
)
def test_bad_parts_are_refused(make, kind, message):
    with pytest.raises(kind, match=message):
        make(source(range(10)))


def test_rank_0_says_when_the_parts_do_not_divide(caplog):
    for rank in range(3):
        source(range(10)).shard(3, rank, parts=4)
    source(range(10)).shard(2, 0, parts=4)
    assert [(r.levelno, "do not divide" in r.message) for r in caplog.records] == [
        (logging.WARNING, True)
    ]


async def test_statistics_have_one_row_for_a_stage_and_errors_name_the_part():
    pipe = source(range(12)).shard(1, 0, parts=4, each=lambda part: part.map(abs).filter(is_kept))
    async with pipe.map(abs).open() as run:
        assert len([x async for x in run]) == 9
    rows = [(stage.name, stage.items) for stage in run.statistics().stages]
    assert rows == [("source", 12), ("abs", 12), ("filter(is_kept)", 9), ("shard", 9), ("abs#2", 9)]
    with pytest.raises(ZeroDivisionError) as caught:
        await (
            source([1, 1, 0]).shard(1, 0, parts=3, each=lambda p: p.map(lambda x: 1 / x)).to_list()
        )
    assert notes(caught.value) == "in stage 'map' of part 2, at item 0: 0"


def test_the_parts_of_a_rank_share_their_worker_processes():
    def pid(_):
        import os

        return os.getpid()

    pipe = source(range(12)).shard(1, 0, parts=4, each=lambda p: p.map(pid, executor="process"))
    assert len(set(pipe)) == 1


def unseeded(part):
    return part.filter(is_kept).shuffle(3).cache().shuffle(2).prefetch(2).repeat(2)


def test_a_run_of_parts_resumes_from_every_step():
    pipe = source(range(17)).shard(2, 0, parts=6, each=unseeded).batch(2, collate=list)
    with pipe.open() as run:
        states, batches = [run.state_dict()], []
        for batch in run:
            batches.append(batch)
            states.append(run.state_dict())
    for done, state in enumerate(states):
        assert read(pipe, state=state)[0] == batches[done:]


def test_a_runs_state_of_parts_is_for_its_own_rank():
    _, state = read(source(range(12)).shard(2, 0, parts=6), 2)
    for count, index in (2, 1), (3, 0):
        with pytest.raises(CheckpointError, match=r"rank 0 of 2.*loader\(\)"):
            source(range(12)).shard(count, index, parts=6).open(state=state)
    with pytest.raises(CheckpointError, match="parts was 6 and is now 4"):
        source(range(12)).shard(2, 0, parts=4).open(state=state)


@pytest.mark.parametrize("seed", range(8))
def test_parts_go_on_exactly_where_they_were_on_any_ranks(seed):
    rng = random.Random(seed)
    whole, state, found = source(range(60)).shuffle(seed=seed), {}, []
    for steps in [rng.randrange(4), rng.randrange(4), None]:
        count, size, saved = rng.randint(1, 4), rng.randint(1, 3), {}
        for rank in range(count):
            pipe = whole.shard(count, rank, parts=4, each=unseeded).map(int)
            with pipe.batch(size, collate=list).prefetch(2).loader() as loader:
                loader.load_state_dict(state)
                loader.set_epoch(0)
                found += flat(islice(loader, steps and rng.randint(0, steps)))
                saved |= loader.state_dict()
        state = saved
    assert Counter(found) == Counter(2 * [x for x in range(60) if is_kept(x)])


SOURCES = {
    "sequence": lambda n: source(range(n)).shuffle(seed=0),
    "chain": lambda n: source(range(5)).chain(source(range(5, n))).shuffle(seed=0),
    "stream": lambda n: numbers(n).shuffle(4, seed=0),
}


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("remainder", ["keep", "pad", "drop"])
@pytest.mark.parametrize("counts", [(2, 3, 2), (3, 3, 1), (1, 4, 3)], ids=str)
def test_any_ranks_state_of_a_plain_shard_resumes_on_any_ranks(kind, remainder, counts):
    whole, state, found = SOURCES[kind](29), None, []
    for count, size, steps in zip(counts, (2, 1, 3), (2, 1, None), strict=True):
        legs = []
        for rank in range(count):
            pipe = whole.shard(count, rank, remainder=remainder).map(int).batch(size, collate=list)
            legs.append(read(pipe, steps, state=state))
            if kind != "stream" and steps is None:
                assert len(pipe.open(state=state)) == len(legs[-1][0])
        last = [flat(batches) for batches, _ in legs]
        found, state = found + flat(last), legs[-1][1]
    missing, extra = set(range(29)) - set(found), len(found) - len(set(found))
    assert len(missing) < (counts[-1] if remainder == "drop" else 1)
    assert extra < (counts[-1] if remainder == "pad" else 1)
    assert remainder == "keep" or len(set(map(len, last))) == 1


@pytest.mark.parametrize("kind", ["sequence", "stream"])
def test_a_repeat_may_follow_a_shard_that_evens_out(kind):
    def ranks(count, steps, state):
        shards = (SOURCES[kind](12).shard(count, n, remainder="drop") for n in range(count))
        return [read(shard.repeat(2), steps, state=state) for shard in shards]

    before = ranks(2, 3, None)
    found = flat(items for items, _ in before + ranks(3, None, before[1][1]))
    assert sorted(found) == sorted(2 * list(range(12)))


@pytest.mark.parametrize(
    ("add", "name"),
    [
        (lambda pipe: pipe.filter(is_kept), r"filter\(is_kept\)"),
        (lambda pipe: pipe.shuffle(3, seed=0).batch(2), "shuffle"),
        (lambda pipe: pipe.shuffle(seed=0), "shuffle"),
        (lambda pipe: pipe.skip(1), "skip"),
        (lambda pipe: pipe.repeat(2), "repeat"),
        (lambda pipe: pipe.zip(source(range(9))), "zip"),
    ],
)
def test_a_stage_in_the_way_of_other_ranks_is_named(add, name):
    _, state = read(add(source(range(20)).shard(2, 0)), 1)
    for count, index in (2, 1), (3, 0):
        with pytest.raises(CheckpointError, match=f"other ranks, because of stage '{name}'"):
            add(source(range(20)).shard(count, index)).open(state=state)


def test_only_the_last_shard_may_change():
    _, state = read(source(range(20)).shard(2, 0).shard(2, 0), 1)
    with pytest.raises(CheckpointError, match="does not fit"):
        source(range(20)).shard(2, 1).shard(2, 0).open(state=state)


@pytest.mark.parametrize("make", [numbers, lambda n: source(range(n))], ids=["stream", "sequence"])
def test_a_final_take_goes_on_counting(make):
    _, state = read(make(20).take(5), state=None)
    assert read(make(20).take(8), state=state)[0] == [5, 6, 7]
    assert read(make(20).take(3), state=state)[0] == []


def test_a_final_batch_may_change_its_size(caplog):
    def build(size, steps):
        return source(range(20)).batch(size, collate=list).map(tuple).take(steps)

    _, state = read(build(4, 3), 2)
    assert len(build(5, 4).open(state=state)) == 2
    assert read(build(5, 4), state=state)[0] == [(8, 9, 10, 11, 12), (13, 14, 15, 16, 17)]
    assert len(build(3, 99).open(state=state)) == len(read(build(3, 99), state=state)[0]) == 4
    assert not caplog.records


@pytest.mark.parametrize("later", [lambda p: p.shuffle(2, seed=0), lambda p: p.repeat(2)])
def test_sizes_that_are_not_final_must_stay(later):
    _, state = read(later(numbers(20).take(9).batch(2)), 1)
    with pytest.raises(CheckpointError, match="size was 2 and is now 3"):
        later(numbers(20).take(9).batch(3)).open(state=state)
    with pytest.raises(CheckpointError, match="stop was 9 and is now 8"):
        later(numbers(20).take(8).batch(2)).open(state=state)


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("saver", range(3))
@pytest.mark.parametrize("count", [2, 3])
def test_a_last_batch_that_is_shorter_on_some_ranks_ends_the_epoch_on_all(kind, saver, count):
    def loader(count, rank):
        return SOURCES[kind](19).shard(count, rank).batch(4, collate=list).loader()

    old = loader(3, saver)
    assert len(list(old)) == 2
    for rank in range(count):
        new, unbroken = loader(count, rank), loader(count, rank)
        new.load_state_dict(old.state_dict())
        unbroken.set_epoch(1)
        assert list(new) == list(unbroken)


def test_a_rank_that_has_ended_on_a_full_batch_leaves_another_its_last():
    _, state = read(source(range(9)).shard(2, 1).batch(2, collate=list))
    assert read(source(range(9)).shard(2, 0).batch(2, collate=list), state=state)[0] == [[8]]
    _, state = read(source(range(9)).shard(2, 1).batch(3, collate=list))
    assert read(source(range(9)).shard(2, 0).batch(3, collate=list), state=state)[0] == []
