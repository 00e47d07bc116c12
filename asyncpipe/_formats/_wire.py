"""Protobuf's wire format, read at many offsets at once.

A batch is small, so the cost is in the number of calls to numpy. That is why tests are made with
`count_nonzero` and the methods of `bytes`, which take a fraction of the time of `any` and `all`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

Array = Any

FIRST, SECOND = b"\x0a", b"\x12"  # the tags of length-delimited fields 1 and 2
PADDING = 256  # bytes that can be read past the end of any message


class IrregularError(Exception):
    """A message is malformed, or only unusual. protobuf has to judge it."""


def refuse(faults: Array) -> None:
    if np.count_nonzero(faults):
        raise IrregularError


class Wire:
    """Messages end to end. Methods take the offsets of fields, and of their messages' ends."""

    def __init__(self, messages: Sequence[bytes]) -> None:
        self.data = b"".join([*messages, bytes(PADDING)])
        self.array = np.frombuffer(self.data, np.uint8)
        sizes = np.fromiter(map(len, messages), np.intp, len(messages))
        self.ends = sizes.cumsum()
        self.starts = self.ends - sizes

    def field(self, at: Array, limit: Array, tags: bytes) -> tuple[Array, Array]:
        """Return where the content of a length-delimited field starts and ends."""
        start, end = self._content(at, tags)
        refuse(end > limit)
        return start, end

    def last_field(self, at: Array, limit: Array, tags: bytes) -> Array:
        """Return where the content starts, of a field that must end its message."""
        start, end = self._content(at, tags)
        refuse(end != limit)
        return start

    def repeated(self, at: Array, limit: Array, most: int) -> tuple[Array, Array, Array]:
        """Read messages that hold only their first field, up to `most` times.

        Return each field's message, start and end: all first ones, then all second ones, and so on.
        """
        owners = np.arange(len(at))
        steps: list[tuple[Array, Array, Array]] = []
        while going := np.count_nonzero(goes_on := at < limit):
            if len(steps) == most:
                raise IrregularError
            if going < len(at):
                owners, at, limit = owners[goes_on], at[goes_on], limit[goes_on]
            start, at = self.field(at, limit, FIRST)
            steps.append((owners, start, at))
        if len(steps) <= 1:
            return steps[0] if steps else (owners[:0], at[:0], at[:0])
        owners, starts, ends = map(np.concatenate, zip(*steps, strict=True))
        return owners, starts, ends

    def _content(self, at: Array, tags: bytes) -> tuple[Array, Array]:
        if self.array.take(at).tobytes().strip(tags):
            raise IrregularError
        start, byte = at + 2, self.array[1:].take(at)
        if byte.tobytes().isascii():
            return start, start + byte
        length = (byte & 0x7F).astype(np.intp)
        for index in (1, 2, 3):
            goes_on = byte >> 7
            start += goes_on
            byte = self.array[1 + index :].take(at) * goes_on
            if byte.tobytes().isascii():
                return start, start + length + (byte.astype(np.intp) << 7 * index)
            length += (byte & 0x7F).astype(np.intp) << 7 * index
        raise IrregularError


def rows_at(array: Array, starts: Array, size: int) -> Array:
    """The `size` elements from each start, as rows."""
    count, step = len(array) - size + 1, array.itemsize
    if not size:
        return np.empty((len(starts), 0), array.dtype)
    # As one opaque element, a row is copied in one move.
    rows = np.ndarray(count, f"V{size * step}", array, strides=(step,))[starts]
    return rows.view(array.dtype).reshape(len(starts), size)


def runs(array: Array, starts: Array, sizes: Array) -> Array:
    """So many elements from each start, end to end."""
    if len(sizes) and not np.count_nonzero(sizes != sizes[0]):
        return rows_at(array, starts, int(sizes[0])).reshape(-1)
    offsets = (starts + sizes - sizes.cumsum()).repeat(sizes)
    return array.take(offsets + np.arange(len(offsets)))


def varints(data: Array, sizes: Array) -> tuple[Array, Array]:
    """Decode lists of `sizes` bytes. Return all their integers, and how many each list has.

    An integer is stored seven bits to a byte, lowest first, and only its last byte is under 128.
    """
    if data.tobytes().isascii():
        return data.astype(np.int64), sizes
    is_last, list_ends = data < 0x80, sizes.cumsum()
    refuse(data.take(list_ends - 1) >> 7)
    ends = is_last.nonzero()[0] + 1
    lengths = _steps(ends)
    refuse(lengths > 10)
    starts = ends - lengths
    shifts = 7 * (np.arange(len(data)) - starts.repeat(lengths))
    values = np.add.reduceat((data & 0x7F).astype(np.uint64) << shifts.astype(np.uint64), starts)
    return values.view(np.int64), _steps(ends.searchsorted(list_ends, "right"))


def _steps(totals: Array) -> Array:
    steps = totals.copy()
    steps[1:] -= totals[:-1]
    return steps
