"""`stack`, `pad` and their inverse.

An item is a tree. Its branches are *records* (tuples, dicts, dataclasses), which a batch keeps,
and its leaves are *fields*, each of which becomes one column of the batch.
"""

import copy
import dataclasses
import functools
import importlib
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

RECORDS = ("tuple", "dict", "dataclass")


class Fields(list[Any]):
    """A batch of lists such as `[image, label]`: a list of columns, and not one of items."""


def stack(items: Iterable[Any]) -> Any:
    """Join items into one batch with the structure of an item.

    Numbers, lists of numbers and arrays become arrays with a new first dimension, and torch
    tensors become tensors. Tuples, named tuples, dicts and dataclasses are joined field by field,
    as are lists such as `[image, label]`. Strings, bytes and other objects are gathered in lists.

    An item that does not fit the others, in structure, in shape, or because a value would change
    in their common dtype, raises a `ValueError` or `TypeError` that names it and the field.
    """
    return _join(_listed(items), "", None)


def pad(items: Iterable[Any], value: Any = 0) -> Any:
    """As `stack`, but fill ragged arrays, tensors and lists on the right, in every dimension.

    A number as `value` fills numbers and a string fills strings. Fields of the other sort are
    filled with 0 or the empty string.
    """
    if _kind(type(value)) != "array" and not isinstance(value, str | bytes):
        raise TypeError(f"value must be a number or a string, got {value!r}")
    return _join(_listed(items), "", value)


def unstack(batch: Any, path: str = "") -> list[Any]:
    """Split a batch made by `stack`, `pad` or `list` into its items. Padding stays."""
    kind = "tuple" if isinstance(batch, Fields) else _kind(type(batch))
    if kind in RECORDS and (fields := _fields(batch, kind)):
        paths = [path + _step(batch, key) for key in fields]
        columns = list(map(unstack, fields.values(), paths))
        for column, where in zip(columns, paths, strict=True):
            if len(column) != len(columns[0]):
                raise ValueError(
                    f"cannot unbatch: field {where} has {len(column)} items, "
                    f"but field {paths[0]} has {len(columns[0])}"
                )
        like = [] if isinstance(batch, Fields) else batch
        return [_rebuild(like, fields, row) for row in zip(*columns, strict=True)]
    if kind in ("array", "tensor") and getattr(batch, "shape", None):
        # These dtypes are what Python's own numbers became. Any other would be lost by `tolist`.
        plain = kind == "array" and batch.ndim == 1 and batch.dtype in ("int64", "float64", "bool")
        return list(batch.tolist() if plain else batch)
    if isinstance(batch, Sequence) and not isinstance(batch, str | bytes | bytearray):
        return list(batch)
    what = f"field {path}" if path else "the batch"
    raise TypeError(f"cannot unbatch: {what} is {_name(batch)}, not an array or a list")


def _listed(items: Iterable[Any]) -> list[Any]:
    if type(items) is not list:
        if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
            raise TypeError(f"items must be a list, got {_name(items)}")
        items = list(items)
    if not items:
        raise ValueError("items must not be empty")
    return items


def _join(items: Sequence[Any], path: str, fill: Any) -> Any:
    """Join the values that every item has at `path`. A `fill` of None forbids padding."""
    _columns = _load_columns()
    first = items[0]
    kind = _kind(type(first))
    types = set(map(type, items))
    if len(types) > 1:
        for index, item in enumerate(items):
            other = _kind(type(item))
            if other != kind and {kind, other} != {"list", "array"}:
                problem = f"is {_name(item)}, but item 0 is {_name(first)}"
                raise TypeError(_columns.misfit(path, index, problem))
            if other == "array":
                kind = other
    if kind == "list":
        kind = _list_kind(items)

    if kind == "array":
        return _columns.arrays(items, types, path, fill)
    if kind == "tensor":
        return _columns.tensors(items, path, fill)
    if kind == "text" and fill is not None:
        return _columns.texts(items, fill)
    if kind not in RECORDS:
        return list(items)

    if kind == "tuple" and len(set(map(len, items))) == 1:
        keys: Iterable[Any] = range(len(first))
        columns: Iterable[Sequence[Any]] = zip(*items, strict=True)
    else:
        records = items if kind == "dict" else [_fields(item, kind) for item in items]
        keys = expected = records[0].keys()
        for index, record in enumerate(records):
            if record.keys() != expected:
                problem = f"has the fields {list(record)}, but item 0 has {list(expected)}"
                raise ValueError(_columns.misfit(path, index, problem))
        columns = ([record[key] for record in records] for key in keys)
    joined = [
        _join(column, path + _step(first, key), fill)
        for key, column in zip(keys, columns, strict=True)
    ]
    return Fields(joined) if isinstance(first, list) else _rebuild(first, keys, joined)


@functools.cache
def _load_columns() -> Any:
    # It imports numpy. An import statement would cost more than joining a small field does.
    return importlib.import_module("._columns", __package__)


def _classify(cls: type) -> str:
    # A library that nobody has imported can have made no values.
    numpy, torch = sys.modules.get("numpy"), sys.modules.get("torch")
    if issubclass(cls, str | bytes):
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


_kind: Callable[[type], str] = functools.lru_cache(maxsize=256)(_classify)


def _list_kind(lists: Sequence[Sequence[Any]]) -> str:
    """Tell token ids from words, from `[image, label]`, and from a list of anything else."""
    leaves = next(filter(None, lists), ())
    types = set(map(type, leaves)) - {type(None)}
    kinds = set(map(_kind, types))
    if kinds and kinds <= {"list", "tuple"}:
        rows = [row for rows in lists for row in rows if isinstance(row, list | tuple)]
        inner = _list_kind(rows)
        return "object" if inner == "tuple" else inner
    if len(kinds) > 1 or "tensor" in kinds:
        return "tuple"
    if kinds <= {"array"}:
        return "tuple" if any(hasattr(cls, "__len__") for cls in types) else "array"
    return "text" if all(issubclass(cls, str | bytes) for cls in types) else "object"


def _fields(record: Any, kind: str) -> Mapping[Any, Any]:
    if kind == "dataclass":
        names = (field.name for field in dataclasses.fields(record))
        return {name: getattr(record, name) for name in names if hasattr(record, name)}
    return dict(record if kind == "dict" else enumerate(record))


def _rebuild(like: Any, keys: Iterable[Any], values: Sequence[Any]) -> Any:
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


def _step(record: Any, key: Any) -> str:
    """Spell a field as the user's code would reach it."""
    if isinstance(record, tuple) and hasattr(record, "_fields"):
        return f".{record._fields[key]}"
    return f".{key}" if _kind(type(record)) == "dataclass" else f"[{key!r}]"


def _name(value: Any) -> str:
    return "None" if value is None else f"of type {type(value).__name__}"
