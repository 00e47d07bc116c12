"""Passes that are empty or short, and how much of a pass a resume does again."""

import itertools
import operator
from functools import partial

import pytest

from asyncpipe import source

from ..pipeline.support import Counting, check_every_resume, read, state_after


def numbered_passes():
    """Each pass is one item: its own number."""
    passes = itertools.count()
    return source(lambda: [next(passes)]), passes


async def is_late(number):
    return number == 100


@pytest.mark.parametrize(
    "sift",
    [
        lambda pipe: pipe.filter(lambda number: number == 100),
        lambda pipe: pipe.filter(is_late),
        lambda pipe: pipe.flat_map(lambda number: [number] * (number == 100)),
    ],
)
async def test_an_endless_repeat_survives_100_emptied_passes_in_a_row_and_no_more(sift, caplog):
    numbers, passes = numbered_passes()
    assert await sift(numbers).repeat().to_list() == [100]
    assert next(passes) == 202
    assert "every item was dropped in 101 passes in a row" in caplog.text


def test_an_endless_repeat_ends_when_its_source_gives_nothing(caplog):
    passes = [[], [3], [], [0], [1, 2]]
    assert list(source(passes.pop).filter(bool).repeat()) == [1, 2]
    assert (passes, caplog.text) == ([[], [3]], "")


def test_emptied_passes_resume_from_every_step():
    draws = source(range(2)).random_map(lambda _, rng: rng.random(), seed=0)
    check_every_resume(draws.filter(lambda x: x < 0.1).repeat().take(6))
    ended = draws.filter(lambda _: False).repeat()
    with ended.open() as run:
        assert list(run) == []
    assert run.state_dict()["position"]["emptied"] == 100
    with ended.open(state=run.state_dict()) as again:
        assert list(again) == []
    assert again.state_dict() == run.state_dict()


def test_a_take_after_an_endless_repeat_has_a_length():
    endless = source(lambda: [[1]]).filter(bool).repeat()
    assert len(endless.take(7)) == len(endless.pack(2).batch(2).skip(1).take(7)) == 7
    with pytest.raises(TypeError, match="because of stage 'flat_map'"):
        len(endless.take(7).flat_map(lambda x: x))


async def test_a_run_that_ends_short_of_its_length_says_so_once(caplog):
    async with source([[], [1, 2]].pop).repeat().take(5).open() as run:
        assert [x async for x in run] + [x async for x in run] == [1, 2]
    assert caplog.text.count("the run ended after 2 of its 5 items") == 1


def test_a_rank_without_input_says_so(caplog):
    assert list(source([1]).shard(2, 1).repeat().take(5)) == []
    assert "the run has no items" in caplog.text


def test_a_run_that_is_whole_or_left_early_says_nothing(caplog):
    pipe = source(lambda: [1, 2]).repeat().take(5)
    assert read(pipe, state=state_after(pipe, 3)) == [2, 1]
    assert list(source([])) == list(pipe.take(0)) == []
    assert caplog.text == ""


async def numbers():
    yield 1


@pytest.mark.parametrize("make", [lambda: (x for x in [1]), lambda: iter([1]), numbers])
async def test_a_function_that_returns_a_spent_iterator_is_warned_of(make, caplog):
    same = make()
    assert await source(make).repeat(2).to_list() == [1, 1]
    assert await source(lambda: (x for x in [])).repeat(2).to_list() == []
    assert caplog.text == ""
    pipe = source(lambda: same)
    assert [await pipe.to_list(), await pipe.to_list()] == [[1], []]
    assert caplog.text.count("seems to be spent") == 1


def test_a_shard_warns_if_unseeded_draws_may_decide_its_items(caplog):
    drawn = partial(source(range(9)).random_map, lambda _, rng: rng.random())
    drawn(seed=0).filter(round).shard(2, 0)
    drawn().batch(2).unbatch().shard(2, 0).filter(round)
    assert caplog.text == ""
    drawn().filter(round).shard(2, 0)
    assert "the ranks may overlap" in caplog.text


def note(path, x, rng):
    with open(path, "a") as file:
        print(x, file=file)
    return x, int(rng.integers(1000))


async def async_note(path, x, rng):
    return note(path, x, rng)


@pytest.mark.parametrize(
    ("fn", "options"),
    [
        (note, {}),
        (note, {"concurrency": 3}),
        (note, {"executor": "inline"}),
        (note, {"timeout": 600}),
        (note, {"executor": "process"}),
        (async_note, {"concurrency": 3}),
    ],
    ids=["fused", "threads", "inline", "timeout", "process", "tasks"],
)
def test_a_resume_maps_only_the_items_that_a_shuffle_still_owes(fn, options, tmp_path):
    def build(fn, path, **options):
        mapped = source(data).random_map(partial(fn, path), seed=0, name="note", **options)
        paired = mapped.map(operator.itemgetter(0, 1), **options)  # which fails on a stand-in
        return paired.prefetch(2).enumerate().shuffle(40, seed=0)

    data = Counting(400)
    plain = build(note, tmp_path / "before")
    rest, state = read(plain, epoch=0)[300:], state_after(plain, 300)
    data.loaded = []
    assert read(build(fn, tmp_path / "after", **options), state=state) == rest
    called = map(int, (tmp_path / "after").read_text().split())
    assert sorted(called) == data.loaded == sorted(index for index, _ in rest)


def test_a_resume_loads_only_what_is_owed_from_a_shuffled_chain():
    a, b = Counting(1500), Counting(1500)
    pipe = source(a).chain(source(b).map(str)).shuffle(seed=0).shuffle(400, seed=0)
    rest, state = read(pipe, epoch=0)[2500:], state_after(pipe, 2500)
    a.loaded, b.loaded = [], []
    assert read(pipe, state=state) == rest
    assert len(a.loaded + b.loaded) == 500


def test_a_map_that_has_skipped_is_not_spared_when_it_no_longer_does():
    def build(**options):
        return source(range(60)).map(lambda x: 600 // x, **options).shuffle(5, seed=0)

    skipping = build(on_error="skip")
    assert read(build(), state=state_after(skipping, 40)) == read(skipping, epoch=0)[40:]
