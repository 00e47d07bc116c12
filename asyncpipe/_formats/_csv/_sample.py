"""Looking at a file's first lines without using them up."""

import io
import itertools
import re
from collections import deque
from collections.abc import Generator, Iterator

from ..._errors import DataError
from .._text import Run

Runs = Iterator[Run | DataError]

ENOUGH_ROWS = 50
_ENOUGH_CHARACTERS = 1024 * 1024
_ENOUGH_LINES = 10_000  # for a quote that may never close
_SEP_LINE = re.compile(r'"?sep=([^"\r\n])"?[,;\t| ]*[\r\n]*', re.IGNORECASE)
_DELIMITER = re.compile(r"[,;\t|]")


class Sample:
    """The first lines, which are the same however the file's reads fall, except in a pipe."""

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

    def take(self, runs: Runs, *, report: bool) -> Generator[DataError, None, Runs]:
        """Fill the sample from `runs`, and return them from its start.

        Bad lines above it are yielded, if they are wanted and stand where a record could.
        """
        taken = deque[tuple[Run, str]]()
        for run in runs:
            if isinstance(run, Run):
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
        return self._rows >= ENOUGH_ROWS or self._size > _ENOUGH_CHARACTERS

    def _is_inside_a_long_cell(self, line: str) -> bool:
        """Of a first row that is no header, only the number of cells matters."""
        if self._header or self._rows or len(self.lines) < _ENOUGH_LINES or not self._quote:
            return False
        return self._in_quotes and self._quote not in line.replace(2 * self._quote, "")

    def _has_a_live_record(self) -> bool:
        """A pipe's first record is not held back for the sake of a better sample."""
        return self._is_live and (self._delimited_rows or self._rows) > self._header


def _unpacked(taken: deque[tuple[Run, str]]) -> Iterator[Run]:
    while taken:
        run, text = taken.popleft()
        yield run._replace(lines=io.StringIO(text, newline="").readlines())
