"""Arrow data as Python values."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any

from ._table import Rows, Table

# What nanoseconds in 64 bits can hold.
_EARLIEST = datetime(1677, 9, 21, 0, 12, 43, 145224, UTC)
_LATEST = datetime(2262, 4, 11, 23, 47, 16, 854775, UTC)
_EPOCH_WRAPPED = datetime(2554, 7, 21, 23, 34, 33, 709552, UTC)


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
