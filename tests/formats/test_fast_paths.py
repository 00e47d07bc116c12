"""Seeded properties: msgspec and isal give what `json` and `zlib` give, down to the cursors."""

import gzip
import json
import os
import random
import struct
import subprocess
import sys
import zlib

import pytest

from asyncpipe import DataError
from asyncpipe._formats import JsonLines, Lines, compression, content_stream, line_formats
from asyncpipe._storage import local_file

from .reading import outcomes

pytest.importorskip("isal")
pytest.importorskip("msgspec")

ODD_VALUES = [
    *["NaN", "Infinity", "-Infinity", "nan", "null", "true", "True", "-0", "-0.0", "0e0", "1E+2"],
    *["1e400", "-1e400", "1e-400", "5e-324", "2.4703282292062328e-324", "1.7976931348623159e308"],
    *["01", "1.", ".5", "+1", "1e", "-", "1_0", "\u0661", "1" * 400 + ".5", "0." + "3" * 900],
    *[sign + "9" * digits for sign in ("", "-") for digits in (19, 20, 4300, 4301)],
    *[str(sign * 2**bits + step) for sign in (1, -1) for bits in (63, 64) for step in (-1, 0, 1)],
    *[r'"\ud800"', r'"\udc00\ud800"', r'"\ud83d\ude00"', r'"\ud800\u0041"', r'"\ud800\n"'],
    *[r'"\u0000\/\b"', r'"\x"', r'"\u12"', '"\t"', '"\x7f\u2028é😀"', '"', "''", ""],
    *['{"a": 1, "b": 2, "a": 3}', '{"a": 1, "\\u0061": 2}', "{1: 2}", '{"a": 1,}', "[1,]", "1 2"],
]
DEEP = ["[" * 300 + "]" * 300, '{"a":' * 300 + "1" + "}" * 300, "[" * 200_000 + "]" * 200_000]


def transcript(blocks):
    """As text, since 1 equals 1.0 and True, NaN differs from itself, and dicts ignore order."""
    return [
        repr(each)
        for block in blocks
        for each in ([block] if isinstance(block, DataError) else block.records)
    ]


def check_resume(kind, file, blocks):
    if starts := [at for at, block in enumerate(blocks) if not isinstance(block, DataError)]:
        at = starts[-1]
        assert transcript(kind.read(file, blocks[at].cursor)) == transcript(blocks[at:])


@pytest.fixture
def same_either_way(write, monkeypatch):
    """Read data with the libraries and without, and resume each way from the other's cursor."""

    def compare(kind, data):
        file = local_file(write(data))
        fast = list(kind.read(file))
        with monkeypatch.context() as patch:
            patch.setattr(compression, "isal_zlib", None)
            patch.setattr(line_formats, "_decode_quickly", None)
            plain = list(kind.read(file))
            check_resume(kind, file, fast)
        check_resume(kind, file, plain)
        assert transcript(fast) == transcript(plain)
        return transcript(fast)

    return compare


def some_json(rng, depth=0):
    def digits():
        return str(rng.getrandbits(rng.choice([3, 30, 53, 63, 64, 65, 70, 200])))

    match rng.randrange(7 if depth < 3 else 5):
        case 0:
            return rng.choice(ODD_VALUES)
        case 1:
            return rng.choice(["", "-"]) + digits()
        case 2:
            return f"{digits()}.{digits()}e{rng.randint(-380, 320)}"
        case 3:
            return json.dumps(struct.unpack("d", rng.randbytes(8))[0])
        case 4:
            ends = rng.choices([0x80, 0x800, 0x10000, 0x110000], k=3)
            return json.dumps("".join(map(chr, map(rng.randrange, ends))))
        case 5:
            return f"[{', '.join(some_json(rng, depth + 1) for _ in range(rng.randrange(4)))}]"
    pairs = (f'"{key}":{some_json(rng, depth + 1)}' for key in rng.choices("abé", k=3))
    return f"{{{','.join(pairs)}}}"


