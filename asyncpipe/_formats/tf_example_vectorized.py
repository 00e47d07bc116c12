"""The fast path of `parse_examples`: numpy reads the wire format of a whole batch at once.

There are two parsers. Records that differ only in their values are cut from one matrix by a
template. All others are walked in lockstep. Either gives up on anything unusual, and protobuf then
parses the batch.

A batch is small, so the cost is in the number of calls to numpy. That is why tests are made with
`count_nonzero` and the methods of `bytes`, which take a fraction of the time of `any` and `all`.
"""

from collections.abc import Sequence
from itertools import repeat
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

_MOST_TEMPLATES = 32

_TAGS: dict[type, int] = {bytes: 0x0A, float: 0x12, int: 0x1A}
_KINDS = {tag: kind for kind, tag in _TAGS.items()}
_ANY_KIND = bytes(_TAGS.values())
# Each feature of a record, and each string of a list, is one more step to take in Python.
_MOST_FEATURES = 1024
_MOST_STRINGS = 32

Array = Any

_FIELD_1, _FIELD_2 = b"\x0a", b"\x12"  # the tags of length-delimited fields 1 and 2
_PADDING = 256  # bytes that can be read past the end of any message


class IrregularMessageError(Exception):
    """A record is malformed, or only unusual, and has to be left to protobuf."""


def parser_for(
    records: Sequence[bytes], names: Sequence[str]
) -> "_TemplateParser | _LockstepParser":
    """Return the fastest parser that finds the features `names` in these records."""
    if len(set(map(len, records))) == 1:
        size = len(records[0])
        matrix = np.frombuffer(b"".join(records), np.uint8).reshape(len(records), size)
        template = _templates.get(key := (size, tuple(names)))
        if template is not None and template.fits(matrix):
            return _TemplateParser(records, matrix, template)
        if len(_templates) >= _MOST_TEMPLATES:
            _templates.clear()
        template = _templates[key] = _template_of(records[0], names)
        if template.fits(matrix):
            return _TemplateParser(records, matrix, template)
    return _LockstepParser(records, names)


class _RecordTemplate(NamedTuple):
    """The bits that give one record its structure, and where the values of each name lie in it."""

    offsets: Array
    masks: Array
    bits: bytes
    features: list[tuple[type | None, list[slice]]]

    def fits(self, matrix: Array) -> bool:
        found = matrix.take(self.offsets, axis=1) & self.masks
        return bool(found.tobytes() == self.bits * len(matrix))


# Making a template costs more than parsing a batch with it. One is tested before each use.
_templates: dict[tuple[int, tuple[str, ...]], _RecordTemplate] = {}


