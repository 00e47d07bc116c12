"""Reading files: TFRecords of Examples, lines, CSV and gzipped JSON Lines."""

import csv
import functools
import gzip
import itertools
import json
import os

import asyncpipe

from .harness import AtLeast, Rate

BATCH = 256
FLOATS = 32


def write_examples(name, example, n, folder):
    """Write `n` Examples once for all contenders, and return the path and `n`."""
    import numpy as np

    from asyncpipe.formats import TFRecordWriter, encode_example

    path = folder / f"{name}-{n}.tfrecord"
    if not path.exists():
        rng = np.random.default_rng(0)
        with TFRecordWriter(path) as writer:
            for index in range(n):
                writer.write(encode_example(example(index, rng)))
    return str(path), n


def of_one_layout(index, rng):
    return {"image": rng.bytes(784), "label": index % 10, "floats": rng.random(FLOATS)}


def of_many_layouts(index, rng):
    """Strings and integers differ in length, and a third of the records have another feature."""
    example = {
        "image": rng.bytes(int(rng.integers(400, 1168))),
        "label": index % 10 + 10 * int(rng.integers(-5, 3000)),
        "floats": rng.random(FLOATS),
    }
    return example | {"caption": "rare"} if rng.random() < 1 / 3 else example


def labels_in_order(batches, file):
    import numpy as np

    _, n = file
    assert np.array_equal(np.concatenate(batches) % 10, np.arange(n) % 10)


def labels_of(batch):
    assert len(batch["image"]) == len(batch["label"]) == len(batch["floats"])
    return batch["label"]


def examples(name, about, example, target):
    workload = Rate(
        name,
        f"{about}, checksums verified, parsed by {BATCH}",
        size=150_000,
        prepare=functools.partial(write_examples, name, example),
        check=labels_in_order,
        target=AtLeast(target, of="tf.data"),
    )

    @workload.ours
    async def ours(file):
        from asyncpipe.formats import Feature, parse_examples

        features = {
            "image": Feature(bytes),
            "label": Feature(int),
            "floats": Feature(float, (FLOATS,)),
        }
        parse = functools.partial(parse_examples, features=features)
        async with asyncpipe.read_tfrecord(file[0]).batch(BATCH, collate=parse).open() as run:
            return [labels_of(batch) async for batch in run]

    @workload.peer("tf.data")
    def with_tensorflow(file, autotune=False):
        import tensorflow as tf

        features = {
            "image": tf.io.FixedLenFeature((), tf.string),
            "label": tf.io.FixedLenFeature((), tf.int64),
            "floats": tf.io.FixedLenFeature((FLOATS,), tf.float32),
        }
        options = tf.data.Options()
        options.autotune.enabled = autotune
        calls, ahead = (tf.data.AUTOTUNE, tf.data.AUTOTUNE) if autotune else (2, 4)
        batches = (
            tf.data.TFRecordDataset(file[0], buffer_size=1 << 20)
            .batch(BATCH)
            .map(lambda batch: tf.io.parse_example(batch, features), calls)
            .prefetch(ahead)
            .with_options(options)
        )
        return [labels_of(batch) for batch in batches.as_numpy_iterator()]

    workload.peer("tf.data with AUTOTUNE")(functools.partial(with_tensorflow, autotune=True))

    @workload.peer("tfrecord", scale=0.2)
    def with_tfrecord(file):
        """This one verifies no checksums."""
        import numpy as np
        from tfrecord.reader import tfrecord_loader

        kinds = {"image": "byte", "label": "int", "floats": "float"}
        records, labels = tfrecord_loader(file[0], None, kinds), []
        while batch := list(itertools.islice(records, BATCH)):
            columns = {
                "image": [record["image"] for record in batch],
                "label": np.concatenate([record["label"] for record in batch]),
                "floats": np.stack([record["floats"] for record in batch]),
            }
            labels.append(labels_of(columns))
        return labels

    return workload


uniform = examples("tfrecord", "1 kB Examples of one layout", of_one_layout, 1)
varied = examples("varied", "1 kB Examples that differ in layout", of_many_layouts, 0.8)


def write_table(n, folder):
    path = folder / f"table-{n}.csv"
    if not path.exists():
        with path.open("w") as file:
            file.write("id,name,city,price,count\n")
            file.writelines(f"{i},name {i},some city,{i / 7:.3f},{i % 13}\n" for i in range(n))
    return path, n


def every_line(characters, file):
    path, n = file
    assert characters == path.stat().st_size - (n + 1)


def every_row(total, file):
    assert total == sum(range(file[1]))


