"""JSON Lines: one value a line."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

from .._errors import DataError
from .._storage import File
from ._encoding import check_encoding
from ._format import Block, Blocks, Cursor, Format
from ._line_starts import line_starts
from ._stream import Stream
from ._text import Run, Text

_decode = json.JSONDecoder().decode
# Files that were joined keep their byte-order marks, and DOS ends a file with Ctrl-Z.
_PADDING = " \t\f\v\xa0\ufeff\x1a"


@dataclasses.dataclass(frozen=True, kw_only=True)
class JsonLines(Format):
    """The value of every line that is not blank."""

    encoding: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(encoding=check_encoding(self.encoding))

    def cuts(self, file: File, near: Sequence[int]) -> Sequence[int]:
        return line_starts(file, near, self.encoding)

    def read(self, file: File, cursor: Cursor | None = None) -> Blocks:
        with Stream(file, cursor) as stream:
            text = Text(stream, self.max_record_bytes, self.encoding)
            for run in text.runs(cursor):
                if isinstance(run, DataError):
                    yield run
                else:
                    yield from _parse(text, run)


def _parse(text: Text, run: Run) -> Blocks:
    values: list[Any] = []
    start = 0
    for index, line in enumerate(run.lines):
        if not (content := line.strip(_PADDING)):
            continue
        try:
            values.append(_decode(content))
            continue
        except RecursionError:
            cause = "the JSON is nested too deeply"
        except json.JSONDecodeError as error:
            cause = f"invalid JSON in column {line.index(content) + error.colno}: {error.msg}"
            if content in ("[", "{"):
                cause += "; JSON Lines has one whole value on each line"
        except ValueError as error:  # an integer of thousands of digits
            cause = f"invalid JSON: {error}"
        if values:
            yield Block(values, text.cursor(run, start))
        values, start = [], index + 1
        yield text.error(run.line + index, cause)
    if values:
        yield Block(values, text.cursor(run, start))
