"""Looking at a file's first lines without using them up."""

import itertools
import re
from collections.abc import Iterator

from ..._errors import DataError
from .._text import Run

_ENOUGH_LINES = 50
_ENOUGH_CHARACTERS = 1024 * 1024
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t| ]*[\r\n]*', re.IGNORECASE)
_DELIMITER = re.compile(r"[,;\t|]")
_OPENING_QUOTE = re.compile(r'(^|\W)"')


class Sample:
    """The first lines, which are the same however the file's reads fall, except in a pipe."""

    def __init__(self, header: bool, skip_rows: int, limit: int, *, is_live: bool) -> None:
        self.lines: list[str] = []  # one for each of the file's; those passed over are blank
        self.skipped = skip_rows
        self.declared_delimiter: str | None = None  # in a `sep=;` line, which Excel obeys
        self.error: DataError | None = None  # the bad line that ended the sample
        self._header, self._limit, self._is_live = header, limit, is_live
        self._filled = self._delimited = self._size = 0
        self._in_quotes = False

    def take(self, runs: Iterator[Run | DataError]) -> Iterator[Run | DataError]:
        """Fill the sample from `runs`, and return them all again."""
        taken = []
        for run in runs:
            taken.append(run)
            if isinstance(run, Run):
                if any(map(self._add, run.lines)) or self._has_a_live_record():
                    break
            elif len(self.lines) < self.skipped or not (self._header or self._filled):
                self.lines.append("\n")
            else:
                self.error = run
                break
        return itertools.chain(taken, runs)

    def _add(self, line: str) -> bool:
        """Add a line, and say whether that is enough."""
        if not self.lines and (match := _SEP_LINE.fullmatch(line)):
            self.declared_delimiter, self.skipped = match[1], max(self.skipped, 1)
        if len(self.lines) < self.skipped:
            line = "\n"
        self.lines.append(line)
        self._size += len(line)
        if line.strip(",;\t| \r\n") and not self._in_quotes:
            self._filled += 1
            self._delimited += _DELIMITER.search(line) is not None
        if line.count('"') % 2:
            self._in_quotes = not self._in_quotes and _OPENING_QUOTE.search(line) is not None
        if self._in_quotes and self._filled == 1:
            return self._size > self._limit
        if not self._filled:
            return False
        return self._size > _ENOUGH_CHARACTERS or (
            self._filled >= _ENOUGH_LINES and not self._in_quotes
        )

    def _has_a_live_record(self) -> bool:
        """A pipe's first record is not held back for the sake of a better sample."""
        rows = self._delimited or self._filled
        return self._is_live and not self._in_quotes and rows > self._header
