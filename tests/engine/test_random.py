"""Same seed, same output; and no two uses of a seed share a stream."""

import collections

import anyio
import pytest

from asyncpipe import mix, source


def draw(x, rng):
    return int(rng.integers(1 << 62))


async def read(pipe, epoch=0):
    async with pipe.open(epoch=epoch) as run:
        return [x async for x in run]


async def test_jitter_and_concurrency_do_not_change_a_random_map():
    async def jittered(x, rng):
        await anyio.sleep(x % 3 / 1000)
        return draw(x, rng)

    items = source(range(40))
    expected = await read(items.random_map(draw, seed=1))
    for fn in (draw, jittered):
        assert await read(items.random_map(fn, seed=1, concurrency=8)) == expected


async def test_no_two_items_epochs_seeds_stages_shards_or_branches_share_a_stream():
    def drawn(pipe, seed=0):
        return pipe.random_map(draw, seed=seed)

    items = source(range(20))
    outputs = [
        *await read(drawn(items).repeat(2), epoch=0),
        *await read(drawn(items).repeat(2), epoch=1),
        *await read(drawn(items, seed=1)),
        *await read(drawn(drawn(items))),
        *await read(drawn(items.shard(2, 0))),
        *await read(drawn(items.shard(2, 1))),
        *await read(drawn(items).chain(drawn(items))),
        *await read(source(range(2)).flat_map(lambda _: drawn(items))),
    ]
    assert len(set(outputs)) == len(outputs) == 220


@pytest.mark.parametrize("buffer_size", [None, 30])
async def test_each_epoch_and_seed_has_its_own_order(buffer_size):
    def shuffled(seed):
        return source(range(50)).shuffle(buffer_size, seed=seed)

    orders = [await read(shuffled(seed), epoch) for seed in (0, 1, None, None) for epoch in (0, 1)]
    assert len(set(map(tuple, orders))) == 8
    assert all(sorted(order) == list(range(50)) for order in orders)
    assert await read(shuffled(0).repeat(2)) == orders[0] + orders[1]
    assert all(a == b for a, b in await read(shuffled(0).zip(shuffled(0))))


@pytest.mark.parametrize("length", [4097, 16_384, 20_000])
async def test_a_long_sequence_is_permuted_evenly(length):
    order = await read(source(range(length)).shuffle(seed=0))
    assert sorted(order) == list(range(length))
    quarters = collections.Counter((4 * i // length, 4 * x // length) for i, x in enumerate(order))
    assert all(abs(count * 16 / length - 1) < 0.2 for count in quarters.values())


async def test_mix_follows_its_weights():
    pipes = [source([name]).repeat(None) for name in "abc"]
    counts = collections.Counter(await read(mix(pipes, [3, 1, 0], seed=0).take(2000)))
    assert abs(counts["a"] - 1500) < 80
    assert counts["c"] == 0


async def test_a_seeded_pipeline_says_once_that_it_repeats(caplog):
    pipe = source(range(5)).shuffle(seed=0)
    await pipe.to_list()
    await read(pipe, epoch=1)
    assert not caplog.records
    for _ in range(3):
        await pipe.to_list()
    assert ["repeat itself" in record.message for record in caplog.records] == [True]
