"""Formats with one record on each line: text, raw bytes and JSON Lines."""

import dataclasses
import json
import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

from .._errors import DataError, redact
from .._storage import ByteRanges, File
from .compression import may_be_compressed
from .content_stream import ContentStream
from .file_format import MOST_CUTS, Cursor, Format, RecordBlock, RecordBlocks
from .text import (
    ByteLineSplitter,
    LineRun,
    LineSplitter,
    Utf8LineSplitter,
    check_encoding,
    has_plain_line_ends,
)

_decode = json.JSONDecoder().decode
try:
    from msgspec.json import Decoder
except ImportError:  # it has no wheel for this platform
    _decode_quickly: Callable[[bytes], Any] | None = None
else:
    _decode_quickly = Decoder().decode

# Files that were joined keep their byte-order marks, and DOS ends a file with Ctrl-Z.
_PADDING = " \t\f\v\xa0\ufeff\x1a"
_MOST_SHOWN = 40  # characters of a line that is no JSON
_NOT_JSON_LINES = (
    "; if the value goes on below, the file is not JSON Lines, which has one whole value on each "
    "line: read it with json.load"
)
_ONE_ARRAY = (
    "is one JSON array, and so one record: JSON Lines has a record on each line. "
    "For the array's items, add .flat_map(iter)"
)

# Each rank looks for every cut, so it fetches little for one.
_WINDOW = 2048
_LARGEST_WINDOW = 1024 * 1024
_LINE_START = re.compile(rb"(?<=[\r\n])[^\r\n]")


@dataclasses.dataclass(frozen=True, kw_only=True)
class _DecodedLineFormat(Format):
    """The base of formats whose lines are text in some encoding, and can be cut between lines."""

    stored_options = ("encoding",)

    encoding: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(encoding=check_encoding(self.encoding))

    def cuts(self, file: File, near: Sequence[int]) -> Sequence[int]:
        """For each of `near`, find the start of the next line that is not empty."""
        if not near or may_be_compressed(file.path):
            return [0]
        with closing(file.open_ranges(wants_all=False)) as ranges:
            head = ranges.read_at(0, min(_WINDOW, ranges.size))
            if may_be_compressed(file.path, head) or not has_plain_line_ends(head, self.encoding):
                return [0]
            if len(near) * _WINDOW < ranges.size:
                ranges.expect([[(at - 1, at - 1 + _WINDOW) for at in near]])
            search, cuts = _LineStartSearch(ranges, head), [0]
            while (index := bisect_right(near, cuts[-1])) < len(near) and len(cuts) < MOST_CUTS:
                if (found := search.line_from(near[index])) is None:
                    break
                cuts.append(found)
            return cuts


class Lines(_DecodedLineFormat):
    """Reads every line as a `str` without its end. Empty lines are records too."""

    stored_name = "Lines"

    def read(self, file: File, cursor: Cursor | None = None) -> RecordBlocks:
        with ContentStream(file, cursor) as stream:
            text = LineSplitter(stream, self.max_record_bytes, self.encoding)
            yield from _line_blocks(text, cursor)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ByteLines(Format):
    """Reads every line as `bytes` without its LF or CRLF. Nothing is decoded."""

    stored_name = "ByteLines"

    def read(self, file: File, cursor: Cursor | None = None) -> RecordBlocks:
        with ContentStream(file, cursor) as stream:
            yield from _line_blocks(ByteLineSplitter(stream, self.max_record_bytes, None), cursor)


def _line_blocks(text: LineSplitter, cursor: Cursor | None) -> RecordBlocks:
    for run in text.runs(cursor):
        yield run if isinstance(run, DataError) else RecordBlock(run.lines, text.cursor(run))


class JsonLines(_DecodedLineFormat):
    """Reads the JSON value on every line that is not blank."""

    stored_name = "JsonLines"

    def read(self, file: File, cursor: Cursor | None = None) -> RecordBlocks:
        with ContentStream(file, cursor) as stream:
            kind = Utf8LineSplitter if _decode_quickly else LineSplitter
            text = kind(stream, self.max_record_bytes, self.encoding)
            is_first = not (cursor or stream.span_start or file.is_pipe)
            for run in text.runs(cursor):
                for block in [run] if isinstance(run, DataError) else _parse_json(text, run):
                    if is_first and _is_lone_array(block, stream):
                        self._warn_once(_ONE_ARRAY, f"{file.path} {_ONE_ARRAY}")
                    is_first = False
                    yield block


def _is_lone_array(first: RecordBlock | DataError, stream: ContentStream) -> bool:
    if isinstance(first, DataError) or list(map(type, first.records)) != [list]:
        return False
    return not stream.peek()


def _start_of(line: str) -> str:
    # Secrets go first, since a URL that is cut short would not be recognised.
    shown = redact(line[: 100 * _MOST_SHOWN])
    return repr(shown[:_MOST_SHOWN]) + "..." * (len(shown) > _MOST_SHOWN)


def _parse_json(text: LineSplitter, run: LineRun) -> RecordBlocks:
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
            cause += f"; the line starts with {_start_of(content)}"
            may_start_a_document = run.line + index == 1 or content[0] == "[" or content == "{"
            if may_start_a_document and error.pos == len(content):
                cause += _NOT_JSON_LINES
        except ValueError as error:  # an integer of thousands of digits
            cause = f"invalid JSON: {error}"
        if values:
            yield RecordBlock(values, text.cursor(run, start))
        values, start = [], index + 1
        yield text.error(run.line + index, cause)
    if values:
        yield RecordBlock(values, text.cursor(run, start))


class _LineStartSearch:
    """Finds the starts of lines at ascending offsets of a file, reusing the last bytes fetched."""

    def __init__(self, ranges: ByteRanges, head: bytes) -> None:
        self._ranges, self._data, self._start = ranges, head, 0

    def line_from(self, offset: int) -> int | None:
        size = _WINDOW
        while not (match := _LINE_START.search(self._data, offset - self._start)):
            offset = max(offset, self._start + len(self._data))
            if offset >= self._ranges.size:
                return None
            self._start = offset - 1  # for the line end before it
            self._data = self._ranges.read_at(offset - 1, min(size, self._ranges.size - offset + 1))
            size = min(2 * size, _LARGEST_WINDOW)
        return self._start + match.start()
