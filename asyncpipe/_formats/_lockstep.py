"""Parsing many Examples at once, by walking through all of them in step.

Records from one writer mostly have the same features in the same order, if not of the same
lengths. So the first record says which field comes next, and numpy reads that field in all of
them. Every byte is checked as protobuf would check it, and a record that strays is left out.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._wire import FIRST, SECOND, TAGS, Entry

Array = Any
Spans = tuple[Array, Array]  # a start and an end for each record


class Lockstep:
    """Finds the values of the records that have `layout`, which is that of the first.

    `alike` and `others` are the indexes of the records that do and do not. Raises `ValueError` if
    a list of numbers is malformed.
    """

    def __init__(self, records: Sequence[bytes], layout: dict[str, Entry]) -> None:
        self.layout, self._first = layout, records[0]
        self._data = b"".join([*records, bytes(8)])
        self._words = np.ndarray(len(self._data) - 7, "<i8", self._data, strides=(1,))
        sizes = np.fromiter(map(len, records), np.int64, len(records))
        ends = sizes.cumsum()
        self._ok = ok = np.ones(len(records), bool)

        at = self._last_field(ends - sizes, FIRST, ends)
        self._spans: dict[str, list[Spans]] = {}
        for name, entry in layout.items():
            self._spans[name], at = self._as_in_first(entry, at) or self._walk(entry, at)
        # Offsets only grow, so whatever ends in the right place has stayed in its own record.
        ok &= at == ends

        self.alike: Sequence[int] = range(len(records))
        self.others: list[int] = []
        if not ok.all():
            self.alike, self.others = ok.nonzero()[0].tolist(), (~ok).nonzero()[0].tolist()
            for spans in self._spans.values():
                spans[:] = [(start[ok], end[ok]) for start, end in spans]
        self._integers = {}
        for name, entry in layout.items():
            if entry.values and entry.kind is int:
                self._integers[name] = _varints(*self._gather(name))
            elif entry.values and entry.kind is float:
                ((start, end),) = self._spans[name]
                if ((end - start) & 3).any():
                    raise ValueError("a float is cut short")

    def strings(self, name: str) -> list[list[bytes]]:
        """The first string of every record, then the second, and so on."""
        data = self._data
        return [
            [data[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
            for starts, ends in self._spans[name]
        ]

    def numbers(self, name: str) -> tuple[Array, Array]:
        """All records' numbers in one array, and how many belong to each."""
        if name in self._integers:
            return self._integers[name]
        data, sizes = self._gather(name)
        return data.view("<f4"), sizes >> 2

    def _as_in_first(self, entry: Entry, at: Array) -> tuple[list[Spans], Array] | None:
        """Take a whole feature in one step, if its tags and lengths are the same everywhere."""
        if len(entry.values) != 1:
            return None
        head = self._first[entry.span[0] : entry.values[0][0]]
        if not self._have(at, head):
            return None
        end = at + (entry.span[1] - entry.span[0])
        return [(at + len(head), end)], end

    def _walk(self, entry: Entry, at: Array) -> tuple[list[Spans], Array]:
        at, end = self._field(at, FIRST)
        key, at = self._field(at, FIRST)
        self._ok &= at - key == len(entry.key)
        if not self._have(key, entry.key):
            self._ok &= (self._windows(key, len(entry.key)) == list(entry.key)).all(axis=1)
        at = self._last_field(at, SECOND, end)
        if entry.kind:
            at = self._last_field(at, TAGS[entry.kind], end)
        spans = []
        for _ in entry.values:
            start, at = self._field(at, FIRST)
            spans.append((start, at))
        self._ok &= at == end
        return spans, end

    def _field(self, at: Array, tag: int) -> Spans:
        """Read a tag and a length of up to four bytes, and return where the content lies."""
        word = self._words[np.minimum(at, len(self._words) - 1)]
        self._ok &= word & 0xFF == tag
        start, length, goes_on = at + 2, word >> 8 & 0x7F, word >> 15 & 1
        for index in (1, 2, 3):
            if not goes_on.any():
                return start, start + length
            byte = (word >> 8 * (index + 1)) * goes_on
            start += goes_on
            length |= (byte & 0x7F) << 7 * index
            goes_on = byte >> 7 & 1
        self._ok &= goes_on == 0
        return start, start + length

    def _last_field(self, at: Array, tag: int, message_end: Array) -> Array:
        start, end = self._field(at, tag)
        self._ok &= end == message_end
        return start

    def _have(self, at: Array, text: bytes) -> bool:
        return bool(self._windows(at, len(text)).tobytes() == text * len(at))

    def _windows(self, at: Array, size: int) -> Array:
        """The `size` bytes at each offset, as rows."""
        count = len(self._data) - size + 1
        windows = np.ndarray((count, size), np.uint8, self._data, strides=(1, 1))
        return windows[np.minimum(at, count - 1)]

    def _gather(self, name: str) -> tuple[Array, Array]:
        """The bytes of a feature's numbers in one array, and how many belong to each record."""
        ((start, end),) = self._spans[name]
        sizes = end - start
        if (least := sizes.min()) == 0:
            raise ValueError("an empty list is not written as protobuf writes it")
        if least == sizes.max():
            return self._windows(start, least).reshape(-1), sizes
        offsets = (end - sizes.cumsum()).repeat(sizes)
        return np.frombuffer(self._data, np.uint8)[offsets + np.arange(len(offsets))], sizes


def _varints(data: Array, sizes: Array) -> tuple[Array, Array]:
    """Decode integers stored seven bits to a byte, lowest first, whose last byte is under 128."""
    is_last = data < 0x80
    if is_last.all():
        return data.astype(np.int64), sizes
    ends, record_ends = is_last.nonzero()[0] + 1, sizes.cumsum()
    lengths = np.diff(ends, prepend=0)
    if not is_last[record_ends - 1].all() or lengths.max() > 10:
        raise ValueError("an integer is malformed")
    starts = ends - lengths
    shifts = 7 * (np.arange(len(data)) - starts.repeat(lengths))
    values = np.add.reduceat((data & 0x7F).astype(np.uint64) << shifts.astype(np.uint64), starts)
    return values.view(np.int64), np.diff(ends.searchsorted(record_ends, "right"), prepend=0)
