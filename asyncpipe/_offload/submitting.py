"""Submits many calls of one function to any executor, with the guarantees of `ProcessExecutor`.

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
from .executors import ProcessExecutor, ThreadExecutor
from .shared_pickle import PickledFunction, SharedPickle, held_functions, pickle_call
from .stdlib_internals import has_initializer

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

    The pickles last as long as the returned function. To free them sooner, pass a `SharedPickle`
    and `release` it.
    """
    if in_this_process(executor):
        return partial(executor.submit, fn)
    shared = SharedPickle.of(fn)
    if isinstance(executor, ProcessExecutor):
        return partial(executor._submit_preloaded, kill_after, shared)
    submit: Callable[..., Future[Any]] = executor.submit
    if _is_dask(executor):
        submit = partial(submit, pure=False)  # or Dask hashes each call, to merge equal ones
    is_local = _is_a(executor, "ProcessPoolExecutor")  # the standard library's, or loky's
    # An initializer of such a pool has run before we get a turn, and may have seeded.
    reseed = not (is_local and has_initializer(executor))

    def submit_call(*args: Any, **kwargs: Any) -> Future[Any]:
        return _RelayFuture(submit, _OutgoingCall((shared, args, kwargs), is_local, reseed))

    return submit_call


def in_this_process(executor: Executor) -> bool:
    """Return whether the executor is known to need no pickling."""
    if _is_a(executor, "InterpreterPoolExecutor"):
        return False
    return isinstance(executor, ThreadExecutor | ThreadPoolExecutor)


def _is_a(value: object, *names: str) -> bool:
    return any(cls.__name__ in names for cls in type(value).__mro__)


def _process_identity() -> tuple[bytes, int]:
    """Tell this process from its forks, and from one with the same id on another machine."""
    return _INTERPRETER, os.getpid()


def _is_dask(executor: Executor) -> bool:
    module = sys.modules.get("distributed.cfexecutor")
    return isinstance(executor, getattr(module, "ClientExecutor", ()))


class _OutgoingCall:
    """What another library's executor is given. It pickles as an `_IncomingCall`, or runs here."""

    __name__ = "asyncpipe"  # what Dask's dashboard shows

    def __init__(self, call: tuple[SharedPickle, Any, Any], is_local: bool, reseed: bool) -> None:
        self._call = call
        self._is_local = is_local
        self._reseed = reseed
        self._data: bytes | None = None
        self.functions: list[PickledFunction] = []
        self.wanted: set[bytes] = set()  # the keys of functions that a worker has asked for
        self.error: Exception | None = None

    def __call__(self) -> Any:
        fn, args, kwargs = self._call
        return fn(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            if self._data is None:
                self._data, self.functions = pickle_call(self._call, is_local=self._is_local)
        except Exception as error:
            # Some executors break, hang or reword the error, so send a call that does nothing.
            self.error = error
            return partial, (bool,)
        functions = {
            each.handle.key: each.payload.data
            if len(each.payload.data) < _SMALL_FUNCTION or each.handle.key in self.wanted
            else None
            for each in self.functions
        }
        return _IncomingCall, (self._data, functions, _process_identity(), self._reseed)


@dataclass
class _MissingFunctions:
    """A worker's reply that it has not made the call, for want of these functions."""

    keys: list[bytes]


@dataclass
class _PickledOutcome:
    """A worker's reply with what the call returned or raised."""

    data: bytes
    worker: tuple[bytes, int]


@dataclass(eq=False, repr=False)
class _IncomingCall:
    """A call as it arrives in a worker, with the functions that were attached to it."""

    data: bytes
    functions: dict[bytes, bytes | None]
    sender: tuple[bytes, int]
    reseed: bool

    def __call__(self) -> _PickledOutcome | _MissingFunctions:
        from .global_random import independent_randomness
        from .pickling import run_call

        if missing := _function_cache.acquire(self.functions):
            return _MissingFunctions(missing)
        try:
            with contextlib.ExitStack() as stack:
                if (
                    self.sender != _process_identity()
                ):  # or else the generators are the program's own
                    stack.enter_context(independent_randomness(reseed=self.reseed))
                return _PickledOutcome(run_call(self.data, []), _process_identity())
        finally:
            _function_cache.release(self.functions)


class _FunctionCache:
    """Drops old functions in another library's worker, where nobody says when one is done with."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._use: dict[bytes, tuple[int, float]] = {}  # running calls and last use, oldest first

    def acquire(self, functions: dict[bytes, bytes | None]) -> list[bytes]:
        """Keep a call's functions until `release`, or else return the keys of the missing ones."""
        with self._lock:
            for key, data in functions.items():
                if data is not None:
                    held_functions.setdefault(key, data)
            if not (missing := [key for key in functions if key not in held_functions]):
                self._count(functions, +1)
        return missing

    def release(self, functions: dict[bytes, bytes | None]) -> None:
        with self._lock:
            self._count(functions, -1)

    def renew_lock(self) -> None:
        """After a fork, do not wait for a thread of the parent."""
        self._lock = threading.Lock()

    def _count(self, keys: dict[bytes, Any], change: int) -> None:
        now = time.monotonic()
        for key in keys:
            self._use[key] = self._use.pop(key, (0, now))[0] + change, now
        idle = [(key, used) for key, (calls, used) in self._use.items() if not calls]
        for age, (key, used) in enumerate(reversed(idle)):
            if age >= _KEEP_IDLE_FUNCTIONS or now - used > _KEEP_SECONDS:
                del self._use[key], held_functions[key]


_function_cache = _FunctionCache()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_function_cache.renew_lock)


class _RelayFuture(Future[Any]):
    """The future of a `_OutgoingCall`, over however many trips to a worker it takes."""

    def __init__(self, submit: Callable[..., Future[Any]], call: _OutgoingCall) -> None:
        super().__init__()
        self._submit = submit
        self._trip: Future[Any] | None = None
        self._send(call)

    def cancel(self) -> bool:
        trip = self._trip
        return trip.cancel() if trip is not None else self.cancelled()

    def _send(self, call: _OutgoingCall) -> None:
        try:
            self._trip = trip = self._submit(call)
        except BrokenExecutor as error:
            self.set_exception(_as_worker_death(error))
            return
        trip.add_done_callback(partial(self._arrived, [call]))

    def _arrived(self, box: list[_OutgoingCall], trip: Future[Any]) -> None:
        self._trip, call = None, box.pop()  # a future keeps its callbacks, and so what they hold
        if trip.cancelled():
            super().cancel()
            self.set_running_or_notify_cancel()
        elif (failure := call.error or trip.exception()) is not None:
            self.set_exception(_as_worker_death(failure))
        else:
            try:
                self._deliver(call, trip.result())
            except BaseException as error:
                self.set_exception(error)

    def _deliver(self, call: _OutgoingCall, result: Any) -> None:
        if isinstance(result, _MissingFunctions):
            call.wanted.update(result.keys)
            self._send(call)
        elif isinstance(result, _PickledOutcome):
            from .pickling import load_outcome

            for function in call.functions:
                function.handle.note_worker(result.worker)
            self.set_result(load_outcome(result.data))
        else:
            self.set_result(result)


def _as_worker_death(error: BaseException) -> BaseException:
    if not _is_a(error, "BrokenProcessPool", "KilledWorker"):
        return error
    died = WorkerDiedError(f"a worker process died: {error}")
    died.__cause__ = error
    return died
