"""From a stream of bytes to numbered lines: finding the encoding, and splitting at line ends."""

import codecs
import functools
import io
from collections.abc import Iterator
from typing import Any, NamedTuple

from .._errors import DataError
from .compression import may_be_compressed
from .content_stream import ContentStream
from .file_format import Cursor, too_large

HEAD_BYTES = 256  # from which a file's encoding is told
# The mark of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet: save it as text, or use 'zip://NAME::PATH'",
    b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": "an Office document: save it as text",
    b"PAR1\x15": "Parquet: use read_parquet",
}

# What cannot be decoded becomes a lone surrogate. That is not valid in UTF-8 either, so the fault
# is found again in its own line, and the other lines are unharmed.
codecs.register_error("asyncpipe.mark", lambda error: ("\udcff", error.end))


class LineRun(NamedTuple):
    """Consecutive valid lines of a file, and where they lie.

    The first has number `line`, and lies `skip` lines past byte `offset`.
    """

    lines: list[Any]
    line: int
    offset: int
    skip: int = 0
    # CSV needs these two to follow a quoted field across runs.
    dropped_lf: bool = False  # the line before was cut between its CR and its LF
    dropped_quotes: int = 0  # quotation marks in the bad lines just before

    def after(self, count: int) -> "LineRun":
        """Return this run without its first `count` lines."""
        return LineRun(self.lines[count:], self.line + count, self.offset, self.skip + count)


