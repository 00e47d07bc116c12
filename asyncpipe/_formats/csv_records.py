"""From rows of CSV cells to records: which columns, under which names, of which types."""

import functools
import itertools
import numbers
import operator
import re
import reprlib
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

from .csv_layout import LayoutError, SampleRow
from .file_format import abridged

Converter = Callable[[str], Any]
Column = str | int
Types = Converter | dict[Column, Converter] | None

# Compiling holds the GIL, for a second if there are 20,000 columns.
_MOST_COMPILED = 256
_MAY_BE_MISSING = re.compile(r"\D{0,12}|#DIV/0!")

_SPACES = " \xa0\u2009\u202f'\u2019"
_OTHER_MARK = {".": ",", ",": "."}
_GRAMMARS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}{_SPACES}])\d{{3}}(\2\d{{3}})*)"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_TO_PYTHON = {
    mark: str.maketrans(mark, ".", other + _SPACES) for mark, other in _OTHER_MARK.items()
}
# A whole line such as "1.250", which is 1250 where the decimal mark is a comma.
_MAY_BE_THOUSANDS = re.compile(r"\n[^\S\n]*[-+\u2212]?[1-9]\d{0,2}\.\d{3}[^\S\n]*\n")
_TRUTH = dict.fromkeys(["true", "t", "yes", "y", "1"], True)
_TRUTH |= dict.fromkeys(["false", "f", "no", "n", "0"], False)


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


