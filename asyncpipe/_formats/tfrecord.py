"""TFRecord files. Each record is a length, its checksum, the data, and the data's checksum."""

import dataclasses
import functools
import os
import struct
from collections.abc import Callable, Mapping
from typing import Any, Self, cast

from .._checks import one_of, require
from .._storage import File, create, without_secrets
from .compression import CODECS, ZLIB, codec_named_by
from .content_stream import ContentStream
from .file_format import Cursor, Format, RecordBlock, RecordBlocks, too_large

_HEADER = struct.Struct("<QI")
_FOOTER = struct.Struct("<I")
_FOOTER_AND_HEADER = struct.Struct("<IQI")  # what lies between two records' data
FRAMING_BYTES = _HEADER.size + _FOOTER.size


@functools.cache
def crc32c() -> Callable[[bytes], int]:
    crc32 = require("fastcrc.crc32", needed_for="TFRecord", package="fastcrc", extra="tfrecord")
    return cast(Callable[[bytes], int], crc32.iscsi)


def _checksum(data: bytes) -> int:
    """The CRC32C, rotated right by 15 bits and offset, as the format stores it."""
    return ((crc32c()(data) * 0x100000001 >> 15) + 0xA282EAD8) & 0xFFFFFFFF


@functools.lru_cache(maxsize=4096)
def _length_checksum(length: int) -> int:
    return _checksum(length.to_bytes(8, "little"))


def framed(record: bytes) -> bytes:
    """Return a record as a file holds it."""
    header = _HEADER.pack(len(record), _length_checksum(len(record)))
    return b"".join((header, record, _FOOTER.pack(_checksum(record))))


def _length_in(header: bytes) -> int | None:
    """The length that a header gives, if it is whole and its checksum is right."""
    if len(header) < _HEADER.size:
        return None
    length, checksum = _HEADER.unpack_from(header)
    return length if checksum == _length_checksum(length) else None


@dataclasses.dataclass(frozen=True, kw_only=True)
class TFRecords(Format):
    """Reads every record as `bytes`, with both checksums verified."""

    stored_name = "TFRecords"

    def __post_init__(self) -> None:
        super().__post_init__()
        crc32c()

    def read(self, file: File, cursor: Cursor | None = None) -> RecordBlocks:
        limit = self.max_record_bytes
        with ContentStream(file, cursor) as stream:
            # A length can look like a magic number, but then its checksum is right.
            if _length_in(stream.peek(_HEADER.size)) is None:
                stream.decompress(may_be_misnamed=False, codecs=(*CODECS, ZLIB))
            index = 0
            if cursor:
                stream.resume_at(cursor["offset"])
                index = cursor["record"]
            while data := stream.peek(_HEADER.size):
                offset, length = stream.offset, _length_in(data)
                records, cause, goes_on = list[bytes](), "the file is cut short", False
                if length is None:
                    if len(data) >= _HEADER.size:
                        cause = "the length's checksum is wrong: the file is corrupt or no TFRecord"
                elif length > limit:
                    cause, goes_on = too_large(limit, length), True
                else:
                    if len(data) < length + FRAMING_BYTES:
                        data = stream.peek(length + FRAMING_BYTES)
                    records, size = _of_one_length(data, length) or _good_records(data, limit)
                    if len(data) >= length + FRAMING_BYTES:
                        cause, goes_on = "the data's checksum is wrong", True
                if records:
                    stream.skip_to(offset + size)
                    yield RecordBlock(records, stream.cursor(offset=offset, record=index))
                    index += len(records)
                    continue
                cause = cause if goes_on else stream.damage or cause
                yield stream.error("record", index, f"{cause} (at byte {offset})")
                if not goes_on or not stream.skip_to(offset + (length or 0) + FRAMING_BYTES):
                    return
                index += 1
            if stream.damage:
                yield stream.error("record", index, stream.damage)


def _of_one_length(data: bytes, length: int) -> tuple[list[bytes], int] | None:
    """Like `_good_records` at half the cost, if all records are sound and of the same length."""
    step, header = length + FRAMING_BYTES, data[: _HEADER.size]
    if not data.startswith(header, step):
        return None
    count, crc = len(data) // step, crc32c()
    fields = _frames(length, count).unpack_from(data)
    records = list(fields[1::3])
    checksums = [
        ((each * 0x100000001 >> 15) + 0xA282EAD8) & 0xFFFFFFFF for each in map(crc, records)
    ]
    if fields[::3].count(header) < count or fields[2::3] != tuple(checksums):
        return None
    return records, count * step


@functools.lru_cache(maxsize=16)
def _frames(length: int, count: int) -> struct.Struct:
    return struct.Struct("<" + f"{_HEADER.size}s{length}sI" * count)


def _good_records(data: bytes, limit: int) -> tuple[list[bytes], int]:
    """Return the whole, sound records at the start of `data`, and the bytes that they take."""
    # This loop is the cost of reading, so `_checksum` is written out in it, a footer and the next
    # header are unpacked in one call, and a length that repeats is verified once.
    crc, unpack = crc32c(), _FOOTER_AND_HEADER.unpack_from
    records: list[bytes] = []
    last = len(data) - _FOOTER.size
    data += bytes(_HEADER.size)
    start, (length, claimed) = _HEADER.size, _HEADER.unpack_from(data)
    known = expected = -1
    while (end := start + length) <= last:
        if length != known:
            known, expected = length, _length_checksum(length) if length <= limit else -1
        if claimed != expected:
            break
        record = data[start:end]
        checksum, length, claimed = unpack(data, end)
        if ((crc(record) * 0x100000001 >> 15) + 0xA282EAD8) & 0xFFFFFFFF != checksum:
            break
        records.append(record)
        start = end + FRAMING_BYTES
    return records, start - _HEADER.size


class TFRecordWriter:
    """Writes records to a path or URL, replacing what was there. Use it in a `with` block.

    `compression` is "gzip", "bz2", "xz" or "zstd"; by default the extension decides.
    Every call blocks.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        compression: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        path = os.fsdecode(path)
        if compression is not None:
            one_of("compression", compression, [codec.name for codec in CODECS])
        elif codec := codec_named_by(without_secrets(path)):
            compression = codec.name
        # A missing package is found before the file is emptied.
        crc32c()
        module = {"xz": "lzma", "zstd": "zstandard"}.get(compression or "", compression)
        library = require(module, needed_for=f"writing {compression}") if module else None
        self._stored = create(path, storage_options)
        self._file = library.open(self._stored, "wb") if library else self._stored

    def write(self, record: bytes | bytearray | memoryview) -> None:
        """Append one record, such as the result of `encode_example`."""
        if not isinstance(record, bytes | bytearray | memoryview):
            raise TypeError(f"record must be bytes, got {type(record).__name__}")
        self._file.write(framed(bytes(record)))

    def flush(self) -> None:
        """Hand what is buffered to the system. A compressed file is whole only once closed."""
        self._file.flush()
        self._stored.flush()

    def close(self) -> None:
        """Finish the file. Closing again does nothing."""
        try:
            self._file.close()
        finally:
            self._stored.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()
