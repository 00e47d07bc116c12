"""Parsing a batch of Examples into columns."""

import dataclasses
import itertools
import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .._checks import integer
from .._errors import DataError
from ._example import FIELDS, decode, flatten, kind_of, stored_as
from ._wire import layout_of

if TYPE_CHECKING:
    from ._lockstep import Lockstep

_DTYPES: dict[type, str] = {int: "int64", float: "float32", bytes: "object"}
# For fewer records than this, finding their layout costs more than it saves.
_MIN_ALIKE = 32


@dataclasses.dataclass(frozen=True)
class Feature:
    """What `parse_examples` expects of a feature.

    `dtype` is `int`, `float` or `bytes`. `shape` is that of one record's values, or None if their
    number varies. `default` stands in where the feature is missing or empty: one value, or as
    many as `shape` takes. Without it, that is an error, unless `shape` is None.
    """

    dtype: type
    shape: Sequence[int] | None = ()
    default: Any = None

    def __post_init__(self) -> None:
        if not any(self.dtype is kind for kind in FIELDS):
            raise ValueError(f"dtype must be int, float or bytes, got {self.dtype!r}")
        if self.shape is not None:
            if not isinstance(self.shape, Iterable):
                raise TypeError(f"shape must be a tuple of sizes or None, got {self.shape!r}")
            shape = tuple(integer("a size in shape", size, least=0) for size in self.shape)
            vars(self)["shape"] = shape
        vars(self)["_fallback"] = None if self.default is None else self._default_values()

    def _default_values(self) -> list[Any]:
        values = flatten(self.default)
        kind = kind_of(values)
        if values and kind is not self.dtype and (kind, self.dtype) != (int, float):
            raise TypeError(f"default must hold {self.dtype.__name__}, got {self.default!r}")
        values = stored_as(self.dtype, values)
        if self.shape is None or len(values) == math.prod(self.shape):
            return values
        if len(values) != 1:
            rule = f"one value or fill the shape {self.shape}"
            raise ValueError(f"default must be {rule}, got {reprlib.repr(self.default)}")
        return values * math.prod(self.shape)


def parse_examples(records: Iterable[bytes], features: Mapping[str, Feature]) -> dict[str, Any]:
    """Turn serialised `tf.train.Example`s into a dict of columns, as a `collate` does.

    Numbers of a fixed shape give an int64 or float32 array whose first axis is the batch. Bytes,
    and features with `shape=None`, give a list with an item for each record. A malformed record,
    or one that does not fit `features`, raises `DataError` with its index as the position.
    """
    if not isinstance(features, Mapping) or not all(
        isinstance(name, str) and isinstance(feature, Feature) for name, feature in features.items()
    ):
        raise TypeError(f"features must be a dict of Feature by name, got {features!r}")
    if isinstance(records, bytes | str):
        raise TypeError("records must be a list of records; parse_example takes a single one")
    batch = list(records)
    columns = [_Column(name, feature, len(batch)) for name, feature in features.items()]
    rest = _fill_in_lockstep(batch, columns)
    if rest:
        _fill_by_protobuf(batch, rest, columns)
    return {column.name: column.result() for column in columns}


