"""States that users have stored open in every later release. Never regenerate these: add more."""

import json
from pathlib import Path

import pytest

import asyncpipe
from asyncpipe import source

STORED = json.loads((Path(__file__).parent / "states_v1.json").read_text())


def odd_only(x):
    if x % 2 == 0:
        raise KeyError(x)
    return x


def pipelines(folder):
    for name in "abc":
        (folder / f"{name}.txt").write_text("".join(f"{name}{number}\n" for number in range(6)))
    numbers = source(range(24))
    return {
        "views": source(range(5000)).shuffle(seed=1).shard(3, 1, remainder="pad").take(20),
        "unseeded": numbers.shuffle().cache().shuffle(5).repeat(2).batch(3, collate=list),
        "skips": numbers.map(odd_only, on_error="skip").shuffle(4, seed=2),
        "nested": numbers.take(8).flat_map(range).interleave(range, 3, block_length=2).skip(1),
        "joined": asyncpipe.mix([numbers.filter(bool).shard(2, 0), numbers.take(2)], seed=3)
        .chain(numbers.zip(numbers).map(sum))
        .bucket(int, [10], 2, collate=list),
        "lines": asyncpipe.read_lines(folder / "*.txt", shuffle_files=True, seed=4),
        "lines in turn": asyncpipe.read_lines(folder / "*.txt", cycle_length=2),
    }


@pytest.mark.parametrize("name", STORED)
def test_a_stored_state_gives_the_rest_of_its_run(name, tmp_path):
    with pipelines(tmp_path)[name].open(state=STORED[name]["state"]) as run:
        assert list(run) == STORED[name]["rest"]
