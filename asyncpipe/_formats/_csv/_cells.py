"""Turning the text of a cell into the type that was asked for."""

import numbers
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

Converter = Callable[[str], Any]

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


def is_number_type(kind: Converter) -> bool:
    return kind is not bool and isinstance(kind, type) and issubclass(kind, numbers.Number)


def has_decimal_commas(cells: Iterable[str]) -> bool:
    """Whether any of the cells is a number only if its comma is the decimal mark."""
    return any(
        "," in cell and list(_readings(cell.strip(), ".,").values()) == [","] for cell in cells
    )


class Cells:
    """Converts one column, whose first cells are `sample`.

    `mixed` says that the file's first rows have decimal commas. If they have none, the first cell
    to hint at a mark decides for its column, and a later one that hints at the other is an error.
    So knowing the mark early changes nothing, and rows may be converted twice.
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
        self._is_number = is_number_type(self._kind)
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
        if self._is_number and not self._has_news(cells):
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

    def _has_news(self, cells: Sequence[str]) -> bool:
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
    """`bool` itself would make True of "false", and so would numpy's."""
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
