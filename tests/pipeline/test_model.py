"""Random pipelines give what the model does, at any concurrency and across any resume."""

import json
import random

import anyio.lowlevel
import pytest

from asyncpipe import source

from . import conservation
from .model import LATER_SEEDS, case_for


async def read(run, count):
    return [await anext(run) for _ in range(count)]


def through_json(state):
    return json.loads(json.dumps(state))


async def check_output(seed):
    case = case_for(seed, may_depend_on_timing=True)
    for epoch, concurrency in enumerate([1, 2, 7]):
        pipe, expected = case.build(concurrency), case.expect(epoch, ())
        async with pipe.open(epoch=epoch) as run:
            found = [item async for item in run]
        tidy = list if case.is_exact else sorted
        assert tidy(found) == tidy(expected), case.text
        try:
            length = len(pipe)
        except TypeError:
            continue
        assert length == len(expected), case.text


async def check_resume(seed):
    case = case_for(seed)
    expected = case.expect(1, ())
    async with case.build(3).open(epoch=1) as run:
        states = [through_json(run.state_dict())]
        async for _ in run:
            await anyio.lowlevel.checkpoint()
            states.append(through_json(run.state_dict()))
    assert len(states) == len(expected) + 1, case.text
    states.append(through_json(run.state_dict()))
    for done, state in enumerate(states):
        rest = expected[done:]
        steps = min(len(rest), (seed + done) % 4)
        async with case.build(1).open(state=state) as run:
            found = await read(run, steps)
            again = through_json(run.state_dict())
        async with case.build(2).open(state=again) as run:
            found += [item async for item in run]
        assert found == rest, f"{case.text} resumed at {done} and {done + steps}"


@pytest.mark.parametrize("first", [*range(0, 120, 20), LATER_SEEDS, LATER_SEEDS + 20])
async def test_output_is_the_models(first):
    for seed in range(first, first + 20):
        await check_output(seed)


@pytest.mark.parametrize(
    "first", [*range(1000, 1060, 10), *range(LATER_SEEDS, LATER_SEEDS + 40, 10)]
)
async def test_a_run_saved_at_every_step_resumes_exactly_and_again(first):
    for seed in range(first, first + 10):
        await check_resume(seed)


@pytest.mark.parametrize("seed", range(12))
async def test_where_the_order_varies_each_item_comes_once_from_every_step(seed):
    rng = random.Random(seed)
    drawn = conservation.draw(rng, varies=True)
    await conservation.check_resumes(rng, drawn, drains=False, every_step=True)


@pytest.mark.parametrize("varies", [True, False])
@pytest.mark.parametrize("seed", range(100, 112))
async def test_each_item_comes_once_from_every_step_of_an_advancing_drain(seed, varies):
    rng = random.Random(seed)
    drawn = conservation.draw(rng, varies=varies)
    await conservation.check_resumes(rng, drawn, drains=True, every_step=True)


@pytest.mark.parametrize("seed", [2093, 2216, 2229, 2328])
async def test_a_drain_soon_after_a_resume_loses_nothing(seed):
    rng = random.Random(seed)
    drawn = conservation.draw(rng, varies=True)
    await conservation.check_resumes(rng, drawn, drains=seed % 4 != 0, every_step=False)


@pytest.mark.parametrize("varies", [True, False])
@pytest.mark.parametrize("seed", range(200, 204))
async def test_no_item_is_acked_before_it_is_done_with_and_every_item_is_afterwards(seed, varies):
    rng = random.Random(seed)
    for _ in range(8):
        await conservation.check_acks(rng, varies=varies)


async def test_a_drain_right_after_a_resume_finishes_the_pipeline_of_the_item_in_hand():
    pipe = source(range(3)).flat_map(lambda x: source(lambda: iter(range(9))).shuffle(4, seed=x))
    whole = await pipe.to_list()
    got, states = await conservation.read_and_save(pipe, None, most=2)
    more, states = await conservation.read_and_save(pipe, states[-1], drain_after=0)
    rest, _ = await conservation.read_and_save(pipe, states[-1])
    assert got + more + rest == whole
