import tarfile
import zlib

import pytest

from asyncpipe import read_fixed_length, read_tar, read_tfrecord
from asyncpipe._formats import WholeFile, tar
from asyncpipe._storage import local_file
from asyncpipe.formats import TFRecordWriter

from .reading import COMPRESSORS, error_at, outcomes, tar_bytes, until_error, write_tfrecords

RECORDS = [b"first", b"", b"x" * 200_000, b"last"]


@pytest.mark.parametrize("extension", ["tfrecord", *COMPRESSORS])
def test_tfrecords_read_back(tmp_path, extension):
    path = write_tfrecords(tmp_path / f"data.{extension}", RECORDS)
    assert (path.stat().st_size > 200_000) == (extension == "tfrecord")
    assert list(read_tfrecord(path)) == RECORDS
    assert list(read_tfrecord(path.rename(tmp_path / "unnamed"))) == RECORDS


def test_tfrecords_may_be_compressed_with_zlib(tmp_path, write):
    data = write_tfrecords(tmp_path / "plain", RECORDS).read_bytes()
    assert list(read_tfrecord(write(zlib.compress(data)))) == RECORDS


@pytest.mark.parametrize("length", [0x088B1F, 0x9C78])
def test_a_length_that_looks_like_a_magic_number_is_a_length(tmp_path, length):
    assert list(read_tfrecord(write_tfrecords(tmp_path / "a", [bytes(length)]))) == [bytes(length)]


@pytest.mark.parametrize(
    ("at", "cause", "skipped"),
    [(17, "length's checksum", [b"a"]), (29, "data's checksum", [b"a", b"c"])],
)
def test_a_wrong_checksum_loses_a_record_or_the_framing(tmp_path, write, at, cause, skipped):
    data = bytearray(write_tfrecords(tmp_path / "good", [b"a", b"b", b"c"]).read_bytes())
    data[at] ^= 1
    assert until_error(read_tfrecord(write(data)), f"{cause}.*byte 17") == ([b"a"], 1)
    assert list(read_tfrecord(write(data), on_error="skip")) == skipped


def test_a_tfrecord_past_the_limit_can_be_skipped(tmp_path):
    path = write_tfrecords(tmp_path / "data", RECORDS)
    assert until_error(read_tfrecord(path, max_record_bytes=5), "200000 bytes") == (RECORDS[:2], 2)
    assert list(read_tfrecord(path, max_record_bytes=5, on_error="skip")) == [
        b"first",
        b"",
        b"last",
    ]


def test_the_writer_refuses_misuse(write):
    path = write("precious")
    with pytest.raises(ValueError, match="compression must"):
        TFRecordWriter(path, compression="zip")
    assert path.read_text() == "precious"
    with TFRecordWriter(path) as writer, pytest.raises(TypeError, match="must be bytes"):
        writer.write("text")
    with pytest.raises(ValueError, match="closed"):
        writer.write(b"late")


def test_fixed_length_records_lie_between_header_and_footer(write):
    pipe = read_fixed_length(write("HaabbFF"), 2, header_bytes=1, footer_bytes=2)
    assert list(pipe) == [b"aa", b"bb"]
    assert until_error(read_fixed_length(write("aabbc"), 2), "1 of 2 bytes") == ([b"aa", b"bb"], 2)
    assert until_error(read_fixed_length(write("H"), 2, header_bytes=4), "too few") == ([], 0)


@pytest.mark.parametrize("magic", [b"\x1f\x8b\x08\x00", b"\x28\xb5\x2f\xfd", b"BZh9"])
@pytest.mark.parametrize("rest", [b"", bytes(400), b"\xff" * 400], ids=range(3))
def test_raw_records_may_start_like_compressed_data(write, magic, rest):
    assert b"".join(read_fixed_length(write(magic + rest), 4)) == magic + rest


def test_a_whole_file_is_not_expanded(write):
    data = COMPRESSORS["gz"](b"abc")
    path = write(data, "a.gz")
    assert [block.records for block in WholeFile().read(local_file(path))] == [[data]]
    assert outcomes(WholeFile(max_record_bytes=5), path) == [error_at(0)]