class _TemplateParser:
    """Parses records that fit one template, as the rows of one matrix of bytes."""

    def __init__(self, records: Sequence[bytes], matrix: Array, template: _RecordTemplate) -> None:
        self._records, self._matrix, self._features = records, matrix, template.features

    def column(self, number: int, kind: type) -> tuple[Any, Array]:
        """Return all records' values of one name, end to end, and how many belong to each."""
        records, (found, parts) = self._records, self._features[number]
        if found not in (None, kind):
            raise IrregularMessageError
        if kind is bytes:
            if len(parts) == 1:
                strings = list(map(itemgetter(parts[0]), records))
            else:
                strings = [record[part] for record in records for part in parts]
            return strings, np.full(len(records), len(parts))
        data = self._matrix[:, parts[0] if parts else slice(0)].flatten()
        sizes = np.full(len(records), len(data) // len(records))
        return _decode_varints(data, sizes) if kind is int else (data.view("<f4"), sizes >> 2)


def _template_of(record: bytes, names: Sequence[str]) -> _RecordTemplate:
    found = _LockstepParser([record], names)
    features = found.features()
    masks = np.full(len(record), 0xFF, np.uint8)
    for kind, parts in features:
        for part in parts:
            masks[part] = 0x80 if kind is int else 0  # that bit says where an integer ends
    (offsets,) = masks.nonzero()
    bits = (np.frombuffer(record, np.uint8) & masks)[offsets].tobytes()
    return _RecordTemplate(
        offsets, masks[offsets], bits, [features[at] for at in found.numbers[:-1, 0]]
    )


class _LockstepParser:
    """Parses records of any layout, by walking through all of them in step.

    numpy finds the first feature of every record, then the second, and so on. Then it takes all
    those features apart together, so it makes no difference which a record has, or in what order.
    Every byte is checked as protobuf would check it, also in the features that nobody asked for.

    `numbers` says which feature each name is in each record, or -1. Its last row is for all others.
    """

    def __init__(self, records: Sequence[bytes], names: Sequence[str]) -> None:
        self._wire = wire = _WireMessages(records)
        features = wire.last_field(wire.starts, wire.ends, _FIELD_1)
        rows, start, end = wire.repeated(features, wire.ends, _MOST_FEATURES)
        key, key_end = wire.field(start, end, _FIELD_1)
        start = wire.last_field(key_end, end, _FIELD_2)
        columns = self._columns(key, key_end, names)

        # A feature that has no kind is as good as missing, so only the others are numbered.
        numbers = np.arange(len(start))
        if np.count_nonzero(has_kind := start < end) < len(start):
            numbers = np.where(has_kind, has_kind.cumsum() - 1, -1)
            start, end = start[has_kind], end[has_kind]
        self.numbers = np.full((len(names) + 1, len(records)), -1)
        self.numbers[columns, rows] = numbers  # of equal keys the last counts, as in protobuf
        self._read_lists(start, end)

    def column(self, number: int, kind: type) -> tuple[Any, Array]:
        """Return all records' values of one name, end to end, and how many belong to each."""
        features = self.numbers[number]
        if self._kinds.take(features).tobytes().strip(bytes([0, _TAGS[kind]])):
            raise IrregularMessageError
        first, counts = self._first.take(features), self._counts.take(features)
        if kind is int:
            return _concatenate_slices(self._integers, first, counts), counts
        if kind is float:
            return _concatenate_slices(self._wire.array, first, counts).view("<f4"), counts >> 2
        data = self._wire.data
        starts, ends = (_concatenate_slices(each, first, counts).tolist() for each in self._parts)
        return [data[start:end] for start, end in zip(starts, ends, strict=True)], counts

    def features(self) -> list[tuple[type | None, list[slice]]]:
        """Each feature's kind, and where its strings or its packed numbers lie."""
        features = [(_KINDS.get(tag), list[slice]()) for tag in self._kinds.tolist()]
        for owner, start, end in np.column_stack([self._owners, *self._parts]).tolist():
            features[owner][1].append(slice(start, end))
        return features

    def _columns(self, start: Array, end: Array, names: Sequence[str]) -> Array:
        """For each key, its place in `names`, or -1."""
        # The tag after a key goes with it, since numpy drops the zeros at the end of a string.
        sizes = end - start + 1
        if (width := int(sizes.max(initial=1))) > _PADDING:
            raise IrregularMessageError
        padded = _rows_at(self._wire.array, start, width)
        padded *= (np.arange(width) < np.arange(width + 1)[:, None]).take(sizes, axis=0)
        keys = padded.view(f"S{width}").reshape(-1).tolist()
        if not padded.tobytes().isascii():
            try:
                b"".join(set(keys)).decode()
            except UnicodeDecodeError:
                raise IrregularMessageError from None
        places = {
            name.encode(errors="surrogatepass") + _FIELD_2: at for at, name in enumerate(names)
        }
        return np.fromiter(map(places.get, keys, repeat(-1)), np.intp, len(keys))

    def _read_lists(self, start: Array, end: Array) -> None:
        """Note each feature's kind, and the run of elements that holds its values.

        Strings are a run of `_parts`, integers of `_integers`, and floats of the bytes themselves.
        After the last feature comes an empty one, for the records that lack a name.
        """
        wire, size = self._wire, len(start) + 1
        self._kinds = np.zeros(size, np.uint8)
        self._kinds[:-1] = wire.array.take(start)
        owners, start, end = wire.repeated(
            wire.last_field(start, end, _ANY_KIND), end, _MOST_STRINGS
        )
        self._counts = counts = np.bincount(owners, minlength=size)
        self._first = first = counts.cumsum() - counts
        if np.count_nonzero(has_several := counts > 1):
            _refuse_if_any(
                self._kinds[has_several] != _TAGS[bytes]
            )  # numbers come packed in one part
            order = owners.argsort(kind="stable")
            owners, start, end = owners[order], start[order], end[order]
        self._owners, self._parts = owners, (start, end)
        kinds, sizes = self._kinds.take(owners), end - start

        (parts,) = (kinds == _TAGS[float]).nonzero()
        features, float_bytes = owners.take(parts), sizes.take(parts)
        _refuse_if_any(float_bytes & 3)
        first[features], counts[features] = start.take(parts), float_bytes

        (parts,) = (kinds == _TAGS[int]).nonzero()
        features, sizes = owners.take(parts), sizes.take(parts)
        self._integers, sizes = _decode_varints(
            _concatenate_slices(wire.array, start.take(parts), sizes), sizes
        )
        first[features], counts[features] = sizes.cumsum() - sizes, sizes


def _refuse_if_any(faults: Array) -> None:
    if np.count_nonzero(faults):
        raise IrregularMessageError


class _WireMessages:
    """Reads protobuf's wire format in many messages at once, which it holds end to end.

    Methods take an array of the offsets of fields, and one of the ends of their messages.
    """

    def __init__(self, messages: Sequence[bytes]) -> None:
        self.data = b"".join([*messages, bytes(_PADDING)])
        self.array = np.frombuffer(self.data, np.uint8)
        sizes = np.fromiter(map(len, messages), np.intp, len(messages))
        self.ends = sizes.cumsum()
        self.starts = self.ends - sizes

    def field(self, at: Array, limit: Array, tags: bytes) -> tuple[Array, Array]:
        """Return where the content of a length-delimited field starts and ends."""
        start, end = self._content(at, tags)
        _refuse_if_any(end > limit)
        return start, end

    def last_field(self, at: Array, limit: Array, tags: bytes) -> Array:
        """Return where the content starts, of a field that must end its message."""
        start, end = self._content(at, tags)
        _refuse_if_any(end != limit)
        return start

    def repeated(self, at: Array, limit: Array, most: int) -> tuple[Array, Array, Array]:
        """Read messages that hold only their first field, up to `most` times.

        Return each field's message, start and end: all first ones, then all second ones, and so on.
        """
        owners = np.arange(len(at))
        steps: list[tuple[Array, Array, Array]] = []
        while going := np.count_nonzero(goes_on := at < limit):
            if len(steps) == most:
                raise IrregularMessageError
            if going < len(at):
                owners, at, limit = owners[goes_on], at[goes_on], limit[goes_on]
            start, at = self.field(at, limit, _FIELD_1)
            steps.append((owners, start, at))
        if len(steps) <= 1:
            return steps[0] if steps else (owners[:0], at[:0], at[:0])
        owners, starts, ends = map(np.concatenate, zip(*steps, strict=True))
        return owners, starts, ends

    def _content(self, at: Array, tags: bytes) -> tuple[Array, Array]:
        if self.array.take(at).tobytes().strip(tags):
            raise IrregularMessageError
        start, byte = at + 2, self.array[1:].take(at)
        if byte.tobytes().isascii():
            return start, start + byte
        length = (byte & 0x7F).astype(np.intp)
        for index in (1, 2, 3):
            goes_on = byte >> 7
            start += goes_on
            byte = self.array[1 + index :].take(at) * goes_on
            if byte.tobytes().isascii():
                return start, start + length + (byte.astype(np.intp) << 7 * index)
            length += (byte & 0x7F).astype(np.intp) << 7 * index
        raise IrregularMessageError


def _rows_at(array: Array, starts: Array, size: int) -> Array:
    """Return the `size` elements from each start, as the rows of a matrix."""
    count, step = len(array) - size + 1, array.itemsize
    if not size:
        return np.empty((len(starts), 0), array.dtype)
    # As one opaque element, a row is copied in one move.
    rows = np.ndarray(count, f"V{size * step}", array, strides=(step,))[starts]
    return rows.view(array.dtype).reshape(len(starts), size)


def _concatenate_slices(array: Array, starts: Array, sizes: Array) -> Array:
    """Return the slices of `array` with these starts and sizes, end to end."""
    if len(sizes) and not np.count_nonzero(sizes != sizes[0]):
        return _rows_at(array, starts, int(sizes[0])).reshape(-1)
    offsets = (starts + sizes - sizes.cumsum()).repeat(sizes)
    return array.take(offsets + np.arange(len(offsets)))


def _decode_varints(data: Array, sizes: Array) -> tuple[Array, Array]:
    """Decode lists of `sizes` bytes. Return all their integers, and how many each list has.

    An integer is stored seven bits to a byte, lowest first, and only its last byte is under 128.
    """
    if data.tobytes().isascii():
        return data.astype(np.int64), sizes
    is_last, list_ends = data < 0x80, sizes.cumsum()
    _refuse_if_any(data.take(list_ends - 1) >> 7)
    ends = is_last.nonzero()[0] + 1
    lengths = _differences(ends)
    _refuse_if_any(lengths > 10)
    starts = ends - lengths
    shifts = 7 * (np.arange(len(data)) - starts.repeat(lengths))
    values = np.add.reduceat((data & 0x7F).astype(np.uint64) << shifts.astype(np.uint64), starts)
    return values.view(np.int64), _differences(ends.searchsorted(list_ends, "right"))


def _differences(totals: Array) -> Array:
    steps = totals.copy()
    steps[1:] -= totals[:-1]
    return steps
