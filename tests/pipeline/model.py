"""Random pipelines, each beside a plain-Python model of its output.

Items are small integers. The model takes its random numbers from the library, by the keys that
docs/resume.md lays down, and nothing else.
"""

# ruff: noqa: E731

import hashlib
import itertools
import random
from dataclasses import dataclass, replace

import anyio.lowlevel
import numpy as np

import asyncpipe
from asyncpipe._engine import derive_key, draws, generator_for, permutation


@dataclass(frozen=True)
class Case:
    build: object  # (concurrency) -> Pipeline
    expect: object  # (epoch, branch) -> list
    text: str
    draws: int = 0
    shards: tuple = ()
    is_sequence: bool = False
    is_steady: bool = True  # whether it surely has the same items at the same indices in each epoch
    splits: int = 0  # by key
    is_exact: bool = True  # or else only the items are known, and not their order

    def then(self, text, stage, model, **changes):
        """Add a stage. `model` gets the input's items, the epoch and the branch."""
        return replace(
            self,
            build=lambda n: stage(self.build(n), n),
            expect=lambda epoch, branch: list(model(self.expect(epoch, branch), epoch, branch)),
            text=f"{self.text}.{text}",
            **{
                "is_sequence": False,
                "is_steady": self.is_steady and "draws" not in changes,
                **changes,
            },
        )

    def key(self, seed, epoch, *more, drawn=1):
        return derive_key((seed, epoch, ()), self.draws + drawn, self.shards, *more)


def permuted(key, items):
    order = permutation(key, len(items))(np.arange(len(items), dtype=np.uint64))
    return [items[index] for index in order]


def checksum(batch):
    return sum((place + 1) * item for place, item in enumerate(batch)) % 1009


def step(x):
    return (3 * x + 1) % 1009


async def async_step(x):
    for _ in range(x % 3):
        await anyio.lowlevel.checkpoint()
    return step(x)


def picky_step(x):
    if x % 5 == 3:
        raise KeyError(x)
    return step(x)


def is_wanted(x):
    return x % 3 != 1


async def async_is_wanted(x):
    return is_wanted(x)


def spread(x):
    yield from range(x, x + x % 4)


async def async_spread(x):
    for each in spread(x):
        yield each


def nested_spread(x):
    return asyncpipe.source(range(x - 1, x - 1 + x % 4)).map(lambda y: y + 1, concurrency=2)


def jitter(x, rng):
    return (x + int(rng.integers(100))) % 1009


SPREADS = [spread, async_spread, nested_spread, lambda x: list(spread(x))]


class Dataset:
    def __init__(self, items):
        self.items = items

    def __len__(self):
        return len(self.items)

    def __getitem__(self, index):
        return self.items[index]


def a_source(rng):
    start = rng.randrange(100)
    items = range(start, start + rng.choice([0, 1, 2, 5, 9, 14, 23]))

    def generator():
        yield from items

    async def async_generator():
        for item in items:
            yield item

    x = rng.choice([items, list(items), Dataset(items), generator, async_generator])
    text = f"source({getattr(x, '__name__', type(x).__name__)} of {items})"
    build = lambda n: asyncpipe.source(x)
    return Case(build, lambda *_: list(items), text, is_sequence=not callable(x))


def a_map(case, rng):
    fn, options = rng.choice(
        [
            (step, {}),
            (async_step, {}),
            (lambda x: async_step(x), {}),
            (step, {"executor": "inline"}),
            (step, {"window": 3}),
            (step, {"timeout": 600, "retries": 1}),
        ]
    )
    return case.then(
        f"map({fn.__name__}, {options})",
        lambda pipe, n: pipe.map(fn, concurrency=n, **options),
        lambda items, *_: map(step, items),
        is_sequence=case.is_sequence,
    )


def a_skipping_map(case, rng, on_error="skip"):
    # With one good item added, since a pass of nothing but failures is an error.
    good = Case(lambda n: asyncpipe.source([0]), lambda *_: [0], "source([0])")
    return a_chain(case, rng, good).then(
        f"map(picky_step, {getattr(on_error, '__name__', on_error)})",
        lambda pipe, n: pipe.map(picky_step, concurrency=n, on_error=on_error),
        lambda items, *_: [step(x) for x in items if x % 5 != 3],
    )


