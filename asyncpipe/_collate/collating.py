"""`stack`, `pad`, `unstack` and `to_torch`, which walk an item or a batch field by field."""

import copy
import functools
import importlib
import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal

from .._checks import integer, one_of, require
from .._errors import Failure
from .fields import (
    RECORD_KINDS,
    Padding,
    check_fill,
    field_path,
    fields_of,
    fill_by_field,
    kind_of,
    rebuild,
)

_CURE_FOR_LISTS = (
    "; a list of arrays is batched place by place, so join each into one array (np.stack or "
    "np.concatenate) and use collate=asyncpipe.pad, or keep the items apart with collate=list"
)


class FieldColumns(list[Any]):
    """A batch of lists such as `[image, label]`. The type tells `unstack` that it holds columns."""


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
    kind = "tuple" if isinstance(batch, FieldColumns) else kind_of(type(batch))
    if kind in RECORD_KINDS and (fields := fields_of(batch, kind)):
        paths = [path + field_path(batch, key) for key in fields]
        columns = list(map(unstack, fields.values(), paths))
        for column, where in zip(columns, paths, strict=True):
            if len(column) != len(columns[0]):
                raise ValueError(
                    f"cannot unbatch: field {where} has {len(column)} items, "
                    f"but field {paths[0]} has {len(columns[0])}"
                )
        like = [] if isinstance(batch, FieldColumns) else batch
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
    joining = _array_joining()
    first = items[0]
    kind = kind_of(type(first))
    types = set(map(type, items))
    if Failure in types:  # which has nothing to join
        raise next(item for item in items if type(item) is Failure).error
    if len(types) > 1:
        for index, item in enumerate(items):
            other = kind_of(type(item))
            if other != kind and {kind, other} != {"list", "array"}:
                problem = f"is {_name(item)}, but item 0 is {_name(first)}"
                if item is None or first is None:
                    problem += joining.CURE_FOR_NONE
                raise TypeError(joining.misfit_message(path, index, problem))
            if other == "array":
                kind = other
    if kind == "list":
        kind = _list_kind(items)

    if padding and kind not in RECORD_KINDS and isinstance(padding.value, Mapping):
        fill_by_field(padding.value, (), path)  # refuses any entry
        padding = padding._replace(value=0)
    if kind == "array":
        return joining.join_arrays(items, types, path, padding)
    if kind == "tensor":
        return joining.join_tensors(items, path, padding)
    if kind == "text" and padding:
        return joining.pad_texts(items, padding)
    if kind not in RECORD_KINDS:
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
                raise ValueError(joining.misfit_message(path, index, problem))
        columns = ([record[key] for record in records] for key in keys)
    paddings = [padding] * len(keys)
    if padding and isinstance(padding.value, Mapping):
        names = getattr(first, "_fields", keys) if kind == "tuple" else keys
        values = fill_by_field(padding.value, names, path).values()
        paddings = [padding._replace(value=value) for value in values]
    joined = [
        _join(column, path + field_path(first, key), each)
        for key, column, each in zip(keys, columns, paddings, strict=True)
    ]
    return FieldColumns(joined) if isinstance(first, list) else rebuild(first, keys, joined)


@functools.cache
def _array_joining() -> Any:
    # An import statement in `_join` would cost more than joining a small field does.
    return importlib.import_module(".array_joining", __package__)


def _list_kind(lists: Sequence[Sequence[Any]]) -> str:
    """Classify a field of lists: token ids, words, `[image, label]`, or anything else."""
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


def to_torch(batch: Any) -> Any:
    """Turn the numeric arrays in tuples, lists, dicts and dataclasses into torch tensors.

    A tensor shares its array's memory, unless the array is read-only or has a layout that torch
    lacks. All else stays as it is, as does a masked array, whose mask a tensor would lose.
    """
    return _with_tensors(batch, "", require("torch", needed_for="to_torch"))


def _with_tensors(value: Any, path: str, torch: Any) -> Any:
    kind = kind_of(type(value))
    if kind == "array":
        return _as_tensor(value, path, torch)
    if kind != "list" and kind not in RECORD_KINDS:
        return value
    fields = fields_of(value, kind)
    converted = [
        _with_tensors(each, path + field_path(value, key), torch) for key, each in fields.items()
    ]
    if all(map(operator.is_, converted, fields.values())):
        return value
    if kind == "list":
        value = copy.copy(value)  # of the same type, by which `unbatch` tells columns from items
        value[:] = converted
        return value
    return rebuild(value, fields, converted)


def _as_tensor(array: Any, path: str, torch: Any) -> Any:
    import numpy as np

    if not isinstance(array, np.ndarray) or type(array).__name__ == "MaskedArray":
        return array
    if array.dtype.kind not in "biufc":
        return array
    # In native byte order, and under the one name that torch knows of those that a type has.
    dtype = np.dtype(f"{array.dtype.kind}{array.itemsize}")
    whole_steps = all(stride >= 0 and not stride % array.itemsize for stride in array.strides)
    if not (whole_steps and array.dtype.isnative and array.flags.aligned and array.flags.writeable):
        array = array.astype(dtype, order="C")
    try:
        return torch.from_numpy(array.view(dtype))
    except TypeError:
        what = f"field {path}" if path else "the batch"
        raise TypeError(
            f"cannot make a tensor of {what}: torch has no {dtype}, so convert it with astype"
        ) from None
