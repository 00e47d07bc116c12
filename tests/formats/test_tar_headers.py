"""A member's header means what it does to `tarfile`."""

import itertools
import random
import tarfile

import pytest

from asyncpipe._formats.tar import parse_header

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
