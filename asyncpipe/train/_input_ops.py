"""The two ends of a TensorFlow 1 input pipeline: producers, and the functions that batch.

Each makes a queue, and adds to the current graph a runner that keeps the queue filled.
"""

import inspect
import itertools
import os
import random
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping, Sequence
from typing import Any

from .. import _checks
from .._collate import pad, stack, unstack
from .._coordination import QueueRunner, is_async
from .._errors import OutOfRangeError
from .._queues import FIFOQueue, Queue, RandomShuffleQueue
from ._graph import add_queue_runner, check_op

Op = Callable[[], Any]
AsyncOp = Callable[[], Coroutine[Any, Any, Any]]

_serial_numbers = itertools.count(1)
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
    queue = FIFOQueue[Any](capacity, name=_queue_name(name, "input_producer"), shapes=element_shape)
    epochs = itertools.count() if num_epochs is None else range(num_epochs)
    indices = itertools.chain.from_iterable(
        _permutation(len(rows), generator) if shuffle else range(len(rows)) for _ in epochs
    )

    async def enqueue() -> None:
        if not (chunk := [rows[index] for index in itertools.islice(indices, _ROWS_PER_ENQUEUE)]):
            raise OutOfRangeError(f"{queue.name!r} has had its {num_epochs} epochs")
        await queue.enqueue_many(chunk)

    _add_runner(queue, [enqueue], cancel_op)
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


def batch(
    op: Op,
    batch_size: int,
    num_threads: int = 1,
    capacity: int = 32,
    enqueue_many: bool = False,
    shapes: Any = None,
    dynamic_pad: bool = False,
    allow_smaller_final_batch: bool = False,
    *,
    name: str | None = None,
) -> AsyncOp:
    """Return an op that gives `batch_size` results of `op`, joined as by `asyncpipe.stack`.

    Adds to the current graph a runner that calls `op` in `num_threads` tasks, or threads if it is
    a plain function. With `enqueue_many` each result is itself a batch of examples. `shapes`
    checks each example, and `dynamic_pad` pads ragged ones. The examples that are too few for a
    last batch are dropped, unless `allow_smaller_final_batch`.
    """
    return batch_join(
        _copies(op, num_threads),
        batch_size,
        capacity,
        enqueue_many,
        shapes,
        dynamic_pad,
        allow_smaller_final_batch,
        name=name,
    )


def batch_join(
    ops: Sequence[Op],
    batch_size: int,
    capacity: int = 32,
    enqueue_many: bool = False,
    shapes: Any = None,
    dynamic_pad: bool = False,
    allow_smaller_final_batch: bool = False,
    *,
    name: str | None = None,
) -> AsyncOp:
    """As `batch`, with a task or thread for each of `ops`."""
    queue = FIFOQueue[Any](capacity, name=_queue_name(name, "batch"), shapes=shapes)
    return _batches(queue, ops, batch_size, enqueue_many, dynamic_pad, allow_smaller_final_batch)


def shuffle_batch(
    op: Op,
    batch_size: int,
    capacity: int,
    min_after_dequeue: int,
    num_threads: int = 1,
    seed: int | None = None,
    enqueue_many: bool = False,
    shapes: Any = None,
    allow_smaller_final_batch: bool = False,
    *,
    name: str | None = None,
) -> AsyncOp:
    """As `batch`, but each example is drawn at random from more than `min_after_dequeue`."""
    return shuffle_batch_join(
        _copies(op, num_threads),
        batch_size,
        capacity,
        min_after_dequeue,
        seed,
        enqueue_many,
        shapes,
        allow_smaller_final_batch,
        name=name,
    )


def shuffle_batch_join(
    ops: Sequence[Op],
    batch_size: int,
    capacity: int,
    min_after_dequeue: int,
    seed: int | None = None,
    enqueue_many: bool = False,
    shapes: Any = None,
    allow_smaller_final_batch: bool = False,
    *,
    name: str | None = None,
) -> AsyncOp:
    """As `shuffle_batch`, with a task or thread for each of `ops`."""
    name = _queue_name(name, "shuffle_batch")
    queue = RandomShuffleQueue[Any](
        capacity, min_after_dequeue, seed=seed, name=name, shapes=shapes
    )
    return _batches(queue, ops, batch_size, enqueue_many, False, allow_smaller_final_batch)


def _copies(op: Op, num_threads: int) -> list[Op]:
    check_op("op", op)
    return [op] * _checks.integer("num_threads", num_threads)


def _batches(
    queue: Queue[Any], ops: Sequence[Op], size: int, many: bool, padded: bool, smaller: bool
) -> AsyncOp:
    size = _checks.integer("batch_size", size)
    if not isinstance(ops, list | tuple):
        raise TypeError(f"ops must be a list of ops, got {ops!r}")
    if not ops:
        raise ValueError("ops must not be empty")
    for op in ops:
        check_op("each of ops", op)
    _add_runner(queue, [_enqueue_op(queue, op, many) for op in ops])
    dequeue = queue.dequeue_up_to if smaller else queue.dequeue_many

    async def next_batch() -> Any:
        # Joined on the loop: a wait between the dequeue and the return could lose the batch.
        examples = await dequeue(size)
        return pad(examples) if padded else stack(examples)

    return next_batch


def _enqueue_op(queue: Queue[Any], op: Op, many: bool) -> Op:
    """Make an op of the same kind as `op`, which enqueues its result."""

    async def enqueue(pending: Awaitable[Any] | None = None) -> None:
        result = await (op() if pending is None else pending)
        await (queue.enqueue_many(unstack(result)) if many else queue.enqueue(result))

    def enqueue_from_thread() -> object:
        if inspect.isawaitable(result := op()):
            return enqueue(result)
        if many:
            queue.blocking.enqueue_many(unstack(result))
        else:
            queue.blocking.enqueue(result)
        return None

    return enqueue if is_async(op) else enqueue_from_thread


def _queue_name(name: str | None, kind: str) -> str:
    return f"{kind}_{next(_serial_numbers)}" if name is None else name


def _add_runner(queue: Queue[Any], ops: Sequence[Op], cancel_op: Op | None = None) -> None:
    for index, op in enumerate(dict.fromkeys(ops)):
        op.__name__ = f"{queue.name}_enqueue_{index}"  # or all ours would share one name
    add_queue_runner(QueueRunner(queue, ops, cancel_op=cancel_op))
