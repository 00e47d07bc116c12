"""The CSV format: its options, and the order in which a file is read."""

import dataclasses
import itertools
import re
from collections.abc import Iterator
from typing import Any

from ... import _checks
from ..._errors import DataError
from ..._storage import File
from .._encoding import check_encoding
from .._format import Block, Blocks, Cursor, Format
from .._stream import Stream
from .._text import Run, Text
from ._dialect import IF_QUOTES_ARE_TEXT
from ._layout import Hints, Layout, LayoutError, find_layout
from ._names import Names
from ._options import check_columns, check_delimiter, check_missing, check_quotechar, check_types
from ._rows import Rows, split_rows
from ._sample import Sample
from ._table import Column, RowError, Table

_MOST_OF_A_TITLE = 200


@dataclasses.dataclass(frozen=True, kw_only=True)
class Csv(Format):
    """Rows as dicts, or as tuples if nothing names the columns. None means "find out"."""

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
        check_delimiter(self.delimiter)
        check_quotechar(self.quotechar, self.delimiter)
        if self.decimal is not None:
            _checks.one_of("decimal", self.decimal, (".", ","))
        self._set(
            columns=check_columns(self.columns),
            types=check_types(self.types),
            skip_rows=_checks.optional_integer("skip_rows", self.skip_rows, least=0),
            encoding=check_encoding(self.encoding),
            missing=check_missing(self.missing),
        )
        if not self.header:
            self._check_names_without_header()

    def settings(self) -> dict[str, Any]:
        settings = super().settings() | {"quotechar": self.quotechar or "none"}
        defaults = [("quotechar", "auto"), ("missing", [])]
        return dict(item for item in settings.items() if item not in defaults)

    def read(self, file: File, cursor: Cursor | None = None) -> Blocks:
        limit, quote = self.max_record_bytes, '"' if self.quotechar == "auto" else self.quotechar
        with Stream(file, cursor) as stream:
            text = Text(stream, limit, self.encoding, keep_ends=True, quote=quote or '"')
            sample = Sample(self.header, self.skip_rows or 0, quote, limit, is_live=file.is_pipe)
            runs = yield from sample.take(text.runs(), report=not cursor)
            try:
                layout = find_layout(sample, self._hints(file, sample, quote))
                table = self._table(layout)
            except LayoutError as error:
                yield sample.error or text.error(error.index + 1, str(error))
                return
            if table is None:
                if not sample.is_whole:
                    yield sample.error or text.error(1, "no table starts near the top of the file")
                return
            self._report_title(file, sample, layout)
            table.recall(cursor.get("marks", {}) if cursor else {})
            first = (layout.rows[0].end if self.header else sample.passed) + 1
            if cursor and cursor["offset"] >= stream.offset:
                runs = text.runs(cursor)
            else:
                runs = _from_line(runs, cursor["line"] if cursor else first)
            for rows in split_rows(text, runs, layout.dialect, limit):
                if isinstance(rows, DataError):
                    yield rows
                elif records := table.records(rows.cells):
                    yield Block(records, _cursor(text, table, rows, 0))
                else:
                    yield from _one_by_one(text, table, rows)

    def _hints(self, file: File, sample: Sample, quote: str | None) -> Hints:
        names = [name for name in self._mentioned() if isinstance(name, str)]
        declared = None if sample.declared_delimiter == quote else sample.declared_delimiter
        return Hints(
            header=self.header,
            delimiter=self.delimiter or declared,
            quote=quote,
            may_be_unquoted=self.quotechar == "auto",
            decimal=self.decimal,
            skip_rows=self.skip_rows,
            is_tsv=re.search(r"\.(tsv|tab)(\.\w+)?$", file.path, re.IGNORECASE) is not None,
            has_names=lambda row: bool(names) and all(map(Names(row).find, names)),
        )

    def _table(self, layout: Layout) -> Table | None:
        rows = layout.rows
        if rows and not rows[0].cells:
            rows = [] if self.header else [row for row in rows if row.cells]
            if not rows:
                cause = "a quotation mark is out of place, or is never closed"
                raise LayoutError(f"{cause}; {IF_QUOTES_ARE_TEXT}", layout.rows[0].start)
        if not rows:
            return None
        missing = frozenset(self.missing)
        return Table(rows, self.header, self.columns, self.types, self.decimal, missing)

    def _report_title(self, file: File, sample: Sample, layout: Layout) -> None:
        start = layout.rows[0].start
        above = sample.lines[: start - sample.passed]
        if title := "".join(itertools.filterfalse(layout.dialect.is_blank, above)).strip():
            shown = title[:_MOST_OF_A_TITLE] + "..." * (len(title) > _MOST_OF_A_TITLE)
            self._warn_once(
                shown,
                f"{file.path}: {shown!r} is skipped as a title. Pass skip_rows={start} if it is "
                "one, or skip_rows=0 and the delimiter if it is the header",
            )

    def _mentioned(self) -> list[Column]:
        return [*(self.columns or ()), *(self.types if isinstance(self.types, dict) else ())]

    def _check_names_without_header(self) -> None:
        names = [name for name in self.columns or () if isinstance(name, str)]
        if names and len(names) < len(self.columns):
            rule = "all names or all positions with header=False"
            raise ValueError(f"columns must be {rule}, got {self.columns!r}")
        known = Names(names)
        for name in self._mentioned():
            if isinstance(name, str) and not known.find(name):
                rule = "by position, or by a name in columns, with header=False"
                raise ValueError(f"types must be {rule}, got {name!r}")


def _cursor(text: Text, table: Table, rows: Rows, index: int) -> Cursor:
    cursor = text.cursor(rows.run, rows.starts[index])
    return cursor | {"marks": marks} if (marks := table.marks) else cursor


def _one_by_one(text: Text, table: Table, rows: Rows) -> Blocks:
    records: list[Any] = []
    first = 0
    for at, row in enumerate(rows.cells):
        try:
            records.append(table.record(row))
            continue
        except RowError as fault:
            error = text.error(rows.run.line + rows.starts[at], str(fault))
            error.__cause__ = fault.__cause__
        if records:
            yield Block(records, _cursor(text, table, rows, first))
        records, first = [], at + 1
        yield error
    if records:
        yield Block(records, _cursor(text, table, rows, first))


def _from_line(runs: Iterator[Run | DataError], line: int) -> Iterator[Run | DataError]:
    for run in runs:
        if isinstance(run, DataError):
            if (run.position or 0) >= line:
                return itertools.chain([run], runs)
        elif run.line + len(run.lines) > line:
            return itertools.chain([run.after(line - run.line)], runs)
    return runs
