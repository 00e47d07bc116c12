"""`QueueRunner`, which keeps a queue filled and closes it at the right moment.

It can also be written as TensorFlow's `QueueRunnerDef` message, which holds only names.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import logging
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, Self
from weakref import WeakSet

from .. import _checks
from .._errors import (
    EnqueueCancelledError,
    OutOfRangeError,
    QueueClosedError,
    add_note,
    unwrap_stop_iteration,
)
from .._queues import Queue, before_dequeue_waits, count_stored, on_end_of_queue
from .._waiting import StopToken, block_on, stoppable, take_turns
from .coordinator import Coordinator
from .member_task import AsyncAction, is_unwinding, isolated, uncancelled
from .user_functions import await_on_loop, is_async, name_of

Op = Callable[[], object]

logger = logging.getLogger("asyncpipe")

_PATIENCE = 100  # idle calls in a row, since an op may be going round several queues
_FIRST_PAUSE = 0.001
_LONGEST_PAUSE = 0.25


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
        return _to_message(self, export_scope)

    @classmethod
    def from_proto(
        cls, message_or_bytes: Any, objects: Mapping[str, Any], import_scope: str | None = None
    ) -> Self:
        """Make a runner from a `QueueRunnerDef`, looking its names up in `objects`.

        `import_scope` is put before each name. Nothing is imported or unpickled.
        """
        return cls(*_arguments_from(message_or_bytes, objects, import_scope))

    def _start(self, coord: Coordinator, *, alone: bool) -> bool:
        coord._members.require_open()
        with self._lock:
            if self._running:
                return False
            self._running, self._was_started, self._exceptions = len(self._ops), True, []
        before_dequeue_waits(self._queue, None)
        _RunningOps(self, coord, alone).start()
        return True


def was_started(runner: QueueRunner) -> bool:
    return runner._was_started


def own_ops(runner: QueueRunner) -> list[tuple[str, Op]]:
    """Return the ops that the runner was given, each with its name in a `QueueRunnerDef`."""
    defaults = runner._default_close_op, runner._default_cancel_op
    return [
        (name, op) for name, op in _named_ops(runner) if all(op is not each for each in defaults)
    ]


class _RunningOps:
    """The tasks and threads of one start of a runner. If `alone`, `run` made the Coordinator."""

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
        spin_guard = _SpinGuard(name, self._runner.queue)
        spin_guard.watch()
        with self._reporting(name):
            while not self._is_over():
                await isolated(op())
                if pause := spin_guard.pause():
                    await self._coord.wait_for_stop(pause)
                await take_turns()

    def _repeat_in_thread(self, op: Op, name: str) -> None:
        async def watched(run: AsyncAction) -> None:
            spin_guard.watch()
            await run()

        def start(run: AsyncAction) -> None:
            self._coord._start_task(partial(watched, run), name, True)

        spin_guard = _SpinGuard(name, self._runner.queue)
        spin_guard.watch()
        with self._reporting(name), stoppable(self._threads):
            while not self._is_over():
                if (result := op()) is not None and inspect.isawaitable(result):
                    await_on_loop(result, start)
                if pause := spin_guard.pause():
                    block_on(self._coord.wait_for_stop(pause))

    @contextlib.contextmanager
    def _reporting(self, name: str) -> Iterator[None]:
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


class _SpinGuard:
    """Keeps an enqueue op from spinning on a queue that has ended.

    A call is idle if it meets the end of a queue again, returns, and has enqueued nothing. Such an
    op is slowed and not ended, as it may have another input that has more to come.
    """

    def __init__(self, name: str, output: Queue[Any]) -> None:
        self._name = name
        self._output = output
        self._ended: WeakSet[Any] = WeakSet()
        self._met_again: str | None = None
        self._enqueued = self._in_a_row = 0
        self._was_logged = False

    def watch(self) -> None:
        """Hear of the ends that the calling task or thread meets from now on."""
        on_end_of_queue.set(self._meet_end)

    def pause(self) -> float:
        """Return how long to wait after the call that has just returned."""
        queue, self._met_again = self._met_again, None
        if queue is None:
            self._in_a_row = 0
            return 0.0
        before, self._enqueued = self._enqueued, count_stored(self._output)
        self._in_a_row = 0 if self._enqueued > before else self._in_a_row + 1
        if self._in_a_row < _PATIENCE:
            return 0.0
        if not self._was_logged:
            self._was_logged = True
            logger.warning(
                "the enqueue op %r keeps returning on the closed, empty queue %r, and is now "
                "called less often: to end it, let it raise OutOfRangeError, as dequeue() does",
                self._name,
                queue,
            )
        return float(min(_FIRST_PAUSE * 2 ** min(self._in_a_row - _PATIENCE, 16), _LONGEST_PAUSE))

    def _meet_end(self, queue: Any) -> None:
        if queue in self._ended:
            self._met_again = queue.name
        self._ended.add(queue)


# The `QueueRunnerDef` message.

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


def _named_ops(runner: QueueRunner) -> list[tuple[str, Any]]:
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


def _to_message(runner: QueueRunner, export_scope: str | None) -> Any:
    prefix = _prefix("export_scope", export_scope)
    if not runner.name.startswith(prefix):
        return None
    if others := [kind for kind in runner.queue_closed_exception_types if kind not in _CODES]:
        raise ValueError(
            f"a QueueRunnerDef has no code for {others[0].__name__}: queue_closed_exception_types "
            "must hold only OutOfRangeError and EnqueueCancelledError"
        )
    *enqueue, close, cancel = (name.removeprefix(prefix) for name, _ in _named_ops(runner))
    return _message_type()(
        queue_name=runner.name.removeprefix(prefix),
        enqueue_op_name=enqueue,
        close_op_name=close,
        cancel_op_name=cancel,
        queue_closed_exception_types=[
            code for kind in runner.queue_closed_exception_types for code in _CODES[kind]
        ],
    )


def _arguments_from(
    source: Any, objects: Mapping[str, Any], import_scope: str | None
) -> tuple[Any, ...]:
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
