"""Parsing many Examples at once, where they differ only in their values.

Records from one writer mostly have the same tags and lengths at the same offsets. One record is
walked to find where its values lie. Every record that agrees with it in all other bytes has its
values there too, so numpy can cut out whole columns. Anything unusual is left to protobuf.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

_KINDS = {0x0A: bytes, 0x12: float, 0x1A: int}
_FIRST, _SECOND = 0x0A, 0x12  # the tags of length-delimited fields 1 and 2
# Walking a record in Python costs more than protobuf takes, so it must stay a short walk.
_MAX_FIELDS = 256

Span = tuple[int, int]


class _UnusualError(Exception):
    """The record is malformed, or is not written the way that protobuf writes."""


class Values(NamedTuple):
    """Where a feature's values lie: a span for each string, or one for all its numbers."""

    kind: type | None
    spans: list[Span]


class Alike:
    """Those of some records of one length that have the layout of the first."""

    def __init__(self, records: Sequence[bytes], features: dict[str, Values]) -> None:
        self.features = features
        size = len(records[0])
        # The bits that may differ are those of values, but not the one that ends an integer.
        fixed = np.full(size, 0xFF, np.uint8)
        for kind, spans in features.values():
            for start, end in spans:
                fixed[start:end] = 0x80 if kind is int else 0
        at = fixed.nonzero()[0]
        table = np.frombuffer(b"".join(records), np.uint8).reshape(len(records), size)
        marks = table.take(at, axis=1)
        differences = (marks ^ marks[0]) & fixed[at]
        self.same: Sequence[int] = range(len(records))
        self.others: list[int] = []
        if differences.any():
            differs = differences.any(axis=1)
            self.same, self.others = (~differs).nonzero()[0].tolist(), differs.nonzero()[0].tolist()
            records = [records[index] for index in self.same]
            table = table[~differs]
        self._records, self._table = records, table

    def strings(self, span: Span) -> list[bytes]:
        start, end = span
        return [record[start:end] for record in self._records]

    def numbers(self, values: Values) -> Any:
        """An array with a row for each record."""
        start, end = values.spans[0] if values.spans else (0, 0)
        data = self._table[:, start:end]
        if values.kind is float:
            return data.copy().view("<f4")
        # An integer is stored seven bits to a byte, lowest first, and its last byte is under 128.
        ends = (data[0] < 0x80).nonzero()[0] + 1
        if len(ends) == end - start:
            return data.astype(np.int64)
        starts = np.concatenate(([0], ends[:-1]))
        shifts = 7 * (np.arange(end - start) - starts.repeat(ends - starts))
        parts = (data & 0x7F).astype(np.uint64) << shifts.astype(np.uint64)
        return np.add.reduceat(parts, starts, axis=1).view(np.int64)


def layout_of(record: bytes) -> dict[str, Values] | None:
    """Find each feature's values in a record, which protobuf must still vouch for."""
    features = {}
    try:
        (whole,) = _spans(record, (0, len(record)))
        for entry in _spans(record, whole):
            (first, (start, end)), (second, feature) = _fields(record, entry)
            if (first, second) != (_FIRST, _SECOND):
                return None
            features[record[start:end].decode()] = _values(record, feature)
    except (_UnusualError, ValueError, KeyError, IndexError):
        return None
    return features


def _values(record: bytes, feature: Span) -> Values:
    if feature[0] == feature[1]:
        return Values(None, [])
    ((tag, values),) = _fields(record, feature)
    kind, spans = _KINDS[tag], _spans(record, values)
    if kind is not bytes and len(spans) > 1:
        raise _UnusualError
    return Values(kind, spans)


def _spans(record: bytes, message: Span) -> list[Span]:
    """The contents of a message that has nothing but its first field, any number of times."""
    spans = []
    for tag, span in _fields(record, message):
        spans.append(span)
        if tag != _FIRST or len(spans) > _MAX_FIELDS:
            raise _UnusualError
    return spans


def _fields(record: bytes, message: Span) -> Iterator[tuple[int, Span]]:
    """Yield tags and contents, taking every field to be length-delimited. Callers check the tag."""
    at, end = message
    while at < end:
        tag, length, shift = record[at], 0, 0
        while True:
            at += 1
            length |= (record[at] & 0x7F) << shift
            shift += 7
            if record[at] < 0x80:
                break
        start, at = at + 1, at + 1 + length
        if at > end:
            raise _UnusualError
        yield tag, (start, at)
