"""Splitting a stream into numbered lines, a whole chunk at a time."""

import io
from collections.abc import Iterator
from typing import Any, NamedTuple

from .._errors import DataError
from ._encoding import open_text
from ._format import Cursor, too_large
from ._stream import Stream


class Run(NamedTuple):
    """Consecutive good lines. The first has number `line`, and lies `skip` lines past `offset`."""

    lines: list[Any]
    line: int
    offset: int
    skip: int = 0
    # CSV needs these two to follow a quoted field across runs.
    dropped_lf: bool = False  # the line before was cut between its CR and its LF
    dropped_quotes: int = 0  # quotation marks in the bad lines just before

    def after(self, count: int) -> "Run":
        """The same without its first `count` lines."""
        return Run(self.lines[count:], self.line + count, self.offset, self.skip + count)


class Text:
    """The lines of a text file, which end in LF, CRLF or CR."""

    _ENDS: tuple[bytes, ...] = (b"\n", b"\r")

    def __init__(
        self,
        stream: Stream,
        limit: int,
        encoding: str | None,
        *,
        keep_ends: bool = False,
        quote: str = '"',
    ) -> None:
        self._stream, self._limit, self._keep_ends = stream, limit, keep_ends
        self._quote, self._dropped_quotes = quote.encode(), 0
        self._open(encoding)

    def cursor(self, run: Run, index: int = 0) -> Cursor:
        return self._stream.cursor(offset=run.offset, skip=run.skip + index, line=run.line + index)

    def error(self, line: int, cause: str) -> DataError:
        if start := self._stream.span_start:  # the lines before it are another part's
            cause += f" (lines are counted from byte {start}, where this part of the file starts)"
        return self._stream.error("line", line, cause)

    def runs(self, cursor: Cursor | None = None) -> Iterator[Run | DataError]:
        """Yield the good lines in runs, and an error in the place of each bad one."""
        first = line = 1
        self._dropped_quotes = 0
        if cursor:
            self._stream.resume_at(cursor["offset"])
            first, line = cursor["line"], cursor["line"] - cursor["skip"]
        elif self._stream.span_start:
            self._stream.resume_at(self._stream.span_start)
        for data, offset, dropped_lf in self._pieces():
            if data is None:
                if line >= first:
                    yield self.error(line, too_large(self._limit))
                line += 1
                continue
            if line >= first and (lines := self._split_if_good(data)):
                yield self._run(lines, line, offset, 0, dropped_lf)
            else:
                lines = self._split_bytes(data)
                yield from self._sift(lines, line, offset, max(first - line, 0), dropped_lf)
            line += len(lines)
        if self._stream.damage:
            yield self.error(line, self._stream.damage)

    def _pieces(self) -> Iterator[tuple[bytes | None, int, bool]]:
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

    def _sift(
        self, raw: list[bytes], line: int, offset: int, start: int, dropped_lf: bool
    ) -> Iterator[Run | DataError]:
        """Take lines one by one from `start`, to find the bad ones."""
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

    def _run(self, lines: list[Any], line: int, offset: int, skip: int, lf: bool) -> Run:
        quotes, self._dropped_quotes = self._dropped_quotes, 0
        return Run(lines, line, offset, skip, lf, quotes)

    def _open(self, encoding: str | None) -> None:
        self._encoding, self._codec = open_text(self._stream, encoding)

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
        what = "the line"
        if isinstance(error, UnicodeDecodeError) and self._codec == self._encoding:
            what = f"byte {error.object[error.start]:#04x} in column {error.start + 1}"
        return (
            f"{what} is not valid {self._encoding}; "
            "if the file has another encoding, name it, as in encoding='cp1252'"
        )


class LazyText(Text):
    """Lines in UTF-8, which may keep their LF. Whether they are valid is left to their parser."""

    def _split(self, data: bytes) -> list[Any]:
        if self._codec != "utf-8":
            data = data.decode(self._codec).encode(errors="surrogatepass")
        return data.splitlines() if b"\r" in data else io.BytesIO(data).readlines()


class ByteText(Text):
    """The same for lines that stay bytes. Only LF and CRLF end these."""

    _ENDS = (b"\n",)

    def _open(self, encoding: str | None) -> None:
        self._stream.decompress(may_be_misnamed=False)

    def _split_bytes(self, data: bytes) -> list[bytes]:
        return io.BytesIO(data).readlines()

    def _split(self, data: bytes) -> list[Any]:
        return data.replace(b"\r\n", b"\n").removesuffix(b"\n").split(b"\n")
