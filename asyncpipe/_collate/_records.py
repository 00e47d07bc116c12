"""`stack`, `pad` and their inverse."""

import functools
import importlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal

from .._checks import integer, one_of
from ._padding import Padding, check_fill, fill_by_field
from ._trees import RECORDS, fields_of, kind_of, rebuild, step

_CURE_FOR_LISTS = (
    "; a list of arrays is batched place by place, so join each into one array (np.stack or "
    "np.concatenate) and use collate=asyncpipe.pad, or keep the items apart with collate=list"
)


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


def pad(
    items: Iterable[Any],
    value: Any = 0,
    *,
    side: Literal["right", "left"] = "right",
    multiple: int = 1,
) -> Any:
    """As `stack`, but fill ragged arrays, tensors and lists on one `side`, in every dimension.

    A number as `value` fills numbers and a string fills strings. Fields of the other sort are
    filled with 0 or the empty string. A dict, such as `{"labels": -100}`, gives a value for each
    field that it names, and 0 for the others; a name that is no field is an error. The first
    dimension of every array in an item grows to a multiple of `multiple`, ragged or not.
    """
    check_fill(value)
    one_of("side", side, ("right", "left"))
    return _join(_listed(items), "", Padding(value, side == "left", integer("multiple", multiple)))


def unstack(batch: Any, path: str = "") -> list[Any]:
    """Split a batch made by `stack`, `pad` or `list` into its items. Padding stays."""
    kind = "tuple" if isinstance(batch, Fields) else kind_of(type(batch))
    if kind in RECORDS and (fields := fields_of(batch, kind)):
        paths = [path + step(batch, key) for key in fields]
        columns = list(map(unstack, fields.values(), paths))
        for column, where in zip(columns, paths, strict=True):
            if len(column) != len(columns[0]):
                raise ValueError(
                    f"cannot unbatch: field {where} has {len(column)} items, "
                    f"but field {paths[0]} has {len(columns[0])}"
                )
        like = [] if isinstance(batch, Fields) else batch
        return [rebuild(like, fields, row) for row in zip(*columns, strict=True)]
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


def _join(items: Sequence[Any], path: str, padding: Padding | None) -> Any:
    """Join the values that every item has at `path`."""
    _columns = _load_columns()
    first = items[0]
    kind = kind_of(type(first))
    types = set(map(type, items))
    if len(types) > 1:
        for index, item in enumerate(items):
            other = kind_of(type(item))
            if other != kind and {kind, other} != {"list", "array"}:
                problem = f"is {_name(item)}, but item 0 is {_name(first)}"
                if item is None or first is None:
                    problem += _columns.CURE_FOR_NONE
                raise TypeError(_columns.misfit(path, index, problem))
            if other == "array":
                kind = other
    if kind == "list":
        kind = _list_kind(items)

    if padding and kind not in RECORDS and isinstance(padding.value, Mapping):
        fill_by_field(padding.value, (), path)  # refuses any entry
        padding = padding._replace(value=0)
    if kind == "array":
        return _columns.arrays(items, types, path, padding)
    if kind == "tensor":
        return _columns.tensors(items, path, padding)
    if kind == "text" and padding:
        return _columns.texts(items, padding)
    if kind not in RECORDS:
        return list(items)

    if kind == "tuple" and len(set(map(len, items))) == 1:
        keys: Collection[Any] = range(len(first))
        columns: Iterable[Sequence[Any]] = zip(*items, strict=True)
    else:
        records = items if kind == "dict" else [fields_of(item, kind) for item in items]
        keys = expected = records[0].keys()
        for index, record in enumerate(records):
            if record.keys() != expected:
                problem = f"has the fields {list(record)}, but item 0 has {list(expected)}"
                if isinstance(first, list):
                    problem = f"is a list of {len(record)}, but item 0 is a list of {len(first)}"
                    problem += _CURE_FOR_LISTS
                raise ValueError(_columns.misfit(path, index, problem))
        columns = ([record[key] for record in records] for key in keys)
    paddings = [padding] * len(keys)
    if padding and isinstance(padding.value, Mapping):
        names = getattr(first, "_fields", keys) if kind == "tuple" else keys
        values = fill_by_field(padding.value, names, path).values()
        paddings = [padding._replace(value=value) for value in values]
    joined = [
        _join(column, path + step(first, key), each)
        for key, column, each in zip(keys, columns, paddings, strict=True)
    ]
    return Fields(joined) if isinstance(first, list) else rebuild(first, keys, joined)


@functools.cache
def _load_columns() -> Any:
    # It imports numpy. An import statement would cost more than joining a small field does.
    return importlib.import_module("._columns", __package__)


def _list_kind(lists: Sequence[Sequence[Any]]) -> str:
    """Tell token ids from words, from `[image, label]`, and from a list of anything else."""
    leaves = next(filter(None, lists), ())
    types = set(map(type, leaves)) - {type(None)}
    kinds = set(map(kind_of, types))
    if kinds and kinds <= {"list", "tuple"}:
        rows = [row for rows in lists for row in rows if isinstance(row, list | tuple)]
        inner = _list_kind(rows)
        return "object" if inner == "tuple" else inner
    if len(kinds) > 1 or "tensor" in kinds:
        return "tuple"
    if kinds <= {"array"}:
        return "tuple" if any(hasattr(cls, "__len__") for cls in types) else "array"
    return "text" if all(issubclass(cls, str | bytes) for cls in types) else "object"


def _name(value: Any) -> str:
    return "None" if value is None else f"of type {type(value).__name__}"
