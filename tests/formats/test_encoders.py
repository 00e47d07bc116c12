"""A reader gives back what an encoder has accepted, however the file was flushed and resumed."""

import collections
import dataclasses
import datetime
import decimal
import enum
import gzip
import io
import json
import random
import shutil
import subprocess
import sys
import tarfile
import uuid
import zlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zstandard

import asyncpipe
from asyncpipe import DataError
from asyncpipe._formats import compression, encoder_for, encoders, rows_of

from .encoding import read_back, refusal, round_trip, write_file

RECORD = {
    "jsonl": lambda n: {"id": n, "text": "é\n" * n, "scores": [n / 3, None]},
    "txt": lambda n: "é\u2028 " * n,
    "tar": lambda n: {"__key__": f"d.e/{n}", "txt": b"x" * (n * 37), "seg.png": b""},
    "tfrecord": lambda n: bytes(range(n)),
}
NAMES = [f"a.{kind}{suffix}" for kind in RECORD for suffix in ("", ".gz", ".zst")]


@dataclasses.dataclass
class Point:
    x: object


class Colour(enum.StrEnum):
    RED = "red"


@pytest.fixture(params=["fast", "standard library"])
def libraries(request, monkeypatch):
    if request.param != "fast":
        monkeypatch.setattr(compression, "isal_zlib", None)
        monkeypatch.setattr(encoders, "_encode_quickly", None)


def records_for(name, count=40):
    return list(map(RECORD[name.split(".")[1]], range(count)))


def write_with_kills(path, records, rng):
    """Go back to the last flush again and again, with a new encoder, as after a kill."""
    path.touch()
    length, resume = 0, None
    while True:
        with path.open("r+b") as sink:
            sink.truncate(sink.seek(length))
            encoder = encoder_for(path.name)
            file = encoder.open(sink, resume)
            if file.items == len(records):
                file.finish()
                return file
            for _ in range(rng.randrange(3)):
                file.write(encoder.encode(records[file.items :][: rng.randrange(6)]))
                resume, length = json.loads(json.dumps(file.flush())), sink.tell()
                assert file.buffered == 0
                assert (file.flush(), sink.tell()) == (resume, length)
            file.write(encoder.encode(records[file.items :][:3]))
            rng.choice([file.abandon, file.flush, file.finish])()


@pytest.mark.parametrize("count", [0, 40])
@pytest.mark.parametrize("name", NAMES)
def test_a_file_goes_on_from_any_flush(name, count, tmp_path, libraries):
    records, path = records_for(name, count), tmp_path / name
    file = write_with_kills(path, records, random.Random(0))
    assert read_back(path) == records
    assert file.nbytes == encoder_for(name).encode(records).nbytes

    content = path.read_bytes()
    if name.endswith(".gz"):
        assert gzip.decompress(content) == zlib.decompress(content, 31)  # it has one member
        content = gzip.decompress(content)
    elif name.endswith(".zst"):
        content = (
            zstandard.ZstdDecompressor().stream_reader(content, read_across_frames=True).read()
        )
    assert content == write_file(tmp_path / ".".join(name.split(".")[:2]), records).read_bytes()


@pytest.mark.parametrize("name", ["a.txt.gz", "a.txt.zst"])
def test_more_than_a_compressor_holds_at_once(name, tmp_path):
    rng = random.Random(0)
    lines = [rng.randbytes(rng.randrange(50_000)).hex() for _ in range(30)]
    write_with_kills(tmp_path / name, lines, rng)
    assert read_back(tmp_path / name) == lines


@pytest.mark.parametrize("name", ["a.txt.gz", "a.txt.zst"])
def test_a_few_records_take_no_more_memory_than_their_bytes(name):
    encoder = encoder_for(name)
    file = encoder.open(io.BytesIO())
    file.write(encoder.encode(["one", "two"]))
    assert file.buffered == 8


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz"])
def test_tarfile_reads_an_archive_as_a_stream(name, tmp_path):
    write_with_kills(tmp_path / name, records_for(name), random.Random(1))
    with tarfile.open(tmp_path / name, "r|*") as archive:
        found = [(member.name, archive.extractfile(member).read()) for member in archive]
    assert found[::2] == [(f"d.e/{n}.txt", b"x" * (n * 37)) for n in range(40)]


@pytest.mark.parametrize(("name", "tool"), [("a.tar.gz", "gzip"), ("a.tar.zst", "zstd")])
def test_the_formats_own_tools_read_an_archive(name, tool, tmp_path):
    if not (shutil.which(tool) and shutil.which("tar")):
        pytest.skip(f"needs tar and {tool}")
    write_with_kills(tmp_path / name, records_for(name), random.Random(2))
    plain = subprocess.run([tool, "-dc", tmp_path / name], capture_output=True, check=True)
    listed = subprocess.run(["tar", "tf", "-"], input=plain.stdout, capture_output=True, check=True)
    assert plain.stderr + listed.stderr == b""
    assert listed.stdout.decode().split()[::2] == [f"d.e/{n}.txt" for n in range(40)]


