"""Ops that give batches, from a queue that runners keep filled."""

import inspect
from collections.abc import Awaitable, Sequence
from typing import Any

from .. import _checks
from .._collate import pad, stack, unstack
from .._coordination import is_async
from .._queues import FIFOQueue, Queue, RandomShuffleQueue
from ._ops import AsyncOp, Op, add_runner, check_op, queue_name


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
    queue = FIFOQueue[Any](capacity, name=queue_name(name, "batch"), shapes=shapes)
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
    name = queue_name(name, "shuffle_batch")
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
    add_runner(queue, [_enqueue_op(queue, op, many) for op in ops])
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