class _Column:
    """One feature's values, filled in for a group of records at a time."""

    def __init__(self, name: str, feature: Feature, rows: int) -> None:
        self.name, self.kind, self._shape = name, feature.dtype, feature.shape
        self._count = None if feature.shape is None else math.prod(feature.shape)
        self._fallback: list[Any] | None = vars(feature)["_fallback"]
        self._is_array = self._count is not None and self.kind is not bytes
        self._rows = rows
        self._parts: list[tuple[Sequence[int], Any]] = []

    def add(self, indexes: Sequence[int], values: Any) -> None:
        self._parts.append((indexes, values))

    def cut(self, found: "Lockstep") -> Any:
        """Return the values of records that share a layout, or None if they are not as expected."""
        entry, rows = found.layout.get(self.name), len(found.alike)
        if entry and entry.kind not in (None, self.kind):
            return None
        if not (entry and entry.values):
            if self._fallback is None and self._count:
                return None
            return self._unwrap([list(self._fallback or ()) for _ in range(rows)])
        if self.kind is bytes:
            if self._count not in (None, len(entry.values)):
                return None
            strings = found.strings(self.name)
            return strings[0] if self._shape == () else list(map(list, zip(*strings, strict=True)))
        numbers, counts = found.numbers(self.name)
        if self._is_array:
            return numbers.reshape(rows, -1) if (counts == self._count).all() else None
        flat, ends = numbers.tolist(), counts.cumsum().tolist()
        return [flat[start:end] for start, end in itertools.pairwise([0, *ends])]

    def pick(self, examples: list[Any], indexes: Sequence[int]) -> list[Any]:
        """Return the values in maps that protobuf has parsed."""
        name, field = self.name, FIELDS[self.kind]
        # Looking up a missing name adds it, with no kind and no values.
        rows = [getattr(example[name], field).value[:] for example in examples]
        sizes = set(map(len, rows))
        if 0 in sizes or (self._count is not None and sizes != {self._count}):
            for at, row in enumerate(rows):
                if not row or self._count not in (None, len(row)):
                    rows[at] = self._mend(examples[at][name], row, indexes[at])
        return self._unwrap(rows)

    def result(self) -> Any:
        import numpy as np

        if self._is_array:
            array = np.empty((self._rows, self._count or 0), _DTYPES[self.kind])
            for indexes, values in self._parts:
                array[indexes if len(self._parts) > 1 else slice(None)] = values
            return array.reshape(self._rows, *self._shape or ())
        rows: list[Any] = self._parts[0][1] if len(self._parts) == 1 else [None] * self._rows
        for indexes, values in self._parts if len(self._parts) > 1 else ():
            for index, row in zip(indexes, values, strict=True):
                rows[index] = row
        if self._shape is None or len(self._shape) <= 1:
            return rows
        return np.array(rows, object).reshape(self._rows, *self._shape).tolist()

    def _unwrap(self, rows: list[list[Any]]) -> list[Any]:
        return [value for (value,) in rows] if (self.kind, self._shape) == (bytes, ()) else rows

    def _mend(self, feature: Any, row: list[Any], index: int) -> list[Any]:
        field = feature.WhichOneof("kind")
        if field not in (None, FIELDS[self.kind]):
            found = next(kind for kind in FIELDS if FIELDS[kind] == field)
            cause = f"holds {found.__name__}, not {self.kind.__name__}"
        elif row:
            cause = f"has {len(row)} values, but the shape {self._shape} takes {self._count}"
        elif self._fallback is not None or not self._count:
            return list(self._fallback or ())
        else:
            cause = "is missing or empty, and has no default"
        raise DataError(f"record {index} of the batch: feature {self.name!r} {cause}", None, index)


def _fill_in_lockstep(batch: list[bytes], columns: list[_Column]) -> Sequence[int]:
    """Parse the records that share a layout with many others, and return which are left."""
    from ._lockstep import Lockstep

    rest: Sequence[int] = range(len(batch))
    records = batch if set(map(type, batch)) == {bytes} else []
    rare = 0
    while len(records) >= _MIN_ALIKE and (layout := layout_of(records[0])):
        try:
            found = Lockstep(records, layout)
        except ValueError:
            break  # protobuf will say which record is at fault
        values = [column.cut(found) for column in columns]
        if any(each is None for each in values):
            break
        indexes = [rest[at] for at in found.alike] if found.others else rest
        for column, each in zip(columns, values, strict=True):
            column.add(indexes, each)
        rest, records = [rest[at] for at in found.others], [records[at] for at in found.others]
        # One rare layout may be chance. A second suggests that there are too many to be worth it.
        if len(indexes) < _MIN_ALIKE and (rare := rare + 1) > 1:
            break
    return rest


def _fill_by_protobuf(batch: list[bytes], indexes: Sequence[int], columns: list[_Column]) -> None:
    examples = [decode(batch[index], index) for index in indexes]
    for column in columns:
        column.add(indexes, column.pick(examples, indexes))
