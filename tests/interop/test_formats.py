"""Files that other libraries wrote or will read."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tensorflow as tf
import webdataset

import asyncpipe
from asyncpipe.formats import Feature, TFRecordWriter, encode_example, parse_example, parse_examples

EXAMPLES = [
    {
        "label": [(-7) ** (n % 20)],
        "floats": [n / 4, -1.5],
        "image": [bytes([n]) * n],
        "ragged": list(range(-1, n % 4 - 1)),
        **({"rare": [n]} if n % 3 else {}),
    }
    for n in range(200)
]
THEIR_FEATURES = {
    "label": tf.io.FixedLenFeature((), tf.int64),
    "floats": tf.io.FixedLenFeature((2,), tf.float32),
    "image": tf.io.FixedLenFeature((), tf.string),
    "ragged": tf.io.RaggedFeature(tf.int64),
    "rare": tf.io.FixedLenFeature((), tf.int64, default_value=-1),
}
OUR_FEATURES = {
    "label": Feature(int),
    "floats": Feature(float, (2,)),
    "image": Feature(bytes),
    "ragged": Feature(int, None),
    "rare": Feature(int, default=-1),
}


def their_example(example):
    message = tf.train.Example()
    for name, values in example.items():
        kind = {"floats": "float_list", "image": "bytes_list"}.get(name, "int64_list")
        getattr(message.features.feature[name], kind).value.extend(values)
    return message.SerializeToString()


def assert_both_parse_alike(records):
    ours, theirs = (
        parse_examples(records, OUR_FEATURES),
        tf.io.parse_example(records, THEIR_FEATURES),
    )
    assert ours["ragged"] == theirs["ragged"].to_list() == [each["ragged"] for each in EXAMPLES]
    assert ours["image"] == theirs["image"].numpy().tolist()
    for name in ("label", "floats", "rare"):
        np.testing.assert_array_equal(ours[name], theirs[name].numpy(), strict=True)


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_tensorflow_reads_our_records(tmp_path, compression):
    with TFRecordWriter(tmp_path / "data", compression=compression) as writer:
        for example in EXAMPLES:
            writer.write(encode_example(example))
    dataset = tf.data.TFRecordDataset(str(tmp_path / "data"), (compression or "").upper())
    records = list(dataset.as_numpy_iterator())
    assert list(map(parse_example, records)) == EXAMPLES
    assert_both_parse_alike(records)


@pytest.mark.parametrize("compression", ["", "GZIP", "ZLIB"])
def test_we_read_the_records_of_tensorflow(tmp_path, compression):
    with tf.io.TFRecordWriter(str(tmp_path / "data"), compression) as writer:
        for example in EXAMPLES:
            writer.write(their_example(example))
    records = list(asyncpipe.read_tfrecord(tmp_path / "data"))
    assert list(map(parse_example, records)) == EXAMPLES
    assert_both_parse_alike(records)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.parametrize("name", ["data.tar", "data.tar.gz"])
def test_we_read_tars_as_webdataset_does(tmp_path, name):
    path = str(tmp_path / name)
    with webdataset.TarWriter(path) as writer:
        for n in range(50):
            key = f"v1.0/{'é' * 3 * n}{n}"
            writer.write({"__key__": key, "cls": n, "Meta.JSON": b"{}", "npy": np.arange(n * 50)})
    with open(path, "rb") as stream:
        members = webdataset.tariterators.tar_file_expander([{"url": path, "stream": stream}])
        theirs = list(webdataset.tariterators.group_by_keys(members))
    assert len(theirs) == 50
    assert [sample | {"__url__": path} for sample in asyncpipe.read_tar(path)] == theirs


@pytest.mark.parametrize("compression", ["none", "snappy", "zstd"])
def test_we_read_the_parquet_of_pyarrow(tmp_path, compression):
    table = pa.Table.from_pylist(EXAMPLES[1:])
    pq.write_table(table, tmp_path / "data", compression=compression, row_group_size=64)
    assert list(asyncpipe.read_parquet(tmp_path / "data")) == table.to_pylist()
