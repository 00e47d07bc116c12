"""From rows of cells to records: which columns, under which names, of which types."""

import functools
import itertools
import operator
import re
import reprlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

from ._cells import Cells, Converter, has_decimal_commas, is_number_type
from ._layout import LayoutError, Row
from ._names import Names

Column = str | int
Types = Converter | dict[Column, Converter] | None

# Compiling holds the GIL, for a second if there are 20,000 columns.
_MOST_COMPILED = 256
_MOST_SHOWN = 50
_MAY_BE_MISSING = re.compile(r"\D{0,12}|#DIV/0!")


class RowError(Exception):
    """A row does not fit the table."""


@functools.lru_cache(maxsize=64)
def _dict_maker(width: int) -> Callable[..., list[dict[str, Any]]]:
    """Compile a function from rows and keys to dicts, which is twice as fast as `dict(zip())`.

    Its source depends on `width` alone: nothing from a file gets into it.
    """
    if width > _MOST_COMPILED:
        return lambda rows, *keys: list(map(dict, map(zip, itertools.repeat(keys), rows)))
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
        missing: frozenset[str],
    ) -> None:
        first, data = sample[0], sample[header:]
        self._index, self._has_header = first.start, header
        self._header_cells = len(first.cells) if header else 0
        is_named = header or isinstance((columns or [0])[0], str)
        if header:
            # Unnamed columns at the end are no part of the table, unless `columns` picks them.
            width = first.width or 1
            names = first.cells if columns else first.cells[:width]
        elif is_named:
            names, width, columns = list(map(str, columns or ())), len(columns or ()), None
        else:
            width = len(first.cells)
            if callable(types) and is_number_type(types) and "" not in missing:
                # A column that is empty in every row cannot be meant to hold numbers.
                width = max(row.width for row in data if len(row.cells) == width) or width
            names = [""] * width
        self._names = Names(names)
        self._labels: Sequence[Column] = self._names.unique if is_named else range(width)

        by_column = types if isinstance(types, dict) else {}
        kinds = {self._find(column): kind for column, kind in by_column.items()}
        self._picks = list(map(self._find, columns)) if columns else list(range(width))
        self._width = max(width, max(self._picks) + 1)
        if callable(types):
            kinds = dict.fromkeys(self._picks, types)
        self._keys = None
        if header:
            self._keys = self._choose_keys([*by_column, *(columns or ())], self._names.written)
        elif is_named:
            self._keys = self._choose_keys(list(by_column), names)

        numbers = {
            at: [cell for row in data for cell in row.cells[at : at + 1] if cell not in missing]
            for at, kind in kinds.items()
            if is_number_type(kind)
        }
        mixed = any(map(has_decimal_commas, numbers.values()))
        self._cells = {
            at: Cells(kinds.get(at), decimal, missing, mixed, numbers.get(at, ()))
            for at in self._picks
            if at in kinds or missing
        }
        self._is_as_written = not self._cells and not columns

    @property
    def marks(self) -> dict[str, str]:
        """The decimal marks that columns have shown below the first rows, which a resume needs."""
        return {str(at): cells.late_mark for at, cells in self._cells.items() if cells.late_mark}

    def recall(self, marks: Mapping[str, str]) -> None:
        for at, cells in self._cells.items():
            cells.late_mark = marks.get(str(at))

    def records(self, rows: list[list[str]]) -> list[Any] | None:
        """Convert many rows at once, or return None if `record` must look at each."""
        size, *other_sizes = set(map(len, rows))
        if other_sizes or size < self._width:
            return None
        if any(any(map(operator.itemgetter(at), rows)) for at in self._must_be_empty(size)):
            return None
        values: Iterable[Sequence[Any]] = rows
        if not self._is_as_written or size > self._width:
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
        stray = next((at for at in self._must_be_empty(len(row)) if row[at].strip()), None)
        if stray is not None and len(row) <= self._header_cells:
            raise RowError(
                f"column {stray} holds {reprlib.repr(row[stray])}, but the header has no name for "
                "it: pass columns= without it, or with its position"
            )
        if stray is not None or len(row) < self._width:
            known = "the header has" if self._has_header else "the table has"
            raise RowError(
                f"the row has {len(row)} fields, but {known} {self._width}; "
                "if it is sound, check delimiter, quotechar and skip_rows"
            )
        values = [self._convert(at, row[at]) for at in self._picks]
        return tuple(values) if self._keys is None else dict(zip(self._keys, values, strict=True))

    def _must_be_empty(self, size: int) -> range:
        # In a row that is longer than the header, a stray delimiter may have moved the cells.
        return range(self._width, size) if size > len(self._labels) else range(0)

    def _convert(self, at: int, cell: str) -> Any:
        try:
            return self._cells[at].one(cell) if at in self._cells else cell
        except Exception as error:
            where = f"{reprlib.repr(cell)} in column {self._labels[at] or at!r}"
            cause = f"cannot convert {where}: {str(error)[:200] or repr(error)}"
            if _MAY_BE_MISSING.fullmatch(cell):
                cause += f"; if it stands for no value, pass missing=[{cell!r}]"
            raise RowError(cause) from error

    def _find(self, column: Column) -> int:
        if isinstance(column, int):
            if column < len(self._labels):
                return column
            cause = f"there is no column {column} among {len(self._labels)}, counting from 0"
        elif len(found := self._names.find(column)) == 1:
            return found[0]
        elif found:
            alike = _some([self._labels[at] for at in found])
            cause = f"{column!r} may be any of {alike}: spell it as the header does"
        else:
            cause = (
                f"there is no column {column!r} among {_some(self._labels)}; "
                "if that is not the header, pass skip_rows or delimiter"
            )
        raise LayoutError(cause, self._index)

    def _choose_keys(self, mentioned: list[Column], written: list[str]) -> list[str]:
        # Records use the caller's spelling, so that one program reads every variant of a file.
        spelt = {self._find(column): column for column in mentioned if isinstance(column, str)}
        # A repeated name is changed only if the record would otherwise have it twice.
        for names in (written, self._names.unique):
            keys = [spelt.get(at, names[at]) for at in self._picks]
            ((key, count),) = Counter(keys).most_common(1)
            if count == 1:
                return keys
        raise LayoutError(f"columns asks for {key!r} more than once", self._index)


def _some(labels: Sequence[Column]) -> str:
    more = len(labels) - _MOST_SHOWN
    return f"{list(labels[:_MOST_SHOWN])}" + f" and {more} more" * (more > 0)
