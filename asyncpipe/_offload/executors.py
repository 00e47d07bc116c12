"""`ThreadExecutor` and `ProcessExecutor`: a queue of calls, and the threads that serve it.

A thread of a `ProcessExecutor` hands its calls to a `WorkerProcess` of its own. That class hides
all that needs POSIX, and is imported only when the first worker starts.
"""

from __future__ import annotations

import itertools
import logging
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from functools import partial
from typing import TYPE_CHECKING, Any, ParamSpec, Self, TypeVar

import anyio

from .. import _checks
from .._coordination import context_for_thread
from .._errors import EnqueueCancelledError, OutOfRangeError, WorkerDiedError, add_note
from .._queues import FIFOQueue
from .._waiting import WaitQueue
from .shared_pickle import BEFORE_THE_CALL, SharedPickle

if TYPE_CHECKING:
    from .worker_process import WorkerProcess

P = ParamSpec("P")
T = TypeVar("T")

logger = logging.getLogger("asyncpipe")

_INTERRUPTED_GRACE = 0.5  # for running calls, when an `async with` block is cancelled
_TIDY_SECONDS = 1.0  # between the chances that an idle worker process gets to free memory
_REAP_SECONDS = 5.0  # for the threads of killed workers; one may be in a user's `__reduce__`

_serial_numbers = itertools.count(1)
_executors: weakref.WeakValueDictionary[str, _QueueExecutor] = weakref.WeakValueDictionary()


class _QueueExecutor(Executor):
    """An executor that starts threads as calls need them. A subclass's `submit` makes the calls."""

    _idle_seconds: float | None = None  # how long a thread waits for a call before `_on_idle`

    def __init__(self, max_workers: int) -> None:
        self._max_workers = _checks.integer("max_workers", max_workers)
        self._name = f"asyncpipe executor {next(_serial_numbers)}"
        self._is_shut_down = False
        self._start_afresh()
        _executors[self._name] = self

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Refuse new calls. `cancel_futures` cancels those not begun; `wait` waits for the rest."""
        with self._lock:
            self._is_shut_down = True
            self._calls.close()
        if cancel_futures:
            for future in self._futures.copy():
                future.cancel()
        if wait:
            for thread in self._threads:
                thread.join()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, exc_type: object, error: BaseException | None, tb: object) -> None:
        try:
            if isinstance(error, Exception | None):
                self.shutdown(wait=False)
                await self._join()
        finally:
            self._abort()
            with anyio.move_on_after(_INTERRUPTED_GRACE, shield=True):
                await self._join()
            if stuck := [thread.name for thread in self._threads if thread.is_alive()]:
                logger.warning("abandoned threads that are still running: %s", ", ".join(stuck))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self._threads)} of {self._max_workers} workers>"

    def _start_afresh(self) -> None:
        """Make all that belongs to one process. The child of a fork calls this again."""
        self._lock = threading.RLock()
        self._calls: FIFOQueue[tuple[Future[Any], Callable[[], Any]]] = FIFOQueue(None)
        self._futures: set[Future[Any]] = set()  # until they have their outcomes
        self._unfinished_calls = 0
        self._threads: list[threading.Thread] = []
        self._live_threads = 0
        self._thread_ended = WaitQueue()
        if self._is_shut_down:
            self._calls.close()

    def _enqueue(self, call: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        with self._lock:
            self._futures.add(future)
            try:
                self._calls.enqueue_nowait((future, call))
            except EnqueueCancelledError:
                self._futures.remove(future)
                raise RuntimeError("cannot submit to an executor after its shutdown") from None
            self._unfinished_calls += 1
            if len(self._threads) < min(self._unfinished_calls, self._max_workers):
                name = f"{self._name} thread {len(self._threads)}"
                thread = threading.Thread(target=self._serve, name=name, daemon=True)
                thread.start()
                self._threads.append(thread)
                self._live_threads += 1
        return future

    def _abort(self) -> None:
        """Give up on the calls that are left, without waiting."""
        self.shutdown(wait=False, cancel_futures=True)

    async def _join(self) -> None:
        await self._thread_ended.wait(lambda: not self._live_threads)
        while any(thread.is_alive() for thread in self._threads):  # noqa: ASYNC110
            await anyio.sleep(0.001)  # they have only to exit

    def _serve(self) -> None:
        calls = self._calls
        try:
            # If a call forks, its thread goes on in the child too, and must end there.
            while calls is self._calls:
                try:
                    self._run(*calls.blocking.dequeue(timeout=self._idle_seconds))
                except TimeoutError:
                    self._on_idle()
                except OutOfRangeError:
                    break
        finally:
            if calls is self._calls:
                self._on_thread_end()

    def _run(self, future: Future[Any], call: Callable[[], Any]) -> None:
        settle: Callable[[], object] = bool
        if future.set_running_or_notify_cancel():
            try:
                settle = partial(future.set_result, call())
            except BaseException as error:
                settle = partial(future.set_exception, error)
        if future in self._futures:  # or else the call has forked, and this is the child
            with self._lock:  # before the caller hears, so that its next call reuses this thread
                self._unfinished_calls -= 1
            settle()
            self._futures.discard(future)
        del settle, future, call  # a traceback keeps this frame

    def _on_idle(self) -> None:
        """Called in a thread that has had no call for `_idle_seconds`."""

    def _on_thread_end(self) -> None:
        with self._lock:
            self._live_threads -= 1
        self._thread_ended.wake_all()


class ThreadExecutor(_QueueExecutor):
    """Runs calls in up to `max_workers` threads, each in the context that submitted it.

    Leaving `async with` waits for the submitted calls without blocking the loop. If the block is
    cancelled, calls that have not begun are cancelled and stuck threads are abandoned. After
    `os.fork` the child starts threads of its own.
    """

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Schedule `fn(*args, **kwargs)`, and return its `concurrent.futures.Future`."""
        _checks.function("fn", fn)
        return self._enqueue(partial(context_for_thread().run, fn, *args, **kwargs))


