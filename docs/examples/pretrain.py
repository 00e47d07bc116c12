"""Pretrain a small language model on a mixture, and resume it on other ranks, with other weights.

    pip install torch tokenizers huggingface_hub
    torchrun --nproc-per-node 2 pretrain.py run
    torchrun --nproc-per-node 3 pretrain.py run --steps 400 --weight code=3
    torchrun --nproc-per-node 2 pretrain.py big-run --weight web=9 \\
        --corpus 'web=https://host/web-{000..255}.jsonl.gz' --corpus wiki=wiki.jsonl

A corpus is JSON Lines, in which each record has a "text". Its weight, 1 unless given, sets its
share of the tokens. Without a corpus it learns Python's language reference ("prose") and some of
the standard library ("code"). Kill it whenever you like: it goes on from its last checkpoint, and
loses or repeats no token.
"""

import argparse
import json
import shutil
import statistics
from collections import Counter
from pathlib import Path
from pydoc_data.topics import topics

import tokenizers
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from huggingface_hub import hf_hub_download
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import asyncpipe

TOKENIZER, VOCABULARY, END_OF_TEXT = "distilbert/distilgpt2", 50257, 50256
PARTS = 12  # the most ranks that the job can ever have. 1, 2, 3, 4 and 6 divide it too
ROWS_A_STEP = 12  # of all ranks together: on any of those numbers, a step then has the same rows
LENGTH, WIDTH, HEADS = 64, 32, 2


def write_corpora(folder):
    """Write four files of prose, and one of code."""

    def as_lines(texts):
        paragraphs = (paragraph for text in texts for paragraph in text.split("\n\n"))
        return [json.dumps({"text": paragraph}) + "\n" for paragraph in paragraphs]

    folder.mkdir(parents=True, exist_ok=True)
    prose = as_lines(topic for _, topic in sorted(topics.items()))
    for number in range(4):
        (folder / f"prose-{number}.jsonl").write_text("".join(prose[number::4]))
    code = as_lines(Path(each.__file__).read_text("utf-8") for each in (argparse, shutil))
    (folder / "code.jsonl").write_text("".join(code))


def load_tokenizer():
    tokenizer = tokenizers.Tokenizer.from_file(hf_hub_download(TOKENIZER, "tokenizer.json"))
    return tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer  # from 1.0 on


def documents(name, pattern, tokenizer):
    """One corpus as tokens, without end."""

    def is_long_enough(record):
        return len(record["text"]) >= 40

    def tokenize(record):
        return {"tokens": [*tokenizer.encode(record["text"]).ids, END_OF_TEXT], "source": name}

    records = asyncpipe.read_jsonl(pattern, shuffle_files=True, seed=0)
    return records.filter(is_long_enough).map(tokenize).shuffle(1000, seed=0).repeat()


def rows(corpora, weights, tokenizer, ranks, rank):
    mixture = asyncpipe.mix(
        {name: documents(name, pattern, tokenizer) for name, pattern in corpora.items()},
        dict.fromkeys(corpora, 1) | weights,
        cost=lambda document: len(document["tokens"]),
    )
    return mixture.pack(LENGTH, keep=["source"]).shard(ranks, rank, parts=PARTS)


def count_tokens(batch):
    """Count by source. A row lists one for each of its segments, which are numbered from 1."""
    counts = Counter()
    for sources, segment_ids in zip(batch["source"], batch["segment_ids"], strict=True):
        for source, count in zip(sources, segment_ids.bincount()[1:].tolist(), strict=True):
            counts[source] += count
    return counts


