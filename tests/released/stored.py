"""Reading what a release has stored. Never regenerate the data."""

import base64
import json
import pickle
import sys
from pathlib import Path

import pytest

from .programs import as_json


def stored_by(commit):
    return json.loads((Path(__file__).parent / f"{commit}.json").read_text())


def write_files(programs, stored):
    programs.write_files()
    for name, data in stored["files"].items():
        Path(name).write_bytes(base64.b64decode(data))


def unpickled(record):
    if record["python"] not in (None, list(sys.version_info[:2])):
        pytest.skip("it holds code of another Python")
    return pickle.loads(base64.b64decode(record["pickle"]))


def read(pipe, **options):
    with pipe.open(**options) as run:
        return as_json(list(run))


def check_states(pipe, record):
    for done, state in record["states"]:
        assert read(pipe, state=state) == record["output"][done:]
    if not record["states"]:
        assert read(pipe) == record["output"]


def check_object(name, data, now):
    loaded = pickle.loads(base64.b64decode(data))
    assert type(loaded) is type(now)
    if name == "statistics":
        assert [(each.name, each.items) for each in loaded.stages] == [("source", 3), ("double", 3)]
    elif isinstance(now, Exception):
        assert (loaded.args, vars(loaded)) == (now.args, vars(now))
    else:
        assert loaded == now
