"""`tf.train.Example` without TensorFlow: a record to and from a dict, and a batch to columns."""

import dataclasses
import functools
import itertools
import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .._checks import integer, require
from .._errors import DataError

# The field of a `Feature` message that holds each type, in the order of their numbers.
_FIELDS: dict[type, str] = {bytes: "bytes_list", float: "float_list", int: "int64_list"}
_BASES: dict[type, Any] = {
    int: numbers.Integral,
    float: numbers.Real,
    bytes: (str, bytes, bytearray, memoryview),
}

_DTYPES: dict[type, str] = {int: "int64", float: "float32", bytes: "object"}
# For fewer records than this, the fast path costs more than it saves.
_LEAST_VECTORIZED = 32


@functools.cache
def _example_class() -> Any:
    """Build the message in a pool of its own, where it cannot clash with TensorFlow's."""
    require("google.protobuf", needed_for="tf.train.Example", package="protobuf", extra="tfrecord")
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    field = descriptor_pb2.FieldDescriptorProto
    one, many = field.LABEL_OPTIONAL, field.LABEL_REPEATED
    file = descriptor_pb2.FileDescriptorProto(name="example.proto", syntax="proto3")
    feature = file.message_type.add(name="Feature")
    feature.oneof_decl.add(name="kind")
    kinds = (field.TYPE_BYTES, field.TYPE_FLOAT, field.TYPE_INT64)
    for number, (name, kind) in enumerate(zip(_FIELDS.values(), kinds, strict=True), 1):
        values = file.message_type.add(name=name.title())
        values.field.add(name="value", number=1, label=many, type=kind)
        feature.field.add(name=name, number=number, label=one, type_name=values.name, oneof_index=0)
    features = file.message_type.add(name="Features")
    entry = features.nested_type.add(name="FeatureEntry", options={"map_entry": True})
    entry.field.add(name="key", number=1, label=one, type=field.TYPE_STRING)
    entry.field.add(name="value", number=2, label=one, type_name="Feature")
    features.field.add(name="feature", number=1, label=many, type_name="FeatureEntry")
    example = file.message_type.add(name="Example")
    example.field.add(name="features", number=1, label=one, type_name="Features")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Example"))


def _decode(record: bytes, index: int | None = None) -> Any:
    """Return the map of features in a record. `index` is its place in a batch."""
    example = _example_class()
    try:
        return example.FromString(record).features.feature
    except TypeError:
        raise TypeError(f"a record must be bytes, got {reprlib.repr(record)}") from None
    except Exception as error:
        which = "the record" if index is None else f"record {index} of the batch"
        raise DataError(f"{which} is not a tf.train.Example ({error})", None, index) from None


def parse_example(record: bytes) -> dict[str, list[Any]]:
    """Return every feature of a serialised `tf.train.Example` as a list, sorted by name.

    Raises `DataError` if the record is malformed.
    """
    features = _decode(record)
    kinds = {name: features[name].WhichOneof("kind") for name in sorted(features)}
    return {
        name: getattr(features[name], kind).value[:] if kind else [] for name, kind in kinds.items()
    }


def encode_example(features: Mapping[str, Any]) -> bytes:
    """Serialise a dict as a `tf.train.Example`. Equal dicts give equal bytes.

    A value is an int, float, bytes or str, or a list or array of them, which is flattened.
    Integers are stored in 64 bits, floats in 32, and text as UTF-8.
    """
    if not isinstance(features, Mapping):
        raise TypeError(f"features must be a dict, got {reprlib.repr(features)}")
    example = _example_class()()
    for name, value in features.items():
        if not isinstance(name, str):
            raise TypeError(f"a feature's name must be a string, got {name!r}")
        # An empty feature is left without a type, and so fits every `Feature`.
        feature = example.features.feature[name]
        if not (values := _flatten(value)):
            continue
        if (kind := _kind_of(values)) is None:
            rule = "hold either numbers or bytes"
            raise TypeError(f"feature {name!r} must {rule}, got {reprlib.repr(value)}")
        try:
            getattr(feature, _FIELDS[kind]).value.extend(_stored_as(kind, values))
        except (ValueError, OverflowError) as error:
            raise ValueError(f"feature {name!r} cannot be stored: {error}") from None
    record: bytes = example.SerializeToString(deterministic=True)
    return record


def _flatten(value: Any) -> list[Any]:
    if isinstance(value, str | bytes | bytearray | memoryview | Mapping):
        return [value]
    if hasattr(value, "tolist") and hasattr(value, "reshape"):
        return list(value.reshape(-1).tolist())
    if not isinstance(value, Iterable):
        return [value]
    values = list(value)
    if set(map(type, values)) <= {int, float, bytes, str}:
        return values
    return [leaf for each in values for leaf in _flatten(each)]


def _kind_of(values: list[Any]) -> type | None:
    """The narrowest of int, float and bytes that can store all the values."""
    types = set(map(type, values))
    return next((k for k, base in _BASES.items() if all(issubclass(t, base) for t in types)), None)


def _stored_as(kind: type, values: list[Any]) -> list[Any]:
    if kind is bytes:
        return [each.encode() if isinstance(each, str) else bytes(each) for each in values]
    return list(map(kind, values))