class LanguageModel(nn.Module):
    def __init__(self):
        super().__init__()
        self.tokens = nn.Embedding(VOCABULARY, WIDTH)
        self.positions = nn.Embedding(LENGTH, WIDTH)
        self.layer = nn.TransformerEncoderLayer(WIDTH, HEADS, 4 * WIDTH, 0.0, batch_first=True)
        for embedding in self.tokens, self.positions:
            nn.init.normal_(embedding.weight, std=0.02)

    def forward(self, tokens, segment_ids, positions):
        """Return the loss. A token sees only the earlier ones of its own document."""
        is_apart = segment_ids[:, :, None] != segment_ids[:, None, :]
        is_later = torch.ones(LENGTH, LENGTH, dtype=torch.bool).triu(1)
        mask = (is_apart | is_later).repeat_interleave(HEADS, dim=0)
        hidden = self.layer(self.tokens(tokens) + self.positions(positions), mask)
        has_next = (segment_ids[:, :-1] == segment_ids[:, 1:]) & (segment_ids[:, 1:] > 0)
        logits = hidden[:, :-1][has_next] @ self.tokens.weight.T
        return nn.functional.cross_entropy(logits, tokens[:, 1:][has_next])


def train_step(model, optimizer, batch):
    loss = model(batch["tokens"], batch["segment_ids"], batch["positions"])
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()
    return loss.item()


def checkpoint_of(step, model, optimizer, loader):
    """Each rank's loader has the keys of its own parts, so the checkpoint holds them all."""
    weights, moments = get_state_dict(model, optimizer)
    return {"step": step, "model": weights, "optimizer": moments, "loader": loader}


def save(folder, step, model, optimizer, loader):
    new = folder / f"step-{step:08}"
    dcp.save(checkpoint_of(step, model, optimizer, loader), checkpoint_id=new)
    if dist.get_rank() == 0:
        for old in set(folder.glob("step-*")) - {new}:
            shutil.rmtree(old)


def restore(folder, model, optimizer, loader):
    """Return how many steps are done. A checkpoint is whole once it has its .metadata."""
    if not (whole := sorted(folder.glob("step-*/.metadata"))):
        return 0
    saved = checkpoint_of(0, model, optimizer, loader)
    dcp.load(saved, checkpoint_id=whole[-1].parent)  # which calls loader.load_state_dict
    set_state_dict(
        model, optimizer, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"]
    )
    return saved["step"]


def report(step, losses, tokens):
    """Print the loss on rank 0, and the tokens of all ranks, since the last report."""
    of_ranks = [None] * dist.get_world_size()
    dist.all_gather_object(of_ranks, tokens)
    if dist.get_rank() == 0:
        counts = "".join(f"  {name} {n}" for name, n in sorted(sum(of_ranks, Counter()).items()))
        print(f"step {step:5}  loss {statistics.mean(losses):.3f}  tokens:{counts}", flush=True)


def train(folder, corpora, weights, steps, save_every):
    ranks, rank = dist.get_world_size(), dist.get_rank()
    if not corpora:
        data = folder / "corpora"
        corpora = {"prose": data / "prose-*.jsonl", "code": data / "code.jsonl"}
        if rank == 0:
            write_corpora(data)
        dist.barrier()
    torch.manual_seed(0)
    model = nn.parallel.DistributedDataParallel(LanguageModel())
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    pipe = rows(corpora, weights, load_tokenizer(), ranks, rank).batch(ROWS_A_STEP // ranks)
    with pipe.map(asyncpipe.to_torch).take(steps).loader() as loader:
        done = restore(folder, model, optimizer, loader)
        if rank == 0:
            print(f"starting after step {done}, on {ranks} ranks", flush=True)
        losses, tokens = [], Counter()
        for step, batch in enumerate(loader, done + 1):
            losses.append(train_step(model, optimizer, batch))
            tokens += count_tokens(batch)
            if step % save_every == 0 or step == steps:
                save(folder, step, model, optimizer, loader)
                report(step, losses, tokens)
                losses, tokens = [], Counter()


def named(text):
    name, value = text.split("=", 1)
    return name, value


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="for checkpoints; all ranks must see it")
    several = {"type": named, "action": "append", "default": []}
    parser.add_argument("--corpus", metavar="NAME=PATTERN", help="files or URLs", **several)
    parser.add_argument("--weight", metavar="NAME=NUMBER", **several)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--save-every", type=int, default=20)
    options = parser.parse_args()
    weights = {name: float(weight) for name, weight in options.weight}
    dist.init_process_group("gloo")
    try:
        train(options.folder, dict(options.corpus), weights, options.steps, options.save_every)
    finally:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
