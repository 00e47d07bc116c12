"""From runs of lines to rows of cells, following quoted fields across lines."""

import itertools
import operator
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import NamedTuple

from ..._errors import DataError
from .._format import too_large
from .._text import Run, Text
from ._dialect import IF_QUOTES_ARE_TEXT, Dialect, joined_by_quotes


class Rows(NamedTuple):
    """Rows of cells, and the index in `run` of the line on which each starts."""

    cells: list[list[str]]
    starts: Sequence[int]
    run: Run


class _OpenRow:
    """A row that goes on in the next run. It is held as bytes: a short line is mostly overhead."""

    def __init__(self, run: Run, dialect: Dialect) -> None:
        self.start, self._dialect = run._replace(lines=[]), dialect
        self.data, self._last_line, self._may_be_rows = bytearray(), run.line - 1, True
        self.add(run.lines)

    def add(self, lines: list[str]) -> None:
        self.data += "".join(lines).encode()
        self._last_line += len(lines)
        self._may_be_rows = self._may_be_rows and self._dialect.may_be_rows(lines)

    def close(self, text: Text, limit: int) -> Rows | DataError:
        if len(self.data.rstrip(b"\r\n")) > limit:
            return text.error(self.start.line, _too_long(limit))
        _, _, row = next(self._dialect.split([self.data.decode()]))
        if not isinstance(row, list):
            return text.error(self.start.line, _out_of_place(row, self._last_line))
        if self._may_be_rows:
            return text.error(self.start.line, joined_by_quotes(self._last_line))
        return Rows([row], [0], self.start)


def split_rows(
    text: Text, runs: Iterable[Run | DataError], dialect: Dialect, limit: int
) -> Iterator[Rows | DataError]:
    """Yield the rows that are not blank, and an error in the place of each malformed one."""
    held: _OpenRow | None = None
    is_dropping = False  # inside a quoted field of a row that has been reported as bad
    for run in runs:
        if isinstance(run, DataError):
            if not is_dropping:
                yield run
            if held:
                held, is_dropping = None, True
            continue
        if dialect.quote and run.dropped_quotes % 2:  # a bad line opened a field, or closed it
            is_dropping = not is_dropping
        if held or is_dropping:
            # Only the new lines are looked at, or a long field would take quadratic time.
            count = dialect.lines_to_close(run.lines)
            if held:
                held.data += b"\n" * run.dropped_lf
                held.add(run.lines[:count])
            if count is not None:
                if held:
                    yield held.close(text, limit)
                run, held, is_dropping = run.after(count), None, False
        if not (held or is_dropping):
            held = yield from _rows_of(text, run, dialect, limit)
        if held and len(held.data) > limit:
            yield text.error(held.start.line, _too_long(limit))
            held, is_dropping = None, True
    if held:
        cause = "a quotation mark is never closed, or the file is cut short"
        yield text.error(held.start.line, f"{cause}; {IF_QUOTES_ARE_TEXT}")


def _rows_of(
    text: Text, run: Run, dialect: Dialect, limit: int
) -> Generator[Rows | DataError, None, _OpenRow | None]:
    """Yield the rows that end in `run`, and return the one that does not."""
    if cells := _one_row_a_line(run.lines, dialect):
        yield Rows(cells, range(len(cells)), run)
        return None
    cells, starts, rest = [], [], None
    for start, end, row in dialect.split(run.lines):
        if row is None:
            rest = _OpenRow(run.after(start), dialect)
            break
        if end - start > 1 and _size(run.lines[start:end]) > limit:
            cause = _too_long(limit)
        elif isinstance(row, str):
            cause = _out_of_place(row, run.line + end - 1)
        elif end - start > 1 and dialect.may_be_rows(run.lines[start:end]):
            cause = joined_by_quotes(run.line + end - 1)
        else:
            cells.append(row)
            starts.append(start)
            continue
        if cells:
            yield Rows(cells, starts, run)
        cells, starts = [], []
        yield text.error(run.line + start, cause)
    if cells:
        yield Rows(cells, starts, run)
    return rest


def _one_row_a_line(lines: list[str], dialect: Dialect) -> list[list[str]] | None:
    """Split the usual run, in which no line is blank or malformed, without a loop in Python."""
    if dialect.skip_spaces or (dialect.quote and dialect.quote in "".join(lines)):
        cells = dialect.split_each(lines)
    else:
        bare = map(str.rstrip, lines, itertools.repeat("\r\n"))
        cells = list(map(str.split, bare, itertools.repeat(dialect.delimiter)))
    # Few lines start with a character that a blank one could, and so need a second look.
    if set(map(operator.itemgetter(0), lines)).isdisjoint(dialect.padding):
        return cells
    return cells if all(map(str.lstrip, lines, itertools.repeat(dialect.padding))) else None


def _size(lines: list[str]) -> int:
    return len("".join(lines).rstrip("\r\n").encode())


def _too_long(limit: int) -> str:
    return f"{too_large(limit)}, or a quotation mark is never closed; {IF_QUOTES_ARE_TEXT}"


def _out_of_place(reason: str | None, line: int) -> str:
    return f"a quotation mark is out of place ({reason}, on line {line}); {IF_QUOTES_ARE_TEXT}"
