"""Finding a CSV file's delimiter, and the line on which its table starts, from its first lines."""

import io
import itertools
import re
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

from .._errors import DataError
from .csv_rows import CsvDialect, joined_by_quotes
from .text import LineRun

LineRuns = Iterator[LineRun | DataError]

_ENOUGH_ROWS = 50
_ENOUGH_CHARACTERS = 1024 * 1024
_ENOUGH_LINES = 10_000  # for a quote that may never close
_SEP_LINE = re.compile(r'"?sep=([^"\r\n])"?[,;\t| ]*[\r\n]*', re.IGNORECASE)
_DELIMITER = re.compile(r"[,;\t|]")

_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d([eE][-+]?\d+)?\s*")


class LineSample:
    """Collects a file's first lines, from which its layout is detected.

    The sample is the same however the file's reads fall, except in a pipe.
    """

    def __init__(
        self, header: bool, skip_rows: int, quote: str | None, limit: int, *, is_live: bool
    ) -> None:
        self.lines: list[str] = []
        self.passed = 0  # the lines before those: skipped, blank or bad
        self.declared_delimiter: str | None = None  # in a `sep=;` line, which Excel obeys
        self.error: DataError | None = None  # the bad line that ended the sample
        self.is_whole = False  # whether the file ends with it
        self._header, self._skip_rows, self._limit = header, skip_rows, limit
        self._quote, self._is_live = quote, is_live
        self._rows = self._delimited_rows = self._size = 0
        self._in_quotes = False

    def take(self, runs: LineRuns, *, report: bool) -> Generator[DataError, None, LineRuns]:
        """Fill the sample from `runs`, and return them from its start.

        Bad lines above it are yielded, if they are wanted and stand where a record could.
        """
        taken = deque[tuple[LineRun, str]]()
        for run in runs:
            if isinstance(run, LineRun):
                is_enough = any(map(self._add, run.lines)) or self._has_a_live_record()
                if self.lines:  # as one text, since a short line is mostly overhead
                    taken.append((run._replace(lines=[]), "".join(run.lines)))
                if is_enough:
                    break
            elif self.lines or (self._header and self.passed >= self._skip_rows):
                self.error = run
                break
            else:
                self.passed += 1
                if report and self.passed > self._skip_rows:
                    yield run
        else:
            self.is_whole = True
        return itertools.chain(_unpacked(taken), [self.error] if self.error else [], runs)

    def _add(self, line: str) -> bool:
        """Add a line, and say whether that is enough."""
        if not self.lines:
            if not self.passed and (match := _SEP_LINE.fullmatch(line)):
                self.declared_delimiter, line = match[1], ""
            if self.passed < self._skip_rows or not line.strip(" \t\r\n"):
                self.passed += 1
                return False
        self._size += len(line)
        if not self._is_inside_a_long_cell(line):
            self.lines.append(line)
        if self._quote and line.count(self._quote) % 2:
            was_in_quotes, opening = self._in_quotes, rf"(^|\W){re.escape(self._quote)}"
            self._in_quotes = not was_in_quotes and re.search(opening, line) is not None
            self._delimited_rows += was_in_quotes and not _DELIMITER.search(line)
        if self._in_quotes:
            # The first row must be seen whole.
            enough = _ENOUGH_CHARACTERS if self._rows else self._limit
            return self._size > enough or len(self.lines) > 2 * _ENOUGH_LINES
        if line.strip(",;\t| \r\n"):
            self._rows += 1
            self._delimited_rows += _DELIMITER.search(line) is not None
        return self._rows >= _ENOUGH_ROWS or self._size > _ENOUGH_CHARACTERS

    def _is_inside_a_long_cell(self, line: str) -> bool:
        """Of a first row that is no header, only the number of cells matters."""
        if self._header or self._rows or len(self.lines) < _ENOUGH_LINES or not self._quote:
            return False
        return self._in_quotes and self._quote not in line.replace(2 * self._quote, "")

    def _has_a_live_record(self) -> bool:
        """A pipe's first record is not held back for the sake of a better sample."""
        return self._is_live and (self._delimited_rows or self._rows) > self._header


def _unpacked(taken: deque[tuple[LineRun, str]]) -> Iterator[LineRun]:
    while taken:
        run, text = taken.popleft()
        yield run._replace(lines=io.StringIO(text, newline="").readlines())


class LayoutError(Exception):
    """The table cannot be read as it stands. `index` is that of the line at fault."""

    def __init__(self, cause: str, index: int) -> None:
        super().__init__(cause)
        self.index = index


