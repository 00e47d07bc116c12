"""A writer's hidden file is a `CheckpointError`, or a state that names only files of its own."""

import json
import posixpath

from asyncpipe import CheckpointError
from asyncpipe._writer import JobState, OutputPath
from asyncpipe._writer.job_state import checksum, parse_state

PATH = OutputPath("out/part-*.jsonl")


def check(data):
    check_one(data)
    try:  # with the right checksum, it gets to the checks behind that one
        content = dict(json.loads(data))
        content.pop("checksum", None)
        sealed = json.dumps({**content, "checksum": checksum(content)})
    except (ValueError, TypeError, RecursionError):
        return
    check_one(sealed.encode())


def check_one(data):
    try:
        state = parse_state(data)
    except CheckpointError:
        return
    assert parse_state(state.to_bytes()).to_bytes() == state.to_bytes()
    assert min(state.items, state.failures, *state.finished.values()) >= 0
    assert all(file["size"] >= 0 for file in state.growing.values())
    for folder in *state.finished, *state.growing:
        name = PATH.final(folder, 0)
        assert posixpath.normpath(name) == name and name.count("/") <= 1
        assert not name.startswith(("/", ".")) and b"\0" not in name.encode()


def seeds():
    growing = {"size": 16, "resume": {"items": 2, "bytes": 16}}
    states = [
        JobState(False, True, 5, 1, {"": 3, "_failures": 1}, pipeline={"stages": []}),
        JobState(True, False, 2, 0, {"a=1": 1}, {"a=2": growing}, {"schema": ""}, {"position": 1}),
        JobState(True, finished={"../x": 1}, pipeline={}),
        JobState(False, growing={"": {"size": -1}}, pipeline={}),
    ]
    return [*(each.to_bytes() for each in states), b"[" * 100_000, b"9" * 5000, b"\xff", b""]