@pytest.mark.parametrize("name", ["a.jsonl", "a.tar", "a.parquet"])
def test_encoded_records_can_be_divided(name, tmp_path):
    records, encoder = records_for(name.replace("parquet", "jsonl"), 9), encoder_for(name)
    encoded = encoder.encode(records)
    sizes = [encoder_for(name).encode([record]).nbytes for record in records]
    assert (len(encoded), encoded.nbytes, encoded[2:5].nbytes) == (9, sum(sizes), sum(sizes[2:5]))
    limits = [0, 1, sum(sizes[:3]), sum(sizes[:3]) + 1, sum(sizes) + 1]
    assert list(map(encoded.count_to_reach, limits)) == [0, 1, 3, 4, 9]
    with (tmp_path / name).open("wb") as sink:
        file = encoder.open(sink)
        for part in encoded[7:], encoded[:0], encoded.take([4, 1]), encoded.take([]):
            file.write(part)
        file.finish()
    assert read_back(tmp_path / name) == [records[n] for n in (7, 8, 4, 1)]


@pytest.mark.parametrize("name", ["a.csv", "a.gz", "a.parquet.gz", "a.jsonl.bz2", "jsonl"])
def test_an_unknown_ending(name):
    with pytest.raises(ValueError, match=r"path must end in \.jsonl, "):
        encoder_for(name)


def test_a_schema_for_another_format():
    with pytest.raises(ValueError, match=r"schema is only for \.parquet"):
        encoder_for("a.jsonl", schema=pa.schema({"a": pa.int8()}))


def test_a_missing_package_is_found_before_a_file_is_begun(monkeypatch):
    monkeypatch.setitem(sys.modules, "zstandard", None)
    with pytest.raises(ModuleNotFoundError, match="pip install zstandard"):
        encoder_for("a.txt.zst")


def test_json_keeps_plain_values(tmp_path, libraries):
    values = [
        None,
        True,
        2**70,
        -0.0,
        1e308,
        1e308,
        5e-324,
        "",
        "\0\ufeff\x85\x1a",
        "\ud800",
        {},
        [],
    ]
    assert repr(round_trip(tmp_path / "a.jsonl", values, values[:6])) == repr(values + values[:6])


@pytest.mark.parametrize(
    ("value", "plain"),
    [
        ((1, (2,)), [1, [2]]),
        (Point(Point((1,))), {"x": {"x": [1]}}),
        (collections.Counter("aa"), {"a": 2}),
        ({Colour.RED: Colour.RED}, {"red": "red"}),
        (np.arange(4, dtype=np.uint8).reshape(2, 2), [[0, 1], [2, 3]]),
        ([np.float32(0.5), np.float64(2), np.bool_(True), np.str_("a")], [0.5, 2.0, True, "a"]),
        (np.array([Point(1)]), [{"x": 1}]),
        (np.datetime64("2024-01-02T03:04:05", "ns"), "2024-01-02T03:04:05.000000000"),
        (datetime.date(2024, 1, 2), "2024-01-02"),
        (datetime.datetime(2024, 1, 2, tzinfo=datetime.UTC), "2024-01-02T00:00:00+00:00"),
    ],
)
def test_json_converts(value, plain, tmp_path, libraries):
    assert repr(round_trip(tmp_path / "a.jsonl", [{"a": value}])) == repr([{"a": plain}])


@pytest.mark.parametrize(
    ("value", "match"),
    [
        (float("nan"), r"record\['a'\]\[1\] is nan"),
        (-float("inf"), "is -inf"),
        (np.array([1, np.nan], np.float32), r"\[1\]\[1\] is nan"),
        ({1: 2}, "has the key 1"),
        ({None: 2}, "has the key None"),
        (Point(b"x"), r"\['x'\] is of type bytes"),
        ({1}, "of type set"),
        (1j, "of type complex"),
        (decimal.Decimal(1), "of type Decimal"),
        (uuid.UUID(int=1), "of type UUID"),
        (datetime.timedelta(1), "of type timedelta"),
        (np.timedelta64(1, "ns"), "of type timedelta64"),
        (np.datetime64("NaT", "s"), "has NaT"),
        (pd.NaT, "of type NaTType"),
        (enum.Enum("Plain", "A").A, "of type Plain"),
        (Point, "of type type"),
        (chr(0xD83D) + chr(0xDE00), "two surrogates"),
        pytest.param(10**5000, "digits", id="huge"),
    ],
)
def test_json_refuses(value, match, libraries):
    assert refusal("a.jsonl", [{"a": 1}, {"a": [0, value]}, float("nan")], match) == 1
    assert refusal("a.jsonl", [{"a": [0, value]}], match) == 0


