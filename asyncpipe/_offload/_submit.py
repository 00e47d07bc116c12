"""Calls of one function on any executor, with the manners of `ProcessExecutor`.

Other executors let us neither choose a worker nor learn of a new one. So a call names a large
function only by its key. A worker that lacks the function says so, and the call is sent again
with the function attached.
"""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._errors import WorkerDiedError
from ._manifest import Manifest
from ._parcels import SharedPickle, Shipment, held, pack, unpack_call
from ._processes import ProcessExecutor
from ._threads import ThreadExecutor

_SMALL_FUNCTION = 1 << 16  # cheaper to attach to every call than to risk a second trip
_KEEP_SECONDS = 300.0
_KEEP_IDLE_FUNCTIONS = 32

_INTERPRETER = os.urandom(16)


def submitter(
    executor: Executor, fn: Callable[..., Any], *, kill_after: float | None = None
) -> Callable[..., Future[Any]]:
    """Return a function like `partial(executor.submit, fn)`, to be used for many calls.

    Where the executor pickles, `fn` may be a lambda, and is pickled once and kept by the workers.
    Exceptions keep their type, cause and traceback; a dead worker is a `WorkerDiedError`; and
    equal calls are never merged. Only a `ProcessExecutor` heeds `kill_after`, a call's time limit.

    The pickles last as long as the result does. To free them sooner, pass a `SharedPickle` and
    `release` it.
    """
    if in_this_process(executor):
        return partial(executor.submit, fn)
    parcel = fn if isinstance(fn, SharedPickle) else SharedPickle(fn)
    if isinstance(executor, ProcessExecutor):
        return partial(executor._submit_within, kill_after, parcel)
    submit: Callable[..., Future[Any]] = executor.submit
    if _is_dask(executor):
        submit = partial(submit, pure=False)  # or Dask hashes each call, to merge equal ones
    is_local = _is_a(executor, "ProcessPoolExecutor")  # the standard library's, or loky's
    # An initializer of such a pool has run before we get a turn, and may have seeded.
    reseed = getattr(executor, "_initializer", None) is None
    return lambda *args, **kwargs: _Relay(submit, _Call((parcel, args, kwargs), is_local, reseed))


def in_this_process(executor: Executor) -> bool:
    """Return whether the executor is known to need no pickling."""
    if _is_a(executor, "InterpreterPoolExecutor"):
        return False
    return isinstance(executor, ThreadExecutor | ThreadPoolExecutor)


def _is_a(value: object, *names: str) -> bool:
    return any(cls.__name__ in names for cls in type(value).__mro__)


def _process() -> tuple[bytes, int]:
    """Tell this process from its forks, and from one with the same id on another machine."""
    return _INTERPRETER, os.getpid()


def _is_dask(executor: Executor) -> bool:
    module = sys.modules.get("distributed.cfexecutor")
    return isinstance(executor, getattr(module, "ClientExecutor", ()))


class _Call:
    """Makes the call if the executor keeps it in this process, and else pickles as `_Packed`."""

    __name__ = "asyncpipe"  # what Dask's dashboard shows

    def __init__(self, call: tuple[SharedPickle, Any, Any], is_local: bool, reseed: bool) -> None:
        self._call = call
        self._is_local = is_local
        self._reseed = reseed
        self._data: bytes | None = None
        self.shipments: list[Shipment] = []
        self.wanted: set[bytes] = set()
        self.error: Exception | None = None

    def __call__(self) -> Any:
        fn, args, kwargs = self._call
        return fn(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            if self._data is None:
                self._data, self.shipments = pack(self._call, Manifest(self._is_local))
        except Exception as error:
            # Some executors break, hang or reword it if pickling fails. Send one that does nothing.
            self.error = error
            return partial, (bool,)
        functions = {
            each.ticket.key: each.pickle.data
            if len(each.pickle.data) < _SMALL_FUNCTION or each.ticket.key in self.wanted
            else None
            for each in self.shipments
        }
        return _Packed, (self._data, functions, _process(), self._reseed)


@dataclass
class _Lacking:
    keys: list[bytes]


@dataclass
class _Outcome:
    data: bytes
    worker: tuple[bytes, int]


@dataclass(eq=False, repr=False)
class _Packed:
    data: bytes
    functions: dict[bytes, bytes | None]
    sender: tuple[bytes, int]
    reseed: bool

    def __call__(self) -> _Outcome | _Lacking:
        from ._generators import own_numbers
        from ._pickling import outcome_of

        with _shelf.lock:
            for key, data in self.functions.items():
                if data is not None:
                    held.setdefault(key, data)
            if lacking := [key for key in self.functions if key not in held]:
                return _Lacking(lacking)
            _shelf.count(self.functions, +1)
        is_home = self.sender == _process()  # where the generators are the program's own
        try:
            with contextlib.nullcontext() if is_home else own_numbers(reseed=self.reseed):
                return _Outcome(outcome_of(partial(unpack_call, self.data, [])), _process())
        finally:
            with _shelf.lock:
                _shelf.count(self.functions, -1)


class _Shelf:
    """In a worker that is not ours, nobody says when a function is done with: drop old ones."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._use: dict[bytes, tuple[int, float]] = {}  # running calls and last use, oldest first

    def count(self, keys: dict[bytes, Any], change: int) -> None:
        now = time.monotonic()
        for key in keys:
            self._use[key] = self._use.pop(key, (0, now))[0] + change, now
        idle = [(key, used) for key, (calls, used) in self._use.items() if not calls]
        for age, (key, used) in enumerate(reversed(idle)):
            if age >= _KEEP_IDLE_FUNCTIONS or now - used > _KEEP_SECONDS:
                del self._use[key], held[key]


_shelf = _Shelf()


class _Relay(Future[Any]):
    """The future of a `_Call`, over however many trips it takes."""

    def __init__(self, submit: Callable[..., Future[Any]], call: _Call) -> None:
        super().__init__()
        self._submit = submit
        self._trip: Future[Any] | None = None
        self._send(call)

    def cancel(self) -> bool:
        trip = self._trip
        return trip.cancel() if trip is not None else self.cancelled()

    def _send(self, call: _Call) -> None:
        try:
            self._trip = trip = self._submit(call)
        except BrokenExecutor as error:
            self.set_exception(_translated(error))
            return
        trip.add_done_callback(partial(self._arrived, [call]))

    def _arrived(self, box: list[_Call], trip: Future[Any]) -> None:
        self._trip, call = None, box.pop()  # a future keeps its callbacks, and so what they hold
        if trip.cancelled():
            super().cancel()
            self.set_running_or_notify_cancel()
        elif (failure := call.error or trip.exception()) is not None:
            self.set_exception(_translated(failure))
        else:
            try:
                self._deliver(call, trip.result())
            except BaseException as error:
                self.set_exception(error)

    def _deliver(self, call: _Call, result: Any) -> None:
        if isinstance(result, _Lacking):
            call.wanted.update(result.keys)
            self._send(call)
        elif isinstance(result, _Outcome):
            from ._pickling import load_outcome

            for shipment in call.shipments:
                shipment.ticket.reached(result.worker)
            self.set_result(load_outcome(result.data))
        else:
            self.set_result(result)


def _translated(error: BaseException) -> BaseException:
    if not _is_a(error, "BrokenProcessPool", "KilledWorker"):
        return error
    died = WorkerDiedError(f"a worker process died: {error}")
    died.__cause__ = error
    return died
