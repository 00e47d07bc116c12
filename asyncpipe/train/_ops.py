"""What the producers and the batch functions share."""

import itertools
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from .._coordination import QueueRunner
from .._queues import Queue
from ._graph import add_queue_runner

Op = Callable[[], Any]
AsyncOp = Callable[[], Coroutine[Any, Any, Any]]

_serial_numbers = itertools.count(1)


def check_op(name: str, op: object) -> None:
    if callable(op):
        return
    hint = ""
    if isinstance(op, Queue):
        hint = ": pass queue.dequeue"
    elif isinstance(op, Coroutine):
        hint = ": pass the function, and do not call it"
    elif isinstance(op, list | tuple | dict):
        hint = ": write one op that returns all the components, so that they stay paired"
    raise TypeError(f"{name} must be a function without arguments, got {op!r}{hint}")


def queue_name(name: str | None, kind: str) -> str:
    return f"{kind}_{next(_serial_numbers)}" if name is None else name


def add_runner(queue: Queue[Any], ops: Sequence[Op], cancel_op: Op | None = None) -> None:
    for index, op in enumerate(dict.fromkeys(ops)):
        op.__name__ = f"{queue.name}_enqueue_{index}"  # or all ours would share one name
    add_queue_runner(QueueRunner(queue, ops, cancel_op=cancel_op))
