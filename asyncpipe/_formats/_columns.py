"""Parsing a batch of Examples into columns."""

import dataclasses
import itertools
import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .._checks import integer
from .._errors import DataError
from ._example import FIELDS, decode, flatten, kind_of, stored_as

_DTYPES: dict[type, str] = {int: "int64", float: "float32", bytes: "object"}
# For fewer records than this, a walk in lockstep costs more than it saves.
_LEAST_IN_LOCKSTEP = 32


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
    columns = [_Column(name, feature) for name, feature in features.items()]
    if (parsed := _in_lockstep(batch, columns)) is not None:
        return parsed
    examples = [decode(record, index) for index, record in enumerate(batch)]
    return {column.name: column.pick(examples) for column in columns}


class _Column:
    """Brings one feature's values into the shape that is expected of them."""

    def __init__(self, name: str, feature: Feature) -> None:
        self.name, self.kind, self._shape = name, feature.dtype, feature.shape
        self._count = None if feature.shape is None else math.prod(feature.shape)
        self._fallback: list[Any] | None = vars(feature)["_fallback"]

    def cut(self, values: Any, counts: Any) -> Any:
        """Take all records' values end to end. Return None if they are not as expected."""
        import numpy as np

        size, count = len(counts), self._count
        if count is not None and np.count_nonzero(is_short := counts != count):
            if self._fallback is None or np.count_nonzero(counts[is_short]):
                return None
            if self.kind is not bytes:
                filled = np.tile(np.array(self._fallback, _DTYPES[self.kind]), (size, 1))
                filled[~is_short] = values.reshape(-1, count)
                return filled.reshape(size, *self._shape or ())
        elif self._shape is not None and self.kind is not bytes:
            return values.astype(_DTYPES[self.kind], copy=False).reshape(size, *self._shape)
        elif self._shape == ():
            return values
        flat = values if self.kind is bytes else values.tolist()
        spans = itertools.pairwise([0, *counts.cumsum().tolist()])
        return self._shaped([flat[start:end] or list(self._fallback or ()) for start, end in spans])

    def pick(self, examples: list[Any]) -> Any:
        """Take the values from maps that protobuf has parsed."""
        name, field = self.name, FIELDS[self.kind]
        # Looking up a missing name adds it, with no kind and no values.
        rows = [getattr(example[name], field).value[:] for example in examples]
        sizes = set(map(len, rows))
        if 0 in sizes or (self._count is not None and sizes != {self._count}):
            for index, row in enumerate(rows):
                if not row or self._count not in (None, len(row)):
                    rows[index] = self._mend(examples[index][name], row, index)
        return self._shaped(rows)

    def _shaped(self, rows: list[list[Any]]) -> Any:
        import numpy as np

        if self._shape is None or (self.kind is bytes and len(self._shape) == 1):
            return rows
        if self.kind is bytes and not self._shape:
            return [value for (value,) in rows]
        array = np.array(rows, _DTYPES[self.kind]).reshape(len(rows), *self._shape)
        return array.tolist() if self.kind is bytes else array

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


def _in_lockstep(batch: list[bytes], columns: list[_Column]) -> dict[str, Any] | None:
    """Return None if anything is amiss. protobuf then reads it, or names the faulty record."""
    from ._lockstep import Lockstep
    from ._template import alike
    from ._wire import IrregularError

    if len(batch) < _LEAST_IN_LOCKSTEP or set(map(type, batch)) != {bytes}:
        return None
    try:
        names = [column.name for column in columns]
        found = alike(batch, names) or Lockstep(batch, names)
        parsed = {
            each.name: each.cut(*found.column(at, each.kind)) for at, each in enumerate(columns)
        }
    except IrregularError:
        return None
    return None if any(values is None for values in parsed.values()) else parsed
