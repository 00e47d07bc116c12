"""A pool of processes: each thread of the pool hands its calls to a process of its own."""

from __future__ import annotations

import logging
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from .. import _checks
from .._errors import OutOfRangeError, add_note
from ._manifest import Manifest
from ._parcels import SharedPickle, pack
from ._pool import Pool

if TYPE_CHECKING:
    from ._child import Child

P = ParamSpec("P")
T = TypeVar("T")

logger = logging.getLogger("asyncpipe")

_TIDY_SECONDS = 1.0
_REAP_SECONDS = 5.0


class ProcessExecutor(Pool):
    """Runs calls in up to `max_workers` fresh interpreters, which start as they are needed.

    Lambdas, closures and functions from a script or notebook work, and a script needs no
    `__main__` guard. A function goes to each worker once, and again only if it has changed. Large
    arrays and tensors return through shared memory, and are the caller's to keep and to change.
    Each worker calls `initializer` before its first call.

    A worker that dies fails one call with `WorkerDiedError`, and is replaced. Leaving `with` or
    `async with` waits for the submitted calls; cancellation and Ctrl-C kill the workers.
    """

    def __init__(
        self, max_workers: int, *, initializer: Callable[[], object] | None = None
    ) -> None:
        super().__init__(max_workers)
        if initializer is not None:
            _checks.function("initializer", initializer)
        if os.name != "posix":
            raise NotImplementedError(
                "ProcessExecutor needs Linux or macOS: use concurrent.futures.ProcessPoolExecutor"
            )
        self._initializer = initializer
        self._children: dict[int, Child] = {}  # by the thread that owns each
        self._parcels: weakref.WeakSet[SharedPickle] = weakref.WeakSet()
        self._aborted = False
        self._warned = threading.Lock()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Schedule `fn(*args, **kwargs)`, and return its `concurrent.futures.Future`."""
        _checks.function("fn", fn)
        parcel = fn if isinstance(fn, SharedPickle) else SharedPickle(fn)
        return self._submit_within(None, parcel, *args, **kwargs)

    def map(self, fn: Callable[..., T], *iterables: Iterable[Any], **options: Any) -> Iterator[T]:
        """As `concurrent.futures.Executor.map`. `fn` is pickled once for all the calls."""
        _checks.function("fn", fn)
        return super().map(SharedPickle(fn), *iterables, **options)

    def __exit__(self, exc_type: object, error: BaseException | None, tb: object) -> None:
        try:
            if isinstance(error, Exception | None):
                self.shutdown()
        finally:
            self._kill()

    def _submit_within(
        self, timeout: float | None, fn: SharedPickle, /, *args: Any, **kwargs: Any
    ) -> Future[Any]:
        """A call that runs for `timeout` seconds gets a `TimeoutError`, and its worker killed."""
        return self._enqueue(partial(self._call, fn, args, kwargs, timeout))

    def _kill(self) -> None:
        """Shut down at once: cancel waiting calls, fail running ones, and reap the workers."""
        self._abort()
        deadline = time.monotonic() + _REAP_SECONDS  # a thread may be in a user's `__reduce__`
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    def _abort(self) -> None:
        super()._abort()
        self._aborted = True
        for child in list(self._children.values()):
            child.kill()

    def _work(self) -> None:
        super()._work()
        if not self._working:  # whoever keeps a parcel now keeps no copy of its function
            for parcel in list(self._parcels):
                parcel.release()

    def _serve(self) -> None:
        me = threading.get_ident()
        try:
            while True:
                try:
                    future, call = self._calls.blocking.dequeue(timeout=_TIDY_SECONDS)
                except TimeoutError:
                    if me in self._children:
                        self._children[me].tidy()
                except OutOfRangeError:
                    return
                else:
                    self._run(future, call)
                    del future, call
        finally:
            if me in self._children:
                self._children[me].close()
                del self._children[me]

    def _call(
        self, fn: SharedPickle, args: tuple[Any, ...], kwargs: dict[str, Any], timeout: float | None
    ) -> Any:
        self._parcels.add(fn)
        child = self._children.get(threading.get_ident())
        if child is None or child.closed:
            child = self._start_child()
        return child.call(fn, args, kwargs, timeout)

    def _start_child(self) -> Child:
        from ._child import Child

        child = Child(self._max_workers, self._warn_of_shortage)
        self._children[threading.get_ident()] = child
        if self._aborted:  # too late for `_abort` to have seen this one
            child.kill()
        if self._initializer is not None:
            from ._pickling import initialize

            try:
                data, _ = pack(self._initializer, Manifest(is_local=True, is_function=True))
                child.call(initialize, [data], {})
            except BaseException as error:
                add_note(error, "in the initializer of a worker process")
                child.close()
                raise
        return child

    def _warn_of_shortage(self, reason: str) -> None:
        if self._warned.acquire(blocking=False):
            logger.warning(
                "shared memory is short (%s), so large results take the slower pipe", reason
            )


def kill_workers(executor: ProcessExecutor) -> None:
    """Shut an executor down at once, as an interrupted `with` block does. It blocks."""
    executor._kill()
