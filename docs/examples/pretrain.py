"""Pretrain a small language model on JSON Lines, and resume it on any number of ranks.

    pip install torch tokenizers huggingface_hub
    torchrun --nproc-per-node 2 pretrain.py run
    torchrun --nproc-per-node 3 pretrain.py run --steps 400
    torchrun --nproc-per-node 2 pretrain.py big-run 'https://host/corpus-{000..255}.jsonl.gz'

Each record has a "text". Without a corpus it learns the language reference that Python ships with.
Kill it whenever you like: it goes on from its last checkpoint, and loses or repeats no token.
"""

import argparse
import json
import shutil
import statistics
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
LENGTH, BATCH_SIZE, WIDTH, HEADS = 64, 4, 32, 2


def write_corpus(folder):
    paragraphs = [text for _, topic in sorted(topics.items()) for text in topic.split("\n\n")]
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(4):
        lines = [json.dumps({"text": text}) + "\n" for text in paragraphs[number::4]]
        (folder / f"reference-{number}.jsonl").write_text("".join(lines))


def load_tokenizer():
    tokenizer = tokenizers.Tokenizer.from_file(hf_hub_download(TOKENIZER, "tokenizer.json"))
    return tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer  # from 1.0 on


def rows(corpus, tokenizer, ranks, rank):
    def is_long_enough(record):
        return len(record["text"]) >= 40

    def tokenize(record):
        return [*tokenizer.encode(record["text"]).ids, END_OF_TEXT]

    def prepare(records):
        documents = records.filter(is_long_enough).map(tokenize)
        return documents.shuffle(1000, seed=0).pack(LENGTH).repeat()

    records = asyncpipe.read_jsonl(corpus, shuffle_files=True, seed=0)
    return records.shard(ranks, rank, parts=PARTS, each=prepare)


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
    loss = model(**batch)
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


def train(folder, corpus, steps, save_every):
    ranks, rank = dist.get_world_size(), dist.get_rank()
    if corpus is None:
        corpus = folder / "corpus" / "*.jsonl"
        if rank == 0:
            write_corpus(corpus.parent)
        dist.barrier()
    torch.manual_seed(0)
    model = nn.parallel.DistributedDataParallel(LanguageModel())
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    pipe = rows(corpus, load_tokenizer(), ranks, rank).batch(BATCH_SIZE).map(asyncpipe.to_torch)
    with pipe.take(steps).loader() as loader:
        done = restore(folder, model, optimizer, loader)
        if rank == 0:
            print(f"starting after step {done}, on {ranks} ranks", flush=True)
        losses = []
        for step, batch in enumerate(loader, done + 1):
            losses.append(train_step(model, optimizer, batch))
            if step % save_every == 0 or step == steps:
                save(folder, step, model, optimizer, loader)
                if rank == 0:
                    print(f"step {step:5}  loss {statistics.mean(losses):.3f}", flush=True)
                losses.clear()


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="for checkpoints; all ranks must see it")
    parser.add_argument("corpus", nargs="?", help="a pattern or URL of JSON Lines files")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--save-every", type=int, default=20)
    arguments = parser.parse_args()
    dist.init_process_group("gloo")
    try:
        train(**vars(arguments))
    finally:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
