"""The fields of an item: how to reach them, and how their columns are padded and allocated.

An item is a tree. Its branches are *records* (tuples, dicts, dataclasses), which a batch keeps,
and its leaves are *fields*, each of which becomes one column of the batch.
"""

import copy
import dataclasses
import functools
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

RECORD_KINDS = ("tuple", "dict", "dataclass")

Shape = tuple[int, ...]

# A worker process sets this to build batches in shared memory. It takes a number of bytes, and
# gives None for "use the heap".
allocator: ContextVar[Callable[[int], memoryview | None]] = ContextVar(
    "allocator", default=lambda size: None
)


class SegmentValues(list[Any]):
    """A field that `pack` keeps: a value for each segment of a row. A batch is a list of these."""


def _classify(cls: type) -> str:
    """Say how values of a type are batched: as one of `RECORD_KINDS`, or as a kind of field."""
    # A library that nobody has imported can have made no values.
    numpy, torch = sys.modules.get("numpy"), sys.modules.get("torch")
    if issubclass(cls, str | bytes | SegmentValues):
        return "object"
    if issubclass(cls, int | float | complex):
        return "array"
    if issubclass(cls, (getattr(numpy, "ndarray", ()), getattr(numpy, "generic", ()))):
        return "array"
    if issubclass(cls, getattr(torch, "Tensor", ())):
        return "tensor"
    if issubclass(cls, Mapping):
        return "dict"
    if issubclass(cls, tuple):
        return "tuple"
    if issubclass(cls, list):
        return "list"
    return "dataclass" if dataclasses.is_dataclass(cls) else "object"


kind_of: Callable[[type], str] = functools.lru_cache(maxsize=256)(_classify)


def fields_of(record: Any, kind: str) -> Mapping[Any, Any]:
    if kind == "dataclass":
        names = (field.name for field in dataclasses.fields(record))
        return {name: getattr(record, name) for name in names if hasattr(record, name)}
    return dict(record if kind == "dict" else enumerate(record))


def rebuild(like: Any, keys: Iterable[Any], values: Sequence[Any]) -> Any:
    """Make a record of the type of `like`."""
    if isinstance(like, tuple):
        return like._make(values) if hasattr(like, "_make") else tuple(values)
    if isinstance(like, list):
        return list(values)
    pairs = zip(keys, values, strict=True)
    if isinstance(like, dict) and type(like) is not dict:
        record = copy.copy(like)
        for key, value in pairs:
            record[key] = value
        return record
    if isinstance(like, Mapping):
        return dict(pairs)
    # A dataclass's `__post_init__` is written for one item, and has already run for each.
    instance = object.__new__(type(like))
    for key, value in pairs:
        object.__setattr__(instance, key, value)
    return instance


def field_path(record: Any, key: Any) -> str:
    """Spell a field as the user's code would reach it."""
    if isinstance(record, tuple) and hasattr(record, "_fields"):
        return f".{record._fields[key]}"
    return f".{key}" if kind_of(type(record)) == "dataclass" else f"[{key!r}]"


class Padding(NamedTuple):
    """How ragged items are filled: with which value, on which side, and to which multiple."""

    value: Any
    left: bool = False
    multiple: int = 1

    def length(self, longest: int) -> int:
        return -(-longest // self.multiple) * self.multiple

    def place(self, shape: Shape, within: Shape) -> tuple[slice, ...]:
        """Say where an item of `shape` goes in a row of the batch."""
        if self.left:
            return tuple(slice(room - size, room) for size, room in zip(shape, within, strict=True))
        return tuple(map(slice, shape))


def check_fill(value: Any, name: str = "value") -> None:
    """Check a `value` argument before there are items to try it on."""
    if isinstance(value, Mapping):
        for field, each in value.items():
            check_fill(each, f"{name}[{field!r}]")
    elif not isinstance(value, int | float | complex | str | bytes):
        numpy = sys.modules.get("numpy")
        if not (numpy and isinstance(value, numpy.ndarray | numpy.generic)):
            raise TypeError(
                f"{name} must be a number or a string, or a dict of them by field, got {value!r}"
            )


def fill_by_field(value: Any, fields: Collection[Any], path: str = "") -> dict[Any, Any]:
    """Return what pads each of `fields`: `value` itself or, of a dict, its entry or else 0.

    An entry for no field is an error, since a misspelt name would leave its field with 0.
    """
    if not isinstance(value, Mapping):
        return dict.fromkeys(fields, value)
    if unknown := [field for field in value if field not in fields]:
        owner = f"field {path} has" if path else "the items have"
        known = f"the fields {list(fields)}" if fields else "no fields"
        raise ValueError(f"value names the field {unknown[0]!r}, but {owner} {known}")
    return {field: value.get(field, 0) for field in fields}