def test_json_refuses_a_record_that_contains_itself(libraries):
    record = []
    record += [record, record]
    assert refusal("a.jsonl", [record], "contains itself") == 0


@pytest.mark.parametrize(
    ("name", "record", "match"),
    [
        ("a.txt", "a\nb", "line break"),
        ("a.txt", "a\r", "line break"),
        ("a.txt", b"a", "must be a str, got bytes"),
        ("a.txt", "\udcff", "surrogates"),
        ("a.tfrecord", "a", "must be bytes, got str"),
        ("a.tfrecord", {"a": 1}, "encode_example"),
        ("a.tar", b"a", "must be a dict"),
        ("a.tar", {"txt": b""}, "__key__"),
        ("a.tar", {"__key__": 1, "txt": b""}, "__key__"),
        ("a.tar", {"__key__": "a"}, "must have a member"),
        ("a.tar", {"__key__": "a.b", "txt": b""}, "has a dot"),
        ("a.tar", {"__key__": "", "txt": b""}, "not read as part of a sample"),
        ("a.tar", {"__key__": "a/", "txt": b""}, "not read as part of a sample"),
        ("a.tar", {"__key__": "__meta__/a", "txt": b""}, "not read as part of a sample"),
        ("a.tar", {"__key__": "a\0", "txt": b""}, "cannot hold the name"),
        ("a.tar", {"__key__": "a", "JPG": b""}, "lower case"),
        ("a.tar", {"__key__": "a", "b/c": b""}, "without a slash"),
        ("a.tar", {"__key__": "a", 1: b""}, "must be a str"),
        ("a.tar", {"__key__": "a", "cls": 1}, "'cls' must be bytes or a str, got int"),
    ],
)
def test_a_record_that_would_be_read_differently(name, record, match):
    assert refusal(name, [*records_for(name, 2), record], match) == 2


def test_tar_holds_any_name_that_a_reader_gives(tmp_path):
    keys = ["./a", "ü" * 200, "d/" * 200 + "a", "\udcff", "a b\n"]
    samples = [{"__key__": key, "txt": "é", "": bytearray(b"1")} for key in keys]
    expected = [{"__key__": key, "txt": "é".encode(), "": b"1"} for key in keys]
    assert round_trip(tmp_path / "a.tar", samples) == expected


def test_tar_refuses_one_key_twice_in_a_row_of_one_file():
    encoder, sink = encoder_for("a.tar"), io.BytesIO()
    encoded = encoder.encode([{"__key__": key, "txt": b""} for key in "aba"])
    file = encoder.open(sink)
    file.write(encoded)
    length = sink.tell()
    resumed = encoder.open(sink, file.flush())
    for attempt, records, position in [
        (file.check, encoded, 0),
        (resumed.write, encoded, 0),
        (resumed.write, encoded.take([1, 0, 2]), 2),
    ]:
        with pytest.raises(DataError, match="in a row have the key 'a'") as caught:
            attempt(records)
        assert (caught.value.position, sink.tell()) == (position, length)


@pytest.mark.parametrize("line", ["\ufeffa", "PK\x03\x04", "BZh91AY&SY", "a\0b\0c\0d\0e\0"])
def test_text_that_would_be_mistaken_is_refused_only_at_the_start(line, tmp_path):
    with pytest.raises(DataError, match="at the start of a file"):
        write_file(tmp_path / "a.txt", [line])
    assert round_trip(tmp_path / "a.txt", ["x" * 300], [line]) == ["x" * 300, line]


def test_the_start_of_a_text_file_is_watched_across_a_resume():
    encoder = encoder_for("a.txt")
    file = encoder.open(io.BytesIO())
    file.write(encoder.encode(["a"]))
    with pytest.raises(DataError, match="UTF-16"):
        encoder.open(io.BytesIO(), file.flush()).check(encoder.encode(["a\0" * 20]))


def test_columns_become_records(tmp_path):
    rows = [{"n": n, "v": [n, n], "in": {"s": str(n)}} for n in range(3)]
    columns = asyncpipe.stack(rows) | {"a": pa.array([1, 2, None]), "p": pd.Series([1, 2, 3])}
    more = [{"a": 1, "p": 1}, {"a": 2, "p": 2}, {"a": None, "p": 3}]
    assert round_trip(tmp_path / "a.jsonl", columns, {}) == list(map(dict.__or__, rows, more))
    assert rows_of({"n": np.arange(2)}) == [{"n": 0}, {"n": 1}]


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet"])
@pytest.mark.parametrize(
    ("columns", "match"),
    [
        ({"a": [1], "b": [1, 2]}, "of one length"),
        ({"a": "text"}, "'a' must be a list or an array"),
        ({"a": np.int64(1)}, "'a' must be a list or an array"),
    ],
)
def test_a_dict_that_is_no_table(name, columns, match):
    assert refusal(name, columns, match) is None
