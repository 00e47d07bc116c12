"""How the lines of one file split into cells."""

import importlib.util
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple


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

IF_QUOTES_ARE_TEXT = "if quotation marks are plain text in this file, pass quotechar=None"


class Dialect(NamedTuple):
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
            except _csv.Error as error:
                row = None if str(error) == _UNFINISHED else str(error)
            if lines[start].lstrip(padding):
                yield start, reader.line_num, row
            start = reader.line_num

    def split_each(self, lines: list[str]) -> list[list[str]] | None:
        """Split lines that are each a sound row, or else return None."""
        try:
            cells: list[list[str]] = list(self._reader(lines))
        except _csv.Error:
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
        return _csv.reader(
            lines,
            delimiter=self.delimiter,
            quotechar=self.quote,
            quoting=_csv.QUOTE_MINIMAL if self.quote else _csv.QUOTE_NONE,
            skipinitialspace=self.skip_spaces,
            strict=True,  # or a stray quotation mark silently joins rows
        )


def joined_by_quotes(last_line: int) -> str:
    return (
        f"quotation marks join the lines up to {last_line}, though each has the table's width: "
        "if they are one row, pass quotechar='\"'; if the marks are plain text, quotechar=None"
    )
