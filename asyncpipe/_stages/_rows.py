"""The arrays of `pack`: from an item to its columns, and from pieces of those to a row."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from .._collate import fill_by_field
from .._errors import show

if TYPE_CHECKING:
    from numpy.typing import NDArray

Columns: TypeAlias = "list[NDArray[Any]]"  # one for each field, all of one length

_ADDED = ("segment_ids", "positions")
_join = bytearray().join


class Rows:
    """The first item decides the fields.

    Pieces are joined as bytes. numpy would give up the GIL for each, and passing it to the reader
    and back takes far longer than so small a copy.
    """

    def __init__(self, length: int, value: Any) -> None:
        import numpy as np

        self._np = np
        self._length = length
        self._value = value
        self._ramp = np.arange(length, dtype=np.int32).data
        self._int32 = np.dtype(np.int32)
        self._bare_type: object = None  # of the last bare array, which has passed every check
        self._fills: dict[Any, Any] = {}
        self._checked: set[tuple[Any, Any]] = set()  # fields, with the types that they have had

    def columns_of(self, item: Any) -> Columns:
        is_array = type(item) is self._np.ndarray
        if is_array and item.dtype is self._bare_type and item.ndim == 1:
            return [item]
        fields = item if isinstance(item, Mapping) else {"tokens": item}
        if fields.keys() != self._fills.keys() or not fields:
            self._learn(list(fields))
        columns = [self._column(name, fields[name]) for name in self._fills]
        if len(columns) > 1 and len(set(map(len, columns))) > 1:
            lengths = dict(zip(self._fills, map(len, columns), strict=True))
            raise ValueError(f"pack needs an item's fields to be of one length, got {lengths}")
        if is_array and len(item):
            self._bare_type = item.dtype
        return columns

    def join(self, segments: list[Columns]) -> dict[Any, Any]:
        np, ramp, room = self._np, self._ramp, self._length
        ids: list[Any] = []
        positions: list[Any] = []
        for number, columns in enumerate(segments, 1):
            room -= (size := len(columns[0]))
            ids.append(number.to_bytes(4, sys.byteorder) * size)
            positions.append(ramp[:size])
        row = {}
        for field, name in enumerate(self._fills):
            row[name] = self._joined([columns[field] for columns in segments])
        if room:
            ids.append(zeros := bytes(4 * room))
            positions.append(zeros)
            for name, fill in self._fills.items():
                row[name] = self._joined([row[name], np.full(room, fill, row[name].dtype)])
        row["segment_ids"] = np.frombuffer(_join(ids), self._int32)
        row["positions"] = np.frombuffer(_join(positions), self._int32)
        return row

    def _joined(self, pieces: list[Any]) -> Any:
        if len(self._checked) == len(self._fills):  # so each field has had just one type
            try:
                return self._np.frombuffer(_join(pieces), pieces[0].dtype)
            except TypeError:  # a piece has strides
                pass
        return self._np.concatenate(pieces)

    def _learn(self, names: list[Any]) -> None:
        if self._fills:
            raise ValueError(
                f"pack needs the same fields in every item, got {names} after {list(self._fills)}"
            )
        if not names:
            raise ValueError("pack got an item without fields")
        if taken := [name for name in names if name in _ADDED]:
            raise ValueError(f"pack adds the field {taken[0]!r}, but the item has one already")
        self._fills = fill_by_field(self._value, names)

    def _column(self, name: Any, values: Any) -> NDArray[Any]:
        try:
            column = self._np.asarray(values)
        except ValueError:  # it is ragged
            raise _not_a_column(name, values) from None
        if column.ndim != 1:
            raise _not_a_column(name, values)
        if len(column) and (name, column.dtype) not in self._checked:  # `[]` has no real type
            if column.dtype.kind not in "biufc":
                raise _not_a_column(name, values)
            # Now, and not hours later at the first row that has padding.
            if not self._can_hold(column.dtype, fill := self._fills[name]):
                raise ValueError(f"value {fill!r} does not fit the {column.dtype} of {name!r}")
            self._checked.add((name, column.dtype))
            types = [dtype for field, dtype in self._checked if field == name]
            if self._np.result_type(*types).kind not in {dtype.kind for dtype in types} | {"i"}:
                raise TypeError(f"{name!r} has both uint64 and signed integers: convert them first")
        return column

    def _can_hold(self, dtype: Any, fill: Any) -> bool:
        np = self._np
        if (given := np.asarray(fill)).ndim or given.dtype.kind not in "biuf":
            return False
        with np.errstate(all="ignore"):
            held = given.astype(dtype)
        if dtype.kind in "fc":
            return bool(np.isfinite(held) == np.isfinite(given))
        return bool(held.item() == given.item())


def _not_a_column(name: Any, values: Any) -> TypeError:
    return TypeError(
        "pack takes 1-D arrays or lists of numbers, or dicts of them, but "
        f"{name!r} is {show(values)}. A map before it can convert or drop that"
    )
