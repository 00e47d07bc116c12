"""Sources, lengths and arguments."""

import io
import itertools

import numpy as np
import pytest

import asyncpipe
from asyncpipe import merge, mix, source


class Dataset:
    def __init__(self, length):
        self.length = length
        self.loaded = []

    def __len__(self):
        return self.length

    def __getitem__(self, index):
        self.loaded.append(index)
        return index


async def test_every_kind_of_source():
    class IterableDataset(Dataset):  # torch's has both methods too, and is told by this name
        def __iter__(self):
            return iter("ab")

    async def coroutine_function():
        return ["a", "b"]

    async def async_generator():
        yield "a"
        yield "b"

    for x in (
        ("a", "b"),
        np.array(["a", "b"]),
        dict.fromkeys("ab").keys(),
        iter("ab"),
        IterableDataset(5),
        async_generator(),
        lambda: async_generator(),
        coroutine_function,
        source(["a", "b"]),
    ):
        assert await source(x).to_list() == ["a", "b"]
    assert await source([None, None]).shuffle(5).map(lambda x: x).to_list() == [None, None]


async def test_a_spent_iterator_raises():
    async def async_generator():
        yield 1

    for x in (iter([1]), async_generator(), io.StringIO("1")):
        with pytest.raises(RuntimeError, match="only once"):
            await source(x).repeat(2).to_list()


async def test_an_endless_repeat_of_nothing_ends():
    assert await source([]).repeat().to_list() == []
    assert await source([1]).filter(lambda x: False).repeat().to_list() == []


async def test_a_sequence_loads_only_what_is_wanted():
    data = Dataset(10**12)
    pipe = source(data).map(int).shuffle(seed=0).shard(4, 1).take(3)
    assert await pipe.to_list() == data.loaded[:3]
    data = Dataset(10)
    assert await source(data).map(int).prefetch(2).shard(4, 1).to_list() == data.loaded == [1, 5, 9]


@pytest.mark.parametrize("is_sequence", [True, False])
async def test_four_ranks_share_101_items(is_sequence):
    pipe = source(range(101) if is_sequence else lambda: iter(range(101)))
    shares = {
        remainder: [await pipe.shard(4, rank, remainder=remainder).to_list() for rank in range(4)]
        for remainder in ("keep", "pad", "drop")
    }
    assert sorted(itertools.chain(*shares["keep"])) == list(range(101))
    assert [len(share) for share in shares["pad"]] == [26] * 4
    assert set(itertools.chain(*shares["pad"])) == set(range(101))
    assert [len(share) for share in shares["drop"]] == [25] * 4


async def test_103_items_pass_four_producers_a_shuffle_and_three_buckets():
    producers = [source(range(n, 103, 4)).map(lambda x: [x] * (1 + x % 9)) for n in range(4)]
    batches = await merge(producers).shuffle(16).bucket(len, [3, 6], 8).to_list()
    assert sorted(row[0] for batch in batches for row in batch) == list(range(103))
    assert {batch.shape[1] for batch in batches} <= set(range(1, 10))


async def test_batches_are_stacked_and_can_be_split_again():
    rows = [{"x": np.full(2, n), "name": str(n)} for n in range(3)]
    first, _ = await source(rows).batch(2).to_list()
    assert first["x"].tolist() == [[0, 0], [1, 1]]
    assert [row["name"] for row in await source(rows).batch(2).unbatch().to_list()] == list("012")


async def test_a_cache_counts_only_a_complete_pass():
    data = Dataset(10_000)
    pipe = source(data).cache()
    await pipe.take(2).to_list()
    data.loaded.clear()
    assert await pipe.repeat(2).to_list() == list(range(10_000)) * 2
    await pipe.to_list()
    assert len(data.loaded) == 10_000


async def test_a_nested_cache_serves_later_runs():
    data = Dataset(3)
    cached = source(data).cache()
    for _ in range(2):
        assert await source([0, 1]).flat_map(lambda _: cached).to_list() == [0, 1, 2] * 2
    assert data.loaded == [0, 1, 2]


async def test_lengths():
    ten = source(range(10))
    assert len(ten.batch(4)) == 3
    assert len(ten.repeat().take(25).zip(ten.repeat())) == 25
    assert not len(source([]).repeat())
    for pipe, culprit in [(ten.filter(bool).batch(2), "filter"), (ten.repeat(), "repeat")]:
        with pytest.raises(TypeError, match=culprit):
            len(pipe)
    async with ten.open() as run:
        await anext(run)
        assert len(run) == 10
    assert len(ten.open(state=run.state_dict())) == 9


class DataFrame:
    columns = iloc = None


async def coroutine_function(x):
    pass


TEN = source(range(10))


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: source("text"), TypeError, "read_lines"),
        (lambda: source({"a": 1}), TypeError, r"\.items\(\)"),
        (lambda: source(DataFrame()), TypeError, "data frame"),
        (lambda: source(3), TypeError, "got 3"),
        (lambda: asyncpipe.Pipeline([1]), TypeError, "source"),
        (lambda: TEN.map(3), TypeError, "fn must be callable"),
        (lambda: TEN.map(int, concurrency=0), ValueError, "concurrency must be at least 1, got 0"),
        (lambda: TEN.map(int, concurrency="many"), ValueError, "'auto'"),
        (lambda: TEN.map(int, executor="gpu"), ValueError, "'process'"),
        (lambda: TEN.map(int, executor=3), TypeError, "executor"),
        (lambda: TEN.map(int, executor="inline", timeout=1), ValueError, "timeout"),
        (lambda: TEN.map(coroutine_function, executor="process"), TypeError, "on the loop"),
        (lambda: TEN.map(int, timeout=0), ValueError, "timeout must be above 0"),
        (lambda: TEN.map(int, retries=-1), ValueError, "retries"),
        (lambda: TEN.map(int, on_error="ignore"), ValueError, "on_error"),
        (lambda: TEN.map(int, max_errors=1), ValueError, "skip"),
        (lambda: TEN.random_map(int, seed=0.5), TypeError, "seed"),
        (lambda: TEN.batch(2.0), TypeError, "size must be an integer"),
        (lambda: TEN.bucket(len, [5, 3], 2), ValueError, "ascend"),
        (lambda: TEN.filter(bool).shuffle(), ValueError, "buffer_size"),
        (lambda: TEN.shard(2, 2), ValueError, "below the count"),
        (lambda: TEN.shuffle().shard(2, 0), ValueError, "no seed"),
        (lambda: TEN.shuffle(4).batch(2).shard(2, 0), ValueError, "'shuffle'.*no seed"),
        (lambda: TEN.map(int, ordered=False).shard(2, 0), ValueError, "timing"),
        (lambda: TEN.zip([1]), TypeError, "pipelines"),
        (lambda: mix([TEN], [1, 2]), ValueError, "weights"),
        (lambda: mix([TEN], [0]), ValueError, "weights"),
        (lambda: merge([]), ValueError, "at least one"),
        (lambda: TEN.open(epoch=-1), ValueError, "epoch"),
        (lambda: TEN.open(max_buffer_bytes=0), ValueError, "max_buffer_bytes"),
    ],
)
def test_a_bad_argument_is_refused_at_its_call(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


async def test_an_unseeded_order_made_during_the_run_cannot_be_sharded():
    with pytest.raises(ValueError, match="no seed"):
        await TEN.flat_map(lambda x: TEN.shuffle()).shard(2, 0).to_list()
