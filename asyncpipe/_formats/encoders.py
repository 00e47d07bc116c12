"""Choosing an encoder by a file's name, and the encoders of JSON Lines, text, tar and TFRecord.

A file of these four formats is its records' bytes end to end, so it can grow in place.
"""

import abc
import dataclasses
import datetime
import json
import math
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, chain
from typing import Any, Self

from .._errors import DataError, show
from .compression import COMPRESSORS, Compressor
from .encoder_interface import ByteSink, EncodedRecords, Encoder, FileEncoder, Records, rows_of
from .parquet_file import pyarrow_parquet
from .tar import encode_sample, tar_trailer
from .text import HEAD_BYTES, is_taken_for_utf8
from .tfrecord import crc32c, framed

try:
    from msgspec.json import encode
except ImportError:  # it has no wheel for this platform
    _encode_quickly: Callable[[Any], bytes] | None = None
else:
    _encode_quickly = encode

_encode_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode
_JSON_TYPES = {dict, list, str, int, float, bool, type(None)}
_MOST_JSON_DEPTH = 200  # parsers recurse, and so fail on far deeper values


def encoder_for(
    name: str,
    *,
    schema: Any = None,
    max_items: int | None = None,
    max_bytes: int | None = None,
    state: Any = None,
) -> Encoder:
    """Return an encoder for files whose names end as `name` does.

    The other arguments are for Parquet. `max_items` and `max_bytes` are the limits of a file, and
    so of the rows from which a schema is inferred. `state` comes from `Encoder.state`.
    """
    lower = name.lower()
    if lower.endswith(".parquet"):
        pyarrow_parquet()
        from .parquet_encoder import ParquetEncoder

        return ParquetEncoder(schema, max_items, max_bytes, state)
    for ending, make_encoder in _ENCODERS.items():
        for suffix, compressor in COMPRESSORS.items():
            if lower.endswith(ending + suffix):
                if schema is not None:
                    raise ValueError(f"schema is only for .parquet files, not for {ending}")
                return make_encoder(compressor)
    raise ValueError(
        f"path must end in {', '.join(_ENCODERS)}, each perhaps followed by .gz or .zst, "
        f"or in .parquet, got {show(name)}"
    )


class _EncodedBytes(EncodedRecords):
    """Records as the bytes that each adds to a file, and their keys if the format has keys."""

    def __init__(self, pieces: list[bytes], keys: Sequence[str] = ()) -> None:
        self.pieces, self.keys, self.nbytes = pieces, keys, sum(map(len, pieces))

    def __len__(self) -> int:
        return len(self.pieces)

    def __getitem__(self, span: slice) -> Self:
        return type(self)(self.pieces[span], self.keys[span])

    def take(self, indices: Sequence[int]) -> Self:
        keys = [self.keys[index] for index in indices] if self.keys else ()
        return type(self)([self.pieces[index] for index in indices], keys)

    def count_to_reach(self, nbytes: int) -> int:
        if nbytes > self.nbytes:
            return len(self)
        return bisect_left(list(accumulate(map(len, self.pieces), initial=0)), nbytes)


class _AppendingEncoder(Encoder):
    """The base of formats in which each record is encoded by itself, and appended to a file."""

    can_grow = True

    def __init__(self, compressor: type[Compressor]) -> None:
        compressor.check_installed()
        self.compressor = compressor

    def encode(self, records: Records) -> _EncodedBytes:
        return self.encode_all(rows_of(records) if isinstance(records, Mapping) else records)

    def encode_all(self, records: Sequence[Any]) -> _EncodedBytes:
        pieces: list[bytes] = []
        try:
            for record in records:
                pieces.append(self.encode_one(record))
        except ValueError as error:
            raise DataError(str(error), None, len(pieces)) from None
        return _EncodedBytes(pieces)

    def open(self, sink: ByteSink, resume: Mapping[str, Any] | None = None) -> FileEncoder:
        return _AppendedFile(self, sink, resume or {})

    @abc.abstractmethod
    def encode_one(self, record: Any) -> bytes:
        """Raise `ValueError` if a reader would not give the record back."""

    def context_after(self, context: Any, records: _EncodedBytes) -> Any:
        """Check the rules that depend on what a file holds already, which `context` sums up.

        Return the context after `records`, as JSON. That of an empty file is None.
        """
        return None

    def trailer(self, nbytes: int) -> bytes:
        """Return what ends a file whose records take `nbytes`."""
        return b""


