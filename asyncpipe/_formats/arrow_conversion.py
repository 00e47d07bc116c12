"""Python's and numpy's values as Arrow arrays, with an error wherever a value would change.

Left to itself, pyarrow makes bytes of text that stands among bytes, drops keys that a struct lacks,
and rounds floats. So `to_arrow` gives values the type that they have by nature, a level at a time,
and `cast_exactly` then brings that to the type of the schema.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import types

from .._errors import show

_PYARROW_ERRORS = (pa.ArrowException, ValueError, TypeError, OverflowError, RecursionError)
_TIME_UNITS = ("s", "ms", "us", "ns")
_DECIMAL_DIGITS = 38
# Python's types that share a name here may stand in one column.
_PYTHON_FAMILIES: dict[Any, str] = {
    bool: "bool",
    int | float: "number",
    str: "str",
    bytes | bytearray | memoryview: "bytes",
    Mapping: "dict",
    list | tuple: "list",
}
# A value may be cast only to a type of its own family. The names are prefixes of Arrow's.
_ARROW_FAMILIES = {
    "number": ("int", "uint", "halffloat", "float", "double"),
    "str": ("string", "large_string"),
    "bytes": ("binary", "large_binary", "fixed_size_binary"),
    "list": ("list", "large_list", "fixed_size_list", "map"),
    **{name: (name,) for name in ("struct", "decimal", "timestamp", "time", "date", "duration")},
}


class MisfitError(Exception):
    """Some value cannot be stored as it is. The message names its column."""


def to_arrow(values: Any, hint: Any, column: str = "") -> Any:
    """Convert a list, an array or a dict of columns. `hint` is the column's type so far."""
    try:
        if isinstance(values, list):
            return _from_list(values, hint, column)
        if isinstance(values, Mapping):
            return _from_columns(values, hint, column)
        if isinstance(values, pa.ChunkedArray):
            values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
        if isinstance(values, pa.Array):
            return values.dictionary_decode() if types.is_dictionary(values.type) else values
        return _from_numpy(np.asanyarray(values), hint, column)
    except MemoryError:
        raise
    except _PYARROW_ERRORS as error:
        raise _unstorable(column, str(error)) from None


def _from_columns(columns: Mapping[str, Any], hint: Any, column: str) -> Any:
    if odd := [name for name in columns if not isinstance(name, str)]:
        raise _unstorable(column, f"the key {show(odd[0])} is not a str")
    hints = _field_types(hint)
    children = [
        to_arrow(values, hints.get(name, pa.null()), _nested(column, name))
        for name, values in columns.items()
    ]
    return pa.StructArray.from_arrays(children, list(columns))


def _from_numpy(array: Any, hint: Any, column: str) -> Any:
    if array.ndim > 1:
        count, width, *rest = array.shape
        leaves = _from_numpy(array.reshape(count * width, *rest), _item_type(hint), column)
        if not width:
            return _list_array([0] * count, leaves)
        return pa.FixedSizeListArray.from_arrays(leaves, width)
    if array.dtype.kind in "OSUT":  # pyarrow would end a string at its first NUL
        return _from_list(array.tolist(), hint, column)
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    return pa.array(array)


def _from_list(values: list[Any], hint: Any, column: str) -> Any:
    all_classes = set(map(type, values))
    classes = all_classes - {type(None)}
    families = set(map(_python_family, classes))
    if not families:
        return pa.nulls(len(values))
    if len(families) == 1 and families <= {"bool", "number", "str", "bytes"}:
        return _from_scalars(values, column)
    if classes != all_classes:
        present = [value for value in values if value is not None]
        is_valid = np.array([value is not None for value in values])
        return _with_nulls(_from_list(present, hint, column), is_valid)
    if "array" in families:
        return _from_array_values(values, hint, column)
    if len(families) > 1:
        names = " and ".join(sorted(each.__name__ for each in classes))
        raise _unstorable(column, f"it mixes {names}")
    if families == {"dict"}:
        return _from_dicts(values, hint, column)
    if families == {"list"}:
        items = list(chain.from_iterable(values))
        if types.is_map(hint):  # pairs, as a reader gives them
            items = [{"key": key, "value": value} for key, value in items]
        return _list_array(list(map(len, values)), to_arrow(items, _item_type(hint), column))
    # Dates, decimals and the like are rare enough to be checked by reading them back.
    array = pa.array(values)
    if array.to_pylist() != values:
        raise _unstorable(column, f"{show(values[0])} would be read back as something else")
    if types.is_decimal128(array.type):  # or the first rows would limit the size of all others
        array = array.cast(pa.decimal128(_DECIMAL_DIGITS, array.type.scale))
    return array