def test_json_values_and_errors_are_those_of_the_standard_library(same_either_way):
    rng, lines = random.Random(0), [*ODD_VALUES, *DEEP]
    for _ in range(4000):
        line = some_json(rng)
        at = rng.randrange(len(line) + 1)
        changed = line[:at] + rng.choice('"\\,:[]{}0e.- \t\f\0\xa0\ufeff') + line[at + 1 :]
        lines.append(changed if rng.random() < 0.2 else line)
    # Bytes that are not UTF-8: stray, cut, overlong, a surrogate, and past the last code point.
    odd = [b"\xff", b"\xc3", b"\xc0\xaf", b"\xed\xa0\x80", b"\xf4\x90\x80\x80", "é".encode()]
    places = [b"%b", b'"%b"', b'"\\n%b"', b'{"%b": 1}', b'{"a": "%b", "a": 1}', b"1 %b"]
    data = [*map(str.encode, lines), *(place % each for place in places for each in odd)]
    found = same_either_way(JsonLines(), b"\n".join(data))
    mixed = b"".join(line + rng.choice([b"\n", b"\r", b"\r\n", b"\n\n"]) for line in data[-500:])
    for options in ({}, {"encoding": "latin-1"}, {"max_record_bytes": 30}):
        same_either_way(JsonLines(**options), mixed)
    same_either_way(JsonLines(), mixed.decode(errors="ignore").encode("utf-16"))
    assert 300 < sum(each.startswith("DataError") for each in found) < 2000


def member(rng, data):
    """With any of the optional header fields, and deflate blocks of any type."""
    flags = rng.randrange(32)
    head = b"\x1f\x8b\x08%c" % flags + bytes(6)
    for flag, field in [(4, b"\3\0abc"), (8, b"name\0"), (16, b"comment\0")]:
        head += field * bool(flags & flag)
    head += struct.pack("<H", zlib.crc32(head) & 0xFFFF) * bool(flags & 2)
    packer = zlib.compressobj(rng.choice([0, 1, 6, 9]), wbits=-15, memLevel=rng.choice([1, 8]))
    body = packer.compress(data) + packer.flush()
    return head + body + struct.pack("<II", zlib.crc32(data), len(data))


@pytest.mark.parametrize(
    ("size", "lines", "rounds"), [(3, 9, 40), (500, 200, 40), (65536, 3000, 6)]
)
def test_gzip_gives_the_same_lines_before_the_same_error(
    same_either_way, read_size, size, lines, rounds
):
    rng, errors = random.Random(size), 0
    read_size(size)
    for _ in range(rounds):
        texts = [
            "".join(f"{rng.getrandbits(40)} {'ab' * rng.randrange(40)}\n" for _ in range(count))
            for count in rng.choices([0, 1, lines, lines], k=rng.randint(1, 3))
        ]
        data = b"".join(member(rng, text.encode()) + bytes(rng.randrange(2)) for text in texts)
        assert same_either_way(Lines(), data) == list(map(repr, "".join(texts).splitlines()))
        at = rng.randrange(3, len(data))
        for bad in (
            data[:at],
            data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :],
            data[:at] + rng.randbytes(8) + data[at + 8 :],
            data[:3] + bytes([data[3] | 32 << rng.randrange(3)]) + data[4:],
            data + rng.randbytes(rng.randint(1, 30)),
        ):
            errors += any("the gzip data is" in each for each in same_either_way(Lines(), bad))
    assert errors > rounds


@pytest.mark.parametrize("size", [1, 3, 7, 20])
def test_sound_gzip_is_read_once_wherever_its_headers_are_cut(write, read_size, monkeypatch, size):
    rng, lines = random.Random(size), [f"line {n}" for n in range(200)]
    path = write(b"".join(member(rng, f"{line}\n".encode()) for line in lines))
    read_size(size)
    monkeypatch.setattr(
        content_stream.ContentStream, "_reopen", lambda *_: pytest.fail("it is read again")
    )
    assert outcomes(Lines(), path) == lines


def test_a_damaged_file_that_is_replaced_while_it_is_read_is_not_spliced(write):
    path = write(gzip.compress(b"old\n" * 100_000)[:-20])
    blocks = Lines().read(local_file(path))
    next(blocks)
    os.replace(write(gzip.compress(b"new\n" * 200_000), "other"), path)
    good = []
    with pytest.raises(OSError, match="changed while"):
        good.extend(blocks)
    assert {line for block in good for line in block.records} == {"old"}


def test_neither_library_is_needed(write):
    program = (
        "import sys; sys.modules.update(isal=None, msgspec=None); import asyncpipe; "
        "print(list(asyncpipe.read_jsonl(sys.argv[1])))"
    )
    path = write(gzip.compress(b'1\n{"a": NaN}\n'))
    output = subprocess.check_output([sys.executable, "-c", program, path], text=True)
    assert output == "[1, {'a': nan}]\n"
