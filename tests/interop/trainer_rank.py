"""A rank that trains with the code of docs/training.md, and writes down what each run saw."""

import ast
import json
import re
import sys
from pathlib import Path

import accelerate
import lightning
import torch.distributed as dist
import transformers

import asyncpipe

from .torchrun import ROOT, meet_in_a_file

PAGE = ROOT / "docs" / "training.md"
DEFINITIONS = ast.Import | ast.ImportFrom | ast.FunctionDef | ast.ClassDef


def record(number):
    return {"x": [number / 64] * 4, "y": [1.0]}


def as_batches(numbers):
    def floats(batch):
        return {name: column.astype("float32") for name, column in batch.items()}

    return numbers.map(record).batch(2).map(floats)


def plain(ranks, rank):
    """Four batches an epoch, on any number of ranks."""
    return as_batches(asyncpipe.source(range(8 * ranks)).shuffle(seed=0).shard(ranks, rank))


def in_parts(ranks, rank):
    def each(part):
        return part.filter(lambda number: number % 5).shuffle(3, seed=0).repeat()

    numbers = asyncpipe.source(range(64)).shuffle(seed=0)
    return as_batches(numbers.shard(ranks, rank, parts=4, each=each)).take(4)


def no_length(ranks, rank):
    return plain(ranks, rank).filter(bool)


def statements():
    blocks = re.findall(r"^```py(?:thon)?\n(.*?)^```", PAGE.read_text(), re.MULTILINE | re.DOTALL)
    return ast.parse("\n".join(blocks)).body


def run_page(body):
    page = {"__name__": "page"}
    exec(compile(ast.Module(body, []), str(PAGE), "exec"), page)
    return page


def with_lightning(page, model, folder, checkpoint, validates=False, max_steps=-1):
    """It saves after each step, and at the end of each epoch or else after each validation."""
    saver = lightning.pytorch.callbacks.ModelCheckpoint
    ranks = dist.get_world_size()
    trainer = lightning.Trainer(
        max_epochs=3,
        max_steps=max_steps,
        accelerator="cpu",
        devices=ranks,
        strategy="ddp" if ranks > 1 else "auto",
        logger=False,
        val_check_interval=2 if validates else None,
        enable_progress_bar=False,
        enable_model_summary=False,
        callbacks=[
            saver(folder, "{step}", every_n_train_steps=1, save_top_k=-1),
            saver(folder, "{step}-end", save_on_train_epoch_end=not validates, save_top_k=-1),
        ],
    )

    class Validating(page["Module"]):
        def val_dataloader(self):
            return plain(1, 0).loader()

        def validation_step(self, batch):
            assert batch["x"].shape == (2, 4)

    module = (Validating if validates else page["Module"])(model)
    trainer.fit(module, ckpt_path=checkpoint and checkpoint.with_suffix(".ckpt"))


def with_validation(*arguments):
    with_lightning(*arguments, validates=True)


def with_max_steps(*arguments):
    with_lightning(*arguments, max_steps=12)


def with_transformers(page, model, folder, checkpoint, batches_a_step=1):
    arguments = transformers.TrainingArguments(
        folder,
        num_train_epochs=3,
        gradient_accumulation_steps=batches_a_step,
        save_steps=1,
        use_cpu=True,
        report_to="none",
        disable_tqdm=True,
    )
    if checkpoint is not None:
        checkpoint = str(checkpoint).replace("step=", "checkpoint-")
    page["LoaderTrainer"](model, arguments).train(resume_from_checkpoint=checkpoint)


def with_accumulation(*arguments):
    with_transformers(*arguments, batches_a_step=3)


def with_accelerate(page, model, folder, checkpoint):
    accelerator = accelerate.Accelerator(cpu=True)
    save_state = accelerator.save_state
    accelerator.save_state = lambda _: save_state(folder / f"step={len(model.seen)}")
    page["fit"](accelerator, model, checkpoint and str(checkpoint), save_every=1)


def refuse_together(loader):
    """If one rank refuses a state, have all stop, as torchrun would by killing them."""
    load = loader.load_state_dict

    def load_on_all(state):
        error, errors = None, [None] * dist.get_world_size()
        try:
            load(state)
        except asyncpipe.CheckpointError as caught:
            error = caught
        dist.all_gather_object(errors, error)
        for error in filter(None, errors):
            raise error

    loader.load_state_dict = load_on_all
    return loader


def train(name, trainer, pipeline, merges, checkpoint):
    """Return the numbers in each batch that the model got, or the error's text."""
    page = run_page([each for each in statements() if isinstance(each, DEFINITIONS)])
    page["batches"] = build = globals()[pipeline]
    if not merges:
        page["make_loader"] = lambda *place: refuse_together(
            build(*place).map(asyncpipe.to_torch).loader()
        )
    model = page["Model"](4, 1)
    model.seen = []
    model.register_forward_pre_hook(
        lambda _, args, batch: model.seen.append((batch["x"][:, 0] * 64).int().tolist()),
        with_kwargs=True,
    )
    try:
        globals()[f"with_{trainer}"](page, model, Path(name), checkpoint and Path(checkpoint))
    except asyncpipe.CheckpointError as error:
        return str(error)
    finally:
        accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    dist.barrier()
    return model.seen


def main(plan):
    meet_in_a_file()
    dist.init_process_group("gloo")
    results = {name: train(name, *run) for name, run in json.loads(plan.read_text()).items()}
    if dist.get_world_size() == 1:
        page = run_page(statements())
        results["page"] = [page["trainer"].global_step, *map(str, Path().glob("checkpoint/c*"))]
    plan.with_suffix(f".{dist.get_rank()}").write_text(json.dumps(results))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