class LineSplitter:
    """Splits a text file into decoded lines, a whole chunk at a time.

    LF, CRLF or CR ends a line. A line that cannot be decoded, or has more than `limit` bytes,
    becomes a `DataError`.
    """

    _ENDS: tuple[bytes, ...] = (b"\n", b"\r")

    def __init__(
        self,
        stream: ContentStream,
        limit: int,
        encoding: str | None,
        *,
        keep_ends: bool = False,
        quote: str = '"',
    ) -> None:
        self._stream, self._limit, self._keep_ends = stream, limit, keep_ends
        self._quote, self._dropped_quotes = quote.encode(), 0
        self._open(encoding)

    def cursor(self, run: LineRun, index: int = 0) -> Cursor:
        return self._stream.cursor(offset=run.offset, skip=run.skip + index, line=run.line + index)

    def error(self, line: int, cause: str) -> DataError:
        if start := self._stream.span_start:  # the lines before it are another part's
            cause += f" (lines are counted from byte {start}, where this part of the file starts)"
        return self._stream.error("line", line, cause)

    def runs(self, cursor: Cursor | None = None) -> Iterator[LineRun | DataError]:
        """Yield the good lines in runs, and an error in the place of each bad one."""
        first = line = 1
        self._dropped_quotes = 0
        if cursor:
            self._stream.resume_at(cursor["offset"])
            first, line = cursor["line"], cursor["line"] - cursor["skip"]
        elif self._stream.span_start:
            self._stream.resume_at(self._stream.span_start)
        for data, offset, dropped_lf in self._whole_lines():
            if data is None:
                if line >= first:
                    yield self.error(line, too_large(self._limit))
                line += 1
                continue
            if line >= first and (lines := self._split_if_good(data)):
                yield self._run(lines, line, offset, 0, dropped_lf)
            else:
                lines = self._split_bytes(data)
                yield from self._split_one_by_one(
                    lines, line, offset, max(first - line, 0), dropped_lf
                )
            line += len(lines)
        if self._stream.damage:
            yield self.error(line, self._stream.damage)

    def _whole_lines(self) -> Iterator[tuple[bytes | None, int, bool]]:
        """Yield whole lines with their offset, and None once a line has outgrown the limit."""
        stream, parts, size = self._stream, list[bytes](), 0
        offset = stream.offset
        after_cr = dropped_lf = dropping = False
        while data := stream.read():
            if dropping:
                head = self._split_bytes(data)[0]
                self._dropped_quotes += head.count(self._quote)
                dropping, after_cr = not head.endswith(self._ENDS), head.endswith(b"\r")
                data = data[len(head) :]
                offset = stream.offset - len(data)
            # A line that ends in CR is given out at once, so its LF may come with the next read.
            if after_cr and data:
                after_cr = False
                if data.startswith(b"\n") and b"\r" in self._ENDS:
                    data, offset, dropped_lf = data[1:], offset + 1, True
            if end := max(map(data.rfind, self._ENDS)) + 1:
                yield b"".join([*parts, data[:end]]), offset, dropped_lf
                after_cr, data = data.endswith(b"\r"), data[end:]
                parts, size, offset, dropped_lf = [], 0, stream.offset - len(data), False
            parts.append(data)
            size += len(data)
            if size > self._limit + 1:  # one more may be the CR of a line end
                self._dropped_quotes += sum(part.count(self._quote) for part in parts)
                parts, size, dropping = [], 0, True
                yield None, offset, False
        if size and not stream.damage:
            yield b"".join(parts), offset, dropped_lf

    def _split_if_good(self, data: bytes) -> list[Any] | None:
        if len(data) > self._limit:
            return None
        try:
            return self._split(data)
        except UnicodeError:
            return None

    def _split_one_by_one(
        self, raw: list[bytes], line: int, offset: int, start: int, dropped_lf: bool
    ) -> Iterator[LineRun | DataError]:
        """Decode lines one by one from index `start`, to find the bad ones."""
        good: list[Any] = []
        for index in range(start, len(raw)):
            try:
                if len(raw[index].rstrip(b"\r\n")) <= self._limit:
                    good += self._split(raw[index])
                    continue
                cause = too_large(self._limit)
            except UnicodeError as error:
                cause = self.undecodable(error)
            if good:
                yield self._run(good, line + start, offset, start, dropped_lf and not start)
            good, start = [], index + 1
            self._dropped_quotes += raw[index].count(self._quote)
            yield self.error(line + index, cause)
        if good:
            yield self._run(good, line + start, offset, start, dropped_lf and not start)

    def _run(self, lines: list[Any], line: int, offset: int, skip: int, lf: bool) -> LineRun:
        quotes, self._dropped_quotes = self._dropped_quotes, 0
        return LineRun(lines, line, offset, skip, lf, quotes)

    def _open(self, encoding: str | None) -> None:
        self._encoding, self._codec = _open_text(self._stream, encoding)

    def _split_bytes(self, data: bytes) -> list[bytes]:
        return data.splitlines(keepends=True)

    def _split(self, data: bytes) -> list[Any]:
        # `str.splitlines` would also split at form feeds and Unicode's separators.
        text = data.decode(self._codec)
        if self._keep_ends:
            return io.StringIO(text, newline="").readlines()
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        lines = text.split("\n")
        if not lines[-1]:
            lines.pop()
        return lines

    def undecodable(self, error: UnicodeError) -> str:
        """Describe a line that failed to decode, and the cure."""
        what = "the line"
        if isinstance(error, UnicodeDecodeError) and self._codec == self._encoding:
            what = f"byte {error.object[error.start]:#04x} in column {error.start + 1}"
        return (
            f"{what} is not valid {self._encoding}; "
            "if the file has another encoding, name it, as in encoding='cp1252'"
        )


class Utf8LineSplitter(LineSplitter):
    """Gives lines as UTF-8 bytes, which may keep their LF, for a parser that validates them."""

    def _split(self, data: bytes) -> list[Any]:
        if self._codec != "utf-8":
            data = data.decode(self._codec).encode(errors="surrogatepass")
        return data.splitlines() if b"\r" in data else io.BytesIO(data).readlines()


class ByteLineSplitter(LineSplitter):
    """Gives lines as bytes, with no decoding. Only LF and CRLF end a line."""

    _ENDS = (b"\n",)

    def _open(self, encoding: str | None) -> None:
        self._stream.decompress(may_be_misnamed=False)

    def _split_bytes(self, data: bytes) -> list[bytes]:
        return io.BytesIO(data).readlines()

    def _split(self, data: bytes) -> list[Any]:
        return data.replace(b"\r\n", b"\n").removesuffix(b"\n").split(b"\n")


