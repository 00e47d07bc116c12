"""Lightning, the Hugging Face Trainer and accelerate train from a Loader, as the docs show.

Importing them is slow, so one job on two ranks and one on a single rank make all the runs.
"""

import json
import re
from collections import Counter

import pytest

from .torchrun import ROOT, torchrun

TRAINERS = ["lightning", "transformers", "accelerate"]
each_trainer = pytest.mark.parametrize("trainer", TRAINERS)

# By its folder's name, a run is the arguments of `trainer_rank.train`. It has three epochs, mostly
# of four batches, and saves after each step. A "stream" has `epoch_length`.
ON_TWO, ON_ONE = {}, {}
EXACT = []  # a run, a resume of it, and how many batches came before that


def plan(runs, name, trainer, pipeline, checkpoints, is_exact=True, **options):
    runs[name] = {"trainer": trainer, "pipeline": pipeline, **options}
    for checkpoint in checkpoints:
        step, done = checkpoint if isinstance(checkpoint, tuple) else (checkpoint, None)
        runs[f"{name}-{step}"] = {**runs[name], "checkpoint": f"{name}/step={step}"}
        if is_exact:
            EXACT.append((name, step, done or int(str(step).removesuffix("-end"))))


for trainer in TRAINERS:
    ends = ["4-end", "8-end"] if trainer == "lightning" else []
    plan(ON_ONE, trainer, trainer, "plain", [1, 3, 4, 6, 11, *ends])
    plan(ON_TWO, f"{trainer}-stream", trainer, "stream", [6, 8, *ends])
    plan(ON_TWO, f"{trainer}-plain", trainer, "plain", [6], gathers=False)
    gathers_anyway = trainer == "transformers"
    plan(ON_TWO, f"{trainer}-ungathered", trainer, "stream", [6], gathers_anyway, gathers=False)
    ON_ONE[f"{trainer}-fewer"] = {
        **ON_TWO[f"{trainer}-stream"],
        "checkpoint": f"{trainer}-stream/step=10",
    }
plan(ON_ONE, "validating", "lightning", "plain", [2, 4, "4-end", "6-end"], validates=True)
plan(ON_ONE, "validating-stream", "lightning", "stream", [4, "4-end", "6-end"], validates=True)
plan(ON_ONE, "max_steps", "lightning", "plain", [4, 6], max_steps=12)
plan(ON_ONE, "estimating", "lightning", "plain", [2, 4, 6, "4-end"], estimates=True)
plan(ON_ONE, "estimating-stream", "lightning", "stream", [2, 4, 6, "4-end"], estimates=True)
plan(ON_ONE, "pair", "lightning", "pair", [*range(1, 24), "8-end"])
plan(ON_TWO, "pair-on-two", "lightning", "pair", [6])
plan(ON_ONE, "bare", "lightning", "plain", [3, 4, 6, "4-end"], is_bare=True)
plan(ON_ONE, "bare-stream", "lightning", "stream", ["4-end"], is_exact=False, is_bare=True)
plan(ON_ONE, "unsized", "lightning", "no_length", [6], is_exact=False)
for trainer in "transformers", "accelerate":
    plan(ON_TWO, f"{trainer}-seven", trainer, "seven", [(2, 6), (3, 7)], batches_a_step=3)
plan(ON_TWO, "uneven", "transformers", "uneven", [])


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """By the name of a run, what each rank noted."""
    folder, found = tmp_path_factory.mktemp("trainers"), {}
    for ranks, runs in (2, ON_TWO), (1, ON_ONE):
        (folder / "plan.json").write_text(json.dumps(runs))
        status, output = torchrun(ranks, "tests.interop.trainer_rank", "plan.json", cwd=folder)
        assert status == 0, output[-8000:]
        for rank in range(ranks):
            for name, result in json.loads((folder / f"plan.{rank}").read_text()).items():
                found.setdefault(name, []).append(result)
    return found


@pytest.fixture
def seen(results):
    """By the name of a run, the numbers in each batch of each rank."""
    return {name: [own.get("batches") for own in ranks] for name, ranks in results.items()}


def numbers(batches):
    return [number for batch in batches for number in batch]


