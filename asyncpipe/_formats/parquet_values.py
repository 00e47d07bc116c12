"""Arrow data as Python values, and as columns that can be sliced, joined and reordered."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from functools import reduce
from itertools import chain, pairwise
from operator import getitem
from typing import TYPE_CHECKING, Any

from .parquet_file import ArrowRows, ParquetTable

if TYPE_CHECKING:
    from numpy.typing import NDArray

# What nanoseconds in 64 bits can hold.
_EARLIEST = datetime(1677, 9, 21, 0, 12, 43, 145224, UTC)
_LATEST = datetime(2262, 4, 11, 23, 47, 16, 854775, UTC)
_EPOCH_WRAPPED = datetime(2554, 7, 21, 23, 34, 33, 709552, UTC)

_EXACT_IN_FLOATS = 2**53
_MOST_KEPT_ALIVE = 16  # times its own size, by an array that is a view


class BadValueError(Exception):
    """The file is sound, but Python has no value for something in it."""


def columns_of(
    table: ParquetTable, rows: ArrowRows, convert: Callable[[Any], Any]
) -> dict[str, Any]:
    """Apply `convert` to each Arrow array. INT96 and constant columns are lists."""
    arrays, again = _by_name(rows.batch), _by_name(rows.in_microseconds)
    columns: dict[str, Any] = {}
    try:
        for name in table.names:
            if name in table.constants:
                columns[name] = [table.constants[name]] * rows.size
            elif name in again:
                columns[name] = _dates(arrays[name], again[name])
            else:
                columns[name] = convert(arrays[name])
    except MemoryError:
        raise
    except Exception as error:
        raise BadValueError(f"column {name!r} {_fault(error)}") from None
    return columns


def as_list(array: Any) -> list[Any]:
    if hasattr(array, "dictionary_decode"):  # which is ten times as fast as value by value
        array = array.dictionary_decode()
    values: list[Any] = array.to_pylist()
    return values


def as_list_of_arrays(array: Any) -> list[Any]:
    """`as_list`, but each list of numbers, at any depth, is a numpy array of its own."""
    import numpy as np
    from pyarrow import types

    kind = array.type
    if not _has_number_list(kind):
        return as_list(array)
    if number_bytes(kind) is not None:
        values = _listed(as_column(array, arrays=True), arrays=True)
    elif hasattr(kind, "storage_type"):
        return as_list_of_arrays(array.storage)
    elif types.is_struct(kind):
        fields = zip(*map(as_list_of_arrays, array.flatten()), strict=True)
        names = [field.name for field in kind]
        values = [dict(zip(names, each, strict=True)) for each in fields]
    else:
        if types.is_fixed_size_list(kind):
            offsets = np.arange(array.offset, array.offset + len(array) + 1) * kind.list_size
        else:
            offsets = array.offsets.to_numpy()
        items = array.values[offsets[0] : offsets[-1]]
        bounds = pairwise((offsets - offsets[0]).tolist())
        if types.is_map(kind):
            pairs = list(zip(*map(as_list_of_arrays, items.flatten()), strict=True))
            values = [pairs[start:stop] for start, stop in bounds]
        elif number_bytes(items.type) is None:
            inner = as_list_of_arrays(items)
            values = [inner[start:stop] for start, stop in bounds]
        else:
            values = _copied_slices(as_column(items, arrays=True), bounds)
    if array.null_count:
        for row in np.flatnonzero(array.is_null().to_numpy(zero_copy_only=False)).tolist():
            values[row] = None
    return values


def _has_number_list(kind: Any) -> bool:
    from pyarrow import types

    kind = getattr(kind, "storage_type", kind)
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return number_bytes(kind.value_type) is not None or _has_number_list(kind.value_type)
    if types.is_map(kind):
        return _has_number_list(kind.item_type)
    return types.is_struct(kind) and any(_has_number_list(field.type) for field in kind)


def _copied_slices(numbers: Any, bounds: Iterable[tuple[int, int]]) -> list[Any]:
    """They are copies, since a view in a shuffle's buffer would keep its whole block alive."""
    if type(numbers) is _NullableArray:
        slices = (numbers[start:stop] for start, stop in bounds)
        return [each.tolist() if each.nulls.any() else each.values.copy() for each in slices]
    return [numbers[start:stop].copy() for start, stop in bounds]


def _by_name(batch: Any) -> dict[str, Any]:
    return {} if batch is None else dict(zip(batch.schema.names, batch.columns, strict=True))


