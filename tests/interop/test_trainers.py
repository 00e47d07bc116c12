"""Lightning, the Hugging Face Trainer and accelerate train from a Loader, as the docs show.

Importing them is slow, so one job on two ranks and one on a single rank make all the runs.
"""

import json
from collections import Counter

import pytest

from .torchrun import torchrun

TRAINERS = ["lightning", "transformers", "accelerate"]
each_trainer = pytest.mark.parametrize("trainer", TRAINERS)

# A run is (trainer, pipeline, whether it merges the ranks' states, checkpoint), under its folder's
# name. It has three epochs of four batches, and saves after each.
ON_TWO, ON_ONE = {}, {}
STEPS = 1, 3, 4, 6, 11


def plan(runs, name, trainer, pipeline, steps, merges=True):
    runs[name] = trainer, pipeline, merges, None
    for step in steps:
        runs[f"{name}-{step}"] = trainer, pipeline, merges, f"{name}/step={step}"


for trainer in TRAINERS:
    plan(ON_ONE, trainer, trainer, "plain", STEPS)
    plan(ON_TWO, f"{trainer}-merged", trainer, "in_parts", [6, 8])
    plan(ON_TWO, f"{trainer}-plain", trainer, "plain", [6], merges=False)
    plan(ON_TWO, f"{trainer}-unmerged", trainer, "in_parts", [6], merges=False)
    ON_ONE[f"{trainer}-fewer"] = trainer, "in_parts", True, f"{trainer}-merged/step=10"
plan(ON_ONE, "ends", "lightning", "plain", ["4-end", "8-end"])
plan(ON_ONE, "validating", "validation", "plain", [2, 4, "4-end", "6-end"])
plan(ON_ONE, "max_steps", "max_steps", "plain", [4, 6])
plan(ON_ONE, "unsized", "lightning", "no_length", [6])
plan(ON_ONE, "accumulating", "accumulation", "plain", [2, 3])


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    """By the name of a run, what each rank saw."""
    folder, found = tmp_path_factory.mktemp("trainers"), {}
    for ranks, runs in (2, ON_TWO), (1, ON_ONE):
        (folder / "plan.json").write_text(json.dumps(runs))
        status, output = torchrun(ranks, "tests.interop.trainer_rank", "plan.json", cwd=folder)
        assert status == 0, output[-8000:]
        for rank in range(ranks):
            for name, result in json.loads((folder / f"plan.{rank}").read_text()).items():
                found.setdefault(name, []).append(result)
    return found


def numbers(batches):
    return [number for batch in batches for number in batch]


def test_the_page_runs(seen):
    assert seen["page"] == [[45, "checkpoint/custom_checkpoint_0.pkl"]]


@pytest.mark.parametrize("name", [*TRAINERS, "validating", "unsized", "accumulating"])
def test_each_epoch_has_all_items_in_another_order(seen, name):
    (batches,) = seen[name]
    epochs = [tuple(numbers(batches[start : start + 4])) for start in range(0, len(batches), 4)]
    assert [sorted(epoch) for epoch in epochs] == [list(range(8))] * 3
    assert len(set(epochs)) == 3


@each_trainer
def test_a_resume_gives_the_batches_of_an_unbroken_run(seen, trainer):
    for step in STEPS:
        assert seen[f"{trainer}-{step}"] == [seen[trainer][0][step:]], step


def test_so_does_one_from_the_end_of_an_epoch_under_lightning(seen):
    for step in 4, 8:
        assert seen[f"ends-{step}-end"] == [seen["ends"][0][step:]]


@pytest.mark.parametrize(("saved", "step"), [(2, 2), (4, 4), ("4-end", 4), ("6-end", 6)])
def test_so_does_one_from_before_or_after_a_validation(seen, saved, step):
    assert seen[f"validating-{saved}"] == [seen["validating"][0][step:]]


@pytest.mark.parametrize("step", [4, 6])
def test_so_does_one_under_lightnings_max_steps(seen, step):
    assert seen[f"max_steps-{step}"] == [seen["lightning"][0][step:]]


def test_lightning_loses_the_batch_that_it_read_ahead_of_a_loader_without_a_length(seen):
    assert seen["unsized-6"] == [seen["unsized"][0][7:]]


def test_the_hugging_face_trainer_resumes_while_it_accumulates_gradients(seen):
    for step, done in (2, 4), (3, 7):
        assert seen[f"accumulating-{step}"] == [seen["accumulating"][0][done:]]


@each_trainer
@pytest.mark.parametrize(("kind", "step"), [("merged", 6), ("merged", 8), ("plain", 6)])
def test_two_ranks_resume(seen, trainer, kind, step):
    first, second = seen[f"{trainer}-{kind}"]
    assert len(first) == len(second) == 12
    assert set(numbers(first[:4])).isdisjoint(numbers(second[:4]))
    assert seen[f"{trainer}-{kind}-{step}"] == [first[step:], second[step:]]


@each_trainer
def test_one_rank_goes_on_with_the_parts_of_two(seen, trainer):
    (batches,) = seen[f"{trainer}-fewer"]
    next_of_each = [own[10] for own in seen[f"{trainer}-merged"]]
    assert Counter(numbers(batches)) == Counter(numbers(next_of_each))


@each_trainer
def test_rank_0s_state_alone_is_an_error_for_parts(seen, trainer):
    for error in seen[f"{trainer}-unmerged-6"]:
        assert "lacks 'part-1', 'part-3'" in error
        assert "merge them with |" in error