class CsvRecordBuilder:
    """Turns rows of cells into records: picks the columns, converts them and names them.

    It is made from the file's first rows, and raises `LayoutError` if the options do not fit them.
    """

    def __init__(
        self,
        sample: list[SampleRow],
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
            if callable(types) and _is_number_type(types) and "" not in missing:
                # A column that is empty in every row cannot be meant to hold numbers.
                width = max(row.width for row in data if len(row.cells) == width) or width
            names = [""] * width
        self._names = ColumnNames(names)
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

        number_cells = {
            at: [cell for row in data for cell in row.cells[at : at + 1] if cell not in missing]
            for at, kind in kinds.items()
            if _is_number_type(kind)
        }
        mixed = any(map(_has_decimal_commas, number_cells.values()))
        self._converters = {
            at: _ColumnConverter(kinds.get(at), decimal, missing, mixed, number_cells.get(at, ()))
            for at in self._picks
            if at in kinds or missing
        }
        self._is_as_written = not self._converters and not columns

    @property
    def marks(self) -> dict[str, str]:
        """The decimal marks that columns have shown below the first rows, which a resume needs."""
        return {
            str(at): column.late_mark for at, column in self._converters.items() if column.late_mark
        }

    def restore_marks(self, marks: Mapping[str, str]) -> None:
        for at, column in self._converters.items():
            column.late_mark = marks.get(str(at))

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
                    self._converters[at].many(columns[at])
                    if at in self._converters
                    else columns[at]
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
            return self._converters[at].one(cell) if at in self._converters else cell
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
            alike = abridged([self._labels[at] for at in found])
            cause = f"{column!r} may be any of {alike}: spell it as the header does"
        else:
            cause = (
                f"there is no column {column!r} among {abridged(self._labels)}; "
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


class ColumnNames:
    """The names of a table's columns, made unique. The first column of a name keeps it."""

    def __init__(self, header: Iterable[str]) -> None:
        self.written = [name.strip() for name in header]
        self.unique = _without_repeats(self.written)
        self._exact = {name: at for at, name in enumerate(self.unique)}

    def find(self, name: str) -> list[int]:
        """Where the header has this name: as it is, or else but for case and spacing."""
        return [self._exact[name]] if name in self._exact else self._loose.get(_loosely(name), [])

    @functools.cached_property
    def _loose(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for at, name in enumerate(self.unique):
            places.setdefault(_loosely(name), []).append(at)
        return places


def _loosely(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _without_repeats(written: list[str]) -> list[str]:
    """Name repeats as pandas does, passing over any name that the header itself has."""
    names, taken, seen, suffixes = [], set(written), set(), Counter[str]()
    for at, name in enumerate(written):
        if name in seen:
            name = stem = name or f"Unnamed: {at}"
            while name in taken:
                suffixes[stem] += 1
                name = f"{stem}.{suffixes[stem]}"
            taken.add(name)
        seen.add(name)
        names.append(name)
    return names


def _is_number_type(kind: Converter) -> bool:
    return kind is not bool and isinstance(kind, type) and issubclass(kind, numbers.Number)


def _has_decimal_commas(cells: Iterable[str]) -> bool:
    """Whether any of the cells is a number only if its comma is the decimal mark."""
    return any(
        "," in cell and list(_readings(cell.strip(), ".,").values()) == [","] for cell in cells
    )


class _ColumnConverter:
    """Converts the cells of one column to its type. `sample` has the column's first cells.

    `mixed` says that the file's first rows have decimal commas. If they have none, the first cell
    to hint at a decimal mark decides for its column, and a later one that hints at the other is an
    error. So knowing the mark early changes nothing, and rows may be converted twice.
    """

    def __init__(
        self,
        kind: Converter | None,
        decimal: str | None,
        missing: frozenset[str],
        mixed: bool,
        sample: Iterable[str],
    ) -> None:
        self._kind, self._decimal, self._missing = kind or str, decimal, missing
        self._is_number = _is_number_type(self._kind)
        self._is_integer = isinstance(kind, type) and issubclass(kind, numbers.Integral)
        self._doubts_points = mixed or self._is_integer
        self._trusts_points = self._is_number and not (decimal or self._doubts_points)
        self._early_mark = next(filter(None, map(_hinted_mark, sample)), None)
        self.late_mark: str | None = None
        self._convert = self._number if self._is_number else _converter(self._kind)

    def one(self, cell: str) -> Any:
        return None if cell in self._missing else self._convert(cell)

    def many(self, cells: Sequence[str]) -> Sequence[Any]:
        if not self._missing or self._missing.isdisjoint(cells):
            return self._many(cells)
        values = iter(self._many([cell for cell in cells if cell not in self._missing]))
        return [None if cell in self._missing else next(values) for cell in cells]

    def _many(self, cells: Sequence[str]) -> Sequence[Any]:
        if self._kind is str:
            return cells
        if self._is_number and not self._may_settle_mark(cells):
            # Most columns hold only what Python itself reads, and reads the same way.
            points_differ = self._decimal == "," or (self._doubts_points and not self._decimal)
            if self._is_integer or not (points_differ and "." in "".join(cells)):
                plain = [c.replace(",", ".") for c in cells] if self._decimal == "," else cells
                try:
                    return list(map(self._kind, plain))
                except (ValueError, ArithmeticError):
                    pass
        # Not `map`, which would take a converter's StopIteration for the end of the column.
        return [self._convert(cell) for cell in cells]

    def _may_settle_mark(self, cells: Sequence[str]) -> bool:
        """Whether a point among the cells would decide the column's mark, or go against it."""
        if not self._trusts_points or "." in (self._early_mark, self.late_mark):
            return False
        return _MAY_BE_THOUSANDS.search("\n".join(["", *cells, ""])) is not None

    def _check_mark(self, mark: str) -> None:
        if not (known := self._early_mark or self.late_mark):
            self.late_mark = mark
        elif mark != known:
            raise ValueError(
                "the column has both decimal commas and numbers such as 1.250, which may mean "
                "1250: pass decimal='.' or decimal=','"
            )

    def _number(self, cell: str) -> Any:
        text = cell.strip().replace("\u2212", "-")
        readings = list(_readings(text, self._decimal or ".,"))
        if len(readings) > 1 and ("," in text or self._doubts_points):
            raise ValueError(
                f"it may mean {' or '.join(readings)}: pass decimal='.' or decimal=','"
            )
        if not readings and self._decimal == "," and "." in text:
            raise ValueError("it is not a number with decimal=','")
        if self._trusts_points and (mark := _hinted_mark(text)):
            self._check_mark(mark)
        text = readings[0] if readings else text
        return self._kind(re.sub(r"\.0*$", "", text) if self._is_integer else text)


def _readings(text: str, marks: str) -> dict[str, str]:
    """Each way to write the number as Python does, with the decimal mark that gives it."""
    return {text.translate(_TO_PYTHON[m]): m for m in marks if _GRAMMARS[m].fullmatch(text)}


def _hinted_mark(cell: str) -> str | None:
    """A point that is only presumed to be the decimal mark, or a comma that has to be it."""
    if _MAY_BE_THOUSANDS.fullmatch(f"\n{cell}\n"):
        return "."
    if "," not in cell and cell.count(".") < 2:
        return None
    text = cell.strip().replace("\u2212", "-")
    return "," if list(_readings(text, ".,").values()) == [","] else None


def _converter(kind: Callable[[Any], Any]) -> Converter:
    """Return what converts a cell to `kind`. `bool` and numpy's would make True of "false" too."""
    if kind is bool:
        return _truth
    if kind is getattr(sys.modules.get("numpy"), "bool_", None):
        return lambda cell: kind(_truth(cell))
    return kind


def _truth(cell: str) -> bool:
    try:
        return _TRUTH[cell.strip().lower()]
    except KeyError:
        raise ValueError("it is neither true nor false") from None
