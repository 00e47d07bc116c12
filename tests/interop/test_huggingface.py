"""`asyncpipe.huggingface` in one process. test_trainers.py has it on several ranks."""

import json
import subprocess
import sys

import huggingface_hub.constants
import numpy as np
import pytest
import torch
import transformers

import asyncpipe
from asyncpipe.huggingface import Trainer, causal_lm

DOCUMENTS = [[5, 6, 7], [8], [9, 10, 11, 12, 13], [14, 15], [16, 17, 18, 19], [20, 21]]


def packed(documents, length, **options):
    (batch,) = asyncpipe.source(documents).pack(length, **options).batch(100)
    return batch


def llama(**options):
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    config = transformers.LlamaConfig(
        vocab_size=32, num_hidden_layers=2, initializer_range=0.5, **sizes, **options
    )
    return transformers.LlamaForCausalLM(config).eval()


@pytest.fixture(scope="module")
def models():
    """Loading leaves threads behind, so it comes before the check for leaks."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_TELEMETRY", True)
        return {
            "distilgpt2": transformers.AutoModelForCausalLM.from_pretrained(
                "distilbert/distilgpt2"
            ),
            "llama": llama(attn_implementation="sdpa"),
            "eager llama": llama(attn_implementation="eager"),
        }


@pytest.mark.parametrize("split", [True, False])
@pytest.mark.parametrize("name", ["distilgpt2", "llama", "eager llama"])
@torch.no_grad()
def test_a_packed_document_has_the_logits_and_the_loss_that_it_has_alone(models, name, split):
    model, batch = models[name], packed(DOCUMENTS, 7, split=split)
    together, loss_sum, predicted = model(**causal_lm(batch)), 0, 0
    naive = model(input_ids=torch.tensor(batch["tokens"])).logits
    for row, segments in enumerate(batch["segment_ids"]):
        for segment in range(1, segments.max() + 1):
            tokens = torch.tensor(batch["tokens"][row, segments == segment])[None]
            alone = model(input_ids=tokens, labels=tokens)
            got = together.logits[row, segments == segment]
            torch.testing.assert_close(got, alone.logits[0], atol=1e-3, rtol=1e-4)
            is_naive_right = torch.allclose(naive[row, segments == segment], got, atol=1e-3)
            assert is_naive_right == (segment == 1)
            if count := tokens.numel() - 1:
                loss_sum, predicted = loss_sum + alone.loss.item() * count, predicted + count
    assert together.loss.item() == pytest.approx(loss_sum / predicted, rel=1e-4)


@pytest.mark.parametrize("as_tensors", [False, True])
def test_labels_that_are_given_are_kept_and_padding_has_none(as_tensors):
    chats = [
        {"input_ids": [1, 2, 3], "labels": [-100, -100, 3], "weights": [1, 1, 1]},
        {"input_ids": [4, 5], "labels": [4, 5], "weights": [1, 1]},
    ]
    batch = packed(chats, 7, value=-100)
    arguments = causal_lm(asyncpipe.to_torch(batch) if as_tensors else batch)
    assert arguments.pop("use_cache") is False
    assert {name: each.tolist() for name, each in arguments.items()} == {
        "input_ids": [[1, 2, 3, 4, 5, 0, 0]],
        "labels": [[-100, -100, 3, -100, 5, -100, -100]],
        "position_ids": [[0, 1, 2, 0, 1, 0, 1]],
    }
    assert batch["labels"].tolist() == [[-100, -100, 3, 4, 5, -100, -100]]


def test_unsigned_tokens_become_what_an_embedding_and_a_loss_take():
    arguments = causal_lm(packed([np.array([60000, 2], "uint16")], 3))
    assert arguments["labels"].tolist() == [[-100, 2, -100]]
    assert arguments["input_ids"].tolist() == [[60000, 2, 0]]
    assert arguments["input_ids"].dtype == arguments["labels"].dtype == torch.int64


@pytest.mark.parametrize(
    ("batch", "error", "message"),
    [
        ([[1, 2]], TypeError, "a dict, got list"),
        ({"input_ids": [[1]]}, ValueError, r"with 'segment_ids'.* has \['input_ids'\]"),
        ({"tokens": [1], "segment_ids": [1]}, ValueError, r"after pack\(length\).batch\(size\)"),
        ({"tokens": [[0.5]], "segment_ids": [[1]]}, ValueError, "integer .* in 'tokens'"),
        ({"tokens": [[1]], "labels": [1], "segment_ids": [[1]]}, ValueError, "in 'labels'"),
    ],
)
def test_causal_lm_refuses_what_is_no_batch_of_pack(batch, error, message):
    with pytest.raises(error, match=message):
        causal_lm(batch)


class Recorder(torch.nn.Linear):
    """A model that notes the numbers in each batch that it trains on."""

    def __init__(self):
        super().__init__(1, 1)
        self.seen = []

    def forward(self, x, labels):
        if self.training:
            self.seen.append(x[:, 0].int().tolist())
        return {"loss": super().forward(x).mean() * 0 + labels.mean(), "logits": x}


def numbers(count, size=2):
    def record(number):
        return {"x": np.float32([number]), "labels": np.float32(number)}

    return asyncpipe.source(range(count)).shuffle(seed=0).map(record).batch(size)


@pytest.fixture
def make(tmp_path):
    def make(batches=None, *, model=None, trainer=None, **options):
        options = {"save_steps": 1, "disable_tqdm": True, "report_to": "none", **options}
        arguments = transformers.TrainingArguments(tmp_path, use_cpu=True, **options)
        function = None if batches is None else lambda ranks, rank: batches
        return Trainer(model or Recorder(), arguments, train_dataset=function, **trainer or {})

    return make


def seen_by(trainer, step=None):
    trainer.train(step and f"{trainer.args.output_dir}/checkpoint-{step}")
    return trainer.model.seen


@pytest.mark.parametrize(
    "pipe",
    [numbers(6), numbers(6).filter(bool), numbers(4).repeat(), numbers(8).filter(bool).take(3)],
    ids=["sized", "unsized", "endless", "taken"],
)
def test_a_resume_from_any_step_of_any_epoch_is_exact(make, pipe):
    with pipe.take(8).loader() as loader:
        expected = [batch["x"][:, 0].tolist() for _ in range(3) for batch in loader][:8]
    assert seen_by(make(pipe, max_steps=8)) == expected
    for step in range(1, 8):
        assert seen_by(make(pipe, max_steps=8, save_strategy="no"), step) == expected[step:]


def test_a_checkpoint_from_the_middle_of_a_step_has_that_steps_batches_still_to_come(make):
    class Signal(transformers.TrainerCallback):
        def on_substep_end(self, args, state, control, **others):
            if state.global_step == 1:
                (jit,) = (each for each in first.callback_handler.callbacks if is_jit(each))
                jit.jit_manager.is_checkpoint_requested = True

    def is_jit(callback):
        return hasattr(callback, "jit_manager")

    options = {"max_steps": 3, "gradient_accumulation_steps": 2, "save_strategy": "no"}
    whole = seen_by(make(numbers(12), **options))
    first = make(numbers(12), enable_jit_checkpoint=True, **options)
    first.add_callback(Signal)
    assert seen_by(first) == whole[:4]
    assert seen_by(make(numbers(12), **options), 1) == whole[2:]


def test_a_look_at_the_batches_during_training_moves_nothing(make):
    class Look(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, **others):
            with first.get_train_dataloader() as loader:
                assert len(list(loader)) == 4

    whole, first = seen_by(make(numbers(8), max_steps=3)), make(numbers(8), max_steps=3)
    first.add_callback(Look)
    assert seen_by(first) == whole
    assert seen_by(make(numbers(8), max_steps=3), 2) == whole[2:]


def test_another_number_of_steps_in_an_epoch_needs_max_steps(make):
    whole = seen_by(make(numbers(8), num_train_epochs=2))
    options = {"gradient_accumulation_steps": 2, "save_strategy": "no"}
    with pytest.raises(asyncpipe.CheckpointError, match=r"had 4 steps and now has 2.*max_steps"):
        seen_by(make(numbers(8), num_train_epochs=2, **options), 3)
    assert seen_by(make(numbers(8), max_steps=5, **options), 3) == whole[3:7]


def test_a_checkpoint_without_a_loader_needs_ignore_data_skip(make, tmp_path):
    whole = seen_by(make(numbers(4), num_train_epochs=2))
    file = tmp_path / "checkpoint-3" / "trainer_state.json"
    state = json.loads(file.read_text())
    del state["stateful_callbacks"]["loader"]
    file.write_text(json.dumps(state))
    with pytest.raises(asyncpipe.CheckpointError, match="ignore_data_skip=True"):
        seen_by(make(numbers(4), num_train_epochs=2), 3)
    assert seen_by(make(numbers(4), num_train_epochs=2, ignore_data_skip=True), 3) == whole[2:3]


@pytest.mark.parametrize("hook", ["_save_checkpoint", "_load_callback_state"])
def test_a_transformers_that_lacks_a_hook_is_an_error(make, monkeypatch, hook):
    monkeypatch.delattr(transformers.Trainer, hook)
    with pytest.raises(RuntimeError, match=f"has no Trainer.{hook}"):
        make(numbers(4))


def test_so_is_one_that_resumes_without_calling_it(make, monkeypatch):
    seen_by(make(numbers(4), max_steps=2))
    monkeypatch.setattr(Trainer, "_load_callback_state", lambda self: None)
    with pytest.raises(RuntimeError, match="has resumed without a call"):
        seen_by(make(numbers(4), max_steps=2), 1)


@pytest.mark.parametrize(
    ("batches", "error", "message"),
    [
        ([1, 2], TypeError, "train_dataset must give a Pipeline or a Loader, got list"),
        (numbers(4).repeat(), ValueError, "no length.*max_steps.*epoch_length"),
        (numbers(0), ValueError, "gives no batches"),
        (asyncpipe.source([1, 2]).batch(2), TypeError, "a dict of the model's arguments"),
    ],
)
def test_batches_that_cannot_be_trained_on_are_refused(make, batches, error, message):
    with pytest.raises(error, match=message):
        make(batches).train()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eval_dataset": numbers(4)}, r"eval_dataset must be a function \(ranks, rank\)"),
        ({"eval_dataset": {"a": [1]}}, "eval_dataset must be a function"),
        ({"data_collator": list}, r"batch\(size, collate=...\)"),
    ],
)
def test_arguments_that_are_meant_for_a_dataloader_are_refused(make, options, message):
    with pytest.raises(TypeError, match=message):
        make(trainer=options)


def test_the_batch_size_cannot_be_searched_for(make):
    with pytest.raises(ValueError, match="auto_find_batch_size cannot change"):
        make(numbers(4), auto_find_batch_size=True).train()


def test_ranks_that_need_the_same_batches_are_refused(make, monkeypatch):
    monkeypatch.setattr(Trainer, "get_tp_size", lambda self: 2)
    with pytest.raises(ValueError, match="tensor, context or sequence parallelism"):
        make(numbers(4)).train()


def test_several_packed_rows_are_refused_for_flash_attention(make):
    model = llama()
    model.config._attn_implementation_internal = "flash_attention_2"
    rows = asyncpipe.source(DOCUMENTS).pack(7).batch(2).map(causal_lm)
    with pytest.raises(ValueError, match=r"across the documents of 2 packed rows.*batch\(1\)"):
        make(rows, model=model, max_steps=1).train()


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_loss_of_an_evaluation_is_the_mean_over_all_labels(make, size):
    model, rows = llama(), asyncpipe.source(DOCUMENTS).pack(7)
    metrics = make(model=model).evaluate(lambda ranks, rank: rows.batch(size).map(causal_lm))
    whole = model(**causal_lm(packed(DOCUMENTS, 7))).loss.item()
    assert metrics["eval_loss"] == pytest.approx(whole)


def test_each_of_several_evaluations_gets_its_own_samples(make):
    def summed(prediction):
        assert prediction.inputs.tolist() == prediction.predictions.tolist()
        return {"sum": prediction.label_ids.sum(), "losses": len(prediction.losses)}

    model = Recorder()
    model.main_input_name = "x"
    sets = {"few": lambda ranks, rank: numbers(3), "many": lambda ranks, rank: numbers(7).loader()}
    trainer = {"eval_dataset": sets, "compute_metrics": summed}
    metrics = make(model=model, trainer=trainer, include_for_metrics=["loss", "inputs"]).evaluate()
    for name, count in ("few", 3), ("many", 7):
        got = [metrics[f"eval_{name}_{key}"] for key in ("sum", "losses", "loss")]
        assert got == pytest.approx([sum(range(count)), count, (count - 1) / 2])


def test_a_dataloader_from_a_subclass_is_evaluated_as_transformers_does(make):
    batches = [asyncpipe.to_torch(batch) for batch in numbers(4)]
    assert make().evaluation_loop(batches, "Evaluation").metrics["eval_loss"] == 1.5


def test_metrics_by_batch_are_told_which_batch_is_the_last(make):
    calls = []

    def count(prediction, compute_result):
        calls.append((len(prediction.predictions), compute_result))
        return {"calls": len(calls)}

    trainer = make(trainer={"compute_metrics": count}, batch_eval_metrics=True)
    assert trainer.evaluate(lambda ranks, rank: numbers(5))["eval_calls"] == 3
    assert calls == [(2, False), (2, False), (1, True)]


def test_only_this_module_imports_transformers_and_it_names_the_extra():
    script = """if True:
        import sys
        sys.modules["transformers"] = None
        import asyncpipe
        print("torch" in sys.modules)
        asyncpipe.huggingface
    """
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "False\n"
    assert "pip install transformers, or install asyncpipe[transformers]" in result.stderr
