"""JSON Lines: one value a line."""

import dataclasses
import json
from collections.abc import Callable, Sequence
from typing import Any

from .._errors import DataError
from .._storage import File
from ._encoding import check_encoding
from ._format import Block, Blocks, Cursor, Format
from ._line_starts import line_starts
from ._stream import Stream
from ._text import LazyText, Run, Text

_decode = json.JSONDecoder().decode
try:
    from msgspec.json import Decoder
except ImportError:  # it has no wheel for this platform
    _decode_quickly: Callable[[bytes], Any] | None = None
else:
    _decode_quickly = Decoder().decode

# Files that were joined keep their byte-order marks, and DOS ends a file with Ctrl-Z.
_PADDING = " \t\f\v\xa0\ufeff\x1a"
_NOT_JSON_LINES = (
    "; if the value goes on below, the file is not JSON Lines, which has one whole value on each "
    "line: read it with json.load"
)
_ONE_ARRAY = (
    "is one JSON array, and so one record: JSON Lines has a record on each line. "
    "For the array's items, add .flat_map(iter)"
)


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
            kind = LazyText if _decode_quickly else Text
            text = kind(stream, self.max_record_bytes, self.encoding)
            is_first = not (cursor or stream.span_start or file.is_pipe)
            for run in text.runs(cursor):
                for block in [run] if isinstance(run, DataError) else _parse(text, run):
                    if is_first and _is_lone_array(block, stream):
                        self._warn_once(_ONE_ARRAY, f"{file.path} {_ONE_ARRAY}")
                    is_first = False
                    yield block


def _is_lone_array(first: Block | DataError, stream: Stream) -> bool:
    if isinstance(first, DataError) or list(map(type, first.records)) != [list]:
        return False
    return not stream.peek()


def _parse(text: Text, run: Run) -> Blocks:
    values: list[Any] = []
    start = 0
    for index, line in enumerate(run.lines):
        if _decode_quickly:
            try:
                values.append(_decode_quickly(line))
                continue
            except (ValueError, RecursionError):
                pass  # `json` takes more, such as NaN and lone surrogates, and has the last word
        try:
            if isinstance(line, bytes):
                line = line.removesuffix(b"\n").decode("utf-8")
            if content := line.strip(_PADDING):
                values.append(_decode(content))
            continue
        except UnicodeError as error:
            cause = text.undecodable(error)
        except RecursionError:
            cause = "the JSON is nested too deeply"
        except json.JSONDecodeError as error:
            cause = f"invalid JSON in column {line.index(content) + error.colno}: {error.msg}"
            may_start_a_document = run.line + index == 1 or content[0] == "[" or content == "{"
            if may_start_a_document and error.pos == len(content):
                cause += _NOT_JSON_LINES
        except ValueError as error:  # an integer of thousands of digits
            cause = f"invalid JSON: {error}"
        if values:
            yield Block(values, text.cursor(run, start))
        values, start = [], index + 1
        yield text.error(run.line + index, cause)
    if values:
        yield Block(values, text.cursor(run, start))
