"""Any file gives records and `DataError`s, the same however reads fall and after a resume.

An input's first byte chooses the options, and the rest is the file.
"""

import io
import json
import struct
import tarfile
from typing import NamedTuple

from asyncpipe import DataError
from asyncpipe._formats import Csv, Tar, TFRecords
from asyncpipe._formats.tfrecord import _checksum

from ..formats.reading import tar_bytes

CSV_OPTIONS = [
    {},
    {"header": False},
    {"header": False, "types": float},
    {"types": {0: float}, "missing": ["", "NA"]},
    {"types": int, "decimal": ","},
    {"columns": ["a", 2]},
    {"header": False, "columns": ["a", "b"], "skip_rows": 1},
    {"quotechar": None},
    {"quotechar": "'"},
    {"delimiter": "\t", "max_record_bytes": 40},
]


class Source(io.BytesIO):
    def read(self, size):
        # The first read is whole, as that of a file is: a cursor's check depends on it.
        return super().read(min(size, self.step if self.tell() else 1024))

    def jump(self, offset, stop=None):
        self.seek(offset)
        return True


class File(NamedTuple):
    data: bytes
    step: int
    path: str = "data"
    is_pipe: bool = False
    span: None = None

    @property
    def size(self):
        return len(self.data)

    def open(self, stop=None):
        source = Source(self.data)
        source.step = self.step
        return source


def outcomes(blocks):
    """Each record as text, since NaN differs from itself, and the position of each error."""
    return [
        each
        for block in blocks
        for each in ([block.position] if isinstance(block, DataError) else map(repr, block.records))
    ]


def check_file(kind, data):
    blocks = list(kind.read(File(data, 1 << 16)))
    in_pieces = list(kind.read(File(data, 61)))
    assert outcomes(in_pieces) == outcomes(blocks)
    if starts := [at for at, block in enumerate(in_pieces) if not isinstance(block, DataError)]:
        at = starts[len(starts) // 2]
        cursor = json.loads(json.dumps(in_pieces[at].cursor))
        assert outcomes(kind.read(File(data, 1 << 16), cursor)) == outcomes(in_pieces[at:])


def check_csv(data):
    if data:
        check_file(Csv(**CSV_OPTIONS[data[0] % len(CSV_OPTIONS)]), data[1:])


def csv_seeds():
    files = [
        b'a,b,b\n1,"x\r\ny",NA\n\n2,"""",\n',
        b"\xef\xbb\xbfsep=;\nA title\n\n# note\na;b;\n1.250;2;\n3,5;'4';x\n",
        b'a\tb\n1\t"Go\n2\thome"\n3\t"So," he said\n',
        "a, b\n1, 2\n".encode("utf-16"),
    ]
    return [bytes([choice]) + file for choice in range(len(CSV_OPTIONS)) for file in files]


def framed(record, length=None):
    header = struct.pack("<Q", len(record) if length is None else length)
    return b"".join(part + struct.pack("<I", _checksum(part)) for part in (header, record))


def check_tfrecord(data):
    if not data:
        return
    choice, file = data[0], data[1:]
    if choice & 1:  # chance would not get past a checksum
        file = b"".join(
            framed(part[8:], int.from_bytes(part[:8], "little") or None)
            for part in file.split(b"|")
        )
    check_file(TFRecords(max_record_bytes=20 if choice & 2 else 1 << 28), file)


def tfrecord_seeds():
    plain = framed(b"one") + framed(b"") + framed(b"x" * 1100)
    parts = bytes(8) + b"one|\x05" + bytes(7) + b"two|" + b"\xff" * 8
    return [b"\0" + plain, b"\1" + parts, b"\2" + plain, b"\3" + parts]


def check_tar(data):
    if not data:
        return
    choice, file = data[0], bytearray(data[1:])
    for at in range(0, len(file) - 511, 512) if choice & 1 else ():
        if file[at + 257 : at + 262] == b"ustar":  # chance would not get past its checksum
            file[at + 148 : at + 156] = b" " * 8
            file[at + 148 : at + 155] = b"%06o\0" % sum(file[at : at + 512])
    check_file(Tar(max_record_bytes=20 if choice & 2 else 1 << 28), bytes(file))


def tar_seeds():
    members = [("d", None), ("d/a.x", b"1"), ("é" * 60 + ".y", b""), ("b.x", b"2" * 30)]
    archives = [tar_bytes(members, format=f) for f in (tarfile.GNU_FORMAT, tarfile.PAX_FORMAT)]
    return [bytes([choice]) + archive[:5120] for choice in range(4) for archive in archives]