def a_random_map(case, rng):
    seed = rng.randrange(3)

    def model(items, epoch, branch):
        key = case.key(seed, epoch, branch)
        return [jitter(x, generator_for(key, index)) for index, x in enumerate(items)]

    return case.then(
        f"random_map({seed})",
        lambda pipe, n: pipe.random_map(jitter, seed=seed, concurrency=n),
        model,
        draws=case.draws + 1,
    )


def a_filter(case, rng):
    fn = rng.choice([is_wanted, async_is_wanted])
    model = lambda items, *_: filter(is_wanted, items)
    return case.then(f"filter({fn.__name__})", lambda pipe, n: pipe.filter(fn), model)


def a_flat_map(case, rng):
    fn = rng.choice(SPREADS)
    model = lambda items, *_: [y for x in items for y in spread(x)]
    return case.then(f"flat_map({fn.__name__})", lambda pipe, n: pipe.flat_map(fn), model)


def an_interleave(case, rng):
    fn, cycle, block = rng.choice(SPREADS), rng.randint(1, 4), rng.randint(1, 3)

    def model(items, *_):
        waiting = [spread(x) for x in items]
        slots, waiting = waiting[:cycle], waiting[cycle:]
        while any(slots):
            for number, slot in enumerate(slots):
                if slot is not None:
                    yield from (taken := list(itertools.islice(slot, block)))
                    if len(taken) < block:
                        slots[number] = waiting.pop(0) if waiting else None

    return case.then(
        f"interleave({fn.__name__}, {cycle}, {block})",
        lambda pipe, n: pipe.interleave(fn, cycle, block_length=block),
        model,
    )


def a_shuffle(case, rng):
    seed, size = rng.randrange(3), rng.choice([1, 2, 5, 9, 50])
    if case.is_sequence and rng.random() < 0.6:
        return case.then(
            f"shuffle(seed={seed})",
            lambda pipe, n: pipe.shuffle(seed=seed),
            lambda items, epoch, _: permuted(case.key(seed, epoch, drawn=0), items),
            draws=case.draws + 1,
            is_sequence=True,
        )

    def model(items, epoch, _):
        key, buffer = case.key(seed, epoch), items[:size]
        if len(buffer) == size:
            for slot, item in zip(draws(key, 0, size), [*items[size:], None], strict=False):
                yield buffer[slot]
                buffer[slot] = item
        yield from (item for item in permuted(key ^ 1, buffer) if item is not None)

    stage = lambda pipe, n: pipe.shuffle(size, seed=seed)
    return case.then(f"shuffle({size}, seed={seed})", stage, model, draws=case.draws + 1)


def a_batch(case, rng):
    size, drop, undo = rng.randint(1, 4), rng.random() < 0.5, rng.random() < 0.5

    def model(items, *_):
        for start in range(0, len(items), size):
            if len(batch := items[start : start + size]) == size or not drop:
                yield from batch if undo else [checksum(batch)]

    def stage(pipe, n):
        batches = pipe.batch(size, drop_remainder=drop, collate=list if undo else checksum)
        return batches.unbatch() if undo else batches

    return case.then(f"batch({size}, {drop=}, {undo=})", stage, model)


def a_bucket(case, rng, sizes=None):
    size = sizes or rng.randint(1, 4)

    def model(items, *_):
        buckets = [[], [], []]
        for x in items:
            bucket = buckets[number := (x % 7 >= 1) + (x % 7 >= 4)]
            bucket.append(x)
            if len(bucket) == (sizes[number] if sizes else size):
                yield checksum(bucket)
                bucket.clear()
        yield from map(checksum, filter(None, buckets))

    stage = lambda pipe, n: pipe.bucket(lambda x: x % 7, [1, 4], size, collate=checksum)
    return case.then(f"bucket({size})", stage, model)


