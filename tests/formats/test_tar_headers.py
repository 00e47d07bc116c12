"""A member's header means what it does to `tarfile`, and where they differ, to GNU tar."""

import itertools
import random
import tarfile

import pytest

from asyncpipe import read_tar
from asyncpipe._formats import Tar
from asyncpipe._formats.tar import parse_header

from .reading import error_at, outcomes, tar_bytes

NAMES = ["a.jpg", "ünï/çødé.txt", "old/", "x" * 100, "d" * 150 + "/" + "n" * 99, "\udcff" * 99]
SIZES = [0, 1, 8**11 - 1, 8**11, 2**70, -1]


def headers():
    kinds = (*tarfile.SUPPORTED_TYPES, b"?")
    for name, kind, size in itertools.product(NAMES, kinds, SIZES):
        member = tarfile.TarInfo(name)
        member.type, member.size, member.linkname = kind, size, "\udcff" * 100
        yield member.tobuf(tarfile.GNU_FORMAT, "utf-8", "surrogateescape")[-512:]
        if kind not in tarfile.GNU_TYPES and 0 <= size < 8**11:
            yield member.tobuf(tarfile.USTAR_FORMAT, "utf-8", "surrogateescape")


def sealed(block, signed=False):
    blank = block[:148] + b" " * 8 + block[156:]
    return block[:148] + b"%06o\0 " % sum(memoryview(blank).cast("bB"[not signed])) + block[156:]


def agrees(block):
    theirs, ours = tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape"), parse_header(block)
    is_named_alike = ours.name == theirs.name or theirs.isdir()  # `tarfile` trims a folder's
    return is_named_alike and (ours.size, ours.type) == (theirs.size, theirs.type)


def test_every_dialect_name_kind_and_size():
    assert [block for block in headers() if not agrees(block)] == []


@pytest.mark.parametrize("signed", [False, True])
def test_a_checksum_of_signed_or_unsigned_bytes(signed):
    assert agrees(sealed(tarfile.TarInfo("é.txt").tobuf(tarfile.GNU_FORMAT, "utf-8"), signed))


def test_the_largest_checksum():
    block = b"\xff" * 124 + b"%011o\0" % 7 + b"\xff" * 376
    assert parse_header(sealed(block)).size == 7


@pytest.mark.parametrize("size", [b"     17 \0\0\0\0", b"000000000017", b"\0" * 12, b" " * 12])
def test_sizes_as_other_programs_pad_them(size):
    block = tarfile.TarInfo("a.txt").tobuf()
    assert agrees(sealed(block[:124] + size + block[136:]))


def test_a_size_that_is_no_number():
    block = tarfile.TarInfo("a.txt").tobuf()
    with pytest.raises(ValueError, match="invalid header"):
        parse_header(sealed(block[:124] + b"seventeen\0\0\0" + block[136:]))


def test_a_changed_byte_is_noticed():
    rng = random.Random(0)
    for block in headers():
        changed = bytearray(block)
        changed[rng.choice([*range(148), *range(156, 512)])] ^= rng.randrange(1, 128)
        with pytest.raises(ValueError, match="bad checksum"):
            parse_header(bytes(changed))


def sample(key):
    return {"__key__": key, "x": b"1"}


def test_the_times_of_an_incremental_archive_are_no_prefix(write):
    def member(name, seconds):
        data = tar_bytes([(name, b"1")], format=tarfile.GNU_FORMAT)
        return sealed(data[:345] + b"%011o\0" % seconds * 2 + data[369:512]) + data[512:1024]

    data = member("./s1.x", 1_700_000_000) + member("./s1.y", 1_700_000_001) + bytes(1024)
    assert list(read_tar(write(data))) == [sample("./s1") | {"y": b"1"}]


@pytest.mark.parametrize("map_blocks", [0, 1, 3])
def test_reading_goes_on_after_a_sparse_member_of_any_number_of_pieces(write, map_blocks):
    data = tar_bytes([("a.x", b"1"), ("b.x", b"2"), ("c.x", b"1")], format=tarfile.GNU_FORMAT)
    header = bytearray(data[1024:1536])
    header[156], header[482] = ord(tarfile.GNUTYPE_SPARSE), map_blocks > 0
    blocks = [b"0" * 504 + bytes([left > 0]) + bytes(7) for left in reversed(range(map_blocks))]
    path = write(b"".join([data[:1024], sealed(bytes(header)), *blocks, data[1536:]]))
    assert outcomes(Tar(), path) == [sample("a"), error_at(1024), sample("c")]


ARCHIVE = tar_bytes([("a.x", b"1")])


@pytest.mark.parametrize(
    "data",
    [
        ARCHIVE[:-3] + b"end",
        ARCHIVE[:-512] + b"x" + bytes(511),
        ARCHIVE + b"\n",
        ARCHIVE[:2048] + b"x" * 8192,
        ARCHIVE[:2045] + b"end",
    ],
    ids=range(5),
)
def test_stray_bytes_after_the_end_are_no_error(write, data):
    assert outcomes(Tar(), write(data)) == [sample("a")]


@pytest.mark.parametrize(
    "rest",
    [b"!" + ARCHIVE[1:], ARCHIVE[:300], b"x" * 512 + bytes(1024), b"x" * 10_240],
    ids=["a damaged archive", "a cut one", "a member without its header", "much"],
)
def test_what_may_be_members_after_the_end_is_an_error(write, rest):
    assert outcomes(Tar(), write(ARCHIVE + rest)) == [sample("a"), error_at(len(ARCHIVE))]
