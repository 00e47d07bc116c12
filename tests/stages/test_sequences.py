"""Choosing by index: `split`, chains of sequences, and data sets that load in chunks."""

import pickle

import numpy as np
import pytest

import asyncpipe
from asyncpipe import CheckpointError, source

from ..helpers import notes
from ..pipeline.support import Counting, check_every_resume, read, state_after


def stream(count):
    return source(lambda: range(count))


@pytest.mark.parametrize(
    ("length", "fractions", "sizes"),
    [
        (100, (0.7, 0.2, 0.1), [70, 20, 10]),
        (10, (1 / 3,) * 3, [3, 4, 3]),
        (10, (0.1,) * 10, [1] * 10),
        (5001, (0, 1, 0), [0, 5001, 0]),
        (0, (0.5, 0.5), [0, 0]),
    ],
)
def test_a_sequence_splits_into_exact_sizes(length, fractions, sizes):
    parts = source(range(length)).split(*fractions)
    assert list(map(len, parts)) == sizes
    assert sorted(x for part in parts for x in part) == list(range(length))


@pytest.mark.parametrize("key", [None, int, str, lambda x: b"%d" % x, np.int64])
@pytest.mark.parametrize("pipe", [source(range(1000)), stream(1000)])
def test_no_epoch_trains_on_what_is_held_out(pipe, key):
    train, valid = pipe.split(0.9, 0.1, key=key)
    assert 70 < len(held_out := read(valid, epoch=5)) < 130
    for epoch in range(2):
        assert sorted(read(train.shuffle(50, seed=0), epoch=epoch) + held_out) == list(range(1000))
    assert list(pipe.split(0.9, 0.1, key=key, seed=1)[1]) != held_out


def test_the_parts_are_the_same_in_every_release():
    assert list(source(range(20)).split(0.8, 0.2)[1]) == [12, 5, 19, 0]
    assert list(stream(20).split(0.8, 0.2)[1]) == [0, 3, 10, 14]
    assert list(stream(20).split(0.8, 0.2, key=str)[1]) == [0, 4, 9, 12]


def test_a_part_of_a_sequence_loads_only_its_items_and_can_be_shuffled_and_sharded():
    data = Counting(100)
    _, valid = source(data).map(int, concurrency=2).split(0.9, 0.1)
    found = [x for rank in range(2) for x in valid.shuffle(seed=0).shard(2, rank)]
    assert data.loaded == found
    assert sorted(found) == sorted(valid)


def test_equal_keys_stay_together_in_any_order_and_in_a_nested_reader(tmp_path):
    for name in "abc":
        (tmp_path / f"{name}.txt").write_text("".join(f"{n}\n" for n in range(20)))

    async def key(line):
        return line

    def held_out(path):
        return asyncpipe.read_lines(path, shuffle_files=True).split(0.5, 0.5, key=key)[1]

    wanted = list(stream(20).map(str).split(0.5, 0.5, key=str)[1])
    nested = asyncpipe.list_files(tmp_path / "*").interleave(held_out, 2)
    assert sorted(nested) == sorted(held_out(tmp_path / "*")) == sorted(wanted * 3)
    check_every_resume(nested.take(8))


def test_a_part_splits_again_by_the_same_key():
    _, rest = stream(1000).split(0.8, 0.2, key=int)
    assert all(70 < len(list(part)) < 130 for part in rest.split(0.5, 0.5, key=int))


def jitter(x, rng):
    return rng.random()


@pytest.mark.parametrize(
    "pipe",
    [
        source(range(9)).shuffle(seed=0),
        source(range(9)).shuffle(seed=0).chain(source([1])),
        stream(9).shuffle(4, seed=0),
        stream(9).repeat(2),
        stream(9).map(int, ordered=False),
        stream(9).random_map(jitter, seed=0).filter(round),
        source({1, 2}),
        asyncpipe.mix([stream(2), stream(2)], seed=0),
        asyncpipe.read_lines("*.txt", shuffle_files=True, seed=0),
    ],
    ids=repr,
)
def test_a_split_by_index_is_refused_after_an_order_that_changes(pipe):
    with pytest.raises(ValueError, match="Split before it, or by key="):
        pipe.split(0.5, 0.5)


def test_a_random_map_alone_moves_no_item():
    assert len(list(stream(9).random_map(jitter).split(1)[0])) == 9