@pytest.mark.parametrize("variant", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT, tarfile.USTAR_FORMAT])
def test_tar_members_are_grouped_into_samples(write, variant):
    long = "é" * 40 + "/" + "n" * 90
    members = [
        ("v1.0", None),
        ("v1.0/a.JPG", b"1"),
        ("v1.0/._a.JPG", b"what macOS adds"),
        ("v1.0/a.seg.png", b""),
        ("README", b"no extension"),
        ("__meta__/x.json", b"{}"),
        (f"{long}.txt", b"x" * 100_000),
        ("../outside.pkl", b"stays bytes"),
    ]
    path = write(tar_bytes(members, format=variant), "in/data.tar")
    assert list(read_tar(path)) == [
        {"__key__": "v1.0/a", "jpg": b"1", "seg.png": b""},
        {"__key__": long, "txt": b"x" * 100_000},
        {"__key__": "../outside", "pkl": b"stays bytes"},
    ]
    assert [each for each in path.parents[1].rglob("*") if each.is_file()] == [path]


def test_a_key_that_comes_back_is_reported_once(write, caplog, monkeypatch):
    monkeypatch.setattr(tar, "_KEYS_KEPT", 4)
    assert len(list(read_tar(write(tar_bytes([(f"{key}.x", b"") for key in "abcdefghij"]))))) == 10
    assert not caplog.messages
    for keys in ("aba", "abcdefghija", "abcdefghijki", "abab"):
        caplog.clear()
        path = write(tar_bytes([(f"{key}.x{at}", b"") for at, key in enumerate(keys)]))
        assert [sample["__key__"] for sample in read_tar(path).repeat(2)] == list(keys * 2)
        (message,) = caplog.messages
        assert f"{path}: {next(k for k in keys if keys.count(k) > 1)!r} comes back" in message


def test_a_hard_link_is_reported_once(tmp_path, write, caplog):
    write("cat", "a.cls")
    with tarfile.open(tmp_path / "data.tar", "w") as archive:
        archive.add(tmp_path / "a.cls", "a.cls")
        for name in ("b.cls", "c.cls"):
            (tmp_path / name).hardlink_to(tmp_path / "a.cls")
            archive.add(tmp_path / name, name)
    assert list(read_tar(tmp_path / "data.tar")) == [{"__key__": "a", "cls": b"cat"}]
    (message,) = caplog.messages
    assert "'b.cls' is a hard link" in message


def test_joined_and_empty_tars(write):
    data = tar_bytes([("a.x", b"1")]) + tar_bytes([]) + tar_bytes([("b.x", b"2")])
    assert [sample["__key__"] for sample in read_tar(write(data))] == ["a", "b"]
    assert list(read_tar(write(tar_bytes([])))) == list(read_tar(write(b"", "empty"))) == []


@pytest.mark.parametrize("size", [2048, 2048 + 100, 2048 + 512])
def test_a_tar_cut_short_gives_no_partial_sample(write, size):
    data = tar_bytes([("a.x", b"1"), ("b.x", b"2"), ("b.y", b"3")])[:size]
    assert until_error(read_tar(write(data)), "cut short") == ([{"__key__": "a", "x": b"1"}], 2048)


def test_a_wiped_header_is_not_the_end_of_a_tar(write):
    data = bytearray(tar_bytes([("a.x", b""), ("b.x", b""), ("b.y", b""), ("c.x", b"")]))
    data[1024:1536] = bytes(512)
    assert until_error(read_tar(write(data)), "blank") == ([{"__key__": "a", "x": b""}], 1024)


@pytest.mark.parametrize(("name", "cause"), [("b.X", "already has"), ("b.y", "max_record_bytes")])
def test_a_bad_sample_is_dropped_whole(write, name, cause):
    members = [("a.x", b"1"), ("b.x", b"22"), (name, b"3" * len(cause)), ("b.z", b""), ("c.x", b"")]
    path = write(tar_bytes(members))
    assert until_error(read_tar(path, max_record_bytes=16), cause)[1] == 2048
    skipping = read_tar(path, max_record_bytes=16, on_error="skip")
    assert [sample["__key__"] for sample in skipping] == ["a", "c"]
