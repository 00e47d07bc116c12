"""Functions that go to each worker process once, however often they are called."""

import os
import threading
import types
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from .._errors import add_note


class Ticket:
    """The name under which workers keep a function. They may forget it once this is gone."""

    def __init__(self) -> None:
        self.key = os.urandom(16)


class Parcel:
    """A function, which `pack` writes as a short key wherever it meets it.

    The function is pickled on first need, and later changes to it are not seen. A new parcel of
    the same, unchanged object has the same key, so a warm worker need not be sent it again.
    """

    ticket: Ticket
    data: bytes
    inner: list["Parcel"]

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = fn
        self._lock = threading.RLock()  # a function that holds its own parcel fails, not hangs

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.fn(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            if not hasattr(self, "ticket"):
                import hashlib

                self.data, self.inner = pack(self.fn)
                self.ticket = _ticket(self.fn, hashlib.sha256(self.data).digest())
        _met.get().extend([self, *self.inner])
        return _unpack, (self.ticket.key,)


_met: ContextVar[list[Parcel]] = ContextVar("met")

# The latest ticket of each function that is still alive.
_latest: dict[tuple[int, int], tuple[weakref.ref[Any], bytes, Ticket]] = {}

# In a worker: the functions that it was sent, as pickles until they are first used.
held: dict[bytes, bytes | Callable[..., Any]] = {}


def pack(value: object, buffers: list[Any] | None = None) -> tuple[bytes, list[Parcel]]:
    """Pickle `value`. Also return the parcels that a worker must hold to unpickle it."""
    from ._pickling import dumps

    parcels: list[Parcel] = []
    token = _met.set(parcels)
    try:
        return dumps(value, buffers), parcels
    except Exception as error:
        add_note(error, "while pickling a function or its arguments for a worker process")
        raise
    finally:
        _met.reset(token)


def unpack_call(data: bytes, buffers: list[Any]) -> Any:
    """In a worker, make the call that was packed as `(fn, args, kwargs)`."""
    from ._pickling import loads

    try:
        fn, args, kwargs = loads(data, buffers)
    except Exception as error:
        add_note(error, "while unpickling a function or its arguments in a worker process")
        raise
    buffers.clear()
    return fn(*args, **kwargs)


def _unpack(key: bytes) -> Callable[..., Any]:
    fn = held[key]
    if isinstance(fn, bytes):
        from ._pickling import loads

        loaded: Callable[..., Any] = loads(fn)
        fn = held[key] = loaded
    return fn


def _ticket(fn: Callable[..., Any], digest: bytes) -> Ticket:
    # Equal bytes are not enough: a new object must not inherit what calls did to the old one.
    owner, method = (fn.__self__, fn.__func__) if isinstance(fn, types.MethodType) else (fn, None)
    identity = id(owner), id(method)
    known = _latest.get(identity)
    if known is not None and known[0]() is owner and known[1] == digest:
        return known[2]
    ticket, forget = Ticket(), _latest.pop
    try:
        reference = weakref.ref(owner, lambda _: forget(identity, None))
    except TypeError:
        return ticket
    _latest[identity] = reference, digest, ticket
    return ticket