def a_shard(case, rng):
    count = rng.randint(1, 3)
    index, remainder = rng.randrange(count), rng.choice(["keep", "pad", "drop"])

    def model(items, *_):
        own = items[index::count]
        if remainder == "drop":
            return own[: len(items) // count]
        if remainder == "pad" and len(own) * count < len(items):
            return [*own, own[-1] if own else items[index % len(items)]]
        return own

    return case.then(
        f"shard({count}, {index}, {remainder})",
        lambda pipe, n: pipe.shard(count, index, remainder=remainder),
        model,
        shards=(*case.shards, (count, index)),
        is_sequence=case.is_sequence,
    )


def a_take(case, rng):
    n = rng.choice([0, 1, 4, 11, 40])
    return case.then(f"take({n})", lambda pipe, _: pipe.take(n), lambda items, *_: items[:n])


def a_skip(case, rng):
    n = rng.choice([0, 1, 4])
    return case.then(f"skip({n})", lambda pipe, _: pipe.skip(n), lambda items, *_: items[n:])


def a_repeat(case, rng):
    epochs = rng.randint(1, 3)
    return replace(
        case.then(f"repeat({epochs})", lambda pipe, n: pipe.repeat(epochs), None, is_steady=False),
        expect=lambda e, b: [x for i in range(epochs) for x in case.expect(e * epochs + i, b)],
    )


def a_cache(case, rng):
    cached = case.then("cache()", lambda pipe, n: pipe.cache(), None)
    return replace(cached, expect=lambda epoch, branch: case.expect(0, branch))


def a_prefetch(case, rng):
    size = rng.choice([1, 3, 8])
    return case.then(f"prefetch({size})", lambda p, n: p.prefetch(size), lambda items, *_: items)


def joined(case, other, text, join, model, drawn=0):
    return Case(
        lambda n: join(case.build(n), other.build(n)),
        lambda e, b: list(model(case.expect(e, (*b, 0)), other.expect(e, (*b, 1)), e)),
        f"{text}({case.text}, {other.text})",
        case.draws + other.draws + drawn,
        case.shards + other.shards,
        is_steady=case.is_steady and other.is_steady and not drawn,
        splits=case.splits + other.splits,
    )


def a_zip(case, rng):
    join = lambda a, b: a.zip(b).map(checksum)
    model = lambda a, b, _: map(checksum, zip(a, b, strict=False))
    return joined(case, a_case(rng, 1), "zip", join, model)


def a_chain(case, rng, other=None):
    other = other or a_case(rng, 1)
    return joined(case, other, "chain", asyncpipe.Pipeline.chain, lambda a, b, _: a + b)


def a_mix(case, rng):
    seed, stop = rng.randrange(3), rng.choice(["all", "first"])

    def model(a, b, epoch):
        for draw in draws(mixed.key(seed, epoch, drawn=0), 0, 1 << 53):
            chosen, other = (a, b) if draw < (1 << 53) / 4 else (b, a)
            if not chosen:
                yield from other if stop == "all" else ()
                return
            yield chosen.pop(0)

    join = lambda a, b: asyncpipe.mix([a, b], [1, 3], seed=seed, stop=stop)
    mixed = joined(case, a_case(rng, 1), f"mix[{seed}, {stop}]", join, model, drawn=1)
    return mixed


def an_enumerate(case, rng):
    stage = lambda pipe, n: pipe.enumerate().map(checksum, concurrency=n)
    return case.then("enumerate()", stage, lambda items, *_: map(checksum, enumerate(items)))


def packed(documents, length, window=None):
    """Give each row as a list of its segments."""
    waiting = [list(each) for each in documents if len(each)]
    while waiting:
        row, room = [], length
        while room and waiting:
            if window is None and len(waiting[0]) > room:
                waiting[:1] = waiting[0][:room], waiting[0][room:]
            if not (fitting := [each for each in waiting[: window or 1] if len(each) <= room]):
                break
            row.append(max(fitting, key=len) if row else fitting[0])
            waiting.remove(row[-1])
            room -= len(row[-1])
        yield row


def as_row(segments, length):
    padding = [0] * (length - sum(map(len, segments)))
    return {
        "tokens": [x for each in segments for x in each] + padding,
        "segment_ids": [n for n, each in enumerate(segments, 1) for _ in each] + padding,
        "positions": [n for each in segments for n in range(len(each))] + padding,
    }


def a_pack(case, rng):
    window = rng.choice([None, None, 1, 3, 50])
    length = rng.randint(1 if window is None else 5, 8)
    options = {} if window is None else {"split": False, "window": window}
    document = lambda x: list(range(x, x + x % 6))
    digest = lambda row: checksum([int(x) for column in row.values() for x in column])

    def model(items, *_):
        return [digest(as_row(row, length)) for row in packed(map(document, items), length, window)]

    stage = lambda pipe, n: pipe.map(document, concurrency=n).pack(length, **options).map(digest)
    return case.then(f"pack({length}, {options})", stage, model)


def a_costed_batch(case, rng):
    size, most, cost = rng.randint(1, 4), rng.randint(4, 9), lambda x: x % 5

    def model(items, *_):
        batches = []
        for x in items:
            if not batches or len(batches[-1]) == size or sum(map(cost, [*batches[-1], x])) > most:
                batches.append([])
            batches[-1].append(x)
        return map(checksum, batches)

    stage = lambda pipe, n: pipe.batch(size, cost=cost, max_cost=most, collate=checksum)
    return case.then(f"batch({size}, max_cost={most})", stage, model)


def a_bucket_with_sizes(case, rng):
    return a_bucket(case, rng, [rng.randint(1, 4) for _ in range(3)])


def a_split(case, rng):
    """Of a stream, which the filter makes sure of. `a_sequence` has the other kind."""
    seed, part, by_key = (
        rng.randrange(3),
        rng.randrange(2),
        not case.is_steady or rng.random() < 0.5,
    )
    salt = derive_key("split", seed, case.splits)

    def hashed(x):
        digest = hashlib.blake2b(b"%d" % (x % 11), digest_size=8, salt=salt.to_bytes(8)).digest()
        return int.from_bytes(digest) % (1 << 53)

    def model(items, *_):
        numbers = map(hashed, items) if by_key else draws(salt, 0, 1 << 53)
        return [x for x, n in zip(items, numbers, strict=False) if (n >= 3 << 51) == part]

    def stage(pipe, n):
        if by_key:
            return pipe.split(0.75, 0.25, seed=seed, key=lambda x: x % 11)[part]
        return pipe.filter(lambda _: True).split(0.75, 0.25, seed=seed)[part]

    text = f"split({seed=}, {by_key=})[{part}]"
    return case.then(text, stage, model, splits=case.splits + by_key)


def a_concurrent_filter(case, rng):
    fn, model = rng.choice([is_wanted, async_is_wanted]), lambda items, *_: filter(is_wanted, items)
    stage = lambda pipe, n: pipe.filter(fn, concurrency=n)
    return case.then(f"filter({fn.__name__}, concurrency)", stage, model)


def a_concurrent_flat_map(case, rng, ordered=True):
    fn, count = rng.choice(SPREADS), rng.randint(2, 4)
    return case.then(
        f"flat_map({fn.__name__}, {count}, {ordered=})",
        lambda pipe, n: pipe.flat_map(fn, concurrency=count, ordered=ordered),
        lambda items, *_: [y for x in items for y in spread(x)],
    )


def a_retrying_map(case, rng):
    def stage(pipe, n):
        failed = set()

        def flaky_step(x):
            if x % 4 == 2 and x not in failed:
                failed.add(x)
                raise KeyError(x)
            return step(x)

        rules = {"retries": 1, "retry_on": KeyError, "backoff": lambda *_: 0}
        return pipe.map(flaky_step, concurrency=n, **rules)

    model = lambda items, *_: map(step, items)
    return case.then("map(flaky_step)", stage, model, is_sequence=case.is_sequence)


def a_reporting_map(case, rng):
    async def async_report(item, error):
        assert error.args == (item,)

    return a_skipping_map(case, rng, rng.choice([async_report, lambda item, error: None]))


class Chunked(Dataset):
    def __getitems__(self, indices):
        return [self.items[index] for index in indices]


def a_sequence(rng, depth=2):
    """A sequence that is made of others, and split or shuffled as one."""
    if not depth or rng.random() < 0.3:
        items = range(start := rng.randrange(100), start + rng.choice([0, 1, 5, 9, 14]))
        x, size = rng.choice([(items, None), (Dataset(items), None), (Chunked(items), 4)])
        build = lambda n: asyncpipe.source(x, chunk_size=size)
        case = Case(build, lambda *_: list(items), f"source({items}, {size})", is_sequence=True)
    else:
        case = a_chain(a_sequence(rng, depth - 1), rng, a_sequence(rng, depth - 1))
    if rng.random() < 0.4:
        case = a_map(case, rng)
    if rng.random() < 0.6:
        return case
    seed, part = rng.randrange(3), rng.randrange(2)

    def model(items, *_):
        items, cut = permuted(derive_key("split", seed), items), round(0.75 * len(items))
        return items[cut:] if part else items[:cut]

    stage = lambda pipe, n: pipe.split(0.75, 0.25, seed=seed)[part]
    return case.then(f"split({seed=})[{part}]", stage, model)


def a_shuffled_sequence(rng):
    case, seed = a_sequence(rng), rng.randrange(3)
    if rng.random() < 0.3:
        case = a_shard(case, rng)
    return case.then(
        f"shuffle(seed={seed})",
        lambda pipe, n: pipe.shuffle(seed=seed),
        lambda items, epoch, _: permuted(case.key(seed, epoch, drawn=0), items),
        draws=1,
        is_sequence=True,
    )


def a_timing_dependent_end(case, rng):
    match rng.randrange(4):
        case 0:
            stage = lambda pipe, n: pipe.map(async_step, concurrency=n, ordered=False)
            ended = case.then("map(unordered)", stage, lambda items, *_: map(step, items))
        case 1:
            stage = lambda pipe, n: pipe.batch(3, max_wait=0, collate=list).unbatch()
            ended = case.then("batch(max_wait)", stage, lambda items, *_: items)
        case 2:
            ended = a_concurrent_flat_map(case, rng, ordered=False)
        case _:
            join = lambda a, b: asyncpipe.merge([a, b])
            ended = joined(case, a_case(rng, 1), "merge", join, lambda a, b, _: a + b)
    return replace(ended, is_exact=False)


FIRST_STAGES = [
    *(
        a_map,
        a_skipping_map,
        a_random_map,
        a_filter,
        a_flat_map,
        an_interleave,
        a_shuffle,
        a_shuffle,
    ),
    *(a_batch, a_bucket, a_shard, a_take, a_skip, a_repeat, a_cache, a_prefetch),
    *(a_zip, a_chain, a_mix),
]
LATER_STAGES = [
    *(an_enumerate, a_pack, a_pack, a_costed_batch, a_bucket_with_sizes, a_split, a_split),
    *(a_concurrent_filter, a_concurrent_flat_map, a_retrying_map, a_reporting_map),
]
STAGES = FIRST_STAGES + LATER_STAGES
LATER_SEEDS = 100_000  # those below draw from the first stages alone, and so keep their meaning


def a_case(rng, most_stages, stages=FIRST_STAGES, start=a_source):
    case = start(rng)
    for _ in range(rng.randint(0, most_stages) or most_stages // 2):
        case = rng.choice(stages)(case, rng)
    return case


def a_later_case(rng):
    start = rng.choice([a_source, a_sequence, a_shuffled_sequence])
    return a_case(rng, 4, STAGES + LATER_STAGES, start)


def case_for(seed, *, may_depend_on_timing=False):
    rng = random.Random(seed)
    while True:
        case = a_case(rng, 6) if seed < LATER_SEEDS else a_later_case(rng)
        if len(case.expect(0, ())) <= 60:
            break
    return a_timing_dependent_end(case, rng) if may_depend_on_timing and seed % 4 == 0 else case
