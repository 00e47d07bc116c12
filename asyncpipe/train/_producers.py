"""Queues that go over a list, epoch after epoch."""

import itertools
import os
import random
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .. import _checks
from .._errors import OutOfRangeError
from .._queues import FIFOQueue, Queue
from ._ops import AsyncOp, Op, add_runner, queue_name

_ROWS_PER_ENQUEUE = 32


def input_producer(
    input_tensor: Any,
    element_shape: Sequence[int | None] | None = None,
    num_epochs: int | None = None,
    shuffle: bool = True,
    seed: int | None = None,
    capacity: int = 32,
    *,
    name: str | None = None,
    cancel_op: Op | None = None,
) -> Queue[Any]:
    """Return a queue of the rows of a list or array, and add its runner to the current graph.

    The queue closes after `num_epochs`, or never if that is `None`. With `shuffle` every epoch
    has a new order.
    """
    rows = _rows("input_tensor", input_tensor)
    num_epochs = _checks.optional_integer("num_epochs", num_epochs)
    generator = random.Random(_checks.optional_integer("seed", seed, least=0))
    queue = FIFOQueue[Any](capacity, name=queue_name(name, "input_producer"), shapes=element_shape)
    epochs = itertools.count() if num_epochs is None else range(num_epochs)
    indices = itertools.chain.from_iterable(
        _permutation(len(rows), generator) if shuffle else range(len(rows)) for _ in epochs
    )

    async def enqueue() -> None:
        if not (chunk := [rows[index] for index in itertools.islice(indices, _ROWS_PER_ENQUEUE)]):
            raise OutOfRangeError(f"{queue.name!r} has had its {num_epochs} epochs")
        await queue.enqueue_many(chunk)

    add_runner(queue, [enqueue], cancel_op)
    return queue


def string_input_producer(
    string_tensor: Any,
    num_epochs: int | None = None,
    shuffle: bool = True,
    seed: int | None = None,
    capacity: int = 32,
    *,
    name: str | None = None,
    cancel_op: Op | None = None,
) -> Queue[Any]:
    """As `input_producer`, for strings or paths: the file names that a reader takes."""
    strings = _rows("string_tensor", string_tensor)
    for string in strings:
        if not isinstance(string, str | bytes | os.PathLike):
            raise TypeError(f"string_tensor must hold strings or paths, got {string!r}")
    return input_producer(
        strings, None, num_epochs, shuffle, seed, capacity, name=name, cancel_op=cancel_op
    )


def range_input_producer(
    limit: int,
    num_epochs: int | None = None,
    shuffle: bool = True,
    seed: int | None = None,
    capacity: int = 32,
    *,
    name: str | None = None,
) -> Queue[int]:
    """As `input_producer`, for the integers from 0 to `limit - 1`."""
    numbers = range(_checks.integer("limit", limit))
    return input_producer(numbers, None, num_epochs, shuffle, seed, capacity, name=name)


def slice_input_producer(
    tensor_list: Sequence[Any],
    num_epochs: int | None = None,
    shuffle: bool = True,
    seed: int | None = None,
    capacity: int = 32,
    *,
    name: str | None = None,
) -> AsyncOp:
    """Return an op that gives a tuple: the same row of each list or array in `tensor_list`."""
    if not isinstance(tensor_list, list | tuple):
        raise TypeError(f"tensor_list must be a list of arrays, got {type(tensor_list).__name__}")
    columns = [_rows(f"tensor_list[{index}]", each) for index, each in enumerate(tensor_list)]
    lengths = list(map(len, columns))
    if len(set(lengths)) != 1:
        raise ValueError(f"tensor_list must hold arrays of one length, got the lengths {lengths}")
    indices = range_input_producer(lengths[0], num_epochs, shuffle, seed, capacity, name=name)

    async def next_slice() -> tuple[Any, ...]:
        index = await indices.dequeue()
        return tuple(column[index] for column in columns)

    return next_slice


def _rows(name: str, value: Any) -> Any:
    kind = type(value).__name__
    if hasattr(value, "iloc"):  # it would be indexed by label
        raise TypeError(f"{name} must be a list or an array, got a {kind}: use its to_numpy()")
    is_indexed = hasattr(value, "__len__") and hasattr(value, "__getitem__")
    if not is_indexed or isinstance(value, str | bytes | Mapping) or getattr(value, "ndim", 1) == 0:
        raise TypeError(f"{name} must be a list or an array, got {kind}")
    if len(value) == 0:
        raise ValueError(f"{name} must not be empty")
    return tuple(value) if isinstance(value, list) else value


def _permutation(size: int, generator: random.Random) -> Iterator[int]:
    """Fisher-Yates, a step at a time, so that a large epoch does not stall the loop."""
    moved: dict[int, int] = {}
    for last in reversed(range(size)):
        chosen = generator.randrange(last + 1)
        yield moved.get(chosen, chosen)
        moved[chosen] = moved.get(last, last)
        moved.pop(last, None)
