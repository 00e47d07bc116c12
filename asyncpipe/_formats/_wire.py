"""The layout of one serialised Example: which features it has, and where their values lie."""

from collections.abc import Iterator
from typing import NamedTuple

FIRST, SECOND = 0x0A, 0x12  # the tags of length-delimited fields 1 and 2
TAGS: dict[type, int] = {bytes: 0x0A, float: 0x12, int: 0x1A}
_KINDS = {tag: kind for kind, tag in TAGS.items()}
# Each string of a list is one more step to take in Python.
_MAX_STRINGS = 32

Span = tuple[int, int]


class Entry(NamedTuple):
    key: bytes
    kind: type | None
    span: Span  # of the whole entry, from its tag
    values: list[Span]  # one for each string, or one for all the numbers


def layout_of(record: bytes) -> dict[str, Entry] | None:
    """Return the features in their order, if the record is written the way protobuf writes."""
    layout = {}
    try:
        (features,) = _repeated(record, (0, len(record)))
        at = features[0]
        for span in _repeated(record, features):
            (first, (start, end)), (second, feature) = _fields(record, span)
            key = record[start:end]
            if (first, second) != (FIRST, SECOND) or key.decode() in layout:
                return None
            kind, values = _values(record, feature)
            layout[key.decode()] = Entry(key, kind, (at, span[1]), values)
            at = span[1]
    except (ValueError, LookupError):
        return None
    return layout


def _values(record: bytes, feature: Span) -> tuple[type | None, list[Span]]:
    if feature[0] == feature[1]:
        return None, []
    ((tag, values),) = _fields(record, feature)
    kind, spans = _KINDS[tag], _repeated(record, values)
    if len(spans) > (_MAX_STRINGS if kind is bytes else 1):
        raise ValueError("too many parts")
    return kind, spans


def _repeated(record: bytes, message: Span) -> list[Span]:
    """The contents of a message that has nothing but its first field, any number of times."""
    fields = list(_fields(record, message))
    if any(tag != FIRST for tag, _ in fields):
        raise ValueError("an unknown field")
    return [span for _, span in fields]


def _fields(record: bytes, message: Span) -> Iterator[tuple[int, Span]]:
    """Yield tags and contents, taking every field to be length-delimited. Callers check the tag."""
    at, end = message
    while at < end:
        tag, length = record[at], 0
        for shift in range(0, 28, 7):
            at += 1
            length |= (record[at] & 0x7F) << shift
            if record[at] < 0x80:
                break
        if record[at] >= 0x80 or at + 1 + length > end:
            raise ValueError("a field overruns its message")
        yield tag, (at + 1, at + 1 + length)
        at += 1 + length
