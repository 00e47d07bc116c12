"""A damaged state is a `CheckpointError`, and one that is accepted gives the rest of its run."""

import functools
import json

import asyncpipe
from asyncpipe import CheckpointError

PIPELINES = [
    asyncpipe.source(range(12)).shuffle(4, seed=0).batch(2, collate=list),
    asyncpipe.source(range(5)).shuffle(seed=0).repeat(2).shard(2, 1).take(4),
]
DONE = 2


@functools.cache
def saved(pipe):
    """A state, and what follows it."""
    with pipe.open() as run:
        for _ in range(DONE):
            next(run)
        return run.state_dict(), list(run)


def edited(value, path, new):
    """Put `new` where the bytes of `path` lead. None for it removes what is there."""
    if not (path and value and isinstance(value, dict | list)):
        return new
    copy = value.copy()
    key = list(copy if isinstance(copy, dict) else range(len(copy)))[path[0] % len(copy)]
    if new is None and len(path) == 1:
        del copy[key]
    else:
        copy[key] = edited(copy[key], path[1:], new)
    return copy


def decoded(text):
    """JSON, or else what a pickle could hold in its place."""
    if text and not text.strip(b"["):
        return functools.reduce(lambda inner, _: [inner], text, [])
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return {text: 1} if text.startswith(b"{") else text or None


def check(data):
    """The input is a byte for the pipeline, a path into its state, a colon and a value."""
    if not data:
        return
    pipe, (path, _, text) = PIPELINES[data[0] % len(PIPELINES)], data[1:].partition(b":")
    state, rest = saved(pipe)
    if (state := edited(state, path, decoded(text))) is None:
        return
    try:
        with pipe.open(state=state) as run:
            assert list(run) == rest
    except CheckpointError:
        pass


def seeds():
    found = []
    for choice, pipe in enumerate(PIPELINES):
        state, _ = saved(pipe)
        found.append(bytes([choice]) + b":" + json.dumps(state).encode())
        for at, value in enumerate(state.values()):
            found.append(bytes([choice, at]) + b":" + json.dumps(value).encode())
    return [*found, b"\0:" + b"[" * 5000, b"\0\2:" + b"[" * 5000, b"\0\1:" + b"9" * 4000]
