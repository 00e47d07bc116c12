"""Keeps a queue filled, and closes it at the right moment."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from .. import _checks
from .._errors import OutOfRangeError, unwrap_stop_iteration
from .._queues import Queue
from .._queues._waiting import take_turns
from ._coordinator import Coordinator
from ._crew import is_unwinding, uncancelled
from ._functions import is_async, name_of

Op = Callable[[], object]


class QueueRunner:
    """Calls each of `enqueue_ops` again and again, to fill `queue`.

    A coroutine function gets a task, and a plain one a thread. An op says that its input has
    ended by raising one of `queue_closed_exception_types` (by default `OutOfRangeError`); when
    all have, `close_op` runs. A stop runs `cancel_op`. By default both close the queue, and
    `cancel_op` also cancels its pending enqueues.
    """

    def __init__(
        self,
        queue: Queue[Any],
        enqueue_ops: Iterable[Op],
        close_op: Op | None = None,
        cancel_op: Op | None = None,
        queue_closed_exception_types: Iterable[type[BaseException]] | None = None,
    ) -> None:
        if not isinstance(queue, Queue):
            raise (ValueError if queue is None else TypeError)(
                f"queue must be an asyncpipe queue, got {queue!r}"
            )
        if not isinstance(enqueue_ops, Iterable | None):
            raise TypeError(f"enqueue_ops must be a list of ops, got {enqueue_ops!r}")
        self._queue = queue
        self._ops = list(enqueue_ops or ())
        if not self._ops:
            raise ValueError(f"enqueue_ops must hold at least one op, got {enqueue_ops!r}")
        self._default_cancel_op = partial(queue.close, cancel_pending_enqueues=True)
        self._default_close_op = queue.close
        self._close_op = self._default_close_op if close_op is None else close_op
        self._cancel_op = self._default_cancel_op if cancel_op is None else cancel_op
        for op in self._ops:
            _checks.function("each of enqueue_ops", op)
        _checks.function("close_op", self._close_op)
        _checks.function("cancel_op", self._cancel_op)
        self._end_types = _checks.exception_types(
            "queue_closed_exception_types", queue_closed_exception_types, default=OutOfRangeError
        )
        if not self._end_types:
            raise ValueError("queue_closed_exception_types must not be empty")
        self._lock = threading.Lock()
        self._running = 0
        self._exceptions: list[BaseException] = []

    @property
    def queue(self) -> Queue[Any]:
        return self._queue

    @property
    def enqueue_ops(self) -> list[Op]:
        return list(self._ops)

    @property
    def close_op(self) -> Op:
        return self._close_op

    @property
    def cancel_op(self) -> Op:
        return self._cancel_op

    @property
    def queue_closed_exception_types(self) -> tuple[type[BaseException], ...]:
        return self._end_types

    @property
    def name(self) -> str:
        return self._queue.name

    @property
    def exceptions_raised(self) -> list[BaseException]:
        """The errors of the latest `run`. Under a Coordinator they go to it instead."""
        return list(self._exceptions)

    def __repr__(self) -> str:
        return f"<QueueRunner {self.name!r}: {self._running} of {len(self._ops)} ops running>"

    def create_tasks(self, coord: Coordinator) -> None:
        """Start the ops under `coord`, unless they still run.

        A stop cancels waiting ops at once. A stop with an error closes the queue with it.
        """
        if not isinstance(coord, Coordinator):
            raise TypeError(f"coord must be a Coordinator (or use `await run()`), got {coord!r}")
        self._start(coord, coord._report)

    async def run(self) -> None:
        """Run the ops to their ends, without a Coordinator.

        Errors collect in `exceptions_raised`. The queue closes with the first of them once every
        op has ended.
        """
        async with Coordinator() as coord:
            if not self._start(coord, self._collect):
                raise RuntimeError(f"{self!r} is running already")
            await coord.join()

    def _collect(self, error: BaseException) -> None:
        if isinstance(error, KeyboardInterrupt):
            raise error
        self._exceptions.append(error)

    def _start(self, coord: Coordinator, report: Callable[[BaseException], None]) -> bool:
        coord._members()._refuse_if_dismissed()
        with self._lock:
            if self._running:
                return False
            self._running = len(self._ops)
            self._exceptions = []
        cancel_ops = [self._cancel_op]

        def on_stop(error: BaseException | None) -> None:
            if (error := error or next(iter(self._exceptions), None)) is not None:
                self._queue.close(error=error)
            if cancel_ops:
                self._start_closer(coord, cancel_ops.pop())

        coord._on_stop(on_stop)
        for number, op in enumerate(self._ops):
            name = f"{self.name}: {name_of(op)} {number}"
            guard = partial(self._guard, coord, report)
            if is_async(op):
                coord._start_task(partial(_repeat_in_task, coord, op, guard), name, True)
            else:
                coord.start_thread(_repeat_in_thread, coord, op, guard, name, name=name)
        return True

    @contextlib.contextmanager
    def _guard(self, coord: Coordinator, report: Callable[[BaseException], None]) -> Iterator[None]:
        """Surround one op's life: report its failure, and close the queue after the last."""
        try:
            yield
        except BaseException as error:
            if is_unwinding(error):
                coord.request_stop()
                raise
            if not isinstance(unwrap_stop_iteration(error), self._end_types):
                report(uncancelled(error))
        finally:
            with self._lock:
                self._running -= 1
                was_last = not self._running
            if was_last and not coord.should_stop():
                if self._exceptions:
                    self._queue.close(error=self._exceptions[0])
                self._start_closer(coord, self._close_op)

    def _start_closer(self, coord: Coordinator, op: Any) -> None:
        if op is self._default_close_op or op is self._default_cancel_op:
            op()
        elif is_async(op):
            coord.start_soon(op, name=f"{self.name}: {name_of(op)}")
        else:
            coord.start_thread(op, name=f"{self.name}: {name_of(op)}")


Guard = Callable[[], contextlib.AbstractContextManager[None]]


async def _repeat_in_task(coord: Coordinator, op: Any, guard: Guard) -> None:
    with guard():
        while not coord.should_stop():
            await op()
            await take_turns()


def _repeat_in_thread(coord: Coordinator, op: Op, guard: Guard, name: str) -> None:
    with guard():
        while not coord.should_stop():
            coord._call_in_thread(op, name, True)
