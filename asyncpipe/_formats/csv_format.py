"""The CSV format: its options, and the steps in which a file is read.

`csv_layout` finds the table in the first lines, `csv_rows` splits lines into cells, and
`csv_records` turns the cells into records.
"""

import dataclasses
import itertools
import re
import string
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from .. import _checks
from .._errors import DataError
from .._storage import File
from .content_stream import ContentStream
from .csv_layout import LayoutError, LayoutHints, LineSample, TableLayout, find_layout
from .csv_records import Column, ColumnNames, CsvRecordBuilder, RowError
from .csv_rows import IF_QUOTES_ARE_TEXT, CsvRows, split_rows
from .file_format import Cursor, Format, RecordBlock, RecordBlocks
from .text import LineRun, LineSplitter, check_encoding

_MOST_OF_A_TITLE = 200


@dataclasses.dataclass(frozen=True, kw_only=True)
class Csv(Format):
    """Reads rows as dicts, or as tuples if nothing names the columns.

    An option that is None is detected from the file.
    """

    stored_name = "Csv"
    stored_options = (
        *("header", "columns", "types", "delimiter", "decimal", "skip_rows", "encoding"),
        *("quotechar", "missing"),
    )

    header: bool = True
    columns: Any = None
    types: Any = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    encoding: str | None = None
    quotechar: str | None = "auto"  # here None means that there is none
    missing: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.header, bool):
            raise TypeError(f"header must be True or False, got {self.header!r}")
        _check_delimiter(self.delimiter)
        _check_quotechar(self.quotechar, self.delimiter)
        if self.decimal is not None:
            _checks.one_of("decimal", self.decimal, (".", ","))
        self._set(
            columns=_check_columns(self.columns),
            types=_check_types(self.types),
            skip_rows=_checks.optional_integer("skip_rows", self.skip_rows, least=0),
            encoding=check_encoding(self.encoding),
            missing=_check_missing(self.missing),
        )
        if not self.header:
            self._check_names_without_header()

    def settings(self) -> dict[str, Any]:
        settings = super().settings() | {"quotechar": self.quotechar or "none"}
        defaults = [("quotechar", "auto"), ("missing", [])]
        return dict(item for item in settings.items() if item not in defaults)

    def read(self, file: File, cursor: Cursor | None = None) -> RecordBlocks:
        limit, quote = self.max_record_bytes, '"' if self.quotechar == "auto" else self.quotechar
        with ContentStream(file, cursor) as stream:
            text = LineSplitter(stream, limit, self.encoding, keep_ends=True, quote=quote or '"')
            sample = LineSample(
                self.header, self.skip_rows or 0, quote, limit, is_live=file.is_pipe
            )
            runs = yield from sample.take(text.runs(), report=not cursor)
            try:
                layout = find_layout(sample, self._hints(file, sample, quote))
                builder = self._record_builder(layout)
            except LayoutError as error:
                yield sample.error or text.error(error.index + 1, str(error))
                return
            if builder is None:
                if not sample.is_whole:
                    yield sample.error or text.error(1, "no table starts near the top of the file")
                return
            self._report_title(file, sample, layout)
            builder.restore_marks(cursor.get("marks", {}) if cursor else {})
            first = (layout.rows[0].end if self.header else sample.passed) + 1
            if cursor and cursor["offset"] >= stream.offset:
                runs = text.runs(cursor)
            else:
                runs = _from_line(runs, cursor["line"] if cursor else first)
            for rows in split_rows(text, runs, layout.dialect, limit):
                if isinstance(rows, DataError):
                    yield rows
                elif records := builder.records(rows.cells):
                    yield RecordBlock(records, _cursor(text, builder, rows, 0))
                else:
                    yield from _one_by_one(text, builder, rows)

    def _hints(self, file: File, sample: LineSample, quote: str | None) -> LayoutHints:
        names = [name for name in self._columns_in_options() if isinstance(name, str)]
        declared = None if sample.declared_delimiter == quote else sample.declared_delimiter
        return LayoutHints(
            header=self.header,
            delimiter=self.delimiter or declared,
            quote=quote,
            may_be_unquoted=self.quotechar == "auto",
            decimal=self.decimal,
            skip_rows=self.skip_rows,
            is_tsv=re.search(r"\.(tsv|tab)(\.\w+)?$", file.path, re.IGNORECASE) is not None,
            has_names=lambda row: bool(names) and all(map(ColumnNames(row).find, names)),
        )

    def _record_builder(self, layout: TableLayout) -> CsvRecordBuilder | None:
        rows = layout.rows
        if rows and not rows[0].cells:
            rows = [] if self.header else [row for row in rows if row.cells]
            if not rows:
                cause = "a quotation mark is out of place, or is never closed"
                raise LayoutError(f"{cause}; {IF_QUOTES_ARE_TEXT}", layout.rows[0].start)
        if not rows:
            return None
        missing = frozenset(self.missing)
        return CsvRecordBuilder(rows, self.header, self.columns, self.types, self.decimal, missing)

    def _report_title(self, file: File, sample: LineSample, layout: TableLayout) -> None:
        start = layout.rows[0].start
        above = sample.lines[: start - sample.passed]
        if title := "".join(itertools.filterfalse(layout.dialect.is_blank, above)).strip():
            shown = title[:_MOST_OF_A_TITLE] + "..." * (len(title) > _MOST_OF_A_TITLE)
            self._warn_once(
                shown,
                f"{file.path}: {shown!r} is skipped as a title. Pass skip_rows={start} if it is "
                "one, or skip_rows=0 and the delimiter if it is the header",
            )

    def _columns_in_options(self) -> list[Column]:
        return [*(self.columns or ()), *(self.types if isinstance(self.types, dict) else ())]

    def _check_names_without_header(self) -> None:
        names = [name for name in self.columns or () if isinstance(name, str)]
        if names and len(names) < len(self.columns):
            rule = "all names or all positions with header=False"
            raise ValueError(f"columns must be {rule}, got {self.columns!r}")
        known = ColumnNames(names)
        for name in self._columns_in_options():
            if isinstance(name, str) and not known.find(name):
                rule = "by position, or by a name in columns, with header=False"
                raise ValueError(f"types must be {rule}, got {name!r}")