@functools.lru_cache(maxsize=256)
def _python_family(cls: type) -> Any:
    if hasattr(cls, "__array__") and not issubclass(cls, str | bytes | float):
        return "array"
    if dataclasses.is_dataclass(cls):
        return "dict"
    return next((name for base, name in _PYTHON_FAMILIES.items() if issubclass(cls, base)), cls)


def _from_scalars(values: list[Any], column: str) -> Any:
    try:
        array = pa.array(values)
    except OverflowError:
        if any(isinstance(value, float) for value in values):
            raise
        array = pa.array(values, pa.uint64())  # such as hashes
    if isinstance(array, pa.ChunkedArray):  # fewer rows at a time will do
        raise _unstorable(column, "it has more than 2 GB")
    return array


def _from_array_values(values: list[Any], hint: Any, column: str) -> Any:
    """Convert values of which some are arrays, tensors or numpy's scalars."""
    if all(_python_family(cls) == "array" for cls in set(map(type, values))):
        arrays = list(map(np.asanyarray, values))
        if len({(type(each), each.dtype, each.ndim, each.shape[1:]) for each in arrays}) == 1:
            join = np.ma.concatenate if np.ma.isMaskedArray(arrays[0]) else np.concatenate
            if not arrays[0].ndim:
                return _from_numpy(join([each[None] for each in arrays]), hint, column)
            items = _from_numpy(join(arrays), _item_type(hint), column)
            return _list_array(list(map(len, arrays)), items)
    # Each keeps its own type, and the types are then brought together as those of rows are.
    parts = [to_arrow([value], hint, column) for value in values]
    common = functools.reduce(common_type, (part.type for part in parts))
    return pa.concat_arrays([cast_exactly(part, common, column) for part in parts])


def _from_dicts(values: list[Any], hint: Any, column: str) -> Any:
    dicts = [each if type(each) is dict else _as_mapping(each) for each in values]
    if types.is_map(hint):
        return _from_list([list(each.items()) for each in dicts], hint, column)
    if not dicts[0] and not types.is_struct(hint):
        raise _does_not_fit(column, "is an empty dict, which has no type")
    names = dict.fromkeys(chain.from_iterable(dicts)) or [hint.field(0).name]
    columns = {name: [each.get(name) for each in dicts] for name in names}
    return _from_columns(columns, hint, column)


def _as_mapping(value: Any) -> Mapping[Any, Any]:
    if isinstance(value, Mapping):
        return value
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def common_type(old: Any, new: Any) -> Any:
    """Return a type for the values of both. If there is none, return `old`: the cast then fails."""
    if old == new or types.is_null(new):
        return old
    if types.is_null(old):
        return new
    family = _arrow_family(old)
    if family != _arrow_family(new) or types.is_map(old):
        return old
    if family == "struct":
        olds, news, null = _field_types(old), _field_types(new), pa.null()
        names = olds | news
        return pa.struct({n: common_type(olds.get(n, null), news.get(n, null)) for n in names})
    if family == "list":
        size = getattr(old, "list_size", -1)
        is_fixed = size == getattr(new, "list_size", -1)
        return pa.list_(common_type(_item_type(old), _item_type(new)), size if is_fixed else -1)
    if family == "number":
        if types.is_floating(old) or types.is_floating(new):
            return pa.float64()
        return pa.uint64() if pa.uint64() in (old, new) else pa.int64()
    if family == "decimal":
        return max(old, new, key=lambda each: each.scale)
    if hasattr(old, "unit") and family != "date":
        return max(old, new, key=lambda each: _TIME_UNITS.index(each.unit))
    return old


