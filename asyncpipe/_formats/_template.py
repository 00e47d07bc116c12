"""Parsing Examples that differ only in their values, as rows of one matrix."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ._lockstep import Lockstep
from ._wire import Array, IrregularError, varints

_MOST_KEPT = 32


class _Template(NamedTuple):
    """The bits that give one record its structure, and where the values of each name lie in it."""

    offsets: Array
    masks: Array
    bits: bytes
    features: list[tuple[type | None, list[slice]]]

    def fits(self, matrix: Array) -> bool:
        found = matrix.take(self.offsets, axis=1) & self.masks
        return bool(found.tobytes() == self.bits * len(matrix))


# Making one costs more than parsing a batch with it. It is tested before each use.
_kept: dict[tuple[int, tuple[str, ...]], _Template] = {}


class Alike:
    """Stands in for `Lockstep`, for records that fit one template."""

    def __init__(self, records: Sequence[bytes], matrix: Array, template: _Template) -> None:
        self._records, self._matrix, self._features = records, matrix, template.features

    def column(self, number: int, kind: type) -> tuple[Any, Array]:
        records, (found, parts) = self._records, self._features[number]
        if found not in (None, kind):
            raise IrregularError
        if kind is bytes:
            if len(parts) == 1:
                strings = list(map(itemgetter(parts[0]), records))
            else:
                strings = [record[part] for record in records for part in parts]
            return strings, np.full(len(records), len(parts))
        data = self._matrix[:, parts[0] if parts else slice(0)].flatten()
        sizes = np.full(len(records), len(data) // len(records))
        return varints(data, sizes) if kind is int else (data.view("<f4"), sizes >> 2)


def alike(records: Sequence[bytes], names: Sequence[str]) -> Alike | None:
    if len(set(map(len, records))) > 1:
        return None
    size = len(records[0])
    matrix = np.frombuffer(b"".join(records), np.uint8).reshape(len(records), size)
    template = _kept.get(key := (size, tuple(names)))
    if template is None or not template.fits(matrix):
        if len(_kept) >= _MOST_KEPT:
            _kept.clear()
        template = _kept[key] = _template_of(records[0], names)
        if not template.fits(matrix):
            return None
    return Alike(records, matrix, template)


def _template_of(record: bytes, names: Sequence[str]) -> _Template:
    found = Lockstep([record], names)
    features = found.features()
    masks = np.full(len(record), 0xFF, np.uint8)
    for kind, parts in features:
        for part in parts:
            masks[part] = 0x80 if kind is int else 0  # that bit says where an integer ends
    (offsets,) = masks.nonzero()
    bits = (np.frombuffer(record, np.uint8) & masks)[offsets].tobytes()
    return _Template(offsets, masks[offsets], bits, [features[at] for at in found.numbers[:-1, 0]])
