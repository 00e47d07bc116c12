"""Functions that go to each worker process once, however often they are called.

The pickle of a call names such a function by a short key. The function's own pickle travels beside
the call, and only to a worker that does not hold it yet.

`pickling` is imported on first use, so that a program without processes does not load cloudpickle.
"""

from __future__ import annotations

import logging
import os
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .._coordination import name_of
from .._errors import add_note

if TYPE_CHECKING:
    from .pickling import CopiedState

logger = logging.getLogger("asyncpipe")

# The note on the `WorkerDiedError` of a worker that was idle, starting or loading the function.
BEFORE_THE_CALL = "the worker died before this call began"


class SharedPickle:
    """Wraps a function, so that `pickle_call` writes only a key wherever it meets the function.

    The function is pickled on first need, and later changes to it are not seen. A new wrapper of
    the same, unchanged object has the same key, so a warm worker need not be sent it again.
    """

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = fn
        self._pickled: dict[bool, PickledFunction] = {}  # by whether the workers are local
        self._lock = threading.RLock()  # a function that holds its own wrapper fails, not hangs

    @classmethod
    def of(cls, fn: Callable[..., Any]) -> SharedPickle:
        """Wrap `fn`, unless it is wrapped already."""
        return fn if isinstance(fn, SharedPickle) else cls(fn)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.fn(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        is_local, needed = _current_pickle.get()
        with self._lock:
            if (function := self._pickled.get(is_local)) is None:
                function = self._pickled[is_local] = self._pickle(is_local)
        needed.extend([function, *function.nested])
        return _held_function, (function.handle.key,)

    def release(self) -> None:
        """Free the pickles of this function and those in it. A later use pickles them anew."""
        pickled, self._pickled = self._pickled, {}
        for function in list(pickled.values()):
            for nested in function.nested:
                if (wrapper := nested.wrapper()) is not None:
                    wrapper.release()

    def _pickle(self, is_local: bool) -> PickledFunction:
        from .pickling import CopiedState, digest_of

        copied = CopiedState()
        data, nested = pickle_call(self.fn, is_local=is_local, function_state=copied)
        digest = digest_of(data)
        payload = _payloads.setdefault(digest, _PickleBytes(data))
        handle = _handle_for(self.fn, digest, copied)
        return PickledFunction(handle, payload, nested, weakref.ref(self))


class FunctionHandle:
    """The key under which workers keep a function. They may forget it once the handle is gone."""

    def __init__(self, name: str, copied: CopiedState) -> None:
        self.key = os.urandom(16)
        self._name = name
        self._copied = copied
        self._workers: set[Hashable] = set()  # the first two
        self._lock = threading.Lock()

    def note_worker(self, worker: Hashable) -> None:
        """Note that a worker has the function. Warn, once, of what it should not have copied."""
        with self._lock:
            if worker in self._workers or len(self._workers) == 2:
                return
            self._workers.add(worker)
            is_first = len(self._workers) == 1
        if is_first and self._copied.files:
            logger.warning(
                "%r holds an open file (%s). Each worker process gets a copy of its text, and "
                "reads on by itself: open the file inside the function, or make it the source",
                self._name,
                ", ".join(self._copied.files),
            )
        if not is_first and self._copied.generator:
            logger.warning(
                "%r holds a random generator (%s), so each worker process that gets a copy draws "
                "the same numbers: use random_map, which passes a generator for each item",
                self._name,
                self._copied.generator,
            )


@dataclass(eq=False, repr=False)
class _PickleBytes:
    """Bytes that a weak reference can point to."""

    data: bytes


@dataclass(eq=False, repr=False)
class PickledFunction:
    """The pickle of a `SharedPickle`'s function, and those of the functions that it names."""

    handle: FunctionHandle
    payload: _PickleBytes
    nested: list[PickledFunction]
    wrapper: weakref.ref[SharedPickle]


# While `pickle_call` runs: whether the workers are local, and the functions that it has met.
_current_pickle: ContextVar[tuple[bool, list[PickledFunction]]] = ContextVar("current_pickle")

# By digest. A finished run may last until the next collection, and must not add a copy of a
# data set to those of the runs before it.
_payloads: weakref.WeakValueDictionary[bytes, _PickleBytes] = weakref.WeakValueDictionary()

# The latest digest and handle of each function that is still alive.
_handles: dict[tuple[int, int], tuple[weakref.ref[Any], bytes, FunctionHandle]] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_handles.clear)  # they tell of the parent's workers

# In a worker: the functions that it was sent, as pickles until they are first used.
held_functions: dict[bytes, bytes | Callable[..., Any]] = {}


def pickle_call(
    value: object,
    buffers: list[Any] | None = None,
    *,
    is_local: bool,
    function_state: CopiedState | None = None,
) -> tuple[bytes, list[PickledFunction]]:
    """Return what `dumps_call` does, and the functions that a worker needs to unpickle that."""
    from .pickling import dumps_call

    needed: list[PickledFunction] = []
    token = _current_pickle.set((is_local, needed))
    try:
        return dumps_call(value, buffers, is_local, function_state), needed
    except Exception as error:
        add_note(error, "while pickling a function or its arguments for a worker process")
        raise
    finally:
        _current_pickle.reset(token)


def _held_function(key: bytes) -> Callable[..., Any]:
    fn = held_functions[key]
    if isinstance(fn, bytes):
        from .pickling import loads

        loaded: Callable[..., Any] = loads(fn)
        fn = held_functions[key] = loaded
    return fn


def _handle_for(fn: Callable[..., Any], digest: bytes, copied: CopiedState) -> FunctionHandle:
    # Equal bytes are not enough: a new object must not inherit what calls did to the old one.
    owner, method = (fn.__self__, fn.__func__) if isinstance(fn, types.MethodType) else (fn, None)
    identity = id(owner), id(method)
    known = _handles.get(identity)
    if known is not None and known[0]() is owner and known[1] == digest:
        return known[2]
    handle, forget = FunctionHandle(name_of(fn), copied), _handles.pop
    try:
        reference = weakref.ref(owner, lambda _: forget(identity, None))
    except TypeError:
        return handle
    _handles[identity] = reference, digest, handle
    return handle