def cast_exactly(array: Any, wanted: Any, column: str = "") -> Any:
    """Cast an array to `wanted`, or raise `MisfitError` if that would change any value."""
    if array.type == wanted and not _has_required_fields(wanted):
        return array
    if array.null_count == len(array):
        return pa.nulls(len(array), wanted)
    try:
        return _cast(array, wanted, column)
    except MemoryError:
        raise
    except _PYARROW_ERRORS as error:
        raise _does_not_fit(column, f"does not fit its type {wanted} ({error})") from None


def _cast(array: Any, wanted: Any, column: str) -> Any:
    if isinstance(array.type, pa.BaseExtensionType):
        return cast_exactly(array.storage, wanted, column)
    if types.is_dictionary(array.type):
        return cast_exactly(array.dictionary_decode(), wanted, column)
    if isinstance(wanted, pa.BaseExtensionType):
        return wanted.wrap_array(cast_exactly(array, wanted.storage_type, column))
    if types.is_dictionary(wanted):
        return cast_exactly(array, wanted.value_type, column).dictionary_encode().cast(wanted)
    family = _arrow_family(wanted)
    if family != _arrow_family(array.type):
        raise _does_not_fit(column, f"holds {array.type}, but its type is {wanted}")
    if family in ("struct", "list"):
        cast = _cast_struct if family == "struct" else _cast_list
        if not array.null_count:
            return cast(array, wanted, column)
        is_valid = array.is_valid().to_numpy(zero_copy_only=False)
        return _with_nulls(cast(array.drop_null(), wanted, column), is_valid)
    result = array.cast(wanted)  # which refuses every loss but the rounding of a float
    if types.is_floating(array.type) and types.is_floating(wanted):
        before, after = (each.to_numpy(zero_copy_only=False) for each in (array, result))
        if not np.array_equal(before, after, equal_nan=True):
            raise _does_not_fit(column, f"holds {array.type}, which its type {wanted} would round")
    return result


def _cast_struct(array: Any, wanted: Any, column: str) -> Any:
    children = dict(zip(_field_types(array.type), array.flatten(), strict=True))
    if new := [name for name in children if wanted.get_field_index(name) < 0]:
        raise _does_not_fit(_nested(column, new[0]), "is new")
    missing = pa.nulls(len(array))
    fitted = [
        _cast_field(children.get(field.name, missing), field, _nested(column, field.name))
        for field in wanted
    ]
    return pa.StructArray.from_arrays(fitted, fields=list(wanted))


def _cast_list(array: Any, wanted: Any, column: str) -> Any:
    lengths, items = _lengths_and_items(array)
    items = _cast_field(items, wanted.field(0), column)
    if types.is_fixed_size_list(wanted):
        if (others := lengths[lengths != wanted.list_size]).size:
            raise _does_not_fit(column, f"has {others[0]} values, but its type is {wanted}")
        return pa.FixedSizeListArray.from_arrays(items, type=wanted)
    if types.is_map(wanted):
        return pa.MapArray.from_arrays(_offsets(lengths), *items.flatten()).cast(wanted)
    make = pa.LargeListArray if types.is_large_list(wanted) else pa.ListArray
    return make.from_arrays(_offsets(lengths), items, type=wanted)


def _cast_field(array: Any, field: Any, column: str) -> Any:
    if array.null_count and not field.nullable:
        raise _does_not_fit(column, "is None or missing, but is not nullable")
    if array.null_count and _loses_nulls(field.type):
        fault = f"is None or missing, which pyarrow {pa.__version__} cannot read as {field.type}"
        raise _does_not_fit(column, fault)
    return cast_exactly(array, field.type, column)


def row_sizes(rows: Any) -> Any:
    """Return the bytes of the values in each row, but at least 1."""
    try:
        return np.maximum(np.broadcast_to(_value_bytes(rows), len(rows)), 1)
    except MemoryError:
        raise
    except _PYARROW_ERRORS as error:  # from a type such as a union
        raise _unstorable("", f"it is a {rows.type} ({error})") from None


