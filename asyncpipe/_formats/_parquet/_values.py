"""Arrow data as Python values."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from ._table import Rows, Table

# What nanoseconds in 64 bits can hold.
_EARLIEST = datetime(1677, 9, 21, 0, 12, 43, 145224, UTC)
_LATEST = datetime(2262, 4, 11, 23, 47, 16, 854775, UTC)


class BadValueError(Exception):
    """The file is sound, but Python has no value for something in it."""


def columns_of(table: Table, rows: Rows, convert: Callable[[Any], Any]) -> dict[str, Any]:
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


def _by_name(batch: Any) -> dict[str, Any]:
    return {} if batch is None else dict(zip(batch.schema.names, batch.columns, strict=True))


def _dates(in_nanoseconds: Any, in_microseconds: Any) -> list[Any]:
    pairs = zip(in_nanoseconds, in_microseconds.to_pylist(), strict=True)
    return [coarse if _is_far(coarse) else fine.as_py() for fine, coarse in pairs]


def _is_far(value: Any) -> bool:
    if isinstance(value, datetime):
        return not _EARLIEST <= value.replace(tzinfo=value.tzinfo or UTC) <= _LATEST
    inner = list(value.values()) if isinstance(value, dict) else value
    return isinstance(inner, list | tuple) and any(map(_is_far, inner))


def _fault(error: Exception) -> str:
    if isinstance(error, ValueError) and "nanosecond" in str(error).lower():
        return (
            "has nanoseconds, which Python's own types cannot hold: install pandas, or leave it "
            "out with columns="
        )
    return f"has a value that Python cannot hold ({type(error).__name__}: {error})"
