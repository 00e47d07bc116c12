"""Packing tokenized documents into the rows that a language model trains on."""

import numpy as np

import asyncpipe

from .harness import AtLeast, Figure, Rate

ROW = 2048
BATCH = 8
MEAN = 600


def make_documents(tokens, folder):
    """Cut so many tokens, none of them 0, into documents of log-normal length."""
    rng = np.random.default_rng(0)
    lengths = np.ceil(rng.lognormal(np.log(MEAN) - 0.5, 1.0, 2 * tokens // MEAN)).astype(int)
    ends = np.cumsum(lengths)
    return np.split(rng.integers(1, 50_000, tokens, np.int32), ends[ends < tokens])


def summary(batch, prefix=""):
    """Check the shapes, and return the last token of each row."""
    fields = [batch["tokens"], batch[f"{prefix}segment_ids"], batch[f"{prefix}positions"]]
    assert {field.shape[1:] for field in fields} == {(ROW,)}
    return fields[0][:, -1].tolist()


def check_rows(batches, documents):
    ends = np.concatenate(documents)[ROW - 1 :: ROW].tolist()
    assert {len(batch) for batch in batches[:-1]} == {BATCH}
    assert [end for batch in batches for end in batch if end] == ends


tokens = Rate(
    "tokens",
    "documents of about 600 tokens, packed to 2,048, batches of 8; in tokens",
    size=30_000_000,
    prepare=make_documents,
    check=check_rows,
    target=AtLeast(4, of="grain"),
)


@tokens.ours
async def packed(documents):
    async with asyncpipe.source(documents).pack(ROW).batch(BATCH).open() as batches:
        return [summary(batch) async for batch in batches]


@tokens.peer("grain", scale=0.3)
def packed_with_grain(documents):
    import grain

    items = grain.MapDataset.source([{"tokens": document} for document in documents])
    rows = grain.experimental.ConcatThenSplitIterDataset(
        items.to_iter_dataset(grain.ReadOptions(num_threads=0, prefetch_buffer_size=0)),
        length_struct={"tokens": ROW},
    )
    return [summary(batch, "tokens_") for batch in rows.batch(BATCH)]


fill = Figure(
    "tokens-whole",
    "the same documents, cut to 2,048 and packed whole: how full the rows are",
    unit="%",
    size=30_000_000,
    prepare=make_documents,
    target=AtLeast(98),
)


@fill.ours
def packed_whole(documents):
    cut = [document[:ROW] for document in documents]
    rows = asyncpipe.source(cut).pack(ROW, split=False)
    used = [np.count_nonzero(row["segment_ids"]) for row in rows]
    assert sum(used) == sum(map(len, cut))
    return 100 * sum(used) / (ROW * len(used))
