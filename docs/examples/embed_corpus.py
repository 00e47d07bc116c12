"""Embeds a corpus with all-MiniLM-L6-v2 into Parquet, on any number of ranks, and survives a kill.

    pip install pyarrow torch transformers tqdm
    seq 2000 | sed 's/.*/{"id": &, "text": "This is document &."}/' > corpus.jsonl
    python docs/examples/embed_corpus.py corpus.jsonl vectors
    torchrun --nproc-per-node 2 docs/examples/embed_corpus.py corpus.jsonl vectors-of-two

Each document has an "id" and a "text", and becomes one row of vectors/*.parquet, with its "id" and
"embedding". Run the same command to go on after any stop. The ranks never talk to each other, so
each may also be started, and killed, by itself: set RANK and WORLD_SIZE. The first start downloads
the model, about 90 MB.
"""

import argparse
import asyncio
import os

import torch
import transformers

import asyncpipe

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
MAX_TOKENS = 256  # what the model was made for; the rest of a text is ignored


class Embedder:
    """A list of documents to a dict of columns. It blocks, so the pipeline gives it a thread."""

    def __init__(self, device):
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
        self.model = transformers.AutoModel.from_pretrained(MODEL).to(device)

    @torch.inference_mode()
    def __call__(self, documents):
        texts = [document["text"] for document in documents]
        inputs = self.tokenizer(
            texts, padding=True, truncation=True, max_length=MAX_TOKENS, return_tensors="pt"
        ).to(self.model.device)
        tokens = self.model(**inputs).last_hidden_state
        sums = (tokens * inputs["attention_mask"].unsqueeze(-1)).sum(dim=1)
        vectors = torch.nn.functional.normalize(sums).cpu().numpy()
        return {"id": [document["id"] for document in documents], "embedding": vectors}


async def embed_corpus(embed, ranks, rank, options):
    documents = asyncpipe.read_jsonl(options.corpus).shard(ranks, rank)
    vectors = documents.batch(options.batch_size, collate=list).map(embed)
    writer = vectors.writer(
        f"{options.out}/rank{rank}-*.parquet",
        batches=True,
        commit_interval=options.commit_interval,
    )
    return await writer.run(progress=rank == 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("corpus", help="JSON Lines: a file, a glob or a URL")
    add("out", help="a folder or a URL")
    add("--batch-size", type=int, default=32)
    add("--commit-interval", type=float, help="seconds that a kill can cost; each ends a file")
    options = parser.parse_args()
    ranks, rank = int(os.environ.get("WORLD_SIZE", 1)), int(os.environ.get("RANK", 0))
    device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu"
    written = asyncio.run(embed_corpus(Embedder(device), ranks, rank, options))
    print(f"rank {rank}: {written.items} vectors in {len(written.files)} files")
