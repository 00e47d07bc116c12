"""Fine-tune distilgpt2 on packed chats with the Hugging Face Trainer, on any number of ranks.

    pip install transformers accelerate
    python finetune_chats.py run
    torchrun --nproc-per-node 3 finetune_chats.py run --epochs 3

The chats are about the days of the week and the months, and the model learns only the assistant's
turns. Kill it whenever you like: it goes on from its last checkpoint, with the next batch.
"""

import argparse
import calendar
import functools
import math
from pathlib import Path

import transformers

import asyncpipe
from asyncpipe.huggingface import Trainer, causal_lm

LENGTH, NO_LOSS = 64, -100
ROWS_A_STEP = 6  # of all ranks together, so there may be 1, 2, 3 or 6 of them
HELD_OUT = 25


def write_chats():
    """Each chat is a list of questions and answers."""
    chats = []
    for unit, names in ("day", calendar.day_name[:]), ("month", calendar.month_name[1:]):
        for number, name in enumerate(names):
            after, before = names[(number + 1) % len(names)], names[number - 1]
            chats += [
                [(f"Which {unit} comes after {name}?", f"{after} comes after {name}.")],
                [(f"Which {unit} comes before {name}?", f"{before} comes before {name}.")],
                [(f"What follows {name}?", f"{after}."), ("And what comes before it?", f"{name}.")],
                [(f"Is {name} a day or a month?", f"{name} is a {unit}.")],
                [(f"It is {name}. What is the next {unit}?", f"The next {unit} is {after}.")],
            ]
    return list(asyncpipe.source(chats).shuffle(seed=0))


def tokenize(tokenizer, chat):
    """The last answer ends with the end-of-text token, and the others with a newline."""
    input_ids, labels = [], []
    for turn, (question, answer) in enumerate(chat, 1):
        prompt = tokenizer.encode(f"User: {question}\nAssistant:")
        ending = tokenizer.eos_token if turn == len(chat) else "\n"
        reply = tokenizer.encode(f" {answer}{ending}")
        input_ids += prompt + reply
        labels += [NO_LOSS] * len(prompt) + reply
    return {"input_ids": input_ids, "labels": labels}


def packed(tokenizer, chats):
    """Rows of whole chats."""
    tokenized = chats.map(functools.partial(tokenize, tokenizer))
    return tokenized.pack(LENGTH, split=False, too_long="truncate", value={"labels": NO_LOSS})


def training_batches(tokenizer, chats, ranks, rank):
    """The chats are few, so every rank packs them all, and keeps its share of the rows."""
    if ROWS_A_STEP % ranks:
        raise ValueError(f"{ranks} ranks cannot share {ROWS_A_STEP} rows evenly")
    rows = packed(tokenizer, asyncpipe.source(chats).shuffle(seed=0))
    # Another order packs into a few rows more or fewer, so an epoch is about one pass.
    steps = math.ceil(sum(1 for _ in rows) / ROWS_A_STEP)
    batches = rows.repeat().shard(ranks, rank).batch(ROWS_A_STEP // ranks).map(causal_lm)
    return batches.loader(epoch_length=steps)


def evaluation_batches(tokenizer, chats, ranks, rank):
    return packed(tokenizer, asyncpipe.source(chats).shard(ranks, rank)).batch(2).map(causal_lm)


def accuracy(tokenizer, prediction):
    guesses, labels = prediction.predictions[:, :-1], prediction.label_ids[:, 1:]
    return {
        "chats": (labels == tokenizer.eos_token_id).sum(),
        "accuracy": (guesses == labels)[labels != NO_LOSS].mean(),
    }


def make_trainer(folder, model, epochs, save_every):
    tokenizer, chats = transformers.AutoTokenizer.from_pretrained(model), write_chats()
    arguments = transformers.TrainingArguments(
        folder,
        num_train_epochs=epochs,
        learning_rate=2e-4,
        eval_strategy="epoch",
        logging_strategy="epoch",
        save_steps=save_every,
        save_total_limit=2,
        use_cpu=not transformers.utils.is_torch_cuda_available(),
        ddp_find_unused_parameters=False,
        report_to="none",
    )
    return Trainer(
        transformers.AutoModelForCausalLM.from_pretrained(model),
        arguments,
        train_dataset=functools.partial(training_batches, tokenizer, chats[HELD_OUT:]),
        eval_dataset=functools.partial(evaluation_batches, tokenizer, chats[:HELD_OUT]),
        processing_class=tokenizer,
        preprocess_logits_for_metrics=lambda logits, labels: logits.argmax(-1),
        compute_metrics=functools.partial(accuracy, tokenizer),
    )


def last_checkpoint(folder):
    """Return the latest one that was written to its end, which is its trainer_state.json."""
    states = folder.glob("checkpoint-*/trainer_state.json")
    whole = [file.parent for file in states if file.read_text().endswith("\n}\n")]
    return max(whole, key=lambda path: int(path.name.partition("-")[2]), default=None)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="for checkpoints; all ranks must see it")
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name or a folder")
    parser.add_argument("--epochs", type=int, default=2)
    parser.add_argument("--save-every", type=int, default=4)
    arguments = parser.parse_args()
    trainer = make_trainer(**vars(arguments))
    trainer.train(resume_from_checkpoint=last_checkpoint(arguments.folder))
    trainer.end()


if __name__ == "__main__":
    main()
