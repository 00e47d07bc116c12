"""States and pickles of b2c5d21 load, and give the same items."""

import base64
import subprocess
import sys

import pytest

from . import programs
from .stored import check_object, check_states, read, stored_by, unpickled, write_files

STORED = stored_by("b2c5d21")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files(programs, STORED)


@pytest.mark.parametrize("name", STORED["pipelines"])
def test_a_stored_state_gives_the_rest_of_its_run(name):
    check_states(programs.pipelines()[name], STORED["pipelines"][name])


@pytest.mark.parametrize("name", STORED["pipelines"])
def test_a_pickled_pipeline_gives_the_same_items(name):
    pipe = unpickled(STORED["pipelines"][name])
    check_states(pipe, STORED["pipelines"][name])
    assert len(read(pipe.take(1))) == 1  # and it can be built on


@pytest.mark.parametrize("name", STORED["objects"])
def test_a_pickled_object_is_what_it_was(name):
    check_object(name, STORED["objects"][name], programs.objects()[name])


@pytest.mark.parametrize("name", ["Feature", "statistics"])
def test_a_pickle_loads_before_asyncpipe_is_imported(name):
    script = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__name__)"
    data = base64.b64decode(STORED["objects"][name])
    printed = subprocess.check_output([sys.executable, "-c", script], input=data, text=False)
    assert printed.decode().strip().lower() == name.lower()