def _dates(in_nanoseconds: Any, in_microseconds: Any) -> list[Any]:
    def has_wrapped(row: int, coarse: Any) -> bool:
        far = [each for each in _dates_in(coarse) if not _EARLIEST <= each <= _LATEST]
        if not far or not all(_LATEST < each < _EPOCH_WRAPPED for each in far):
            return bool(far)
        # Older pyarrow wrote a negative time of day before 1970, and then it is the microseconds
        # that wrap. Far dates are whole microseconds, so their wrapped nanoseconds give them away.
        return any(each % 1000 == -(2**64) % 1000 for each in _counts_in(in_nanoseconds[row]))

    return [
        coarse if has_wrapped(row, coarse) else in_nanoseconds[row].as_py()
        for row, coarse in enumerate(in_microseconds.to_pylist())
    ]


def _counts_in(scalar: Any) -> Iterator[int]:
    """Yield the timestamps within an Arrow scalar, as numbers."""
    import pyarrow as pa

    if not scalar.is_valid:
        return
    if isinstance(scalar, pa.TimestampScalar):
        yield scalar.value
    elif isinstance(scalar, pa.StructScalar | pa.ListScalar):
        for each in scalar.values() if isinstance(scalar, pa.StructScalar) else scalar.values:
            yield from _counts_in(each)


def _dates_in(value: Any) -> Iterator[datetime]:
    if isinstance(value, datetime):
        yield value.replace(tzinfo=value.tzinfo or UTC)
    elif isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _dates_in(each)


def _fault(error: Exception) -> str:
    if isinstance(error, ValueError) and "nanosecond" in str(error).lower():
        return (
            "has nanoseconds, which Python's own types cannot hold: install pandas, or leave it "
            "out with columns="
        )
    return f"has a value that Python cannot hold ({type(error).__name__}: {error})"


class ColumnBlock:
    """Rows that are held as columns, and can be sliced, joined and put in another order.

    Each column is a list, a numpy array, or a `_NullableArray`. With `arrays`, the rows of an array
    stay arrays where a batch must have a list of them.
    """

    def __init__(self, size: int, by_name: dict[str, Any], arrays: bool) -> None:
        self.size, self.by_name, self.arrays = size, by_name, arrays

    @staticmethod
    def join(parts: Sequence[ColumnBlock]) -> ColumnBlock:
        """The parts must have the same names, but their types may differ."""
        if len(parts) == 1:
            return parts[0]
        names, arrays = parts[0].by_name, parts[0].arrays
        joined = {name: _join([each.by_name[name] for each in parts], arrays) for name in names}
        return ColumnBlock(sum(each.size for each in parts), joined, arrays)

    def part(self, start: int, stop: int) -> ColumnBlock:
        if (size := min(stop, self.size) - start) == self.size:
            return self
        by_name = {name: each[start:stop] for name, each in self.by_name.items()}
        return ColumnBlock(size, by_name, self.arrays)

    def take(self, order: NDArray[Any]) -> ColumnBlock:
        has_lists = any(type(each) is list for each in self.by_name.values())
        indices = order.tolist() if has_lists else []
        taken = {
            name: list(map(each.__getitem__, indices)) if type(each) is list else each[order]
            for name, each in self.by_name.items()
        }
        return ColumnBlock(len(order), taken, self.arrays)

    def as_batch(self) -> dict[str, Any]:
        """Give lists and writable arrays. No rows may be given twice, as these can be views."""
        return {name: _finished(each, self.arrays) for name, each in self.by_name.items()}


class _NullableArray:
    """A column of integers or booleans with nulls. Only a batch that has a null gets a list.

    `nulls` has the shape of `values`. It is 0 for a value, 1 within a null row, 2 within a null
    member of a row, and so on.
    """

    def __init__(self, values: NDArray[Any], nulls: NDArray[Any]) -> None:
        self.values, self.nulls = values, nulls

    def __getitem__(self, rows: Any) -> _NullableArray:
        return _NullableArray(self.values[rows], self.nulls[rows])

    def tolist(self) -> list[Any]:
        import numpy as np

        objects, axes = self.values.astype(object), self.values.ndim
        objects[self.nulls > 0] = None
        rows: list[Any] = objects.tolist()
        for depth in range(1, axes):
            firsts = self.nulls.reshape(*objects.shape[:depth], -1)[..., 0]
            for *outer, last in np.argwhere(firsts == depth).tolist():
                reduce(getitem, outer, rows)[last] = None
        return rows


