"""What a state holds, what a resume redoes, and which states are refused."""

import itertools
import json
import subprocess
import sys

import pytest

from asyncpipe import CheckpointError, FIFOQueue, merge, read_lines, source
from asyncpipe._engine import output

from ..resuming import rest_of, state_after


@pytest.mark.parametrize(
    "text",
    [
        "source(range(200)).shuffle(32).prefetch(8)",
        "source(range(200)).shuffle().cache().random_map(lambda x, rng: x + rng.random())",
    ],
)
async def test_an_unseeded_run_resumes_in_a_new_process(text):
    async with eval(text).open() as run:
        first = [await anext(run) for _ in range(20)]
        state = json.dumps(run.state_dict())
        rest = [x async for x in run]
    script = f"""
import json, sys
from asyncpipe import source
with {text}.open(state=json.load(sys.stdin)) as run:
    print(json.dumps(list(run)))
"""
    output = subprocess.check_output([sys.executable, "-c", script], input=state, text=True)
    assert json.loads(output) == rest
    assert sorted(map(int, first + rest)) == list(range(200))


@pytest.mark.parametrize("x", [range(1000), lambda: iter(range(1000))], ids=["seeks", "re-read"])
async def test_maps_are_not_run_again_for_what_was_delivered(x):
    calls = []
    pipe = source(x).map(lambda x: calls.append(x) or x).batch(10, collate=list)
    _, state = await state_after(pipe, 90)
    calls.clear()
    assert len(await rest_of(pipe, state)) == 10
    assert calls == list(range(900, 1000))


async def test_a_state_holds_positions_in_proportion_to_the_buffers():
    pipe = source(itertools.count).map(lambda x: f"secret {x}").filter(len).shuffle(10).batch(100)
    _, state = await state_after(pipe, 300)
    assert "secret" not in json.dumps(state)
    assert len(json.dumps(state)) < 1000


async def test_prefetch_and_concurrency_may_change():
    _, state = await state_after(source(range(9)).map(str).prefetch(4), 6)
    assert await rest_of(source(range(9)).prefetch(1).map(str, concurrency=3), state) == list("678")


async def test_an_item_that_was_skipped_stays_skipped():
    broken = {5}

    def fetch(x):
        if x in broken:
            raise OSError(x)
        return x

    pipe = source(range(30)).map(fetch, on_error="skip").shuffle(20, seed=0)
    first, state = await state_after(pipe, 3)
    broken.clear()
    assert sorted(first + await rest_of(pipe, state)) == [x for x in range(30) if x != 5]


@pytest.mark.parametrize("delivered", range(4))
async def test_a_state_from_just_before_an_error_gives_each_item_once(delivered):
    broken = {10}

    def fetch(x):
        if x in broken:
            raise OSError(x)
        return x

    pipe = source(range(30)).map(fetch).shuffle(6, seed=0).batch(4, collate=list)
    first, state = await state_after(pipe, delivered)
    broken.clear()
    assert sorted(itertools.chain(*first, *await rest_of(pipe, state))) == list(range(30))


@pytest.mark.parametrize(
    "hold",
    [
        lambda pipe: pipe.bucket(lambda x: x in (1, 20), [1], 4, collate=list),
        lambda pipe: pipe.interleave(lambda x: range(99) if x in (1, 20) else [x], 3),
    ],
)
async def test_an_item_held_for_long_does_not_spoil_the_state(hold, monkeypatch):
    monkeypatch.setattr(output, "_FAR_BEHIND", 5)
    pipe = hold(source(range(90)).filter(lambda x: x % 3).shuffle(3, seed=0))
    async with pipe.open(epoch=0) as run:
        steps = [(item, run.state_dict()) async for item in run]
    for done in range(0, len(steps), 7):
        assert await rest_of(pipe, steps[done][1]) == [item for item, _ in steps[done + 1 :]]


@pytest.mark.parametrize(
    ("pipe", "name"),
    [
        (merge([source(FIFOQueue(1))]), "source"),
        (source(FIFOQueue(1)), "source"),
    ],
)
async def test_a_run_that_reads_a_queue_cannot_be_saved(pipe, name):
    async with pipe.open() as run:
        with pytest.raises(CheckpointError, match=f"'{name}' depends on timing"):
            run.state_dict()


def build(length=20, seed=0, size=2, fn=str):
    return source(range(length)).shuffle(4, seed=seed).map(fn).batch(size)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (build(length=21), "'source': length was 20 and is now 21"),
        (build(seed=1), "'shuffle': seed was 0 and is now 1"),
        (build(fn=repr), "stage 3 was 'str', and is now 'repr'"),
        (build().take(3), "stage 5 was missing, and is now 'take'"),
    ],
)
async def test_a_state_from_another_pipeline_says_what_differs(other, message):
    _, state = await state_after(build(), 1)
    with pytest.raises(CheckpointError, match=message):
        other.open(state=state)


def nested(depth):
    value = []
    for _ in range(depth):
        value = [value]
    return value


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda state: json.dumps(state), "not a state"),
        (lambda state: {}, "not a state"),
        (lambda state: {**state, "version": 2}, "version 2, from a newer"),
        (lambda state: {**state, "position": {"index": 0}}, "checksum"),
        (lambda state: {**state, "epoch": object()}, "not JSON"),
        (lambda state: nested(100_000), "not a state"),
        (lambda state: {**state, "epoch": nested(100_000)}, "not JSON"),
        (lambda state: {**state, "version": 10**5000}, "from a newer"),
        (lambda state: {k: v for k, v in state.items() if k != "stages"}, "lacks 'stages'"),
    ],
)
async def test_a_damaged_state_is_refused(damage, message):
    _, state = await state_after(build(), 1)
    with pytest.raises(CheckpointError, match=message):
        build().open(state=damage(state))


async def test_a_state_carries_its_epoch():
    _, state = await state_after(build(), 1, epoch=3)
    with pytest.raises(CheckpointError, match="from epoch 3"):
        build().open(state=state, epoch=4)


async def test_a_source_that_has_shrunk_is_refused():
    items = list(range(9))
    pipe = source(lambda: iter(items))
    _, state = await state_after(pipe, 5)
    del items[3:]
    with pytest.raises(CheckpointError, match="got 3 items, but had 5"):
        await rest_of(pipe, state)


@pytest.mark.parametrize("background", [False, True])
async def test_changed_files_are_refused(tmp_path, background):
    (tmp_path / "a.txt").write_text("1\n2\n")
    pipe = read_lines(tmp_path / "*.txt")
    _, state = await state_after(pipe, 0)
    (tmp_path / "a.txt").write_text("1\n2\n3\n")
    with pytest.raises(CheckpointError, match=r"a\.txt was 4 and is now 6"):
        async with pipe.open(state=state, background=background):
            pass
