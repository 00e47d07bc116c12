"""Other tools read what a writer has written, over several commits and two runs."""

import gc
import json
import subprocess

import numpy as np
import pyarrow.dataset
import pytest

import asyncpipe
from asyncpipe.formats import encode_example

from ..writer.support import failure, write

COUNT = 10
ROWS = [{"n": number, "text": f"café {number}"} for number in range(COUNT)]
SAMPLES = [{"__key__": f"a/{row['n']}", "txt": row["text"], "cls": b"7"} for row in ROWS]


pytestmark = [
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
    pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning"),
]


@pytest.fixture
def leak_check():
    """These readers keep threads of their own, and leave their files to the collector."""
    yield
    gc.collect()


def written(path, records, **options):
    """Stop in the middle of a file, so that the second run must go on with its compression."""
    stops = [records[3]]

    def stop_once(record):
        if record in stops:
            raise InterruptedError(stops.pop())
        return record

    writer = asyncpipe.source([*records, failure(0)]).map(stop_once).writer(path, **options)
    with pytest.raises(InterruptedError):
        write(writer)
    return write(writer)


def output_of(*command):
    done = subprocess.run(command, capture_output=True, check=True)
    assert done.stderr == b""
    return done.stdout


@pytest.mark.parametrize(("ending", "tool"), [("gz", "gzip"), ("zst", "zstd")])
def test_gzip_and_zstd(tmp_path, ending, tool):
    paths = written(tmp_path / f"*.jsonl.{ending}", ROWS, max_items=6)
    assert list(map(json.loads, output_of(tool, "-dc", *paths).splitlines())) == ROWS


@pytest.mark.parametrize("ending", ["tar", "tar.gz", "tar.zst"])
def test_tar(tmp_path, ending):
    (path,) = written(tmp_path / f"*.{ending}", SAMPLES)
    output_of("tar", "-xf", path, "-C", tmp_path)
    assert [(tmp_path / f"a/{n}.txt").read_text("utf-8") for n in range(COUNT)] == [
        row["text"] for row in ROWS
    ]


@pytest.mark.parametrize("ending", ["tar", "tar.gz"])
def test_webdataset(tmp_path, ending):
    import webdataset

    paths = written(tmp_path / f"*.{ending}", SAMPLES, max_items=6)
    samples = webdataset.WebDataset(paths, shardshuffle=False).decode().to_tuple("txt", "cls")
    assert list(samples) == [(row["text"], 7) for row in ROWS]


@pytest.mark.parametrize(("ending", "compression"), [("tfrecord", ""), ("tfrecord.gz", "GZIP")])
def test_tensorflow(tmp_path, ending, compression):
    import tensorflow as tf

    paths = written(tmp_path / f"*.{ending}", list(map(encode_example, ROWS)), max_items=6)
    features = {"n": tf.io.FixedLenFeature((), tf.int64)}
    records = tf.data.TFRecordDataset(paths, compression_type=compression)
    numbers = [int(tf.io.parse_single_example(each, features)["n"]) for each in records]
    assert numbers == list(range(COUNT))


def test_pyarrow_reads_the_folder_with_its_partitions(tmp_path):
    written(tmp_path / "part-*.parquet", ROWS, partition=lambda row: f"odd={row['n'] % 2}")
    table = pyarrow.dataset.dataset(tmp_path, partitioning="hive").to_table().sort_by("n")
    assert table.to_pylist() == [{**row, "odd": row["n"] % 2} for row in ROWS]


@pytest.mark.parametrize("ending", ["jsonl", "jsonl.gz", "jsonl.zst", "parquet"])
def test_hugging_face_datasets(tmp_path, ending):
    import datasets

    records = [{**row, "vector": np.full(2, row["n"], np.float32).tolist()} for row in ROWS]
    written(path := tmp_path / f"out/*.{ending}", records, max_items=6)
    load = datasets.Dataset.from_parquet if ending == "parquet" else datasets.Dataset.from_json
    assert (
        load(str(path), cache_dir=str(tmp_path / "cache"), keep_in_memory=True).to_list() == records
    )
