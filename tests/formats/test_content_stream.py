"""Compression, pipes and changed files."""

import contextlib
import gzip
import os
import struct
import tracemalloc

import pytest
import zstandard

from asyncpipe import CheckpointError, read_csv, read_jsonl, read_lines, read_tar, read_tfrecord
from asyncpipe._formats import Csv, FixedLength, JsonLines, Lines
from asyncpipe._formats.tfrecord import TFRecords, _length_checksum
from asyncpipe._storage import local_file
from asyncpipe._storage.local_disk import LocalSource

from .reading import COMPRESSORS, outcomes, tar_bytes, until_error, write_tfrecords


@pytest.mark.parametrize("extension", COMPRESSORS)
@pytest.mark.parametrize("name", ["data.{}", "DATA.TXT.{}", "data"])
def test_every_member_of_a_compressed_file_is_read(write, extension, name):
    compress = COMPRESSORS[extension]
    data = compress(b"a\nb") + compress(b"") + compress(b"c\n" * 100_000) + bytes(8)
    path = write(data, name.format(extension.upper()))
    assert list(read_lines(path)) == ["a", "bc", *["c"] * 99_999]


@pytest.mark.parametrize("extension", COMPRESSORS)
@pytest.mark.parametrize("name", ["data.{}", "data"])
def test_a_compressed_file_cut_short_gives_no_partial_line(write, extension, name):
    compress = COMPRESSORS[extension]
    path = write(compress(b"a\nb") + compress(b"c\n")[:8], name.format(extension))
    assert until_error(read_lines(path), "cut short") == (["a"], 2)


def test_zstd_with_the_longest_window_is_read(write):
    parameters = zstandard.ZstdCompressionParameters(window_log=31)
    packer = zstandard.ZstdCompressor(compression_params=parameters).compressobj()
    data = packer.compress(b"a\nb\n") + packer.flush()
    assert zstandard.get_frame_parameters(data).window_size == 2**31
    assert list(read_lines(write(data))) == ["a", "b"]


def test_a_download_that_was_already_expanded_is_read(write):
    assert list(read_lines(write("a\n", "data.txt.gz"))) == ["a"]
    assert len(list(read_tar(write(tar_bytes([("a.x", b"")]), "data.tar.gz")))) == 1


@pytest.mark.parametrize(
    ("reader", "start", "extension"),
    [
        *[(read_lines, b"", extension) for extension in COMPRESSORS],
        (read_csv, b'a,b\n1,"', "gz"),
        (read_jsonl, b'"', "gz"),
        (read_tfrecord, struct.pack("<QI", 2**32, _length_checksum(2**32)), "gz"),
        (read_tar, tar_bytes([("a.x", bytes(2**21))])[:512], "gz"),
    ],
    ids=range(8),
)
def test_a_bomb_is_refused_before_it_fills_memory(write, reader, start, extension):
    compress = COMPRESSORS[extension]
    path = write(compress(start) + compress(b"x" * 2**20) * 4096)
    tracemalloc.start()
    try:
        until_error(reader(path, max_record_bytes=2**20), "max_record_bytes")
        assert tracemalloc.get_traced_memory()[1] < 32 * 2**20
    finally:
        tracemalloc.stop()


def test_blank_lines_above_a_table_are_not_kept(write):
    path = write(gzip.compress((b" " * 1023 + b"\n") * 1024) * 32 + gzip.compress(b"a,b\n1,2\n"))
    tracemalloc.start()
    try:
        assert list(read_csv(path)) == [{"a": "1", "b": "2"}]
        assert tracemalloc.get_traced_memory()[1] < 8 * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("kind", "writes", "records"),
    [
        (Lines(), [b"a\n", b"b\r", b"\nc\n"], ["a", "b", "c"]),
        (Lines(), [gzip.compress(b"a\n"), gzip.compress(b"b\n")], ["a", "b"]),
        (JsonLines(), [b"1\n[", b"2]\n"], [1, [2]]),
        (Csv(), [b'a;b\n1;2\n3;"\n', b'"\n'], [{"a": "1", "b": "2"}, {"a": "3", "b": "\n"}]),
        (FixedLength(record_bytes=2), [b"aab", b"b"], [b"aa", b"bb"]),
        (TFRecords(), None, [b"a", b"b"]),
    ],
    ids=range(6),
)
def test_a_pipe_gives_each_record_as_soon_as_it_is_whole(tmp_path, kind, writes, records):
    writes = writes or [write_tfrecords(tmp_path / "one", [each]).read_bytes() for each in records]
    os.mkfifo(path := tmp_path / "pipe")
    with (
        open(path, "r+b", buffering=0) as pipe,
        contextlib.closing(kind.read(local_file(path))) as blocks,
    ):
        for data, record in zip(writes, records, strict=True):
            pipe.write(data)
            assert next(blocks).records == [record]


@pytest.mark.parametrize(
    "kind", [Lines(), Csv(), JsonLines(), FixedLength(record_bytes=7)], ids=repr
)
def test_resuming_seeks(write, monkeypatch, kind):
    path = write("".join(f"{n}\n" for n in range(100_000, 200_000)))
    *_, last = kind.read(local_file(path))
    reads, read = [], LocalSource.read
    monkeypatch.setattr(LocalSource, "read", lambda *args: reads.append(args) or read(*args))
    assert outcomes(kind, path, last.cursor) == last.records
    assert len(reads) <= 4


@pytest.mark.parametrize("change", [lambda data: b"b" + data[1:], lambda data: data[:2000]])
def test_resuming_in_a_changed_file_is_refused(write, change):
    path = write(data := b"a\n" * 100_000)
    *_, last = Lines().read(local_file(path))
    with pytest.raises(CheckpointError, match="has changed"):
        outcomes(Lines(), write(change(data)), last.cursor)


@pytest.mark.parametrize("name", ["a.zst", "unnamed"])
@pytest.mark.parametrize("kind", range(16))
def test_zstd_may_have_any_skippable_frame_anywhere(write, name, kind):
    skippable = (0x184D2A50 + kind).to_bytes(4, "little") + b"\x04\0\0\0meta"
    frames = [COMPRESSORS["zst"](line) for line in (b"a\n", b"b\n")]
    assert list(read_lines(write(skippable.join([b"", *frames, b""]), name))) == ["a", "b"]
