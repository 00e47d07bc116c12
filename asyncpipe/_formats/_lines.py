"""Files of one record a line."""

import dataclasses
from collections.abc import Sequence

from .._errors import DataError
from .._storage import File
from ._encoding import check_encoding
from ._format import Block, Blocks, Cursor, Format
from ._line_starts import line_starts
from ._stream import Stream
from ._text import ByteText, Text


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lines(Format):
    """Every line as a `str` without its end. Empty lines are records too."""

    encoding: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(encoding=check_encoding(self.encoding))

    def cuts(self, file: File, near: Sequence[int]) -> Sequence[int]:
        return line_starts(file, near, self.encoding)

    def read(self, file: File, cursor: Cursor | None = None) -> Blocks:
        with Stream(file, cursor) as stream:
            yield from _blocks(Text(stream, self.max_record_bytes, self.encoding), cursor)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ByteLines(Format):
    """Every line as `bytes` without its LF or CRLF. Nothing is decoded."""

    def read(self, file: File, cursor: Cursor | None = None) -> Blocks:
        with Stream(file, cursor) as stream:
            yield from _blocks(ByteText(stream, self.max_record_bytes, None), cursor)


def _blocks(text: Text, cursor: Cursor | None) -> Blocks:
    for run in text.runs(cursor):
        yield run if isinstance(run, DataError) else Block(run.lines, text.cursor(run))
