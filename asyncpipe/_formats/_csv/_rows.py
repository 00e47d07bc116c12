"""From runs of lines to rows of cells, following quoted fields across lines."""

import importlib.util
import itertools
import operator
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ..._errors import DataError
from .._format import too_large
from .._text import Run, Text


def _private_csv() -> Any:
    """Load the C parser a second time, to lift its limit on a field's size for us alone."""
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(2**31 - 1)
    return module


_csv = _private_csv()
_BLANK = " \t\r\n\xa0\x1a"
_UNFINISHED = "unexpected end of data"


class Dialect(NamedTuple):
    delimiter: str
    skip_spaces: bool = False

    def reader(self, lines: Iterable[str]) -> Any:
        # Strict, since otherwise a stray quotation mark silently joins rows.
        return _csv.reader(
            lines, delimiter=self.delimiter, skipinitialspace=self.skip_spaces, strict=True
        )

    def is_blank(self, line: str) -> bool:
        """Spreadsheets write an empty row as bare delimiters."""
        return not line.lstrip(_BLANK + self.delimiter)

    def split(self, lines: list[str]) -> Iterator[tuple[int, int, list[str] | str | None]]:
        """Yield each row that is not blank, after the indexes at which its lines start and end.

        A malformed row is the reason as a string, and one that needs more lines is None.
        """
        reader, start = self.reader(lines), 0
        while start < len(lines):
            try:
                row = next(reader)
            except _csv.Error as error:
                row = None if str(error) == _UNFINISHED else str(error)
            if not self.is_blank(lines[start]):
                yield start, reader.line_num, row
            start = reader.line_num

    def lines_to_close(self, lines: list[str]) -> int | None:
        """How many of `lines` finish a row that is inside a quoted field, if they do."""
        _, end, row = next(self.split(['"', *lines]))
        return None if row is None else end - 1


class Rows(NamedTuple):
    """Rows of cells, and the index in `run` of the line on which each starts."""

    cells: list[list[str]]
    starts: Sequence[int]
    run: Run


def split_rows(
    text: Text, runs: Iterable[Run | DataError], dialect: Dialect, limit: int
) -> Iterator[Rows | DataError]:
    """Yield the rows that are not blank, and an error in the place of each malformed one."""
    held: Run | None = None  # the lines so far of a row that goes on in the next run
    held_bytes = 0
    is_dropping = False  # inside a quoted field of a row that has been reported as bad
    for run in runs:
        if isinstance(run, DataError):
            if not is_dropping:
                yield run
            if held:
                held, is_dropping = None, True
            continue
        if run.dropped_quotes % 2:  # a bad line opened a field, or closed it
            is_dropping = not is_dropping
        if is_dropping:
            if (count := dialect.lines_to_close(run.lines)) is None:
                continue
            run, is_dropping = run.after(count), False
        if held:
            held.lines[-1] += "\n" * run.dropped_lf
            held.lines.extend(run.lines)
            # Only the new lines are looked at, or a long field would take quadratic time.
            if dialect.lines_to_close(run.lines) is None:
                held_bytes += _size(run.lines)
            else:
                run, held = held, None
        if not held:
            held = yield from _rows_of(text, run, dialect, limit)
            held_bytes = _size(held.lines) if held else 0
        if held and held_bytes > limit:
            yield text.error(held.line, too_large(limit))
            held, is_dropping = None, True
    if held:
        cause = "a quotation mark is never closed, or the file is cut short"
        yield text.error(held.line, cause)


def _rows_of(
    text: Text, run: Run, dialect: Dialect, limit: int
) -> Generator[Rows | DataError, None, Run | None]:
    """Yield the rows that end in `run`, and return the lines of the one that does not."""
    if cells := _one_row_a_line(run.lines, dialect):
        yield Rows(cells, range(len(cells)), run)
        return None
    cells, starts, rest = [], [], None
    for start, end, row in dialect.split(run.lines):
        if end - start > 1 and _size(run.lines[start:end]) > limit and row is not None:
            cause = too_large(limit)
        elif isinstance(row, list):
            cells.append(row)
            starts.append(start)
            continue
        elif row is None:
            rest = run.after(start)
            break
        else:
            cause = f"a quotation mark is out of place ({row}, on line {run.line + end - 1})"
        if cells:
            yield Rows(cells, starts, run)
        cells, starts = [], []
        yield text.error(run.line + start, cause)
    if cells:
        yield Rows(cells, starts, run)
    return rest


def _one_row_a_line(lines: list[str], dialect: Dialect) -> list[list[str]] | None:
    """Split the usual run, in which no line is blank or malformed, without a loop in Python."""
    if dialect.skip_spaces or '"' in "".join(lines):
        try:
            cells: list[list[str]] = list(dialect.reader(lines))
        except _csv.Error:
            return None
        if len(cells) != len(lines):
            return None
    else:
        bare = map(str.rstrip, lines, itertools.repeat("\r\n"))
        cells = list(map(str.split, bare, itertools.repeat(dialect.delimiter)))
    # Few lines start with a character that a blank one could, and so need a second look.
    padding = _BLANK + dialect.delimiter
    if set(map(operator.itemgetter(0), lines)).isdisjoint(padding):
        return cells
    return cells if all(map(str.lstrip, lines, itertools.repeat(padding))) else None


def _size(lines: list[str]) -> int:
    return len("".join(lines).rstrip("\r\n").encode())
