"""Finding a text file's encoding, and making its line ends single bytes."""

import codecs
import functools
from collections.abc import Iterator

from ._stream import Stream

_HEAD_BYTES = 256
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


def open_text(stream: Stream, encoding: str | None) -> tuple[str, str]:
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
    """Whether `open_text` leaves a file that starts so as it is, to be read from any line."""
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(head[:_HEAD_BYTES]) or "utf-8"
    return _splits_at_bytes(encoding) and not head.startswith(tuple(_OTHER_FORMATS))


def _splits_at_bytes(encoding: str) -> bool:
    has_state = encoding.startswith(("iso2022", "hz", "utf-7"))
    return "\r\n".encode(encoding) == b"\r\n" and not has_state


def _head(stream: Stream) -> bytes:
    """The first bytes. More are waited for only if those that have come may be UTF-16."""
    if stream.file.is_pipe:
        return stream.peek()[:_HEAD_BYTES]
    head = stream.peek(2)[:_HEAD_BYTES]
    return head if head.isascii() and b"\0" not in head else stream.peek(_HEAD_BYTES)[:_HEAD_BYTES]


def _looks_like_text(head: bytes, encoding: str | None) -> bool:
    if head.startswith(tuple(_MARKS)) or _unmarked_utf16(head):
        return True
    try:
        codecs.getincrementaldecoder(encoding or "utf-8")().decode(head)
    except UnicodeError:
        return False
    return b"\0" not in head and not head.startswith((b"\x1f", b"BZh", b"\x28\xb5"))


def _unmarked_utf16(head: bytes) -> str | None:
    """Latin letters, digits and line ends leave every other byte of UTF-16 zero."""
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
