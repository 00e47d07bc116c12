"""Parsing many Examples at once, by walking through all of them in step.

numpy finds the first feature of every record, then the second, and so on. Then it takes all those
features apart together, so it makes no difference which a record has, or in what order. Every byte
is checked as protobuf would check it, also in the features that nobody asked for.
"""

from collections.abc import Sequence
from itertools import repeat
from typing import Any

import numpy as np

from ._wire import (
    FIRST,
    PADDING,
    SECOND,
    Array,
    IrregularError,
    Wire,
    refuse,
    rows_at,
    runs,
    varints,
)

_TAGS: dict[type, int] = {bytes: 0x0A, float: 0x12, int: 0x1A}
_KINDS = {tag: kind for kind, tag in _TAGS.items()}
_ANY_KIND = bytes(_TAGS.values())
# Each feature of a record, and each string of a list, is one more step to take in Python.
_MOST_FEATURES = 1024
_MOST_STRINGS = 32


class Lockstep:
    """Finds the features of these `names` in each record, or raises `IrregularError`.

    `numbers` says which feature each name is in each record, or -1. Its last row is for all others.
    """

    def __init__(self, records: Sequence[bytes], names: Sequence[str]) -> None:
        self._wire = wire = Wire(records)
        features = wire.last_field(wire.starts, wire.ends, FIRST)
        rows, start, end = wire.repeated(features, wire.ends, _MOST_FEATURES)
        key, key_end = wire.field(start, end, FIRST)
        start = wire.last_field(key_end, end, SECOND)
        columns = self._columns(key, key_end, names)

        # A feature that has no kind is as good as missing, so only the others are numbered.
        numbers = np.arange(len(start))
        if np.count_nonzero(has_kind := start < end) < len(start):
            numbers = np.where(has_kind, has_kind.cumsum() - 1, -1)
            start, end = start[has_kind], end[has_kind]
        self.numbers = np.full((len(names) + 1, len(records)), -1)
        self.numbers[columns, rows] = numbers  # of equal keys the last counts, as in protobuf
        self._read_lists(start, end)

    def column(self, number: int, kind: type) -> tuple[Any, Array]:
        """All records' values of one of the names, end to end, and how many belong to each."""
        features = self.numbers[number]
        if self._kinds.take(features).tobytes().strip(bytes([0, _TAGS[kind]])):
            raise IrregularError
        first, counts = self._first.take(features), self._counts.take(features)
        if kind is int:
            return runs(self._integers, first, counts), counts
        if kind is float:
            return runs(self._wire.array, first, counts).view("<f4"), counts >> 2
        data = self._wire.data
        starts, ends = (runs(each, first, counts).tolist() for each in self._parts)
        return [data[start:end] for start, end in zip(starts, ends, strict=True)], counts

    def features(self) -> list[tuple[type | None, list[slice]]]:
        """Each feature's kind, and where its strings or its packed numbers lie."""
        features = [(_KINDS.get(tag), list[slice]()) for tag in self._kinds.tolist()]
        for owner, start, end in np.column_stack([self._owners, *self._parts]).tolist():
            features[owner][1].append(slice(start, end))
        return features

    def _columns(self, start: Array, end: Array, names: Sequence[str]) -> Array:
        """For each key, its place in `names`, or -1."""
        # The tag after a key goes with it, since numpy drops the zeros at the end of a string.
        sizes = end - start + 1
        if (width := int(sizes.max(initial=1))) > PADDING:
            raise IrregularError
        padded = rows_at(self._wire.array, start, width)
        padded *= (np.arange(width) < np.arange(width + 1)[:, None]).take(sizes, axis=0)
        keys = padded.view(f"S{width}").reshape(-1).tolist()
        if not padded.tobytes().isascii():
            try:
                b"".join(set(keys)).decode()
            except UnicodeDecodeError:
                raise IrregularError from None
        places = {name.encode(errors="surrogatepass") + SECOND: at for at, name in enumerate(names)}
        return np.fromiter(map(places.get, keys, repeat(-1)), np.intp, len(keys))

    def _read_lists(self, start: Array, end: Array) -> None:
        """Note each feature's kind, and the run of elements that holds its values.

        Strings are a run of `_parts`, integers of `_integers`, and floats of the bytes themselves.
        After the last feature comes an empty one, for the records that lack a name.
        """
        wire, size = self._wire, len(start) + 1
        self._kinds = np.zeros(size, np.uint8)
        self._kinds[:-1] = wire.array.take(start)
        owners, start, end = wire.repeated(
            wire.last_field(start, end, _ANY_KIND), end, _MOST_STRINGS
        )
        self._counts = counts = np.bincount(owners, minlength=size)
        self._first = first = counts.cumsum() - counts
        if np.count_nonzero(has_several := counts > 1):
            refuse(self._kinds[has_several] != _TAGS[bytes])  # numbers come packed in one part
            order = owners.argsort(kind="stable")
            owners, start, end = owners[order], start[order], end[order]
        self._owners, self._parts = owners, (start, end)
        kinds, sizes = self._kinds.take(owners), end - start

        (parts,) = (kinds == _TAGS[float]).nonzero()
        features, float_bytes = owners.take(parts), sizes.take(parts)
        refuse(float_bytes & 3)
        first[features], counts[features] = start.take(parts), float_bytes

        (parts,) = (kinds == _TAGS[int]).nonzero()
        features, sizes = owners.take(parts), sizes.take(parts)
        self._integers, sizes = varints(runs(wire.array, start.take(parts), sizes), sizes)
        first[features], counts[features] = sizes.cumsum() - sizes, sizes
