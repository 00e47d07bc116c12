"""Turning the text of a cell into the type that was asked for."""

import numbers
import re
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
    """Converts one column. `mixed` says that the file has been seen to use decimal commas."""

    def __init__(self, kind: Converter, decimal: str | None, mixed: bool) -> None:
        self._kind, self._decimal = kind, decimal
        self._is_number = is_number_type(kind)
        self._is_integer = isinstance(kind, type) and issubclass(kind, numbers.Integral)
        self._doubts_points = mixed or self._is_integer
        self.one: Converter = self._number if self._is_number else _truth if kind is bool else kind

    def many(self, cells: Sequence[str]) -> list[Any]:
        if self._is_number:
            # Most columns hold only what Python itself reads, and reads the same way.
            points_differ = self._decimal == "," or (self._doubts_points and not self._decimal)
            if self._is_integer or not (points_differ and "." in "".join(cells)):
                plain = [c.replace(",", ".") for c in cells] if self._decimal == "," else cells
                try:
                    return list(map(self._kind, plain))
                except (ValueError, ArithmeticError):
                    pass
        # Not `map`, which would take a converter's StopIteration for the end of the column.
        return [self.one(cell) for cell in cells]

    def _number(self, cell: str) -> Any:
        text = cell.strip().replace("\u2212", "-")
        readings = list(_readings(text, self._decimal or ".,"))
        if len(readings) > 1 and ("," in text or self._doubts_points):
            raise ValueError(
                f"it may mean {' or '.join(readings)}: pass decimal='.' or decimal=','"
            )
        if not readings and self._decimal == "," and "." in text:
            raise ValueError("it is not a number with decimal=','")
        text = readings[0] if readings else text
        return self._kind(re.sub(r"\.0*$", "", text) if self._is_integer else text)


def _readings(text: str, marks: str) -> dict[str, str]:
    """Each way to write the number as Python does, with the decimal mark that gives it."""
    return {text.translate(_TO_PYTHON[m]): m for m in marks if _GRAMMARS[m].fullmatch(text)}


def _truth(cell: str) -> bool:
    """`bool` itself would make True of "false"."""
    try:
        return _TRUTH[cell.strip().lower()]
    except KeyError:
        raise ValueError("it is neither true nor false") from None
