"""A QueueRunner as TensorFlow's `QueueRunnerDef` message, which holds only names."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from typing import Any, Protocol

from .. import _checks
from .._errors import EnqueueCancelledError, OutOfRangeError, QueueClosedError

_CODES: dict[type[BaseException], list[int]] = {
    EnqueueCancelledError: [1],
    OutOfRangeError: [11],
    QueueClosedError: [11, 1],
}
_TYPES = {1: EnqueueCancelledError, 11: OutOfRangeError}

_SCHEMA = """
name: "queue_runner.proto"  package: "tensorflow"  syntax: "proto3"
enum_type {
  name: "Code"
  value { name: "OK" number: 0 }
  value { name: "CANCELLED" number: 1 }
  value { name: "OUT_OF_RANGE" number: 11 }
}
message_type {
  name: "QueueRunnerDef"
  field { number: 1 name: "queue_name" type: TYPE_STRING label: LABEL_OPTIONAL }
  field { number: 2 name: "enqueue_op_name" type: TYPE_STRING label: LABEL_REPEATED }
  field { number: 3 name: "close_op_name" type: TYPE_STRING label: LABEL_OPTIONAL }
  field { number: 4 name: "cancel_op_name" type: TYPE_STRING label: LABEL_OPTIONAL }
  field {
    number: 5 name: "queue_closed_exception_types"
    type: TYPE_ENUM type_name: ".tensorflow.Code" label: LABEL_REPEATED
  }
}
"""


class Runner(Protocol):
    """What a message is made from: a `QueueRunner`."""

    _default_close_op: Any
    _default_cancel_op: Any

    @property
    def name(self) -> str: ...
    @property
    def enqueue_ops(self) -> list[Any]: ...
    @property
    def close_op(self) -> object: ...
    @property
    def cancel_op(self) -> object: ...
    @property
    def queue_closed_exception_types(self) -> tuple[type[BaseException], ...]: ...


def named_ops(runner: Runner) -> list[tuple[str, Any]]:
    """Return the enqueue ops, the close op and the cancel op, each with its name."""
    queue = runner.name
    ops = [*runner.enqueue_ops, runner.close_op, runner.cancel_op]
    spare_names = [f"{queue}_enqueue_{index}" for index in range(len(ops) - 2)]
    spare_names += [f"{queue}_close_op", f"{queue}_cancel_op"]

    def name_for(op: Any, spare: str) -> str:
        # The default ops get the names that TensorFlow gives its own.
        if op is runner._default_close_op:
            return f"{queue}_Close"
        if op is runner._default_cancel_op:
            return f"{queue}_Close_1"
        name = getattr(op, "__name__", None)
        if not isinstance(name, str) or name in ("", "<lambda>", queue):
            return spare
        is_shared = any(getattr(other, "__name__", None) == name and other != op for other in ops)
        return spare if is_shared else name

    return [(name_for(op, spare), op) for op, spare in zip(ops, spare_names, strict=True)]


def describe(runner: Runner, export_scope: str | None) -> Any:
    prefix = _prefix("export_scope", export_scope)
    if not runner.name.startswith(prefix):
        return None
    if others := [kind for kind in runner.queue_closed_exception_types if kind not in _CODES]:
        raise ValueError(
            f"a QueueRunnerDef has no code for {others[0].__name__}: queue_closed_exception_types "
            "must hold only OutOfRangeError and EnqueueCancelledError"
        )
    *enqueue, close, cancel = (name.removeprefix(prefix) for name, _ in named_ops(runner))
    return _message_type()(
        queue_name=runner.name.removeprefix(prefix),
        enqueue_op_name=enqueue,
        close_op_name=close,
        cancel_op_name=cancel,
        queue_closed_exception_types=[
            code for kind in runner.queue_closed_exception_types for code in _CODES[kind]
        ],
    )


def resolve(source: Any, objects: Mapping[str, Any], import_scope: str | None) -> tuple[Any, ...]:
    """Return the arguments for the runner that a message describes."""
    prefix = _prefix("import_scope", import_scope)
    if not isinstance(objects, Mapping):
        raise TypeError(f"objects must be a mapping of names to queues and ops, got {objects!r}")
    message = _parse(source)
    if unknown := set(message.queue_closed_exception_types) - set(_TYPES):
        raise ValueError(
            f"the QueueRunnerDef lists the error code {min(unknown)}, "
            "but only CANCELLED (1) and OUT_OF_RANGE (11) have a counterpart"
        )

    def find(name: str) -> Any:
        if prefix + name not in objects:
            known = ", ".join(map(repr, list(objects)[:20])) or "nothing"
            raise ValueError(
                f"the QueueRunnerDef names {prefix + name!r}, but objects holds {known}"
            )
        return objects[prefix + name]

    def find_closer(name: str) -> Any:
        # TensorFlow puts these in the scope that made the runner, which need not be the queue's.
        queue = re.escape(message.queue_name.rpartition("/")[2])
        is_default = not name or re.fullmatch(rf"(.*/)?{queue}_Close(_\d+)?", name)
        return None if is_default and prefix + name not in objects else find(name)

    return (
        find(message.queue_name),
        list(map(find, message.enqueue_op_name)),
        find_closer(message.close_op_name),
        find_closer(message.cancel_op_name),
        [_TYPES[code] for code in message.queue_closed_exception_types] or None,
    )


def _parse(source: Any) -> Any:
    if getattr(getattr(source, "DESCRIPTOR", None), "name", None) == "QueueRunnerDef":
        source = source.SerializeToString()  # it may be TensorFlow's class
    if not isinstance(source, bytes | bytearray | memoryview):
        raise TypeError(
            f"message_or_bytes must be a QueueRunnerDef or its bytes, got {type(source).__name__}"
        )
    message = _message_type()()
    try:
        message.ParseFromString(bytes(source))
    except (_protobuf("message").DecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"the bytes are not a QueueRunnerDef: {error}") from error
    if not message.queue_name or not message.enqueue_op_name:
        raise ValueError("a QueueRunnerDef must name a queue and an enqueue op; this one does not")
    return message


def _prefix(name: str, scope: str | None) -> str:
    if not isinstance(scope, str | None):
        raise TypeError(f"{name} must be a string, got {scope!r}")
    return f"{scope.rstrip('/')}/" if scope else ""


@functools.cache
def _message_type() -> Any:
    schema = _protobuf("descriptor_pb2").FileDescriptorProto()
    _protobuf("text_format").Parse(_SCHEMA, schema)
    # In the default pool this name is TensorFlow's, and the second to claim it would fail.
    pool = _protobuf("descriptor_pool").DescriptorPool()
    pool.Add(schema)
    descriptor = pool.FindMessageTypeByName("tensorflow.QueueRunnerDef")
    return _protobuf("message_factory").GetMessageClass(descriptor)


def _protobuf(module: str) -> Any:
    name = f"google.protobuf.{module}"
    return _checks.require(name, needed_for="QueueRunnerDef", package="protobuf")
