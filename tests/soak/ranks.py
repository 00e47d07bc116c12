"""A job is stopped twice, and comes back on other numbers of ranks."""

import gzip
import tempfile
from collections import Counter
from itertools import zip_longest
from pathlib import Path

import asyncpipe

from .draining import same, unpack
from .scenario import read, read_all, through_json

# Each has a stage, and what that makes of the items but for their order. All keep their values.
STAGES = {
    "filter": (lambda p: p.filter(lambda x: x % 5), lambda items: [x for x in items if x % 5]),
    "threads": (lambda p: p.map(abs, concurrency=2), list),
    "tasks": (lambda p: p.map(same, concurrency=2), list),
    "shuffle": (lambda p: p.shuffle(4, seed=0), list),
    "prefetch": (lambda p: p.prefetch(2), list),
    "batch": (lambda p: p.batch(3, collate=list).unbatch(), list),
    "repeat": (lambda p: p.repeat(2), lambda items: 2 * items),
    "pack": (
        lambda p: p.map(lambda x: [x] * (x % 3)).pack(4).flat_map(unpack),
        lambda items: [x for x in items for _ in range(x % 3)],
    ),
}


async def move_parts_of_a_sequence(scenario):
    count, is_shuffled = scenario.pick(4, 11, 30), scenario.chance(0.6)
    whole = asyncpipe.source(range(count))
    if scenario.chance(0.3):
        whole = asyncpipe.source(range(3)).chain(asyncpipe.source(range(3, count)))
    scenario.say(f"{count} items, {is_shuffled=}")
    await move_parts(scenario, whole.shuffle(seed=0) if is_shuffled else whole, count, 4)


async def move_parts_of_files(scenario):
    files, length = scenario.pick((1, 20), (3, 7), (5, 4), (13, 2))
    suffix, is_shuffled = scenario.pick("jsonl", "jsonl", "jsonl.gz"), scenario.chance(0.5)
    scenario.say(f"{files} {suffix} files of {length}, {is_shuffled=}")
    with tempfile.TemporaryDirectory() as folder:
        for number in range(files):
            text = b"".join(b"%d\n" % (number * length + n) for n in range(length))
            path = Path(folder, f"{number}.{suffix}")
            path.write_bytes(text if suffix == "jsonl" else gzip.compress(text))
        whole = asyncpipe.read_jsonl(f"{folder}/*", shuffle_files=is_shuffled, seed=0)
        await move_parts(scenario, whole, files * length, 3 if suffix == "jsonl" else min(files, 3))


async def move_parts(scenario, whole, total, most_parts):
    parts, epoch = scenario.rng.randint(1, most_parts), scenario.rng.randrange(2)
    names = scenario.rng.sample(list(STAGES), scenario.pick(0, 1, 2, 3))
    scenario.say(f"{parts} parts, through {names}, in epoch {epoch}")

    def each(part):
        for name in names:
            part = STAGES[name][0](part)
        return part

    expected = list(range(total))
    for name in names:
        expected = STAGES[name][1](expected)
    alone = [whole.shard(parts, number, parts=parts, each=each) for number in range(parts)]
    unbroken = [await read_all(pipe, epoch=epoch) for pipe in alone]
    assert Counter(x for part in unbroken for x in part) == Counter(expected), unbroken

    pipe, done = whole.shard(1, 0, parts=parts, each=each), scenario.rng.randrange(8)
    async with pipe.open(epoch=epoch) as run:
        found = await read(run, done)
    found += await read_all(pipe, state=through_json(run.state_dict()))
    in_turn = [x for turn in zip_longest(*unbroken) for x in turn if x is not None]
    assert found == in_turn, f"{found}, resumed at {done}, is not {unbroken} in turn"

    state, found = {}, []
    for is_last in False, False, True:
        count, size, saved = scenario.rng.randint(1, parts), scenario.pick(1, 2, 3), {}
        for rank in range(count):
            steps, options = None if is_last else scenario.pick(0, 1, 2, 5), scenario.options()
            scenario.say(f"rank {rank} of {count}: {steps} batches of {size}, {options}")
            pipe = whole.shard(count, rank, parts=parts, each=each).batch(size, collate=list)
            async with pipe.loader(**options) as loader:
                loader.load_state_dict(state)
                loader.set_epoch(epoch)
                async with loader.open() as run:
                    found += [x for batch in await read(run, steps) for x in batch]
                saved |= loader.state_dict()
        state = through_json(saved)
    scenario.check_that_threads_have_ended()
    assert len(found) == len(expected), f"{found}, not {unbroken}"
    for part in unbroken:
        assert [x for x in found if x in part] == part, f"{found} does not hold {part}"


async def move_a_plain_shard(scenario):
    total, remainder = scenario.rng.randrange(30, 45), scenario.pick("keep", "pad", "drop")
    whole = scenario.pick(
        asyncpipe.source(range(total)).shuffle(seed=0),
        asyncpipe.source(lambda: iter(range(total))).shuffle(4, seed=0),
    )
    order, state, done = await read_all(whole, epoch=0), None, 0
    scenario.say(f"{order}, {remainder=}")
    for is_last in False, False, True:
        count, size = scenario.pick(1, 2, 3), scenario.pick(1, 2)
        steps, states = None if is_last else scenario.pick(0, 1, 2), []
        scenario.say(f"{count} ranks, {steps} batches of {size}")
        rounds, odd = divmod(total - done, count) if is_last else (steps * size, 0)
        for rank in range(count):
            pipe = whole.shard(count, rank, remainder=remainder).map(same, concurrency=2)
            start = {"state": state} if state else {"epoch": 0}
            async with pipe.batch(size, collate=list).open(**start, **scenario.options()) as run:
                found = [x for batch in await read(run, steps) for x in batch]
            states.append(run.state_dict())
            own = order[done + rank :: count][: rounds + (odd > rank and remainder != "drop")]
            assert found[: len(own)] == own, f"rank {rank} got {found}, not {own}"
            assert len(found) == (rounds + bool(odd) if remainder == "pad" else len(own)), found
        state, done = through_json(scenario.pick(*states)), done + rounds * count
    scenario.check_that_threads_have_ended()