class SampleRow(NamedTuple):
    """A row of the sample: its cells, and the indexes at which its lines start and end."""

    start: int
    end: int
    cells: list[str]  # empty if the row is malformed

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell.strip()]

    @property
    def numbers(self) -> int:
        return sum(_NUMBER.fullmatch(cell) is not None for cell in self.cells)

    @property
    def width(self) -> int:
        """The number of cells, but for empty ones at the end."""
        return next((n for n in range(len(self.cells), 0, -1) if self.cells[n - 1].strip()), 0)


class TableLayout(NamedTuple):
    """One way to read the first lines. `rows` starts with the header, if there is one."""

    dialect: CsvDialect
    rows: list[SampleRow]
    is_doubtful: bool = False  # what was taken for a title may be the header of a lone column

    @property
    def fit(self) -> int:
        """How many rows have the shape of the first, if that has several cells."""
        if not self.rows or len(self.rows[0].cells) < 2:
            return 0
        first = self.rows[0]
        least, most = max(first.width, 2), len(first.cells)
        return sum(len(row.cells) >= least and row.width <= most for row in self.rows)


class LayoutHints(NamedTuple):
    """What the user's options and the file's name say about its layout."""

    header: bool
    delimiter: str | None
    quote: str | None
    may_be_unquoted: bool  # if its delimiter is a tab
    decimal: str | None
    skip_rows: int | None
    is_tsv: bool
    has_names: Callable[[list[str]], bool]  # whether a row holds the columns that were asked for


def find_layout(sample: LineSample, hints: LayoutHints) -> TableLayout:
    """Find the dialect and the table's first rows, or raise `LayoutError` if that is a guess."""
    layout = _best_layout(sample, hints)
    if layout.rows and hints.header and hints.skip_rows is None:
        layout = _below_comments(sample, layout, hints)
    if layout.is_doubtful:
        start = layout.rows[0].start
        raise LayoutError(
            "this line has more fields than those above it: if it is the header, under a title, "
            f"pass skip_rows={start}; if the file has one column, pass skip_rows=0",
            start,
        )
    if layout.rows and hints.may_be_unquoted and layout.dialect.delimiter == "\t":
        layout = _wary_of_quotes(sample, layout, hints)
    return layout


def _best_layout(sample: LineSample, hints: LayoutHints) -> TableLayout:
    """Choose the delimiter that explains the most rows. Where two do as well, refuse."""
    if hints.delimiter:
        return _layout(sample, CsvDialect(hints.delimiter, hints.quote), hints)
    layouts = [
        _layout(sample, _spaced(sample, CsvDialect(delimiter, hints.quote)), hints)
        for delimiter in _candidates(sample, hints)
        if delimiter != hints.quote
    ]
    is_explained = any(layout.fit == len(layout.rows) for layout in layouts)
    fits = [_fit(sample, layout, hints, is_explained) for layout in layouts]
    best = max(fits)
    tied = [layout for layout, fit in zip(layouts, fits, strict=True) if fit == best]
    preferences: list[Callable[[TableLayout], bool]] = [
        lambda layout: hints.has_names(layout.rows[0].cells),
        lambda layout: layout.dialect.delimiter != hints.decimal,
        lambda layout: hints.is_tsv and layout.dialect.delimiter == "\t",
        lambda layout: not layout.dialect.skip_spaces,  # "Doe, Jane" is more likely one cell
    ]
    for prefer in preferences if best else ():
        tied = list(filter(prefer, tied)) or tied
    if best and len(tied) > 1:
        both = " or ".join(f"delimiter={each.dialect.delimiter!r}" for each in tied)
        raise LayoutError(f"the delimiter is ambiguous: pass {both}", tied[0].rows[0].start)
    return tied[0]


def _fit(sample: LineSample, layout: TableLayout, hints: LayoutHints, is_explained: bool) -> int:
    """Score a layout. Quotation marks that are text must not make tabs lose to commas."""
    may_be_unquoted = hints.may_be_unquoted and layout.dialect.delimiter == "\t"
    if may_be_unquoted and (layout.fit or not (is_explained or layout.rows[0].cells)):
        return max(layout.fit, _layout(sample, layout.dialect._replace(quote=None), hints).fit)
    return layout.fit