def test_the_page_runs_and_logs_only_its_change_of_weights(results):
    saved = ["checkpoint/custom_checkpoint_0.pkl", "output/checkpoint-45"]
    (page,) = results["page"]
    assert (page["steps"], page["saved"]) == (45, saved)
    (warning,) = page["warnings"]
    assert "the mixture resumes with changes" in warning


def test_no_page_or_example_patches_a_loader_or_overrides_a_private_method():
    for page in ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("docs/examples/*.py"):
        assert not re.findall(r"super\(\)\._[a-z]\w*|\.(?:load_)?state_dict = ", page.read_text())


@pytest.mark.parametrize("name", [*TRAINERS, "validating", "unsized", "estimating", "bare"])
def test_each_epoch_has_all_items_in_another_order(seen, name):
    (batches,) = seen[name]
    epochs = [tuple(numbers(batches[start : start + 4])) for start in range(0, len(batches), 4)]
    assert [sorted(epoch) for epoch in epochs] == [list(range(8))] * 3
    assert len(set(epochs)) == 3


@each_trainer
def test_the_epochs_of_a_stream_go_on_from_each_other(seen, trainer):
    first, second = seen[f"{trainer}-stream"]
    assert len(first) == len(second) == 12
    assert len({*numbers(first[:10]), *numbers(second[:10])}) == 40


@pytest.mark.parametrize(("name", "step", "done"), EXACT)
def test_a_resume_gives_the_batches_and_the_model_of_an_unbroken_run(results, name, step, done):
    for whole, resumed in zip(results[name], results[f"{name}-{step}"], strict=True):
        assert (whole["error"], resumed["error"]) == (None, None)
        assert whole["warnings"] == resumed["warnings"] == []
        assert resumed["batches"] == whole["batches"][done:] != []
        assert resumed["weights"] == whole["weights"]


def test_a_pair_has_all_of_the_long_pipeline_in_each_epoch_and_cycles_the_short_one(seen):
    (batches,) = seen["pair"]
    assert len(batches) == 24
    for epoch in batches[:8], batches[8:16], batches[16:]:
        assert sorted(numbers(batch[:2] for batch in epoch)) == list(range(16))
        assert sorted(numbers(batch[2:] for batch in epoch[3:6])) == list(range(6))


def test_a_warning_names_epoch_length_where_lightning_loses_a_batch(results, seen):
    assert seen["unsized-6"] == [seen["unsized"][0][7:]]
    for name in "unsized", "unsized-6":
        (warning,) = results[name][0]["warnings"]
        assert "loses that batch" in warning
        assert "epoch_length" in warning


def test_a_stream_whose_state_lightning_leaves_unused_says_so(results):
    (warning,) = results["bare-stream-4-end"][0]["warnings"]
    assert "LightningDataModule" in warning


@pytest.mark.parametrize("trainer", ["transformers", "accelerate"])
def test_the_last_batches_of_an_epoch_are_stepped_when_gradients_accumulate(results, trainer):
    first, second = results[f"{trainer}-seven"]
    assert first["steps"] == second["steps"] == [3, 6, 7, 10, 13, 14, 17, 20, 21]
    assert first["weights"] == second["weights"]


@each_trainer
def test_two_ranks_have_other_items(seen, trainer):
    first, second = seen[f"{trainer}-plain"]
    assert sorted(numbers(first[:4] + second[:4])) == list(range(16))


@each_trainer
def test_one_rank_goes_on_with_the_parts_of_two(seen, trainer):
    (batches,) = seen[f"{trainer}-fewer"]
    next_of_each = [own[10] for own in seen[f"{trainer}-stream"]]
    assert Counter(numbers(batches)) == Counter(numbers(next_of_each))


@pytest.mark.parametrize("trainer", ["lightning", "accelerate"])
def test_rank_0s_state_alone_is_an_error_for_parts(results, trainer):
    for result in results[f"{trainer}-ungathered-6"]:
        assert "CheckpointError: the state lacks 'part-1', 'part-3'" in result["error"]
        assert "merge them with |" in result["error"]


def test_the_hugging_face_trainer_refuses_ranks_that_would_wait_for_each_other(results):
    for result in results["uneven"]:
        assert "gives the ranks [2, 1] batches" in result["error"]
