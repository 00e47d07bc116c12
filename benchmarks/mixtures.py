"""Pretraining on a mixture of corpora, by shares of their tokens."""

import gzip
import json
import logging
from functools import partial
from itertools import cycle

import numpy as np

import asyncpipe

from .files import write_corpus
from .harness import BEST_PEER, AtLeast, Rate

ROW = 2048
BUFFER = 1000
WEIGHTS = {"web": 0.6, "books": 0.3, "wiki": 0.1}
SEPARATORS = {"web": " ", "books": "_", "wiki": "-"}  # between words, to tell the corpora apart


def write_corpora(files, tokens, folder):
    """Each corpus has its share of the tokens, so that one pass delivers all that it reads."""
    root = folder / f"corpora-{tokens}"
    if not root.exists():
        with gzip.open(write_corpus(3000, folder)[0], "rt", encoding="utf-8") as file:
            documents = cycle([json.loads(line) for line in file])
        for name, weight in WEIGHTS.items():
            (root / name).mkdir(parents=True)
            for number in range(files):
                path, left = root / name / f"{number:02}.jsonl.gz", tokens * weight / files
                with gzip.open(path, "wt", compresslevel=6, encoding="utf-8") as file:
                    while left > 0:
                        document = next(documents)
                        text = document["text"].replace(" ", SEPARATORS[name])
                        file.write(
                            json.dumps({**document, "text": text}, ensure_ascii=False) + "\n"
                        )
                        left -= len(text.encode())
    return root, tokens


def check_shares(rows, corpora):
    """All tokens come, but for some ends of rows, and the first half has the right shares."""
    assert {len(row) for row in rows} == {ROW}
    assert 0.97 < len(rows) * ROW / corpora[1] < 1.03
    text = np.concatenate(sample := rows[: len(rows) // 2])
    words = np.array([np.count_nonzero(text == ord(SEPARATORS[name])) for name in WEIGHTS])
    by_chance = 2 / len(sample) ** 0.5  # four standard deviations, for a peer that draws
    assert np.allclose(words / words.sum(), list(WEIGHTS.values()), atol=by_chance)


def tokenize(document):
    return np.frombuffer(document["text"].encode(), np.uint8)


def our_rows(root):
    def documents(name):
        records = asyncpipe.read_jsonl(root / name / "*.jsonl.gz", shuffle_files=True, seed=0)
        return records.map(tokenize).shuffle(BUFFER, seed=0)

    return asyncpipe.mix({name: documents(name) for name in WEIGHTS}, WEIGHTS, cost=len).pack(ROW)


async def tokens_of(pipe):
    async with pipe.open() as rows:
        return [row["tokens"] async for row in rows]


ABOUT = f"as bytes, shuffled by {BUFFER:,}, mixed by cost, packed to {ROW:,}; in tokens"
workload = partial(Rate, size=60_000_000, check=check_shares)

mixture = workload(
    "mixture",
    f"three files of the corpus workload {ABOUT}",
    prepare=partial(write_corpora, 1),
    target=AtLeast(4, of=BEST_PEER),
)


@mixture.ours
async def mixed(corpora):
    return await tokens_of(our_rows(corpora[0]))


@mixture.peer("datasets", scale=0.5)
def mixed_with_datasets(corpora):
    """It draws by documents, which are of one mean length here, and has no `pack`."""
    import datasets

    def documents(name):
        files = str(corpora[0] / name / "*.jsonl.gz")
        records = datasets.load_dataset("json", data_files=files, split="train", streaming=True)
        return records.select_columns("text").shuffle(seed=0, buffer_size=BUFFER)

    def packed(batch):
        pieces = [tokenize({"text": text}) for text in batch["text"]]
        fields = {"tokens": pieces, "positions": [np.arange(len(piece)) for piece in pieces]}
        whole = sum(map(len, pieces)) // ROW * ROW  # the rest of each batch is dropped
        return {key: np.concatenate(each)[:whole].reshape(-1, ROW) for key, each in fields.items()}

    datasets.disable_progress_bars()
    mixed = datasets.interleave_datasets(
        [documents(name) for name in WEIGHTS],
        list(WEIGHTS.values()),
        seed=0,
        stopping_strategy="all_exhausted_without_replacement",
    )
    return [row for batch in mixed.iter(500) for row in packed(batch)["tokens"]]


@mixture.peer("Zephon", scale=0.5)
def mixed_with_zephon(corpora):
    """Its inline runner is three times as fast here as its threads."""
    from zephon import Dataset, MixtureSpec, Pipeline, StaticMixtureWorkSource

    logging.getLogger("zephon").setLevel(logging.ERROR)
    named = [Dataset.from_path(name, str(corpora[0] / name)) for name in WEIGHTS]
    work = StaticMixtureWorkSource(named, MixtureSpec(WEIGHTS), exhausted_policy="redistribute")
    rows = (
        Pipeline(work)
        .fetch(max_batch=1024)
        .map_transform(lambda document: {"tokens": tokenize(document)})
        .shuffle(BUFFER, algorithm="block")
        .ensure_mixture()
        .pack_flat(ROW, algorithm="wrap")
        .options(
            runner="inline",
            auto_validation="off",
            deterministic=False,
            prefetch_batches=0,
            default_stage_prefetch=0,
        )
    )
    return [row.payload["tokens"] for row in rows]


in_parts = workload(
    "mixture-parts",
    "the same from 24 files for each corpus, as 24 parts on one rank",
    prepare=partial(write_corpora, 24),
    target=AtLeast(0.8, of="one part"),
)


@in_parts.ours
async def mixed_in_parts(corpora):
    return await tokens_of(our_rows(corpora[0]).shard(1, 0, parts=24))


@in_parts.reference("one part", every_loop=True)
async def mixed_in_one_part(corpora):
    return await tokens_of(our_rows(corpora[0]).shard(1, 0, parts=1))