def _value_bytes(array: Any) -> Any:
    """Return the bytes of each value, or one number if all are alike. A null has none.

    Offsets and padding are not counted, so a value's size does not depend on those around it.
    """
    kind = array.type
    if array.null_count == len(array):
        return 0
    if isinstance(kind, pa.BaseExtensionType):
        return _value_bytes(array.storage)
    if types.is_dictionary(kind):
        return _value_bytes(array.dictionary_decode())
    family = _arrow_family(kind)
    if family == "struct":
        return sum(map(_value_bytes, array.flatten()))
    if family == "list":
        lengths, items = _lengths_and_items(array)
        if isinstance(sizes := _value_bytes(items), int):
            return lengths * sizes
        return np.diff(_offsets(sizes)[_offsets(lengths)])
    if family in ("str", "bytes"):
        return _as_counts(pc.binary_length(array.cast(pa.large_binary())))
    size = max(kind.bit_width // 8, 1)
    return array.is_valid().to_numpy(zero_copy_only=False) * size if array.null_count else size


def leaves_of(array: Any) -> list[Any]:
    """Undo all nesting, which gives an array for each of Parquet's columns."""
    array = getattr(array, "storage", array)
    if types.is_struct(array.type):
        return [leaf for child in array.flatten() for leaf in leaves_of(child)]
    return (
        leaves_of(_lengths_and_items(array)[1]) if _arrow_family(array.type) == "list" else [array]
    )


def _lengths_and_items(array: Any) -> tuple[Any, Any]:
    """Take a list array apart. A null is as long as an empty list."""
    if types.is_map(array.type):
        array = array.cast(pa.list_(array.type.field(0)))
    return _as_counts(array.value_lengths()), array.flatten()


def _as_counts(array: Any) -> Any:
    return (array.fill_null(0) if array.null_count else array).to_numpy().astype(np.int64)


def _offsets(lengths: Any) -> Any:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def _list_array(lengths: list[int], items: Any) -> Any:
    return pa.ListArray.from_arrays(_offsets(lengths), items)


def _with_nulls(present: Any, is_valid: Any) -> Any:
    """Spread the values out over the places that are valid."""
    return present.take(pa.array(is_valid.cumsum() - 1, mask=~is_valid))


def _cached_by_type(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    cached = functools.lru_cache(maxsize=1024)(function)
    # An extension type that is written in Python may have no hash.
    return lambda kind: function(kind) if type(kind).__hash__ is None else cached(kind)


@_cached_by_type
def _arrow_family(kind: Any) -> str:
    name = str(kind)
    family = next((key for key, starts in _ARROW_FAMILIES.items() if name.startswith(starts)), name)
    return "timestamp with a zone" if getattr(kind, "tz", None) else family


@_cached_by_type
def _has_required_fields(kind: Any) -> bool:
    fields = map(kind.field, range(kind.num_fields))
    return any(
        not field.nullable or _loses_nulls(field.type) or _has_required_fields(field.type)
        for field in fields
    )


def _loses_nulls(kind: Any) -> bool:
    """Whether a null of this type would make a file that this version of pyarrow cannot read."""
    kind = getattr(kind, "storage_type", kind)
    if types.is_fixed_size_list(kind):
        return not _can_read_null_fixed_lists()
    return any(map(_loses_nulls, _field_types(kind).values()))


@functools.cache
def _can_read_null_fixed_lists() -> bool:
    table = pa.table({"a": pa.array([None, [0]], pa.list_(pa.int8(), 1))})
    try:
        pq.write_table(table, file := pa.BufferOutputStream())
        return bool(pq.ParquetFile(pa.BufferReader(file.getvalue())).read().equals(table))
    except pa.ArrowException:
        return False


def _field_types(kind: Any) -> dict[str, Any]:
    return {field.name: field.type for field in kind} if types.is_struct(kind) else {}


def _item_type(kind: Any) -> Any:
    return kind.field(0).type if _arrow_family(kind) == "list" else pa.null()


def _nested(column: str, name: str) -> str:
    return f"{column}.{name}" if column else name


def _unstorable(column: str, cause: str) -> MisfitError:
    what = f"column {column!r}" if column else "the row"
    return MisfitError(f"{what} fits no schema of Parquet: {cause}")


def _does_not_fit(column: str, fault: str) -> MisfitError:
    what = f"column {column!r}" if column else "the row"
    return MisfitError(f"{what} {fault}: convert the record, or pass a schema that holds it")