class ProcessExecutor(_QueueExecutor):
    """Runs calls in up to `max_workers` fresh interpreters, which start as they are needed.

    Lambdas, closures and functions from a script or notebook work, and a script needs no
    `__main__` guard. A function goes to each worker once, and again only if it has changed. Large
    arrays and tensors return through shared memory, and are the caller's to keep and to change.
    Each worker calls `initializer` before its first call.

    A worker that dies fails one call with `WorkerDiedError`, and is replaced. Leaving `with` or
    `async with` waits for the submitted calls; cancellation and Ctrl-C kill the workers. After
    `os.fork` the child starts workers of its own.
    """

    _idle_seconds = _TIDY_SECONDS

    def __init__(
        self, max_workers: int, *, initializer: Callable[[], object] | None = None
    ) -> None:
        self._workers: dict[int, WorkerProcess] = {}  # by the thread that owns each
        super().__init__(max_workers)
        if initializer is not None:
            _checks.function("initializer", initializer)
        if os.name != "posix":
            raise NotImplementedError(
                "ProcessExecutor needs Linux or macOS: use concurrent.futures.ProcessPoolExecutor"
            )
        self._initializer = initializer
        self._is_aborted = False

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Schedule `fn(*args, **kwargs)`, and return its `concurrent.futures.Future`."""
        _checks.function("fn", fn)
        return self._enqueue(partial(self._call, SharedPickle.of(fn), args, kwargs))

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

    def _start_afresh(self) -> None:
        super()._start_afresh()
        self._functions: weakref.WeakSet[SharedPickle] = weakref.WeakSet()
        self._shortage_warning = threading.Lock()  # whoever takes it gives the one warning
        while self._workers:
            self._workers.popitem()[1].disown()

    def _submit_preloaded(
        self, timeout: float | None, fn: SharedPickle, /, *args: Any, **kwargs: Any
    ) -> Future[Any]:
        """Like `submit`, with the `preload` and `timeout` of `WorkerProcess.call`."""
        return self._enqueue(partial(self._call, fn, args, kwargs, preload=True, timeout=timeout))

    def _kill(self) -> None:
        """Shut down at once: cancel waiting calls, fail running ones, and reap the workers."""
        self._abort()
        deadline = time.monotonic() + _REAP_SECONDS
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    def _abort(self) -> None:
        super()._abort()
        with self._lock:
            self._is_aborted = True
            workers = list(self._workers.values())
        for worker in workers:
            worker.kill()

    def _call(self, fn: SharedPickle, args: Any, kwargs: dict[str, Any], **options: Any) -> Any:
        self._functions.add(fn)
        worker = self._workers.get(threading.get_ident())
        if worker is None or worker.closed:
            worker = self._start_worker()
        return worker.call(fn, args, kwargs, **options)

    def _start_worker(self) -> WorkerProcess:
        with _ForkGuard.lock:
            from .worker_process import WorkerProcess

            worker = WorkerProcess(self._max_workers, self._warn_of_shortage)
            with self._lock:
                self._workers[threading.get_ident()] = worker
        if self._is_aborted:  # too late for `_abort` to have seen this worker
            worker.kill()
        if self._initializer is not None:
            try:
                worker.initialize(self._initializer)
            except BaseException as error:
                add_note(error, "in the initializer of a worker process")
                worker.close()
                raise
        return worker

    def _on_idle(self) -> None:
        if (worker := self._workers.get(threading.get_ident())) is not None:
            worker.tidy()

    def _on_thread_end(self) -> None:
        try:
            if (worker := self._workers.get(threading.get_ident())) is not None:
                worker.close()
        finally:
            with self._lock:
                self._workers.pop(threading.get_ident(), None)
            super()._on_thread_end()
        if not self._live_threads:  # so that a function which is kept does not keep its pickle
            for function in list(self._functions):
                function.release()

    def _warn_of_shortage(self, reason: str) -> None:
        if self._shortage_warning.acquire(blocking=False):
            logger.warning(
                "shared memory is short (%s), so large results take the slower pipe", reason
            )


def kill_workers(executor: ProcessExecutor) -> None:
    """Shut an executor down at once, as an interrupted `with` block does. It blocks."""
    executor._kill()


def died_before_call(error: BaseException) -> bool:
    """Return whether a worker died idle or while it started, so that the call is not to blame."""
    return isinstance(error, WorkerDiedError) and BEFORE_THE_CALL in getattr(error, "__notes__", ())


class _ForkGuard:
    """Gives the child of a fork executors of its own: it has none of the parent's threads."""

    # A fork waits while a worker starts. The child would inherit a module that is half imported,
    # or the pipe whose closing tells `subprocess.Popen` that the worker runs.
    lock = threading.RLock()
    _pending: tuple[Future[Any], ...] = ()

    @classmethod
    def before(cls) -> None:
        cls.lock.acquire()
        # The child cannot ask this, as a thread that is gone may hold a future's lock.
        executors = [reference() for reference in _executors.valuerefs()]
        futures = [future for each in executors if each for future in each._futures.copy()]
        cls._pending = tuple(future for future in futures if not future.done())

    @classmethod
    def in_parent(cls) -> None:
        cls._pending = ()
        cls.lock.release()

    @classmethod
    def in_child(cls) -> None:
        pending, cls._pending, cls.lock = cls._pending, (), threading.RLock()
        for executor in _executors.values():
            executor._start_afresh()
        for future in pending:
            Future.__init__(future)  # a new lock, and none of the parent's callbacks
            future.set_exception(
                RuntimeError("this call was submitted before os.fork, and runs only in the parent")
            )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_ForkGuard.before,
        after_in_parent=_ForkGuard.in_parent,
        after_in_child=_ForkGuard.in_child,
    )
