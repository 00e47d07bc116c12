"""The structure of items and batches.

An item is a tree. Its branches are *records* (tuples, dicts, dataclasses), which a batch keeps,
and its leaves are *fields*, each of which becomes one column of the batch.
"""

import copy
import dataclasses
import functools
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

RECORDS = ("tuple", "dict", "dataclass")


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


def step(record: Any, key: Any) -> str:
    """Spell a field as the user's code would reach it."""
    if isinstance(record, tuple) and hasattr(record, "_fields"):
        return f".{record._fields[key]}"
    return f".{key}" if kind_of(type(record)) == "dataclass" else f"[{key!r}]"
