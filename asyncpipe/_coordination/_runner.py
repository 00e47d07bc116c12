"""Keeps a queue filled, and closes it at the right moment."""

from __future__ import annotations

import contextlib
import inspect
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, Self

from .. import _checks
from .._errors import EnqueueCancelledError, OutOfRangeError, add_note, unwrap_stop_iteration
from .._queues import Queue, before_dequeue_waits
from .._waiting import StopToken, block_on, stoppable, take_turns
from ._coordinator import Coordinator
from ._crossing import await_on_loop
from ._functions import is_async, name_of
from ._idling import Idling
from ._proto import describe, named_ops, resolve
from ._task import AsyncAction, is_unwinding, isolated, uncancelled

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
        self._was_started = False
        self._exceptions: list[BaseException] = []

    @property
    def queue(self) -> Queue[Any]:
        """The queue that the ops fill."""
        return self._queue

    @property
    def enqueue_ops(self) -> list[Op]:
        """The ops, each of which gets a task or a thread."""
        return list(self._ops)

    @property
    def close_op(self) -> Op:
        """What runs when the input of every op has ended."""
        return self._close_op

    @property
    def cancel_op(self) -> Op:
        """What runs at a stop."""
        return self._cancel_op

    @property
    def queue_closed_exception_types(self) -> tuple[type[BaseException], ...]:
        """The exceptions by which an op says that its input has ended."""
        return self._end_types

    @property
    def name(self) -> str:
        """That of the queue."""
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
        self._start(coord, alone=False)

    async def run(self) -> None:
        """Run the ops to their ends, without a Coordinator.

        Errors collect in `exceptions_raised`. The queue closes with the first of them once every
        op has ended.
        """
        async with Coordinator() as coord:
            if not self._start(coord, alone=True):
                raise RuntimeError(f"{self!r} is running already")
            try:
                await coord.join()
            except Exception as error:  # from `close_op`
                self._exceptions.append(error)

    def to_proto(self, export_scope: str | None = None) -> Any:
        """Describe the runner as a `QueueRunnerDef` message, which TensorFlow can parse.

        Ops are named by `__name__`, or else `<queue name>_enqueue_<index>`. `export_scope` is
        taken off the names; if the queue lies outside it, the result is `None`.
        """
        return describe(self, export_scope)

    @classmethod
    def from_proto(
        cls, message_or_bytes: Any, objects: Mapping[str, Any], import_scope: str | None = None
    ) -> Self:
        """Make a runner from a `QueueRunnerDef`, looking its names up in `objects`.

        `import_scope` is put before each name. Nothing is imported or unpickled.
        """
        return cls(*resolve(message_or_bytes, objects, import_scope))

    def _start(self, coord: Coordinator, *, alone: bool) -> bool:
        coord._crew.require_open()
        with self._lock:
            if self._running:
                return False
            self._running, self._was_started, self._exceptions = len(self._ops), True, []
        before_dequeue_waits(self._queue, None)
        _Shift(self, coord, alone).start()
        return True


def was_started(runner: QueueRunner) -> bool:
    return runner._was_started


def own_ops(runner: QueueRunner) -> list[tuple[str, Op]]:
    """Return the ops that the runner was given, each with its name in a `QueueRunnerDef`."""
    defaults = runner._default_close_op, runner._default_cancel_op
    return [
        (name, op) for name, op in named_ops(runner) if all(op is not each for each in defaults)
    ]


class _Shift:
    """One start of a runner's ops. If it is `alone`, the Coordinator is that of `run`."""

    def __init__(self, runner: QueueRunner, coord: Coordinator, alone: bool) -> None:
        self._runner, self._coord, self._alone = runner, coord, alone
        self._was_stopped = False  # unlike the Coordinator's flag, this one is never cleared
        self._threads = StopToken()  # set once the queue is closed, so that they hear of that first

    def start(self) -> None:
        self._coord._on_stop(self._stop)
        for number, op in enumerate(self._runner._ops):
            name = f"{self._runner.name}: {name_of(op)} {number}"
            if is_async(op):
                self._coord._start_task(partial(self._repeat_in_task, op, name), name, True)
            else:
                self._coord.start_thread(self._repeat_in_thread, op, name, name=name)

    def _is_over(self) -> bool:
        return self._was_stopped or self._coord.should_stop()

    async def _repeat_in_task(self, op: Any, name: str) -> None:
        idling = Idling(name, self._runner.queue)
        idling.watch()
        with self._guard(name):
            while not self._is_over():
                await isolated(op())
                if pause := idling.pause():
                    await self._coord.wait_for_stop(pause)
                await take_turns()

    def _repeat_in_thread(self, op: Op, name: str) -> None:
        async def watched(run: AsyncAction) -> None:
            idling.watch()
            await run()

        def start(run: AsyncAction) -> None:
            self._coord._start_task(partial(watched, run), name, True)

        idling = Idling(name, self._runner.queue)
        idling.watch()
        with self._guard(name), stoppable(self._threads):
            while not self._is_over():
                if (result := op()) is not None and inspect.isawaitable(result):
                    await_on_loop(result, start)
                if pause := idling.pause():
                    block_on(self._coord.wait_for_stop(pause))

    @contextlib.contextmanager
    def _guard(self, name: str) -> Iterator[None]:
        """Surround one op's life: report its failure, and close the queue after the last."""
        runner = self._runner
        try:
            yield
        except BaseException as error:
            if is_unwinding(error):
                if not self._is_over():
                    self._coord.request_stop()
                raise
            if not isinstance(unwrap_stop_iteration(error), runner._end_types):
                self._fail(uncancelled(error), name)
        finally:
            with runner._lock:
                runner._running -= 1
                was_last = not runner._running
            if was_last and not self._is_over():
                self._close(None, runner._close_op)

    def _fail(self, error: BaseException, name: str) -> None:
        if isinstance(error, EnqueueCancelledError) and self._is_over():
            return
        if error is not self._coord._error:  # that one has only come down from another queue
            add_note(error, f"in the enqueue op {name!r}")
        if self._alone and not isinstance(error, KeyboardInterrupt):
            self._runner._exceptions.append(error)
        else:
            self._coord._report(error)

    def _stop(self, error: BaseException | None) -> None:
        # `run` stops its Coordinator once the ops have ended, and that cancels nothing.
        is_due = not self._was_stopped and (self._runner._running or not self._alone)
        self._was_stopped = True
        self._close(error, self._runner._cancel_op if is_due else None)
        self._threads.stop()

    def _close(self, error: BaseException | None, op: Any) -> None:
        """Close the queue with the first error, if there is one, and then start `op`."""
        runner = self._runner
        if (error := next(iter(runner._exceptions), error)) is not None:
            runner.queue.close(error=error)
        if op is runner._default_close_op or op is runner._default_cancel_op:
            op()
        elif op is not None:
            start = self._coord.start_soon if is_async(op) else self._coord.start_thread
            start(op, name=f"{runner.name}: {name_of(op)}")
