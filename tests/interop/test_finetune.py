"""On three ranks, the fine-tuning example resumes exactly, and evaluation counts each sample once.

The model is a tiny GPT-2 with the tokenizer of distilgpt2, whose own checkpoints are a gigabyte.
"""

import json

import huggingface_hub.constants
import pytest
import transformers

from .finetune_rank import fine_tune
from .torchrun import torchrun

SAVED = 4


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finetune")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_TELEMETRY", True)
        tokenizer = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    tokenizer.save_pretrained(folder / "model")
    transformers.set_seed(0)
    config = transformers.GPT2Config(n_positions=64, n_embd=8, n_layer=1, n_head=2)
    transformers.GPT2LMHeadModel(config).save_pretrained(folder / "model")
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    status, output = torchrun(3, "tests.interop.finetune_rank", "model", cwd=folder)
    assert status == 0, output[-8000:]
    return [json.loads((folder / f"rank-{rank}.json").read_text()) for rank in range(3)]


@pytest.fixture(scope="module")
def alone(folder, ranks):
    """This process goes on from a checkpoint of three ranks."""
    return fine_tune(folder / "left", folder / "model")


@pytest.mark.parametrize("name", ["25 samples", "2 samples", "25 samples by batch"])
def test_each_sample_is_scored_once_however_uneven_the_shares(ranks, name):
    samples = list(range(int(name.split()[0])))
    for rank in ranks:
        assert rank[name]["eval_scored"] == sorted(rank[name]["order"]) == samples
        assert rank[name]["eval_loss"] == pytest.approx(sum(samples) / len(samples))


def test_predictions_keep_their_order_if_whole_batches_are_shared_out(ranks):
    assert ranks[0]["25 samples by batch"]["order"] == list(range(25))


def test_the_example_evaluates_25_chats_after_each_epoch_and_learns(ranks):
    for rank in ranks:
        first, second = rank["whole"]["evaluations"]
        assert (first["epoch"], second["epoch"]) == (1, 2)
        assert first["eval_chats"] == second["eval_chats"] == 25
        assert second["eval_loss"] < first["eval_loss"]


def test_a_resume_has_the_rows_and_the_weights_of_an_unbroken_run(ranks):
    for rank in ranks:
        whole, crashed, resumed = rank["whole"], rank["crashed"], rank["resumed"]
        assert crashed["rows"] == whole["rows"][:6]
        assert resumed["rows"] == whole["rows"][SAVED:]
        # The gradients of three ranks are not always summed in the same order.
        assert resumed["weights"] == pytest.approx(whole["weights"], abs=1e-6)
        assert crashed["weights"] != pytest.approx(whole["weights"], abs=1e-4)
        losses = [run["evaluations"][-1]["eval_loss"] for run in (resumed, whole)]
        assert losses[0] == pytest.approx(losses[1])


def test_one_rank_goes_on_with_the_global_batches_of_three(ranks, alone):
    steps = zip(*(rank["whole"]["rows"][SAVED:] for rank in ranks), strict=True)
    expected = [sorted(row for batch in step for row in batch) for step in steps]
    assert [sorted(batch) for batch in alone["rows"]] == expected
    assert alone["evaluations"][-1]["eval_chats"] == 25