class _AppendedFile(FileEncoder):
    """One file of an `_AppendingEncoder`, with its compression."""

    def __init__(
        self, encoder: _AppendingEncoder, sink: ByteSink, resume: Mapping[str, Any]
    ) -> None:
        self._encoder, self._sink = encoder, sink
        self.items, self.nbytes = resume.get("items", 0), resume.get("bytes", 0)
        self._context = resume.get("context")
        self._compressor = encoder.compressor(resume.get("compression"))
        self._pending = bytearray()  # not yet compressed

    @property
    def buffered(self) -> int:
        return self._compressor.memory + len(self._pending)

    def check(self, records: _EncodedBytes) -> None:
        self._encoder.context_after(self._context, records)

    def write(self, records: _EncodedBytes) -> None:
        if records:
            self._context = self._encoder.context_after(self._context, records)
            data = b"".join(records.pieces)
            if len(self._pending) + len(data) < self._compressor.least_input:
                self._pending += data
            else:
                self._compress(data)
            self.items += len(records)
            self.nbytes += records.nbytes

    def flush(self) -> dict[str, Any]:
        self._compress(b"")
        self._send(self._compressor.flush())
        optional = {"context": self._context, "compression": self._compressor.state}
        present = {name: value for name, value in optional.items() if value is not None}
        return {"items": self.items, "bytes": self.nbytes, **present}

    def finish(self) -> None:
        self._compress(self._encoder.trailer(self.nbytes))
        self._send(self._compressor.finish())

    def abandon(self) -> None:
        self._pending.clear()
        self._compressor.flush()

    def _compress(self, data: bytes) -> None:
        """Send what is pending, and then `data`, through the compressor."""
        if self._pending:
            data, self._pending = b"".join((self._pending, data)), bytearray()
        if data:
            self._send(self._compressor.compress(data))

    def _send(self, data: bytes) -> None:
        if data:
            self._sink.write(data)


class _TextEncoder(_AppendingEncoder):
    """Writes each `str` as a line of UTF-8."""

    def encode_one(self, record: Any) -> bytes:
        if not isinstance(record, str):
            raise ValueError(f"a line of text must be a str, got {type(record).__name__}")
        if "\n" in record or "\r" in record:
            raise ValueError("the text has a line break, so it would be read as two: use .jsonl")
        return record.encode() + b"\n"

    def context_after(self, context: Any, records: _EncodedBytes) -> Any:
        # A reader tells the encoding from the first bytes. The context is those, while they grow.
        if context is True:
            return True
        head = bytes.fromhex(context or "")
        for index, piece in enumerate(records.pieces):
            if not is_taken_for_utf8(head := head + piece[:HEAD_BYTES]):
                cause = (
                    "at the start of a file, this text would be taken for a byte-order mark, "
                    "for UTF-16 or for a binary format: use .jsonl"
                )
                raise DataError(cause, None, index)
            if len(head) >= HEAD_BYTES:
                return True
        return head.hex()


class _TarEncoder(_AppendingEncoder):
    """Writes each sample as neighbouring members of a tar archive."""

    def encode_all(self, records: Sequence[Any]) -> _EncodedBytes:
        pieces = super().encode_all(records).pieces
        return _EncodedBytes(pieces, [record["__key__"] for record in records])

    def encode_one(self, record: Any) -> bytes:
        return encode_sample(record)

    def context_after(self, context: Any, records: _EncodedBytes) -> Any:
        # The context is the last key.
        for index, key in enumerate(records.keys):
            if key == context:
                cause = f"two samples in a row have the key {show(key)}, and would be read as one"
                raise DataError(cause, None, index)
            context = key
        return context

    def trailer(self, nbytes: int) -> bytes:
        return tar_trailer(nbytes)


class _TFRecordEncoder(_AppendingEncoder):
    """Writes each `bytes` with TFRecord's length and checksums."""

    def __init__(self, compressor: type[Compressor]) -> None:
        super().__init__(compressor)
        crc32c()  # raises if its package is missing

    def encode_one(self, record: Any) -> bytes:
        if not isinstance(record, bytes | bytearray | memoryview):
            cure = ": map asyncpipe.formats.encode_example first" * isinstance(record, Mapping)
            raise ValueError(f"a TFRecord must be bytes, got {type(record).__name__}{cure}")
        return framed(bytes(record))


