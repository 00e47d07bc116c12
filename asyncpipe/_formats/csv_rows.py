"""Splitting the lines of a CSV file into rows of cells, following quoted fields across lines."""

import itertools
import operator
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from .._errors import DataError
from .file_format import too_large
from .parser_internals import CSV_UNFINISHED, unlimited_csv
from .text import LineRun, LineSplitter

_BLANK = " \t\r\n\xa0\x1a"

IF_QUOTES_ARE_TEXT = "if quotation marks are plain text in this file, pass quotechar=None"


class CsvDialect(NamedTuple):
    """The delimiter and quoting of one file, and the splitting of lines into cells by them."""

    delimiter: str
    quote: str | None
    skip_spaces: bool = False
    # The table's width, if the file may not use quoting at all.
    unquoted_width: int | None = None

    @property
    def padding(self) -> str:
        """What a blank line is made of. Spreadsheets write an empty row as bare delimiters."""
        return _BLANK + self.delimiter

    def is_blank(self, line: str) -> bool:
        return not line.lstrip(self.padding)

    def split(self, lines: list[str]) -> Iterator[tuple[int, int, list[str] | str | None]]:
        """Yield each row that is not blank, after the indexes at which its lines start and end.

        A malformed row is the reason as a string, and one that needs more lines is None.
        """
        reader, start, padding = self._reader(lines), 0, self.padding
        while start < len(lines):
            try:
                row = next(reader)
            except unlimited_csv().Error as error:
                row = None if str(error) == CSV_UNFINISHED else str(error)
            if lines[start].lstrip(padding):
                yield start, reader.line_num, row
            start = reader.line_num

    def split_each(self, lines: list[str]) -> list[list[str]] | None:
        """Split lines that are each a sound row, or else return None."""
        try:
            cells: list[list[str]] = list(self._reader(lines))
        except unlimited_csv().Error:
            return None
        return cells if len(cells) == len(lines) else None

    def lines_to_close(self, lines: list[str]) -> int | None:
        """How many of `lines` finish a row that is inside a quoted field, if they do."""
        assert self.quote
        _, end, row = next(self.split([self.quote, *lines]))
        return None if row is None else end - 1

    def may_be_rows(self, lines: Iterable[str]) -> bool:
        """Whether lines that quotes have joined would each be a row without them."""
        width, delimiter = self.unquoted_width, self.delimiter
        return width is not None and all(
            line.rstrip(_BLANK).count(delimiter) < width <= line.count(delimiter) + 1
            for line in lines
            if not self.is_blank(line)
        )

    def _reader(self, lines: Iterable[str]) -> Any:
        parser = unlimited_csv()
        return parser.reader(
            lines,
            delimiter=self.delimiter,
            quotechar=self.quote,
            quoting=parser.QUOTE_MINIMAL if self.quote else parser.QUOTE_NONE,
            skipinitialspace=self.skip_spaces,
            strict=True,  # or a stray quotation mark silently joins rows
        )


def joined_by_quotes(last_line: int) -> str:
    return (
        f"quotation marks join the lines up to {last_line}, though each has the table's width: "
        "if they are one row, pass quotechar='\"'; if the marks are plain text, quotechar=None"
    )


class CsvRows(NamedTuple):
    """Rows of cells, and the index in `run` of the line on which each starts."""

    cells: list[list[str]]
    starts: Sequence[int]
    run: LineRun


class _UnfinishedRow:
    """A row whose quoted field goes on in the next run of lines.

    It is held as bytes, since a short line as a `str` is mostly overhead.
    """

    def __init__(self, run: LineRun, dialect: CsvDialect) -> None:
        self.start, self._dialect = run._replace(lines=[]), dialect
        self.data, self._last_line, self._may_be_rows = bytearray(), run.line - 1, True
        self.add(run.lines)

    def add(self, lines: list[str]) -> None:
        self.data += "".join(lines).encode()
        self._last_line += len(lines)
        self._may_be_rows = self._may_be_rows and self._dialect.may_be_rows(lines)

    def close(self, text: LineSplitter, limit: int) -> CsvRows | DataError:
        if len(self.data.rstrip(b"\r\n")) > limit:
            return text.error(self.start.line, _too_long(limit))
        _, _, row = next(self._dialect.split([self.data.decode()]))
        if not isinstance(row, list):
            return text.error(self.start.line, _out_of_place(row, self._last_line))
        if self._may_be_rows:
            return text.error(self.start.line, joined_by_quotes(self._last_line))
        return CsvRows([row], [0], self.start)


def split_rows(
    text: LineSplitter, runs: Iterable[LineRun | DataError], dialect: CsvDialect, limit: int
) -> Iterator[CsvRows | DataError]:
    """Yield the rows that are not blank, and an error in the place of each malformed one."""
    held: _UnfinishedRow | None = None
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
    text: LineSplitter, run: LineRun, dialect: CsvDialect, limit: int
) -> Generator[CsvRows | DataError, None, _UnfinishedRow | None]:
    """Yield the rows that end in `run`, and return the one that does not."""
    if cells := _one_row_a_line(run.lines, dialect):
        yield CsvRows(cells, range(len(cells)), run)
        return None
    cells, starts, rest = [], [], None
    for start, end, row in dialect.split(run.lines):
        if row is None:
            rest = _UnfinishedRow(run.after(start), dialect)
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
            yield CsvRows(cells, starts, run)
        cells, starts = [], []
        yield text.error(run.line + start, cause)
    if cells:
        yield CsvRows(cells, starts, run)
    return rest


def _one_row_a_line(lines: list[str], dialect: CsvDialect) -> list[list[str]] | None:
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