def _cursor(text: LineSplitter, builder: CsvRecordBuilder, rows: CsvRows, index: int) -> Cursor:
    cursor = text.cursor(rows.run, rows.starts[index])
    return cursor | {"marks": marks} if (marks := builder.marks) else cursor


def _one_by_one(text: LineSplitter, builder: CsvRecordBuilder, rows: CsvRows) -> RecordBlocks:
    """Convert rows singly, so that each bad one becomes an error between the good ones."""
    records: list[Any] = []
    first = 0
    for at, row in enumerate(rows.cells):
        try:
            records.append(builder.record(row))
            continue
        except RowError as fault:
            error = text.error(rows.run.line + rows.starts[at], str(fault))
            error.__cause__ = fault.__cause__
        if records:
            yield RecordBlock(records, _cursor(text, builder, rows, first))
        records, first = [], at + 1
        yield error
    if records:
        yield RecordBlock(records, _cursor(text, builder, rows, first))


def _from_line(runs: Iterator[LineRun | DataError], line: int) -> Iterator[LineRun | DataError]:
    """Drop what comes before line number `line`."""
    for run in runs:
        if isinstance(run, DataError):
            if (run.position or 0) >= line:
                return itertools.chain([run], runs)
        elif run.line + len(run.lines) > line:
            return itertools.chain([run.after(line - run.line)], runs)
    return runs


def _check_delimiter(delimiter: Any) -> None:
    if delimiter is not None and not isinstance(delimiter, str):
        raise TypeError(f"delimiter must be a string, got {delimiter!r}")
    if delimiter is not None and not re.fullmatch(r'[^"\r\n]', delimiter):
        rule = "one character, and no quotation mark or line end"
        raise ValueError(f"delimiter must be {rule}, got {delimiter!r}")


def _check_quotechar(quotechar: Any, delimiter: str | None) -> None:
    if quotechar is not None and not isinstance(quotechar, str):
        raise TypeError(f"quotechar must be a string or None, got {quotechar!r}")
    if quotechar not in {"auto", None, *string.punctuation} - {delimiter or ""}:
        rule = "'auto', None or one ASCII punctuation mark that is not the delimiter"
        raise ValueError(f"quotechar must be {rule}, got {quotechar!r}")


def _check_missing(missing: Any) -> tuple[str, ...]:
    is_several = isinstance(missing, Iterable) and not isinstance(missing, str | Mapping)
    cells = list(missing) if is_several else []
    if not is_several or not all(isinstance(cell, str) for cell in cells):
        raise TypeError(f"missing must be a list of strings, as in ['', 'NA'], got {missing!r}")
    return tuple(sorted(set(cells)))


def _check_column(name: str, column: Any) -> Column:
    return column if isinstance(column, str) else _checks.integer(name, column, least=0)


def _check_columns(columns: Any) -> tuple[Column, ...] | None:
    if columns is None:
        return None
    if isinstance(columns, str | bytes | set) or not isinstance(columns, Iterable):
        raise TypeError(f"columns must be a list of names or positions, got {columns!r}")
    checked = tuple(_check_column("a position in columns", column) for column in columns)
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"columns must not be empty or repeat itself, got {columns!r}")
    return checked


def _check_types(types: Any) -> Any:
    if types is None or callable(types):
        return types
    if not isinstance(types, Mapping):
        raise TypeError(f"types must be a callable or a dict of them by column, got {types!r}")
    for column, kind in types.items():
        _checks.function(f"types[{column!r}]", kind)
    return {_check_column("a position in types", column): kind for column, kind in types.items()}
