"""The CSV format: its options, and the order in which a file is read."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ... import _checks
from ..._errors import DataError
from ..._storage import File
from .._encoding import check_encoding
from .._format import Block, Blocks, Cursor, Format
from .._stream import Stream
from .._text import Run, Text
from ._layout import Hints, Layout, LayoutError, find_layout
from ._rows import Rows, split_rows
from ._sample import Sample
from ._table import Column, RowError, Table, matches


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

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.header, bool):
            raise TypeError(f"header must be True or False, got {self.header!r}")
        if self.delimiter is not None and not isinstance(self.delimiter, str):
            raise TypeError(f"delimiter must be a string, got {self.delimiter!r}")
        if self.delimiter is not None and not re.fullmatch(r'[^"\r\n]', self.delimiter):
            rule = "one character, and no quotation mark or line end"
            raise ValueError(f"delimiter must be {rule}, got {self.delimiter!r}")
        if self.decimal is not None:
            _checks.one_of("decimal", self.decimal, (".", ","))
        self._set(
            columns=_check_columns(self.columns),
            types=_check_types(self.types),
            skip_rows=_checks.optional_integer("skip_rows", self.skip_rows, least=0),
            encoding=check_encoding(self.encoding),
        )
        if not self.header:
            self._check_names_without_header()

    def read(self, file: File, cursor: Cursor | None = None) -> Blocks:
        limit = self.max_record_bytes
        with Stream(file, cursor) as stream:
            text = Text(stream, limit, self.encoding, keep_ends=True)
            sample = Sample(self.header, self.skip_rows or 0, limit, is_live=file.is_pipe)
            runs = yield from sample.take(text.runs(), report=not cursor)
            try:
                layout = find_layout(sample, self._hints(file, sample))
                table = self._table(layout)
            except LayoutError as error:
                yield sample.error or text.error(error.index + 1, str(error))
                return
            if table is None:
                if not sample.is_whole:
                    yield sample.error or text.error(1, "no table starts near the top of the file")
                return
            first = (layout.rows[0].end if self.header else sample.passed) + 1
            if cursor and cursor["offset"] >= stream.offset:
                runs = text.runs(cursor)
            else:
                runs = _from_line(runs, cursor["line"] if cursor else first)
            for rows in split_rows(text, runs, layout.dialect, limit):
                if isinstance(rows, DataError):
                    yield rows
                elif records := table.records(rows.cells):
                    yield Block(records, text.cursor(rows.run, rows.starts[0]))
                else:
                    yield from _one_by_one(text, table, rows)

    def _hints(self, file: File, sample: Sample) -> Hints:
        names = [name for name in self._mentioned() if isinstance(name, str)]
        return Hints(
            header=self.header,
            delimiter=self.delimiter or sample.declared_delimiter,
            decimal=self.decimal,
            skip_rows=self.skip_rows,
            is_tsv=re.search(r"\.(tsv|tab)(\.\w+)?$", file.path, re.IGNORECASE) is not None,
            has_names=lambda row: bool(names) and all(matches(name, row) for name in names),
        )

    def _table(self, layout: Layout) -> Table | None:
        rows = layout.rows
        if rows and not rows[0].cells:
            rows = [] if self.header else [row for row in rows if row.cells]
            if not rows:
                cause = "a quotation mark is out of place, or is never closed"
                raise LayoutError(cause, layout.rows[0].start)
        return Table(rows, self.header, self.columns, self.types, self.decimal) if rows else None

    def _mentioned(self) -> list[Column]:
        return [*(self.columns or ()), *(self.types if isinstance(self.types, dict) else ())]

    def _check_names_without_header(self) -> None:
        names = [name for name in self.columns or () if isinstance(name, str)]
        if names and len(names) < len(self.columns):
            rule = "all names or all positions with header=False"
            raise ValueError(f"columns must be {rule}, got {self.columns!r}")
        for name in self._mentioned():
            if isinstance(name, str) and not matches(name, names):
                rule = "by position, or by a name in columns, with header=False"
                raise ValueError(f"types must be {rule}, got {name!r}")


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
            yield Block(records, text.cursor(rows.run, rows.starts[first]))
        records, first = [], at + 1
        yield error
    if records:
        yield Block(records, text.cursor(rows.run, rows.starts[first]))


def _from_line(runs: Iterator[Run | DataError], line: int) -> Iterator[Run | DataError]:
    for run in runs:
        if isinstance(run, DataError):
            if (run.position or 0) >= line:
                return itertools.chain([run], runs)
        elif run.line + len(run.lines) > line:
            return itertools.chain([run.after(line - run.line)], runs)
    return runs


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