def check_encoding(encoding: str | None) -> str | None:
    """Return the encoding's standard name."""
    if encoding is None:
        return None
    if not isinstance(encoding, str):
        raise TypeError(f"encoding must be a string, got {encoding!r}")
    try:
        "\n".encode(encoding)
    except LookupError:
        raise ValueError(f"encoding must name a text encoding, got {encoding!r}") from None
    return codecs.lookup(encoding).name.removesuffix("-sig")


def _open_text(stream: ContentStream, encoding: str | None) -> tuple[str, str]:
    """Prepare `stream` to be split at the bytes CR and LF.

    Returns the file's encoding, and the one in which the stream now gives it. A byte-order mark
    outranks `encoding`, so that one glob can cover old files and new ones.
    """
    stream.decompress(may_be_misnamed=_looks_like_text(_head(stream), encoding))
    for magic, kind in _OTHER_FORMATS.items():
        if stream.starts_with([magic]):
            stream.refuse(f"the file is not text but {kind}")
    for mark, marked in _MARKS.items():
        if stream.starts_with([mark]):
            stream.read_fully(len(mark))
            encoding = marked
            break
    if encoding in (None, "utf-16"):
        encoding = _unmarked_utf16(_head(stream)) or encoding
    encoding = {"utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(encoding or "", encoding)
    encoding = encoding or "utf-8"
    if _splits_at_bytes(encoding):
        return encoding, encoding
    stream.convert(functools.partial(_to_utf8, encoding))
    return encoding, "utf-8"


def has_plain_line_ends(head: bytes, encoding: str | None) -> bool:
    """Whether a file that starts with `head` needs no recoding, so any line can be read first."""
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(head[:HEAD_BYTES]) or "utf-8"
    return _splits_at_bytes(encoding) and not head.startswith(tuple(_OTHER_FORMATS))


def is_taken_for_utf8(head: bytes) -> bool:
    """Whether a file that starts with `head` is read as UTF-8 from its very first byte."""
    is_marked = head.startswith((*_MARKS, *_OTHER_FORMATS)) or may_be_compressed("", head)
    return not (is_marked or _unmarked_utf16(head[:HEAD_BYTES]))


def _splits_at_bytes(encoding: str) -> bool:
    has_state = encoding.startswith(("iso2022", "hz", "utf-7"))
    return "\r\n".encode(encoding) == b"\r\n" and not has_state


def _head(stream: ContentStream) -> bytes:
    """Return the first bytes. More are waited for only if those that have come may be UTF-16."""
    if stream.file.is_pipe:
        return stream.peek()[:HEAD_BYTES]
    head = stream.peek(2)[:HEAD_BYTES]
    return head if head.isascii() and b"\0" not in head else stream.peek(HEAD_BYTES)[:HEAD_BYTES]


def _looks_like_text(head: bytes, encoding: str | None) -> bool:
    if head.startswith(tuple(_MARKS)) or _unmarked_utf16(head):
        return True
    try:
        codecs.getincrementaldecoder(encoding or "utf-8")().decode(head)
    except UnicodeError:
        return False
    return b"\0" not in head and not head.startswith((b"\x1f", b"BZh", b"\x28\xb5"))


def _unmarked_utf16(head: bytes) -> str | None:
    """Recognise UTF-16 without a byte-order mark: in Latin text, every other byte is zero."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if len(head) >= 4 and max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) // 32:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _to_utf8(encoding: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)("asyncpipe.mark")
    for chunk in chunks:
        if text := decoder.decode(chunk):
            yield text.encode("utf-8", "surrogatepass")
    if text := decoder.decode(b"", final=True):
        yield text.encode("utf-8", "surrogatepass")
