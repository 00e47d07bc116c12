"""`shard(parts=)` after a whole pipeline, and what is said of shards that go wrong."""

from collections import Counter
from itertools import islice

import pytest

from asyncpipe import CheckpointError, mix, read_lines, source

from ..pipeline.support import check_every_resume, read, state_after

NUMBERS = source(range(100))
KEPT = NUMBERS.filter(bool)


def draw(item, rng):
    return item, int(rng.integers(1 << 30))


def mixture(ranks, rank, seed=0):
    first = source(range(30)).shuffle(seed=0).random_map(draw, seed=seed).repeat()
    second = source(range(30, 70)).filter(lambda n: n % 3).random_map(draw, seed=seed).repeat()
    return mix([first, second], seed=seed).shuffle(5, seed=seed).shard(ranks, rank, parts=6)


def test_a_rank_loads_only_its_parts_of_each_source():
    loaded = []
    first, second = (source(range(n, n + 8)).map(loaded.append).map(str) for n in (0, 100))
    assert len(read(mix([first, second.filter(bool)]).shard(2, 1, parts=4))) == 8
    assert sorted(loaded) == [1, 3, 5, 7, 101, 103, 105, 107]


def test_the_global_batch_is_the_same_on_any_ranks():
    def steps(ranks):
        pipes = (mixture(ranks, rank).batch(12 // ranks, collate=list) for rank in range(ranks))
        shares = zip(*(read(pipe.take(20)) for pipe in pipes), strict=True)
        return [sorted(item for batch in step for item in batch) for step in shares]

    assert steps(1) == steps(2) == steps(3) == steps(6)
    assert len({drawn for step in steps(1) for _, drawn in step}) == 240


@pytest.mark.parametrize("seed", [0, None])
def test_the_parts_go_on_exactly_on_other_ranks(seed, caplog):
    def leg(ranks, state, count):
        items, saved = [], {}
        for rank in range(ranks):
            with mixture(ranks, rank, seed).loader() as loader:
                loader.load_state_dict(state)
                items += islice(loader, count // ranks)
                saved |= loader.state_dict()
        return sorted(items), saved

    _, state = leg(2, {}, 30)
    assert sorted(state) == [f"part-{n}" for n in range(6)]
    middle, later = leg(3, state, 60)
    assert sorted(middle + leg(6, later, 60)[0]) == leg(1, state, 120)[0]
    assert not caplog.records


def test_a_run_resumes_from_every_step():
    check_every_resume(mixture(2, 1).take(25))


def test_each_pass_of_a_repeat_has_another_cut_that_covers_the_input():
    pipe = source(range(40)).shuffle(seed=0).repeat(2)
    left, right = (read(pipe.shard(2, rank, parts=2)) for rank in range(2))
    assert sorted(left[:20] + right[:20]) == sorted(left[20:] + right[20:]) == list(range(40))
    assert set(left[:20]) != set(left[20:])
    state = state_after(pipe.shard(2, 0, parts=2), 3)
    same_cut = source(range(40)).shuffle(seed=0).shard(2, 0, parts=2, each=lambda p: p.repeat(2))
    with pytest.raises(CheckpointError, match="recuts"):
        same_cut.open(state=state)


@pytest.mark.parametrize("pipe", [source(range(30)), source(range(30)).shuffle(seed=0)])
def test_the_items_of_a_short_sequence_weigh_the_same(pipe):
    counts = Counter(read(pipe.repeat().shard(1, 0, parts=24).take(1200)))
    assert set(counts.values()) == {40}


def test_files_are_cut_beneath_the_pipeline(tmp_path):
    for number in range(3):
        (tmp_path / f"{number}.txt").write_text("".join(f"{number}{n}\n" for n in range(10, 50)))
    whole = read_lines(tmp_path / "*.txt", shuffle_files=True, seed=0).map(int).shuffle(9)
    pipes = [whole.shard(2, rank, parts=4, each=lambda part: part.map(str)) for rank in range(2)]
    assert sorted(item for pipe in pipes for item in read(pipe)) == sorted(map(str, read(whole)))


def test_what_comes_before_the_cut_keeps_its_meaning():
    train = NUMBERS.skip(10).split(0.8, 0.2)[0].filter(bool).split(0.5, 0.5, key=int)[0]
    assert sorted(read(train.shard(1, 0, parts=4))) == sorted(read(train))


@pytest.mark.parametrize(
    ("pipe", "message"),
    [
        (KEPT.take(5), "follow stage 'take'"),
        (KEPT.skip(5).map(abs), "follow stage 'skip'"),
        (NUMBERS.zip(NUMBERS), "follow stage 'zip'"),
        (NUMBERS.enumerate(), "follow stage 'enumerate'"),
        (NUMBERS.cache(), "follow stage 'cache'"),
        (KEPT.shard(2, 0), "follow stage 'shard'"),
        (NUMBERS.shard(2, 0).filter(bool), "follow stage 'shard'"),
        (NUMBERS.shard(2, 0, parts=2), "follow stage 'shard'"),
        (KEPT.split(0.5, 0.5)[0], "follow stage 'split'.* key="),
        (source(iter([1])), "cannot cut stage 'source'.*leave out parts="),
        (mix([NUMBERS, source(lambda: [1])]), "cannot cut stage 'source'"),
        (NUMBERS.shuffle().repeat(), "'source': its order has no seed"),
        (read_lines("*.txt", shuffle_files=True).map(len), "'read_lines': its order has no seed"),
        (source([1]).repeat(), "allows 1 parts"),
    ],
)
def test_what_cannot_be_cut_is_named(pipe, message):
    with pytest.raises(ValueError, match=message):
        pipe.shard(2, 0, parts=2)


def test_a_state_that_is_tied_to_its_ranks_says_so_when_it_is_first_taken(caplog):
    pipe = mix([NUMBERS.shard(2, 0, parts=4)] * 2, seed=0)
    with pipe.loader() as loader, pipe.open() as run:
        assert not caplog.records
        for each in loader, loader, run, run:
            each.state_dict()
    assert len(caplog.messages) == 2
    assert all("other ranks, because of stage 'mix'" in each for each in caplog.messages)


def test_a_source_that_each_brings_in_is_warned_of(caplog):
    NUMBERS.shard(2, 0, parts=4, each=lambda part: mix([part, part.map(abs)]))
    assert not caplog.records
    NUMBERS.shard(2, 0, parts=4, each=lambda part: mix([part, KEPT]))
    (message,) = caplog.messages
    assert "every part and rank gets all of it" in message
    assert "mix([a, b]).shard(" in message


@pytest.mark.parametrize(
    "expand", [lambda pipe, fn: pipe.flat_map(fn), lambda pipe, fn: pipe.interleave(fn, 2)]
)
def test_shards_of_a_shuffle_in_nested_pipelines_are_warned_of(expand, caplog):
    read(expand(source(range(4)), lambda n: NUMBERS.shard(4, n).shuffle(seed=0)))
    read(expand(source(range(4)), lambda n: NUMBERS.shuffle(seed=0).shard(4, 1)))
    assert not caplog.records
    for shuffled in NUMBERS.shuffle(seed=0), NUMBERS.shuffle(10, seed=0):
        read(expand(source(range(4)), lambda n, pipe=shuffled: pipe.shard(4, n)))
    assert ["overlap and miss items" in each for each in caplog.messages] == [True, True]


@pytest.mark.parametrize(
    "split",
    [
        lambda **key: NUMBERS.shard(1, 0, parts=4, each=lambda p: p.split(0.9, 0.1, **key)[0]),
        lambda **key: NUMBERS.shard(2, 0).split(0.9, 0.1, **key),
        lambda **key: KEPT.shard(2, 0).map(abs).split(0.9, 0.1, **key),
        lambda **key: NUMBERS.chain(NUMBERS).split(0.9, 0.1, **key),
        lambda **key: KEPT.chain(source([1])).chain(KEPT.map(abs)).split(0.9, 0.1, **key),
        lambda **key: read_lines("a").chain(read_lines("a")).split(0.9, 0.1, **key),
    ],
)
def test_a_split_that_may_leak_names_key(split, caplog):
    split(key=int)
    NUMBERS.take(50).chain(NUMBERS.skip(50), source(range(9))).split(0.9, 0.1)
    assert not caplog.records
    split()
    assert caplog.messages
    assert all("key=" in each for each in caplog.messages)


@pytest.mark.parametrize("parts", [None, 4])
def test_a_loader_names_the_stage_that_has_changed_its_keys(parts):
    pipe = NUMBERS.shard(2, 0, parts=parts).batch(2)
    with pytest.raises(CheckpointError, match="stage 'skip' is new"):
        pipe.skip(20).loader().load_state_dict(pipe.loader().state_dict())
    with pytest.raises(CheckpointError, match="stage 'skip' is gone"):
        pipe.loader().load_state_dict(pipe.skip(20).loader().state_dict())


def test_messages_name_a_reader_as_it_was_written():
    lines = read_lines("*.txt", shuffle_files=True, seed=0)
    with pytest.raises(TypeError, match="because of stage 'read_lines'"):
        len(lines.map(len))
    with pytest.raises(ValueError, match="after stage 'read_lines'"):
        lines.split(0.5, 0.5)
