"""Checking the arguments of `read_csv`."""

import re
import string
from collections.abc import Iterable, Mapping
from typing import Any

from ... import _checks
from ._table import Column


def check_delimiter(delimiter: Any) -> None:
    if delimiter is not None and not isinstance(delimiter, str):
        raise TypeError(f"delimiter must be a string, got {delimiter!r}")
    if delimiter is not None and not re.fullmatch(r'[^"\r\n]', delimiter):
        rule = "one character, and no quotation mark or line end"
        raise ValueError(f"delimiter must be {rule}, got {delimiter!r}")


def check_quotechar(quotechar: Any, delimiter: str | None) -> None:
    if quotechar is not None and not isinstance(quotechar, str):
        raise TypeError(f"quotechar must be a string or None, got {quotechar!r}")
    if quotechar not in {"auto", None, *string.punctuation} - {delimiter or ""}:
        rule = "'auto', None or one ASCII punctuation mark that is not the delimiter"
        raise ValueError(f"quotechar must be {rule}, got {quotechar!r}")


def check_missing(missing: Any) -> tuple[str, ...]:
    is_several = isinstance(missing, Iterable) and not isinstance(missing, str | Mapping)
    cells = list(missing) if is_several else []
    if not is_several or not all(isinstance(cell, str) for cell in cells):
        raise TypeError(f"missing must be a list of strings, as in ['', 'NA'], got {missing!r}")
    return tuple(sorted(set(cells)))


def _check_column(name: str, column: Any) -> Column:
    return column if isinstance(column, str) else _checks.integer(name, column, least=0)


def check_columns(columns: Any) -> tuple[Column, ...] | None:
    if columns is None:
        return None
    if isinstance(columns, str | bytes | set) or not isinstance(columns, Iterable):
        raise TypeError(f"columns must be a list of names or positions, got {columns!r}")
    checked = tuple(_check_column("a position in columns", column) for column in columns)
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"columns must not be empty or repeat itself, got {columns!r}")
    return checked


def check_types(types: Any) -> Any:
    if types is None or callable(types):
        return types
    if not isinstance(types, Mapping):
        raise TypeError(f"types must be a callable or a dict of them by column, got {types!r}")
    for column, kind in types.items():
        _checks.function(f"types[{column!r}]", kind)
    return {_check_column("a position in types", column): kind for column, kind in types.items()}
