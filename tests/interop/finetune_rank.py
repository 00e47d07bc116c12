"""A rank that runs the fine-tuning example and some evaluations, and writes down what it saw."""

import contextlib
import json
import sys
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
import transformers

import asyncpipe
from asyncpipe.huggingface import Trainer
from docs.examples import finetune_chats

from .torchrun import meet_in_a_file


class CrashError(Exception):
    pass


def fine_tune(folder, model, crashes_after=None):
    """Run the example as its `main` does. Return its rows, evaluations and final weights."""
    trainer = finetune_chats.make_trainer(Path(folder), model, epochs=2, save_every=4)
    rows = []

    def note(module, args, batch):
        if module.training:
            if len(rows) == crashes_after:
                raise CrashError
            rows.append(batch["input_ids"].tolist())

    trainer.model.register_forward_pre_hook(note, with_kwargs=True)
    with contextlib.suppress(CrashError):
        trainer.train(finetune_chats.last_checkpoint(Path(folder)))
    if dist.is_initialized():
        dist.barrier()
    return {
        "rows": rows,
        "evaluations": [each for each in trainer.state.log_history if "eval_loss" in each],
        "weights": torch.cat([each.flatten() for each in trainer.model.parameters()])[
            ::97
        ].tolist(),
    }


class Echo(torch.nn.Linear):
    """Like a sharded model, it needs every rank in each call."""

    def forward(self, x, labels):
        dist.all_reduce(torch.zeros(1))
        return {"loss": labels.mean(), "logits": x}


def evaluate(count, shards_batches=False):
    def batches(ranks, rank):
        records = asyncpipe.source(range(count)).map(lambda n: {"x": [n], "labels": np.float32(n)})
        if shards_batches:
            return records.batch(4).shard(ranks, rank)
        return records.shard(ranks, rank).batch(4)

    def scored(prediction):
        return {"scored": sorted(prediction.label_ids.tolist())}

    arguments = transformers.TrainingArguments("echo", use_cpu=True, report_to="none")
    trainer = Trainer(Echo(1, 1), arguments, eval_dataset=batches, compute_metrics=scored)
    return {**trainer.evaluate(), "order": trainer.predict(batches).predictions[:, 0].tolist()}


def main(model):
    meet_in_a_file()
    dist.init_process_group("gloo")
    results = {
        "25 samples": evaluate(25),
        "2 samples": evaluate(2),
        "25 samples by batch": evaluate(25, shards_batches=True),
        "whole": fine_tune("whole", model),
        "crashed": fine_tune("broken", model, crashes_after=6),
        "resumed": fine_tune("broken", model),
        "left": fine_tune("left", model, crashes_after=6),
    }
    Path(f"rank-{dist.get_rank()}.json").write_text(json.dumps(results))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(sys.argv[1])