lines = Rate(
    "lines",
    "lines of 40 characters, without their ends",
    size=2_000_000,
    runs=11,
    prepare=write_table,
    check=every_line,
    target=AtLeast(0.5, of="a bare async generator"),
)


@lines.ours
async def our_lines(file):
    characters = 0
    async with asyncpipe.read_lines(file[0]).open() as run:
        async for line in run:
            characters += len(line)
    return characters


@lines.reference("asyncpipe in lists of 256")
async def our_lists_of_lines(file):
    characters = 0
    async with asyncpipe.read_lines(file[0]).batch(BATCH, collate=list).open() as run:
        async for batch in run:
            for line in batch:
                characters += len(line)
    return characters


@lines.reference("a bare async generator", every_loop=True)
async def generated_lines(file):
    async def generate():
        with file[0].open() as opened:
            for line in opened:
                yield line.rstrip("\n")

    characters = 0
    async for line in generate():
        characters += len(line)
    return characters


@lines.reference("a bare loop")
def bare_lines(file):
    characters = 0
    with file[0].open() as opened:
        for line in opened:
            characters += len(line.rstrip("\n"))
    return characters


table = Rate(
    "csv",
    "rows of five columns, as dicts",
    size=400_000,
    prepare=write_table,
    check=every_row,
    target=AtLeast(0.5, of="csv.DictReader"),
)


@table.ours
async def our_rows(file):
    total = 0
    async with asyncpipe.read_csv(file[0]).open() as run:
        async for row in run:
            total += int(row["id"])
    return total


@table.reference("csv.DictReader")
def bare_rows(file):
    with file[0].open(newline="") as opened:
        return sum(int(row["id"]) for row in csv.DictReader(opened))


def write_corpus(n, folder):
    """Words are drawn by Zipf's law, so they compress as prose does. A few are not ASCII."""
    import numpy as np

    path = folder / f"corpus-{n}.jsonl.gz"
    if path.exists():
        return path, n
    rng = np.random.default_rng(0)
    letters = list("etaoinshrdlcumwfgypb")
    words = ["".join(rng.choice(letters, rng.integers(2, 9))) for _ in range(20_000)]
    words[50], words[200], words[500] = "\n", '"so"', "café"
    weights = np.cumsum(1 / np.arange(1, len(words) + 1))
    words = np.array(words, object)
    with gzip.open(path, "wt", compresslevel=6, encoding="utf-8") as file:
        for index in range(n):
            text = " ".join(words[weights.searchsorted(rng.random(330) * weights[-1])])
            document = {"id": index, "url": f"https://example.org/{index}", "text": text}
            file.write(json.dumps(document, ensure_ascii=False) + "\n")
    return path, n


def ids_of(documents):
    assert len(documents) <= BATCH and documents[-1]["text"]
    return [document["id"] for document in documents]


def every_document(batches, file):
    assert list(itertools.chain.from_iterable(batches)) == list(range(file[1]))


corpus = Rate(
    "corpus",
    f"gzipped JSON Lines, documents of about 2 kB, lists of {BATCH}",
    size=30_000,
    prepare=write_corpus,
    check=every_document,
    target=AtLeast(0.9, of="isal and msgspec on the whole file"),
)


@corpus.ours
async def our_documents(file):
    async with asyncpipe.read_jsonl(file[0]).batch(BATCH, collate=list).open() as run:
        return [ids_of(batch) async for batch in run]


@corpus.peer("gzip and json")
def plain_documents(file):
    with gzip.open(file[0], "rt", encoding="utf-8") as opened:
        documents, batches = map(json.loads, opened), []
        while batch := list(itertools.islice(documents, BATCH)):
            batches.append(ids_of(batch))
    return batches


@corpus.reference("isal and msgspec on the whole file")
def whole_documents(file):
    """The limit for these two libraries on one thread. It holds the whole file in memory."""
    import msgspec
    from isal import igzip

    documents = msgspec.json.Decoder().decode_lines(igzip.decompress(file[0].read_bytes()))
    return [ids_of(documents[at : at + BATCH]) for at in range(0, len(documents), BATCH)]


@corpus.peer("Hugging Face datasets")
def streamed_documents(file):
    """It streams, and gives each batch as a dict of columns, which is its faster way."""
    os.environ |= {"HF_HUB_OFFLINE": "1", "HF_HOME": str(file[0].parent)}
    import datasets

    documents = datasets.load_dataset("json", data_files=str(file[0]), streaming=True)["train"]
    return [batch["id"] for batch in documents.iter(BATCH)]