def test_bad_fractions_and_keys_are_errors():
    for fractions in [(), (0.5, 0.4), (80, 20), (1.5, -0.5), (float("nan"),)]:
        with pytest.raises(ValueError, match="add up to 1"):
            stream(1).split(*fractions)
    with pytest.raises(TypeError, match=r"as in split\(0.9, 0.1\)"):
        stream(1).split([0.9, 0.1])
    with pytest.raises(TypeError, match="seed must be an integer"):
        stream(1).split(1, seed=None)
    with pytest.raises(TypeError, match="key must return a str, bytes or an int") as caught:
        list(stream(1).split(1, key=float)[0])
    assert "in stage 'split(float)', at item 0" in notes(caught.value)


@pytest.mark.parametrize("pipe", [source(range(20)), stream(20)])
def test_the_state_of_one_part_does_not_fit_another(pipe):
    first, second = pipe.split(0.5, 0.5)
    with pytest.raises(CheckpointError):
        second.open(state=state_after(first, 1))


def test_a_chain_of_sequences_shuffles_and_splits_as_their_concatenation():
    first, second = source(range(3000)), source(range(3000)).map(lambda x: x + 3000, concurrency=2)
    chained, whole = first.chain(source([]), second).chain(source([6000])), source(range(6001))
    for arrange in [
        lambda pipe: pipe.shuffle(seed=0),
        lambda pipe: pipe.split(0.5, 0.5)[1].shuffle(seed=1).shard(3, 1, remainder="pad"),
        lambda pipe: pipe.skip(5).shard(2, 1).shuffle(seed=2).take(2000),
    ]:
        pipe, expected = arrange(chained), read(arrange(whole), epoch=2)
        assert len(pipe) == len(expected)
        assert read(pipe, state=state_after(pipe, 0, epoch=2)) == expected
        assert read(pipe, state=state_after(pipe, 700, epoch=2)) == expected[700:]


def test_a_shuffled_chain_resumes_without_loading_what_was_delivered():
    pipe = source(a := Counting(50)).chain(source(b := Counting(50))).shuffle()
    state = state_after(pipe, 90)
    a.loaded, b.loaded = [], []
    assert len(read(pipe, state=state)) == len(a.loaded + b.loaded) == 10


def test_a_shuffled_chain_pickles_and_counts_its_stages():
    pipe = pickle.loads(pickle.dumps(source([1, 2]).chain(source([3]).map(abs)).shuffle(seed=0)))
    with pipe.enumerate().open() as run:
        assert sorted(x for _, x in run) == [1, 2, 3]
    assert [stage.items for stage in run.statistics().stages] == [2, 1, 1, 3, 3]


def test_shuffle_needs_a_buffer_after_a_chain_with_a_stream_or_after_enumerate():
    for pipe in [source([1]).chain(stream(1)), source([1]).enumerate()]:
        with pytest.raises(ValueError, match="needs a buffer_size"):
            pipe.shuffle()


def test_enumerate_counts_from_0_in_each_pass():
    pipe = source(["a", "b"]).enumerate().repeat(2)
    assert list(pipe) == [(0, "a"), (1, "b")] * 2
    assert len(pipe) == 4


class Chunked(Counting):
    def __init__(self, length, load=list):
        super().__init__(length)
        self.chunks, self.load = [], load

    def __getitems__(self, indices):
        self.chunks.append(indices)
        return self.load(indices)


def test_chunks_hold_the_wanted_indices_and_leave_no_trace_in_a_state():
    arrange = lambda pipe: pipe.shuffle(seed=0).shard(2, 1)  # noqa: E731
    plain, data = arrange(source(range(20))), Chunked(20)
    rest = read(plain, epoch=0)[3:]
    assert read(arrange(source(data, chunk_size=4)), state=state_after(plain, 3)) == rest
    assert (data.chunks, data.loaded) == ([rest[:4], rest[4:]], [])


def test_a_chunk_that_fails_is_read_again_item_by_item(caplog):
    class Damaged(Chunked):
        def __getitem__(self, index):
            return 1 // (index - 9)

    with source(Damaged(12, load=lambda _: 1 // 0), chunk_size=4).open() as run:
        assert len([next(run) for _ in range(9)]) == 9
        with pytest.raises(ZeroDivisionError) as caught:
            next(run)
    assert caught.value.__notes__ == ["in stage 'source', at item 9"]
    assert caplog.text.count("reads item by item") == 1


@pytest.mark.parametrize("load", [lambda indices: indices[1:], dict.fromkeys])
def test_a_chunk_of_the_wrong_form_is_an_error(load):
    with pytest.raises(ValueError, match="must return a list of 2 items"):
        list(source(Chunked(4, load), chunk_size=2))


def test_chunk_size_needs_getitems():
    with pytest.raises(TypeError, match="has __getitems__, got a list"):
        source([1], chunk_size=2)
