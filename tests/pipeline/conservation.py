"""Random pipelines whose order may vary, with a model of what must come out of them.

Every item is a tuple of atoms, which are integers. However the stages group and order the items,
the atoms that come out are known, so a lost or repeated one shows.
"""

import functools
import json
import time
from collections import Counter
from typing import NamedTuple

import anyio

import asyncpipe
from asyncpipe import source

SPAN = 10**9  # an atom divided by this is the number of the source's item that it came of


class Drawn(NamedTuple):
    pipe: asyncpipe.Pipeline
    atoms: list
    steps: tuple
    is_grouped: bool = False  # whether timing decides which atoms share an item
    count: int = 0  # of the first source's items


def joined(items):
    return tuple(atom for item in items for atom in item)


def single(atom):
    return (atom,)


def singles(item):
    return [(atom,) for atom in item]


async def singles_later(item):
    for atom in item:
        await scramble((atom,))
        yield (atom,)


def children(atom):
    number, path = divmod(atom, SPAN)
    return [number * SPAN + 4 * path + 1 + n for n in range((number + path) % 4)]


def multiplied(item):
    return [(child,) for atom in item for child in children(atom)]


def nested(item):
    return source(singles(item)).shuffle(seed=1).map(same_in_thread)


def nested_unordered(item):
    return source(singles(item)).map(scramble, concurrency=2, ordered=False)