@dataclasses.dataclass(frozen=True)
class Feature:
    """What `parse_examples` expects of a feature.

    `dtype` is `int`, `float` or `bytes`. `shape` is that of one record's values, or None if their
    number varies. `default` stands in where the feature is missing or empty: one value, or as
    many as `shape` takes. Without it, that is an error, unless `shape` is None.
    """

    dtype: type
    shape: Sequence[int] | None = ()
    default: Any = None

    def __post_init__(self) -> None:
        if not any(self.dtype is kind for kind in _FIELDS):
            raise ValueError(f"dtype must be int, float or bytes, got {self.dtype!r}")
        if self.shape is not None:
            if not isinstance(self.shape, Iterable):
                raise TypeError(f"shape must be a tuple of sizes or None, got {self.shape!r}")
            shape = tuple(integer("a size in shape", size, least=0) for size in self.shape)
            vars(self)["shape"] = shape
        vars(self)["_fallback"] = None if self.default is None else self._default_values()

    def _default_values(self) -> list[Any]:
        values = _flatten(self.default)
        kind = _kind_of(values)
        if values and kind is not self.dtype and (kind, self.dtype) != (int, float):
            raise TypeError(f"default must hold {self.dtype.__name__}, got {self.default!r}")
        values = _stored_as(self.dtype, values)
        if self.shape is None or len(values) == math.prod(self.shape):
            return values
        if len(values) != 1:
            rule = f"one value or fill the shape {self.shape}"
            raise ValueError(f"default must be {rule}, got {reprlib.repr(self.default)}")
        return values * math.prod(self.shape)


def parse_examples(records: Iterable[bytes], features: Mapping[str, Feature]) -> dict[str, Any]:
    """Turn serialised `tf.train.Example`s into a dict of columns, as a `collate` does.

    Numbers of a fixed shape give an int64 or float32 array whose first axis is the batch. Bytes,
    and features with `shape=None`, give a list with an item for each record. A malformed record,
    or one that does not fit `features`, raises `DataError` with its index as the position.
    """
    if not isinstance(features, Mapping) or not all(
        isinstance(name, str) and isinstance(feature, Feature) for name, feature in features.items()
    ):
        raise TypeError(f"features must be a dict of Feature by name, got {features!r}")
    if isinstance(records, bytes | str):
        raise TypeError("records must be a list of records; parse_example takes a single one")
    batch = list(records)
    columns = [_FeatureColumn(name, feature) for name, feature in features.items()]
    if (parsed := _parse_vectorized(batch, columns)) is not None:
        return parsed
    examples = [_decode(record, index) for index, record in enumerate(batch)]
    return {column.name: column.from_messages(examples) for column in columns}


class _FeatureColumn:
    """Brings one feature's values into the shape that is expected of them."""

    def __init__(self, name: str, feature: Feature) -> None:
        self.name, self.kind, self._shape = name, feature.dtype, feature.shape
        self._count = None if feature.shape is None else math.prod(feature.shape)
        self._fallback: list[Any] | None = vars(feature)["_fallback"]

    def from_flat(self, values: Any, counts: Any) -> Any:
        """Take all records' values end to end. Return None if they are not as expected."""
        import numpy as np

        size, count = len(counts), self._count
        if count is not None and np.count_nonzero(is_short := counts != count):
            if self._fallback is None or np.count_nonzero(counts[is_short]):
                return None
            if self.kind is not bytes:
                filled = np.tile(np.array(self._fallback, _DTYPES[self.kind]), (size, 1))
                filled[~is_short] = values.reshape(-1, count)
                return filled.reshape(size, *self._shape or ())
        elif self._shape is not None and self.kind is not bytes:
            return values.astype(_DTYPES[self.kind], copy=False).reshape(size, *self._shape)
        elif self._shape == ():
            return values
        flat = values if self.kind is bytes else values.tolist()
        spans = itertools.pairwise([0, *counts.cumsum().tolist()])
        return self._shaped([flat[start:end] or list(self._fallback or ()) for start, end in spans])

    def from_messages(self, examples: list[Any]) -> Any:
        """Take the values from maps that protobuf has parsed."""
        name, field = self.name, _FIELDS[self.kind]
        # Looking up a missing name adds it, with no kind and no values.
        rows = [getattr(example[name], field).value[:] for example in examples]
        sizes = set(map(len, rows))
        if 0 in sizes or (self._count is not None and sizes != {self._count}):
            for index, row in enumerate(rows):
                if not row or self._count not in (None, len(row)):
                    rows[index] = self._default_or_raise(examples[index][name], row, index)
        return self._shaped(rows)

    def _shaped(self, rows: list[list[Any]]) -> Any:
        import numpy as np

        if self._shape is None or (self.kind is bytes and len(self._shape) == 1):
            return rows
        if self.kind is bytes and not self._shape:
            return [value for (value,) in rows]
        array = np.array(rows, _DTYPES[self.kind]).reshape(len(rows), *self._shape)
        return array.tolist() if self.kind is bytes else array

    def _default_or_raise(self, feature: Any, row: list[Any], index: int) -> list[Any]:
        field = feature.WhichOneof("kind")
        if field not in (None, _FIELDS[self.kind]):
            found = next(kind for kind in _FIELDS if _FIELDS[kind] == field)
            cause = f"holds {found.__name__}, not {self.kind.__name__}"
        elif row:
            cause = f"has {len(row)} values, but the shape {self._shape} takes {self._count}"
        elif self._fallback is not None or not self._count:
            return list(self._fallback or ())
        else:
            cause = "is missing or empty, and has no default"
        raise DataError(f"record {index} of the batch: feature {self.name!r} {cause}", None, index)


def _parse_vectorized(batch: list[bytes], columns: list[_FeatureColumn]) -> dict[str, Any] | None:
    """Try the fast path. After None, protobuf parses the batch, or names the faulty record."""
    from .tf_example_vectorized import IrregularMessageError, parser_for

    if len(batch) < _LEAST_VECTORIZED or set(map(type, batch)) != {bytes}:
        return None
    try:
        parser = parser_for(batch, [column.name for column in columns])
        parsed = {
            column.name: column.from_flat(*parser.column(number, column.kind))
            for number, column in enumerate(columns)
        }
    except IrregularMessageError:
        return None
    return None if any(values is None for values in parsed.values()) else parsed
