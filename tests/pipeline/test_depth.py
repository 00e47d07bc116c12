"""Long chains work, and any other depth has a limit that is checked when a pipeline is built."""

import json
import pickle
import sys
from functools import reduce

import pytest

from asyncpipe import Pipeline, mix, source

from .support import read, state_after

MOST = sys.getrecursionlimit() // 3


def draw(item, rng):
    return int(rng.integers(1 << 30))


def chain_of(count, join=Pipeline.chain):
    return reduce(join, (source([n]) for n in range(count)))


def test_thousands_of_chains_have_a_length_and_resume():
    pipe = chain_of(2000).map(abs)
    assert (len(pipe), read(pipe)) == (2000, list(range(2000)))
    state = json.loads(json.dumps(state_after(pipe, 1500)))
    assert read(pickle.loads(pickle.dumps(pipe)), state=state) == list(range(1500, 2000))
    assert len(pipe.shuffle(seed=0)) == 2000


def test_chains_may_nest_on_either_side():
    assert read(chain_of(600, lambda pipe, x: x.chain(pipe))) == list(range(600))[::-1]


def test_each_input_of_a_long_chain_has_draws_of_its_own():
    one = source([0]).random_map(draw, seed=0)
    assert len(set(read(reduce(Pipeline.chain, [one] * 300)))) == 300


def test_a_stage_beyond_the_limit_is_refused():
    pipe = reduce(Pipeline.map, [abs] * (MOST - 1), source([1]))
    with pytest.raises(ValueError, match=f"'enumerate' makes .* {MOST + 1} stages deep.* {MOST},"):
        pipe.enumerate()


@pytest.mark.parametrize(
    "add",
    [
        lambda pipe: pipe.map(abs),
        lambda pipe: pipe.map(abs, executor="process"),
        lambda pipe: pipe.batch(1, collate=sum),
        lambda pipe: pipe.repeat(1),
        lambda pipe: pipe.shuffle(1, seed=0),
        lambda pipe: pipe.zip(),
        lambda pipe: mix([pipe], seed=0),
    ],
)
def test_the_deepest_pipeline_has_a_length_and_its_loader_a_state(add):
    pipe = reduce(lambda pipe, _: add(pipe), range(MOST - 1), source(range(3)))
    assert len(pickle.loads(pickle.dumps(pipe))) == 3
    with pipe.loader() as loader:
        loader.load_state_dict(state := loader.state_dict())
        assert pickle.loads(pickle.dumps(loader)).state_dict() == state


@pytest.mark.parametrize(
    "add", [lambda pipe: pipe.filter(bool), lambda pipe: pipe.flat_map(lambda n: [n])]
)
def test_the_deepest_pipeline_of_stages_that_may_drop_resumes(add):
    pipe = reduce(lambda pipe, _: add(pipe), range(MOST - 1), source([1, 2, 3]))
    assert read(pipe, state=state_after(pipe, 1)) == [2, 3]