def weight(item):
    return sum(atom // SPAN + atom for atom in item)


async def scramble(item):
    for _ in range(weight(item) * 7 % 5):
        await anyio.lowlevel.checkpoint()
    return item


def same_in_thread(item):
    if weight(item) % 3 == 0:
        time.sleep(0.0002)
    return item


def is_kept(item):
    return weight(item) % 5 != 1


async def unless_dropped(item):
    return await scramble(item) if is_kept(item) else {}[item]


def permuted(item, rng):
    return tuple(item[n] for n in rng.permutation(len(item)))


def from_row(row):
    return tuple(row["tokens"][row["segment_ids"] > 0].tolist())


def pieces(item):
    return [list(item[n : n + 4]) for n in range(0, len(item), 4)] or [[]]


def ignore(item, error):
    pass


def other_source(rng, drawn):
    """More atoms, which no other stage has."""
    first = 1000 * (len(drawn.steps) + 1)
    atoms = [n * SPAN for n in range(first, first + rng.randint(0, 5))]
    pipe = source(atoms).map(single)
    return rng.choice([pipe, pipe.shuffle(2, seed=0), pipe.map(scramble, concurrency=2)]), atoms


def keeping(make, **changes):
    """A step that changes no atom."""
    return lambda rng, drawn: drawn._replace(pipe=make(drawn.pipe, rng), **changes)


def dropping(make, **changes):
    def step(rng, drawn):
        atoms = [atom for atom in drawn.atoms if is_kept((atom,))]
        pipe = drawn.pipe.flat_map(singles) if drawn.is_grouped else drawn.pipe
        return drawn._replace(pipe=make(pipe), atoms=atoms, is_grouped=False, **changes)

    return step


def combined(make, **changes):
    def step(rng, drawn):
        pipe, atoms = other_source(rng, drawn)
        pipes = rng.sample([drawn.pipe, pipe], 2)
        return drawn._replace(pipe=make(pipes), atoms=drawn.atoms + atoms, **changes)

    return step


def multiplying(rng, drawn):
    atoms = [child for atom in drawn.atoms for child in children(atom)]
    return drawn._replace(pipe=drawn.pipe.flat_map(multiplied), atoms=atoms, is_grouped=False)


def repeating(rng, drawn):
    return drawn._replace(pipe=drawn.pipe.repeat(2), atoms=2 * drawn.atoms)


def nesting_unordered(rng, drawn):
    pipe = drawn.pipe.flat_map(nested_unordered, concurrency=rng.choice([1, 2]), ordered=False)
    return drawn._replace(pipe=pipe, is_grouped=False)


def with_a_remainder(pipe, rng):
    """What is dropped at the true end is only the padding, but a drain leaves real items over."""
    return pipe.chain(source([(), ()])).batch(3, collate=joined, drop_remainder=True)


GROUPS, SINGLES = {"is_grouped": True}, {"is_grouped": False}
UNORDERED = {"concurrency": 3, "ordered": False}

VARYING = {
    "unordered tasks": keeping(lambda p, _: p.map(scramble, **UNORDERED)),
    "unordered threads": keeping(lambda p, _: p.map(same_in_thread, **UNORDERED)),
    "unordered by key": keeping(lambda p, _: p.map(scramble, key=len, **UNORDERED)),
    "unordered draws": keeping(lambda p, _: p.random_map(permuted, **UNORDERED)),
    "unordered skips": dropping(lambda p: p.map(unless_dropped, on_error=ignore, **UNORDERED)),
    "unordered flat_map": keeping(
        lambda p, rng: p.flat_map(rng.choice([singles, singles_later, nested]), **UNORDERED),
        **SINGLES,
    ),
    "unordered within": nesting_unordered,
    "max_wait": keeping(lambda p, _: p.batch(3, collate=joined, max_wait=0), **GROUPS),
    "costs and max_wait": keeping(
        lambda p, _: p.batch(4, collate=joined, max_wait=0, cost=bool, max_cost=2),
        **GROUPS,
    ),
    "merge": combined(asyncpipe.merge),
}

FIXED = {
    "map": keeping(lambda p, _: p.map(same_in_thread)),
    "tasks": keeping(lambda p, _: p.map(scramble, concurrency=2)),
    "timed threads": keeping(lambda p, _: p.random_map(permuted, seed=1, timeout=600)),
    "random_map": keeping(lambda p, _: p.random_map(permuted, seed=1)),
    "enumerate": keeping(lambda p, _: p.enumerate().map(lambda x: x[1][:: (-1) ** x[0]])),
    "filter": dropping(lambda p: p.filter(is_kept)),
    "concurrent filter": dropping(lambda p: p.filter(is_kept, concurrency=2)),
    "skips": dropping(lambda p: p.map(unless_dropped, on_error=ignore, concurrency=2)),
    "multiply": multiplying,
    "flat_map": keeping(
        lambda p, rng: p.flat_map(rng.choice([singles, singles_later, nested])), **SINGLES
    ),
    "concurrent flat_map": keeping(lambda p, _: p.flat_map(nested, concurrency=2), **SINGLES),
    "interleave": keeping(lambda p, rng: p.interleave(rng.choice([singles, nested]), 2), **SINGLES),
    "shuffle": keeping(lambda p, rng: p.shuffle(rng.randint(1, 6), seed=2)),
    "batch": keeping(lambda p, rng: p.batch(rng.randint(1, 4), collate=joined), **GROUPS),
    "batch on the loop": keeping(lambda p, _: p.batch(2, collate=list).unbatch()),
    "remainder": keeping(with_a_remainder, **GROUPS),
    "costs": keeping(lambda p, _: p.batch(4, collate=joined, cost=bool, max_cost=3), **GROUPS),
    "bucket": keeping(
        lambda p, _: p.bucket(lambda x: weight(x) % 3, [1, 2], [2, 3, 4], collate=joined), **GROUPS
    ),
    "pack": keeping(lambda p, rng: p.map(list).pack(rng.randint(1, 5)).map(from_row), **GROUPS),
    "pack whole": keeping(
        lambda p, _: p.flat_map(pieces).pack(4, split=False, window=3).map(from_row), **GROUPS
    ),
    "zip": keeping(lambda p, _: source(range(10**6)).zip(p).map(lambda x: x[1])),
    "chain": combined(lambda pipes: pipes[0].chain(pipes[1])),
    "mix": combined(lambda pipes: asyncpipe.mix(pipes, [2, 1], seed=3)),
    "mixture": combined(
        lambda pipes: asyncpipe.mix(dict(zip("ab", pipes, strict=True)), {"a": 2, "b": 1}, cost=len)
    ),
    "repeat": repeating,
    "prefetch": keeping(lambda p, _: p.prefetch(2)),
    "take": keeping(lambda p, _: p.take(10**6)),
}


def numbers(count):
    yield from range(0, count * SPAN, SPAN)


async def numbers_later(count):
    for number in numbers(count):
        await anyio.lowlevel.checkpoint()
        yield number


def page_of(count, cursor):
    stop = min(cursor + 3, count)
    return [n * SPAN for n in range(cursor, stop)], stop if stop < count else None


def draw(rng, *, varies, ack=None):
    """Draw a pipeline with a stage that depends on timing, or with none."""
    count = rng.randint(4, 14)
    atoms = list(numbers(count))
    kind = rng.choice(["list", "plain", "async"] + ["pages", "parts"] * (ack is None))
    steps = rng.choices([*FIXED, *VARYING] if varies else [*FIXED], k=rng.randint(1, 4))
    if varies:
        steps.insert(rng.randint(0, 1), rng.choice([*VARYING]))
    if ack is not None:
        steps = [step for step in steps if step != "repeat"]

    def extend(drawn, names):
        for name in names:
            drawn = (VARYING | FIXED)[name](rng, drawn)._replace(steps=(*drawn.steps, name))
        return drawn

    if kind == "parts":  # each part goes through a stage that keeps its atoms
        name = rng.choice(["shuffle", "pack", *["unordered tasks", "max_wait"] * varies])
        pipe = source(atoms).shard(
            1, 0, parts=3, each=lambda part: extend(Drawn(part.map(single), [], ()), [name]).pipe
        )
        return extend(Drawn(pipe, atoms, (kind, name), is_grouped=True), steps)
    if kind == "pages":
        pipe = asyncpipe.paginate(functools.partial(page_of, count), start=0)
    else:
        made = {"plain": numbers, "async": numbers_later}
        pipe = source(functools.partial(made[kind], count) if kind in made else atoms, ack=ack)
    return extend(Drawn(pipe.map(single), atoms, (kind,), count=count), steps)


async def read_and_save(pipe, state, *, most=None, drain_after=None):
    """Return the items of one run, and the state before each and after the last."""
    items, states = [], []
    async with pipe.open(state=state, epoch=0) as run:
        while True:
            if len(items) == drain_after:
                run.drain(advance=True)
            states.append(json.loads(json.dumps(run.state_dict())))
            if len(items) == most:
                break
            if (item := await anext(run, None)) is None:
                states[-1] = json.loads(json.dumps(run.state_dict()))
                break
            items.append(item)
    return items, states


async def check_resumes(rng, drawn, *, drains, every_step):
    """Resume from the steps of a run, and then stop, drain and resume again, up to the end."""
    pipe, expected = drawn.pipe, Counter(drawn.atoms)
    drain_after = rng.randint(0, 6) if drains else None
    items, states = await read_and_save(pipe, None, drain_after=drain_after)
    if not drains:
        assert Counter(joined(items)) == expected, drawn.steps
    steps = range(len(states))
    for step in steps if every_step else [*rng.sample(steps, min(2, len(steps))), steps[-1]]:
        delivered, state, history = items[:step], states[step], [drain_after, step]
        for _ in range(rng.choice([0, 0, 1, 3])):
            stop = {"most": rng.randint(0, 4), "drain_after": rng.choice([None, 0, 1, 2])}
            more, later = await read_and_save(pipe, state, **stop)
            delivered, state, history = delivered + more, later[-1], [*history, stop]
        async with pipe.open(state=state) as run:
            found = Counter(joined(delivered + [item async for item in run]))
        assert found == expected, (drawn.steps, history, found - expected, expected - found)


async def check_acks(rng, *, varies):
    """No item is acked before all that came of it is done with, and every item is in the end."""
    acked, done = [], set()

    def ack(items):
        for item in items:
            assert {atom for atom in drawn.atoms if atom // SPAN == item // SPAN} <= done
        acked.extend(items)

    async def ack_later(items):
        ack(items)

    drawn = draw(rng, varies=varies, ack=rng.choice([ack, ack_later]))
    stop = rng.choice([None, None, "drain", "leave"])
    async with drawn.pipe.open() as run:
        count, item = rng.randint(0, 6), ()
        while (count := count - 1) >= 0 or stop != "leave":
            if count == 0 and stop == "drain":
                run.drain()
            done.update(item)  # as it asks for more
            if (item := await anext(run, None)) is None:
                break
    assert acked == list(numbers(len(acked))), drawn.steps
    if stop is None:
        assert done == set(drawn.atoms), drawn.steps
        assert len(acked) == drawn.count, drawn.steps
