"""`tf.train.Example` without TensorFlow: to and from dicts, one record at a time."""

import functools
import numbers
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

from .._checks import require
from .._errors import DataError

# The field of a `Feature` message that holds each type, in the order of their numbers.
FIELDS: dict[type, str] = {bytes: "bytes_list", float: "float_list", int: "int64_list"}
_BASES: dict[type, Any] = {
    int: numbers.Integral,
    float: numbers.Real,
    bytes: (str, bytes, bytearray, memoryview),
}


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
    for number, (name, kind) in enumerate(zip(FIELDS.values(), kinds, strict=True), 1):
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


def decode(record: bytes, index: int | None = None) -> Any:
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
    features = decode(record)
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
        if not (values := flatten(value)):
            continue
        if (kind := kind_of(values)) is None:
            rule = "hold either numbers or bytes"
            raise TypeError(f"feature {name!r} must {rule}, got {reprlib.repr(value)}")
        try:
            getattr(feature, FIELDS[kind]).value.extend(stored_as(kind, values))
        except (ValueError, OverflowError) as error:
            raise ValueError(f"feature {name!r} cannot be stored: {error}") from None
    record: bytes = example.SerializeToString(deterministic=True)
    return record


def flatten(value: Any) -> list[Any]:
    if isinstance(value, str | bytes | bytearray | memoryview | Mapping):
        return [value]
    if hasattr(value, "tolist") and hasattr(value, "reshape"):
        return list(value.reshape(-1).tolist())
    if not isinstance(value, Iterable):
        return [value]
    values = list(value)
    if set(map(type, values)) <= {int, float, bytes, str}:
        return values
    return [leaf for each in values for leaf in flatten(each)]


def kind_of(values: list[Any]) -> type | None:
    """The narrowest of int, float and bytes that can store all the values."""
    types = set(map(type, values))
    return next((k for k, base in _BASES.items() if all(issubclass(t, base) for t in types)), None)


def stored_as(kind: type, values: list[Any]) -> list[Any]:
    if kind is bytes:
        return [each.encode() if isinstance(each, str) else bytes(each) for each in values]
    return list(map(kind, values))