class _JsonLinesEncoder(_AppendingEncoder):
    """Writes each record as a line of JSON.

    Both JSON libraries change some values in silence: NaN to null, a key to a string, bytes to
    base64. So they only get values that are known to be plain.
    """

    def encode_all(self, records: Sequence[Any]) -> _EncodedBytes:
        if _encode_quickly:
            try:
                # Encoding comes first, since it notices a value that contains itself.
                lines = [_encode_quickly(record) + b"\n" for record in records]
                if _are_plain(records):
                    return _EncodedBytes(lines)
            except Exception:
                pass  # `encode_one` converts the value, or says what is wrong with it
        return super().encode_all(records)

    def encode_one(self, record: Any) -> bytes:
        plain = _to_plain(record, ())
        try:
            line = _encode_quickly(plain) if _encode_quickly else _encode_json(plain).encode()
        except UnicodeEncodeError:  # a lone surrogate, which JSON can hold only as an escape
            line = json.dumps(plain, separators=(",", ":")).encode()
            if json.loads(line) != plain:
                raise ValueError("two surrogates in a row would be read as one character") from None
        return line + b"\n"


def _are_plain(values: Sequence[Any]) -> bool:
    """Whether JSON holds all the values as they are. It takes a level at a time, mostly in C."""
    for _ in range(_MOST_JSON_DEPTH):
        types = set(map(type, values))
        if not types <= _JSON_TYPES or not math.isfinite(sum(_of_type(float, values, types))):
            return False
        dicts, lists = _of_type(dict, values, types), _of_type(list, values, types)
        if not set(map(type, chain.from_iterable(dicts))) <= {str}:
            return False
        values = [*chain.from_iterable(map(dict.values, dicts)), *chain.from_iterable(lists)]
        if not values:
            return True
    return False


def _of_type(wanted: type, values: Sequence[Any], types: set[type]) -> Sequence[Any]:
    if wanted not in types:
        return ()
    return values if len(types) == 1 else [value for value in values if type(value) is wanted]


def _to_plain(value: Any, path: tuple[str | int, ...]) -> Any:
    """Convert a value to JSON's own types, or raise `ValueError`. `path` leads to the value."""
    if len(path) >= _MOST_JSON_DEPTH:
        raise ValueError(f"the record contains itself, or has over {_MOST_JSON_DEPTH} levels")
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, float):
        if not math.isfinite(value):
            raise _not_json(path, f"is {value}", "replace it with None")
        return float(value)
    if isinstance(value, str):
        return str.__str__(value)  # the text itself, also of an enum's member
    if isinstance(value, int):
        return int(value)
    if isinstance(value, Mapping):
        if odd := [key for key in value if not isinstance(key, str)]:
            raise _not_json(path, f"has the key {show(odd[0])}", "make it a str")
        return {str.__str__(key): _to_plain(each, (*path, key)) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_to_plain(each, (*path, index)) for index, each in enumerate(value)]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value)]
        return {name: _to_plain(getattr(value, name), (*path, name)) for name in names}
    if isinstance(value, datetime.date | datetime.time) and value == value:  # not pandas' NaT
        return value.isoformat()
    if hasattr(value, "dtype") and hasattr(value, "tolist"):
        return _array_to_plain(value, path)
    raise _not_json(path, f"is of type {type(value).__name__}", "convert it in a map")


def _array_to_plain(array: Any, path: tuple[str | int, ...]) -> Any:
    """Convert an array, a tensor or one of numpy's scalars."""
    import numpy as np

    kind = getattr(array.dtype, "kind", None)
    if kind == "M" and not np.isnat(array).any():  # `tolist` would make integers of nanoseconds
        return np.datetime_as_string(array).tolist()
    if kind in ("M", "m") or getattr(array.dtype, "char", None) in ("g", "G"):
        what = "has NaT" if kind == "M" else f"is of type {array.dtype}"
        raise _not_json(path, what, "convert it in a map")
    values = array.tolist()
    return values if kind != "O" and _are_plain([values]) else _to_plain(values, path)


def _not_json(path: tuple[str | int, ...], fault: str, cure: str) -> ValueError:
    where = "".join(f"[{show(step)}]" for step in path)
    return ValueError(f"record{where} {fault}, which JSON cannot hold: {cure}")


_ENCODERS: dict[str, Callable[[type[Compressor]], Encoder]] = {
    ".jsonl": _JsonLinesEncoder,
    ".txt": _TextEncoder,
    ".tar": _TarEncoder,
    ".tfrecord": _TFRecordEncoder,
}
