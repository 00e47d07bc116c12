"""States, `Loader` states, pickles and seeded outputs of d8ebd8a stay what they were."""

import pytest

from . import programs_d8ebd8a as programs
from .programs import as_json
from .save import first_pass
from .stored import check_object, check_states, read, stored_by, unpickled, write_files

STORED = stored_by("d8ebd8a")
RUNS = STORED["pipelines"] | {name: each["run"] for name, each in STORED["ranked"].items()}
# Their order comes from the entropy in their states.
UNSEEDED = {
    *("unseeded permutation", "random_map", "flat_map of caches", "shuffle", "zip", "cache"),
    "unseeded parts",
}
# Its parts repeat without end and were uneven, so a fresh run cuts them anew. Its states must not.
UNEVEN = {"dealt files for ever"}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files(programs, STORED)


def pipeline(name):
    return programs.ranked()[name](2, 1) if name in STORED["ranked"] else programs.pipelines()[name]


def check_resume(pipe, state, stored, name):
    found = first_pass(pipe, state)
    assert found["epoch"] == stored["epoch"]
    if name not in UNSEEDED or stored["epoch"] < 2:  # a later epoch has entropy of its own
        assert found["output"] == stored["output"]


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_state_gives_the_rest_of_its_run(name):
    check_states(pipeline(name), RUNS[name])


@pytest.mark.parametrize("name", [name for name in RUNS if name not in UNSEEDED | UNEVEN])
def test_a_fresh_run_gives_the_same_items_for_the_same_seed(name):
    assert read(pipeline(name), epoch=1) == RUNS[name]["output"]


@pytest.mark.parametrize("name", UNEVEN)
def test_the_states_of_a_run_from_a_stored_state_keep_its_cut(name):
    done, state = RUNS[name]["states"][1]
    with pipeline(name).open(state=state) as run:
        next(run)
        later = run.state_dict()
    assert read(pipeline(name), state=later) == RUNS[name]["output"][done + 1 :]


@pytest.mark.parametrize("name", RUNS)
def test_a_pickled_pipeline_gives_the_same_items(name):
    pipe = unpickled(RUNS[name])
    check_states(pipe, RUNS[name] | {"states": RUNS[name]["states"][1:2]})
    assert len(read(pipe.take(1))) == 1  # and it can be built on


@pytest.mark.parametrize("name", STORED["loaders"])
def test_a_loader_goes_on_from_a_stored_state(name):
    for stored in STORED["loaders"][name]["resumes"]:
        check_resume(pipeline(name), stored["state"], stored, name)


@pytest.mark.parametrize("name", STORED["loaders"])
def test_a_pickled_loader_goes_on_from_where_it_was(name):
    stored = STORED["loaders"][name]["resumes"][1]
    with unpickled(STORED["loaders"][name]) as loader:
        assert (loader.epoch, as_json(list(loader))) == (stored["epoch"], stored["output"])


@pytest.mark.parametrize("name", STORED["ranked"])
def test_the_merged_states_of_two_ranks_resume_on_any_ranks_that_they_did(name):
    make, stored = programs.ranked()[name], STORED["ranked"][name]
    assert stored["resumes"]
    for ranks in stored["resumes"]:
        for rank, expected in enumerate(ranks):
            check_resume(make(len(ranks), rank), stored["state"], expected, name)


@pytest.mark.parametrize("name", STORED["objects"])
def test_a_pickled_object_is_what_it_was(name):
    check_object(name, STORED["objects"][name], programs.objects()[name])
