"""States and pickles of every release load, and give the same items. Never regenerate the data."""

import base64
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from . import programs

STORED = json.loads((Path(__file__).parent / "b2c5d21.json").read_text())


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    programs.write_files()
    for name, data in STORED["files"].items():
        Path(name).write_bytes(base64.b64decode(data))


def read(pipe, **options):
    with pipe.open(**options) as run:
        return programs.as_json(list(run))


def check(pipe, stored):
    for done, state in stored["states"]:
        assert read(pipe, state=state) == stored["output"][done:]
    if not stored["states"]:
        assert read(pipe) == stored["output"]


@pytest.mark.parametrize("name", STORED["pipelines"])
def test_a_stored_state_gives_the_rest_of_its_run(name):
    check(programs.pipelines()[name], STORED["pipelines"][name])


@pytest.mark.parametrize("name", STORED["pipelines"])
def test_a_pickled_pipeline_gives_the_same_items(name):
    stored = STORED["pipelines"][name]
    if stored["python"] not in (None, list(sys.version_info[:2])):
        pytest.skip("it holds code of another Python")
    pipe = pickle.loads(base64.b64decode(stored["pickle"]))
    check(pipe, stored)
    assert len(read(pipe.take(1))) == 1  # and it can be built on


@pytest.mark.parametrize("name", STORED["objects"])
def test_a_pickled_object_is_what_it_was(name):
    loaded, now = pickle.loads(base64.b64decode(STORED["objects"][name])), programs.objects()[name]
    assert type(loaded) is type(now)
    if name == "statistics":
        assert [(each.name, each.items) for each in loaded.stages] == [("source", 3), ("double", 3)]
    elif isinstance(now, Exception):
        assert (loaded.args, vars(loaded)) == (now.args, vars(now))
    else:
        assert loaded == now


@pytest.mark.parametrize("name", ["Feature", "statistics"])
def test_a_pickle_loads_before_asyncpipe_is_imported(name):
    script = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__name__)"
    data = base64.b64decode(STORED["objects"][name])
    printed = subprocess.check_output([sys.executable, "-c", script], input=data, text=False)
    assert printed.decode().strip().lower() == name.lower()
