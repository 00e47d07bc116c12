"""A `Loader` takes a state that was damaged, or mixed from several, or raises `CheckpointError`."""

import contextlib
import functools
import json

import asyncpipe
from asyncpipe import CheckpointError

from .states import decoded, edited

NUMBERS = asyncpipe.source(range(12))
PIPELINES = [
    NUMBERS.shuffle(4, seed=0).take(6),
    NUMBERS.shard(2, 0).take(5),
    NUMBERS.shard(2, 0).filter(bool),
    NUMBERS.shard(1, 0, parts=2).take(9),
    NUMBERS.shard(2, 0, parts=4).take(5),
    NUMBERS.shard(1, 0, parts=2, each=lambda part: part.shuffle(3, seed=0).repeat()).take(9),
    NUMBERS.shard(1, 0, parts=2).filter(bool),
    NUMBERS.shard(1, 0, parts=2).map(int, concurrency=2, ordered=False),
]


@functools.cache
def saved(pipe):
    """Its states before a pass, within it, after it, and within the next."""
    with pipe.loader() as loader:
        states = [loader.state_dict()]
        for _ in range(2):
            states += [loader.state_dict() for at, _ in enumerate(loader) if at == 2]
            states.append(loader.state_dict())
    return states


@functools.cache
def sound_values():
    """Each has a right checksum, so it gets further than any that chance could make."""
    values = [value for pipe in PIPELINES for state in saved(pipe) for value in state.values()]
    with PIPELINES[0].open() as run:
        return [*values, json.dumps(run.state_dict())]


def check(data):
    """Bytes for the pipeline, its state, a key and that key's value; then an edit, if any."""
    if len(data) < 4:
        return
    pipe, values = PIPELINES[data[0] % len(PIPELINES)], sound_values()
    state = saved(pipe)[data[1] % len(saved(pipe))]
    key, value = list(state)[data[2] % len(state)], values[data[3] % len(values)]
    path, colon, text = data[4:].partition(b":")
    if colon:
        value = edited(json.loads(value), path, decoded(text))
        with contextlib.suppress(TypeError, ValueError, RecursionError):  # or it is not even text
            value = json.dumps(value) if path else text.decode()
    with pipe.loader() as loader:
        try:
            loader.load_state_dict({**state, key: value})
        except CheckpointError:
            return
        assert set(loader) <= set(range(12))
        assert loader.state_dict().keys() == state.keys()


def seeds():
    starts = [bytes([choice, 1, 0, 7 * choice]) for choice in range(len(PIPELINES))]
    edits = [b"", b":{}", b":" + b"[" * 5000, b"\4:1", b"\6\0:null"]
    return [start + edit for start in starts for edit in edits]
