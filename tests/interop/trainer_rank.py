"""A rank that trains with the code of docs/training.md, and writes down what each run saw."""

import ast
import json
import logging
import re
import sys
from pathlib import Path

import accelerate
import lightning
import torch
import torch.distributed as dist
import transformers
from torch.optim.optimizer import register_optimizer_step_post_hook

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


def stream(ranks, rank):
    def each(part):
        return part.filter(lambda number: number % 5).shuffle(3, seed=0).repeat()

    numbers = asyncpipe.source(range(64)).shuffle(seed=0)
    return as_batches(numbers.shard(ranks, rank, parts=4, each=each))


def no_length(ranks, rank):
    return plain(1, 0).filter(bool).shard(ranks, rank)


def seven(ranks, rank):
    return as_batches(asyncpipe.source(range(14 * ranks)).shard(ranks, rank))


def uneven(ranks, rank):
    return as_batches(asyncpipe.source(range(5)).shard(ranks, rank))


def long_and_short():
    """Pipelines of eight and of three batches."""
    return [as_batches(asyncpipe.source(range(count)).shuffle(seed=0)) for count in (16, 6)]


def statements():
    blocks = re.findall(r"^```py(?:thon)?\n(.*?)^```", PAGE.read_text(), re.MULTILINE | re.DOTALL)
    return ast.parse("\n".join(blocks)).body


def run_page(body):
    page = {"__name__": "page"}
    exec(compile(ast.Module(body, []), str(PAGE), "exec"), page)
    return page


def with_lightning(
    page, model, folder, checkpoint, validates=False, max_steps=-1, estimates=False, is_bare=False
):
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

    class Module(page["Module"]):
        def training_step(self, batch):
            if isinstance(batch, tuple):
                batch = {name: torch.cat([each[name] for each in batch]) for name in batch[0]}
            return super().training_step(batch)

        def configure_optimizers(self):
            if estimates:
                assert self.trainer.estimated_stepping_batches == 12
            return super().configure_optimizers()

    class Validating(Module):
        def validation_step(self, batch):
            assert batch["x"].shape == (2, 4)

    class Data(page["Data"]):
        def val_dataloader(self):
            return plain(1, 0).loader() if validates else []

    data = page["make_loader"](ranks, dist.get_rank()) if is_bare else Data()
    module = (Validating if validates else Module)(model)
    trainer.fit(module, data, ckpt_path=checkpoint and checkpoint.with_suffix(".ckpt"))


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
    page["Trainer"](model, arguments, train_dataset=page["make_loader"]).train(checkpoint)


def with_accelerate(page, model, folder, checkpoint, batches_a_step=1):
    accelerator = accelerate.Accelerator(cpu=True)
    save_state = accelerator.save_state
    accelerator.save_state = lambda _: save_state(folder / f"step={len(model.steps)}")
    page["fit"](accelerator, model, checkpoint and str(checkpoint), batches_a_step, save_every=1)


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


def loader_maker(page, pipeline, gathers):
    """Return the page's `make_loader` for this pipeline, or the nearest that has its options."""
    if pipeline == "pair":
        return lambda *place: page["paired"](*long_and_short(), *place)
    page["batches"] = build = globals()[pipeline]
    if pipeline != "stream" and gathers:
        return page["make_loader"]

    def make_loader(ranks, rank):
        options = {"epoch_length": 4 if pipeline == "stream" else None, "gather": gathers}
        return refuse_together(build(ranks, rank).map(asyncpipe.to_torch).loader(**options))

    return make_loader


class Warnings(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.messages = []

    def emit(self, record):
        self.messages.append(record.getMessage())


def train(name, trainer, pipeline, checkpoint=None, gathers=True, **options):
    """Return what the model saw and became, when it stepped, the warnings and any error."""
    page = run_page([each for each in statements() if isinstance(each, DEFINITIONS)])
    page["make_loader"] = loader_maker(page, pipeline, gathers)
    torch.manual_seed(0)
    model, warnings, error = page["Model"](4, 1), Warnings(), None
    model.seen, model.steps = [], []
    model.register_forward_pre_hook(
        lambda _, args, batch: model.seen.append((batch["x"][:, 0] * 64).int().tolist()),
        with_kwargs=True,
    )
    hook = register_optimizer_step_post_hook(lambda *_: model.steps.append(len(model.seen)))
    logging.getLogger("asyncpipe").addHandler(warnings)
    try:
        run = globals()[f"with_{trainer}"]
        run(page, model, Path(name), checkpoint and Path(checkpoint), **options)
    except (asyncpipe.CheckpointError, ValueError) as caught:
        error = f"{type(caught).__name__}: {caught}"
    finally:
        hook.remove()
        logging.getLogger("asyncpipe").removeHandler(warnings)
        accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    dist.barrier()
    return {
        "batches": model.seen,
        "steps": sorted(set(model.steps)),  # accelerate wraps an optimizer in another
        "weights": model.weight.tolist(),
        "warnings": warnings.messages,
        "error": error,
    }


def main(plan):
    meet_in_a_file()
    dist.init_process_group("gloo")
    results = {name: train(name, **run) for name, run in json.loads(plan.read_text()).items()}
    if dist.get_world_size() == 1:
        warnings = Warnings()
        logging.getLogger("asyncpipe").addHandler(warnings)
        steps = run_page(statements())["trainer"].global_step
        saved = sorted(map(str, [*Path().glob("checkpoint/c*"), *Path().glob("output/*")]))
        results["page"] = {"steps": steps, "saved": saved, "warnings": warnings.messages}
    plan.with_suffix(f".{dist.get_rank()}").write_text(json.dumps(results))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