def _wary_of_quotes(sample: LineSample, layout: TableLayout, hints: LayoutHints) -> TableLayout:
    """Note the width of a tab-separated table, by which rows that quotes have joined are found."""
    first = layout.rows[0]
    widths = Counter(
        len(row.cells) for row in layout.rows if row.cells and row.end - row.start == 1
    )
    width = max(widths, key=widths.__getitem__, default=len(first.cells))
    dialect = layout.dialect._replace(unquoted_width=width)
    lines = sample.lines[first.start - sample.passed : first.end - sample.passed]
    if hints.header and first.cells and len(lines) > 1 and dialect.may_be_rows(lines):
        raise LayoutError(joined_by_quotes(first.end), first.start)
    return layout._replace(dialect=dialect)


def _below_comments(sample: LineSample, layout: TableLayout, hints: LayoutHints) -> TableLayout:
    """Pass over comments above a single column, where only their words tell them from a header."""
    lines = [sample.lines[row.start - sample.passed] for row in layout.rows]
    count = next((at for at, line in enumerate(lines) if not line.startswith("#")), 0)
    first, (header, *data) = layout.rows[0], layout.rows[count:]
    if not count or layout.fit > 1 or len(header.cells) != 1 or hints.has_names(first.cells):
        return layout
    if hints.has_names(header.cells):
        return TableLayout(layout.dialect, [header, *data])
    is_name = len(lines[0].split()) == 1 and not (data and data[0].numbers)
    if count == 1 and (header.numbers or is_name):
        return layout
    raise LayoutError(
        f"if this line is a comment above the header, pass skip_rows={header.start}; "
        f"if it is the header, pass skip_rows={first.start}",
        first.start,
    )


def _candidates(sample: LineSample, hints: LayoutHints) -> str:
    """The delimiters to try. The first serves for a file of one column."""
    if hints.decimal == ",":
        # With no header and no quotes to show otherwise, every comma is a decimal one.
        has_quotes = any(hints.quote in line for line in sample.lines) if hints.quote else False
        return ";\t|" + "," * (hints.header or has_quotes)
    return "\t,;|" if hints.is_tsv else ",;\t|"


def _rows(sample: LineSample, dialect: CsvDialect) -> list[SampleRow]:
    return [
        SampleRow(sample.passed + start, sample.passed + end, row if isinstance(row, list) else [])
        for start, end, row in itertools.islice(dialect.split(sample.lines), _ENOUGH_ROWS)
    ]


def _spaced(sample: LineSample, dialect: CsvDialect) -> CsvDialect:
    """Count a space after the delimiter as part of it, if every row has one."""
    rows = [row.cells[1:] for row in _rows(sample, dialect) if row.cells[1:]]
    is_spaced = bool(rows) and all(any(cell[:1] == " " for cell in row) for row in rows)
    return dialect._replace(skip_spaces=is_spaced and all(cell[:1] in " " for cell in rows[0]))


def _layout(sample: LineSample, dialect: CsvDialect, hints: LayoutHints) -> TableLayout:
    """Split the sample with `dialect`, and leave out any title above the table."""
    rows = _rows(sample, dialect)
    whole = TableLayout(dialect, rows)
    if not (rows and hints.header) or hints.skip_rows is not None or hints.has_names(rows[0].cells):
        return whole
    count = _title_rows(rows)
    table = TableLayout(dialect, rows[count:])
    if not count or table.fit <= len(table.rows) / 2:
        return whole
    title, (header, *data) = sample.lines[rows[0].start - sample.passed], table.rows
    if hints.has_names(header.cells):
        return table
    is_set_off = rows[count - 1].end < header.start or title.startswith("#")
    if is_set_off and header.numbers < len(header.filled):
        return table
    if not data or header.numbers:
        return whole
    is_phrase = " " in title.strip() and not dialect.skip_spaces
    return table._replace(is_doubtful=not (is_phrase or data[0].numbers))


def _title_rows(rows: list[SampleRow]) -> int:
    """Count the rows above the first wider one, if they can be a title.

    They can if each is one cell or a comment, or if no row after a blank line is as narrow.
    """
    widest, are_lone = 1, True
    ((usual, _),) = Counter(len(row.cells) for row in reversed(rows)).most_common(1)
    for index, row in enumerate(rows):
        # A header may start with "#" too, but then it is as wide as the table.
        if len(row.cells) not in (0, usual) and row.cells[0].startswith("#"):
            continue
        if index and len(row.filled) > widest:
            is_set_off = rows[index - 1].end < row.start
            is_table = len(rows) - index > 1 and all(len(r.cells) > widest for r in rows[index:])
            return index if are_lone or (is_set_off and is_table and not row.numbers) else 0
        widest = max(widest, row.width)
        are_lone &= row.width <= 1
    return 0
