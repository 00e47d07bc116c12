"""From rows of cells to records: which columns, under which names, of which types."""

import functools
import operator
import re
import reprlib
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

from ._cells import Cells, Converter, has_decimal_commas, is_number_type
from ._layout import LayoutError, Row

Column = str | int
Types = Converter | dict[Column, Converter] | None


class RowError(Exception):
    """A row does not fit the table."""


def matches(column: str, header: Sequence[str]) -> list[int]:
    """Where the header has this name: as it is, or else but for case and spacing."""
    exact = [at for at, name in enumerate(header) if name.strip() == column]
    return exact or [at for at, name in enumerate(header) if _loose(name) == _loose(column)]


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


@functools.lru_cache(maxsize=64)
def _dict_maker(width: int) -> Callable[..., list[dict[str, Any]]]:
    """Compile a function from rows and keys to dicts, which is twice as fast as `dict(zip())`.

    Its source depends on `width` alone: nothing from a file gets into it.
    """
    keys, cells = ("".join(f"{letter}{at}," for at in range(width)) for letter in "kc")
    pairs = ",".join(f"k{at}: c{at}" for at in range(width))
    return cast(Callable[..., Any], eval(f"lambda rows, {keys}: [{{{pairs}}} for {cells} in rows]"))


class Table:
    """Is made from the file's first rows. Raises `LayoutError` if the options do not fit them."""

    def __init__(
        self,
        sample: list[Row],
        header: bool,
        columns: tuple[Column, ...] | None,
        types: Types,
        decimal: str | None,
    ) -> None:
        first, data = sample[0], sample[header:]
        self._index = first.start
        self._has_header = header
        is_named = header or isinstance((columns or [0])[0], str)
        if header:
            self._names = [name.strip() for name in first.cells[: first.width or 1]]
        elif is_named:
            self._names, columns = list(map(str, columns or ())), None
        else:
            # A column that is empty in every row cannot be meant to hold numbers.
            is_numeric = callable(types) and is_number_type(types)
            width = max(row.width for row in data if len(row.cells) == len(first.cells))
            self._names = [""] * (width if is_numeric else len(first.cells))
        self._width = len(self._names)

        by_column = types if isinstance(types, dict) else {}
        kinds = {self._find(column): kind for column, kind in by_column.items()}
        self._picks = list(map(self._find, columns)) if columns else list(range(self._width))
        if callable(types):
            kinds = dict.fromkeys(self._picks, types)
        # Records use the caller's spelling, so that one program reads every variant of a file.
        spelt = {self._find(c): c for c in (*by_column, *(columns or ())) if isinstance(c, str)}
        self._keys = [spelt.get(at, self._names[at]) for at in self._picks] if is_named else None
        self._check_unique(self._keys or ())

        numeric = [at for at, kind in kinds.items() if is_number_type(kind)]
        mixed = has_decimal_commas(
            c for row in data for at in numeric for c in row.cells[at : at + 1]
        )
        self._cells = {at: Cells(kind, decimal, mixed) for at, kind in kinds.items()}
        self._is_as_written = not kinds and not columns

    def records(self, rows: list[list[str]]) -> list[Any] | None:
        """Convert many rows at once, or return None if `record` must look at each."""
        width, (size, *other_sizes) = self._width, set(map(len, rows))
        if other_sizes or size < width:
            return None
        if any(any(map(operator.itemgetter(at), rows)) for at in range(width, size)):
            return None
        values: Iterable[Sequence[Any]] = rows
        if not self._is_as_written or size > width:
            columns = list(zip(*rows, strict=True))
            try:
                picked = [
                    self._cells[at].many(columns[at]) if at in self._cells else columns[at]
                    for at in self._picks
                ]
            except Exception:
                return None
            values = zip(*picked, strict=True)
        if self._keys is None:
            return list(map(tuple, values))
        return _dict_maker(len(self._keys))(values, *self._keys)

    def record(self, row: list[str]) -> Any:
        if len(row) < self._width or any(map(str.strip, row[self._width :])):
            known = "the header has" if self._has_header else "the table has"
            raise RowError(
                f"the row has {len(row)} fields, but {known} {self._width}; "
                "if it is sound, check delimiter and skip_rows"
            )
        values = [self._convert(at, row[at]) for at in self._picks]
        return tuple(values) if self._keys is None else dict(zip(self._keys, values, strict=True))

    def _convert(self, at: int, cell: str) -> Any:
        try:
            return self._cells[at].one(cell) if at in self._cells else cell
        except Exception as error:
            where = f"{reprlib.repr(cell)} in column {self._names[at] or at!r}"
            raise RowError(f"cannot convert {where}: {str(error)[:200] or repr(error)}") from error

    def _find(self, column: Column) -> int:
        if isinstance(column, int):
            if column < self._width:
                return column
            cause = f"there is no column {column} among {self._width}, counting from 0"
            raise LayoutError(cause, self._index)
        if not (found := matches(column, self._names)):
            raise LayoutError(
                f"there is no column {column!r} among {self._names}; "
                "if that is not the header, pass skip_rows or delimiter",
                self._index,
            )
        self._check_unique([column] * len(found))
        return found[0]

    def _check_unique(self, names: Sequence[str]) -> None:
        seen = set()
        for name in names:
            if name in seen:
                raise LayoutError(
                    f"the header has duplicate columns named {name!r}: pick others with columns=, "
                    f"or name them all with header=False, skip_rows={self._index + 1}, columns=",
                    self._index,
                )
            seen.add(name)