def number_bytes(kind: Any) -> int | None:
    """The size of one row of an Arrow type, if that type makes an array."""
    from pyarrow import types

    if types.is_fixed_size_list(storage := getattr(kind, "storage_type", kind)):
        return storage.list_size * (number_bytes(storage.value_type) or 0) or None
    is_number = types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)
    return max(int(kind.bit_width) // 8, 1) if is_number else None


def as_column(array: Any, arrays: bool) -> Any:
    """Return a column of `ColumnBlock`."""
    if number_bytes(kind := array.type) is None:
        return as_list_of_arrays(array) if arrays else as_list(array)
    levels, shape = [array := getattr(array, "storage", array)], [len(array)]
    while size := getattr(array.type, "list_size", 0):
        array = array.values.slice(array.offset * size, len(array) * size)
        levels.append(array := getattr(array, "storage", array))
        shape.append(size)
    has_nulls = any(level.null_count for level in levels)
    column = _with_nulls(levels, shape) if has_nulls else _as_array(array).reshape(shape)
    is_tensor = getattr(kind, "extension_name", None) == "arrow.fixed_shape_tensor"
    return _as_tensors(column, kind) if arrays and is_tensor else column


def _as_tensors(column: Any, kind: Any) -> Any:
    """Give flat rows the shape of an Arrow tensor type, whose axes may be stored in any order."""
    import numpy as np

    if type(column) is _NullableArray:
        nulls = np.where(column.nulls > 1, np.int8(len(kind.shape) + 1), column.nulls)
        return _NullableArray(_as_tensors(column.values, kind), _as_tensors(nulls, kind))
    stored = column.reshape(len(column), *kind.shape)
    axes = kind.permutation or range(len(kind.shape))
    return np.ascontiguousarray(stored.transpose(0, *(axis + 1 for axis in axes)))


def _as_array(array: Any) -> Any:
    """Return a writable view. pyarrow's is read-only, but nothing else uses what it has decoded."""
    import numpy as np

    view = array.to_numpy(zero_copy_only=False)
    if view.flags.writeable or view.dtype == bool:
        return view
    return np.frombuffer(array.buffers()[1], view.dtype, len(view), array.offset * view.itemsize)


def _with_nulls(levels: list[Any], shape: list[int]) -> Any:
    import numpy as np
    import pyarrow as pa

    nulls, leaves = np.zeros(shape, np.int8), levels[-1]
    for depth, level in reversed(list(enumerate(levels, 1))):
        nulls[level.is_null().to_numpy(zero_copy_only=False).reshape(shape[:depth])] = depth
    if pa.types.is_floating(leaves.type):
        floats = leaves.to_numpy(zero_copy_only=False, writable=True).reshape(shape)
        floats[nulls > 0] = np.nan
        return floats
    filled = leaves.fill_null(False if pa.types.is_boolean(leaves.type) else 0)
    return _NullableArray(filled.to_numpy(zero_copy_only=False).reshape(shape), nulls)


def _join(parts: list[Any], arrays: bool) -> Any:
    import numpy as np

    plain = [each.values if type(each) is _NullableArray else each for each in parts]
    if any(type(each) is list for each in plain) or not _fit_one_array(plain):
        return list(chain.from_iterable(_listed(each, arrays) for each in parts))
    values = np.concatenate(plain)
    if not any(type(each) is _NullableArray for each in parts):
        return values
    nulls = np.concatenate(
        [
            each.nulls if type(each) is _NullableArray else np.zeros_like(each, np.int8)
            for each in parts
        ]
    )
    if values.dtype.kind != "f":
        return _NullableArray(values, nulls)
    values[nulls > 0] = np.nan
    return values


def _fit_one_array(arrays: list[NDArray[Any]]) -> bool:
    """Whether numpy's common type keeps every value as it is."""
    import numpy as np

    if len({(each.shape[1:], each.dtype.kind == "b") for each in arrays}) > 1:
        return False
    if len(dtypes := {each.dtype for each in arrays}) == 1 or np.result_type(*dtypes).kind != "f":
        return True
    integers = [each for each in arrays if each.dtype.kind != "f"]
    return len(integers) < len(arrays) and all(
        max(-int(each.min()), int(each.max())) <= _EXACT_IN_FLOATS for each in integers
    )


def _listed(column: Any, arrays: bool) -> list[Any]:
    """Return the rows as Python values or, with `arrays`, each list of numbers as an array."""
    if type(column) is list:
        return column
    is_nullable = type(column) is _NullableArray
    values = column.values if is_nullable else column
    if not arrays or values.ndim == 1:
        return list(column.tolist())
    return [
        column[row : row + 1].tolist()[0]
        if is_nullable and column.nulls[row].any()
        else each.copy()
        for row, each in enumerate(values)
    ]


def _finished(column: Any, arrays: bool) -> Any:
    if type(column) is _NullableArray:
        column = _listed(column, arrays) if column.nulls.any() else column.values
    if type(column) is list:
        return column
    is_small = getattr(column.base, "nbytes", 0) > _MOST_KEPT_ALIVE * column.nbytes
    return column.copy() if is_small or not column.flags.writeable else column
