"""Functions that go to each worker process once, however often they are called."""

from __future__ import annotations

import logging
import os
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from .._coordination import name_of
from .._errors import add_note
from ._manifest import Manifest

logger = logging.getLogger("asyncpipe")


class Ticket:
    """The name under which workers keep a function. They may forget it once this is gone."""

    def __init__(self, name: str, manifest: Manifest) -> None:
        self.key = os.urandom(16)
        self._name = name
        self._manifest = manifest
        self._workers: set[Hashable] = set()
        self._lock = threading.Lock()

    def reached(self, worker: Hashable) -> None:
        """Note that a worker has the function. Warn, once, of what it should not have copied."""
        with self._lock:
            if worker in self._workers or len(self._workers) == 2:
                return
            self._workers.add(worker)
            is_first = len(self._workers) == 1
        if is_first and self._manifest.files:
            logger.warning(
                "%r holds an open file (%s). Each worker process gets a copy of its text, and "
                "reads on by itself: open the file inside the function, or make it the source",
                self._name,
                ", ".join(self._manifest.files),
            )
        if not is_first and self._manifest.generator:
            logger.warning(
                "%r holds a random generator (%s), so each worker process that gets a copy draws "
                "the same numbers: use random_map, which passes a generator for each item",
                self._name,
                self._manifest.generator,
            )


@dataclass(eq=False, repr=False)
class _Pickle:
    data: bytes


@dataclass(eq=False, repr=False)
class Shipment:
    """A parcel's function as it was pickled, and the shipments that it refers to."""

    ticket: Ticket
    pickle: _Pickle
    inner: list[Shipment]
    parcel: weakref.ref[SharedPickle]


class SharedPickle:
    """A function, which `pack` writes as a short key wherever it meets it.

    The function is pickled on first need, and later changes to it are not seen. A new parcel of
    the same, unchanged object has the same key, so a warm worker need not be sent it again.
    """

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = fn
        self._shipments: dict[bool, Shipment] = {}  # by whether the workers are local
        self._lock = threading.RLock()  # a function that holds its own parcel fails, not hangs

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.fn(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        is_local, met = _packing.get()
        with self._lock:
            if (shipment := self._shipments.get(is_local)) is None:
                shipment = self._shipments[is_local] = self._ship(is_local)
        met.extend([shipment, *shipment.inner])
        return _unpack, (shipment.ticket.key,)

    def release(self) -> None:
        """Free the pickles of this parcel and those in it. A later use pickles them anew."""
        shipments, self._shipments = self._shipments, {}
        for shipment in list(shipments.values()):
            for inner in shipment.inner:
                if (parcel := inner.parcel()) is not None:
                    parcel.release()

    def _ship(self, is_local: bool) -> Shipment:
        import hashlib

        manifest = Manifest(is_local, is_function=True)
        data, inner = pack(self.fn, manifest)
        digest = hashlib.sha256(data).digest()
        pickle = _pickles.setdefault(digest, _Pickle(data))
        return Shipment(_ticket(self.fn, digest, manifest), pickle, inner, weakref.ref(self))


_packing: ContextVar[tuple[bool, list[Shipment]]] = ContextVar("packing")

# By digest. A finished run may last until the next collection, and must not add a copy of a
# data set to those of the runs before it.
_pickles: weakref.WeakValueDictionary[bytes, _Pickle] = weakref.WeakValueDictionary()

# The latest ticket of each function that is still alive.
_latest: dict[tuple[int, int], tuple[weakref.ref[Any], bytes, Ticket]] = {}

# In a worker: the functions that it was sent, as pickles until they are first used.
held: dict[bytes, bytes | Callable[..., Any]] = {}


def pack(
    value: object, manifest: Manifest, buffers: list[Any] | None = None
) -> tuple[bytes, list[Shipment]]:
    """Pickle `value`. Also return the shipments that a worker must hold to unpickle it."""
    from ._pickling import dumps

    shipments: list[Shipment] = []
    token = _packing.set((manifest.is_local, shipments))
    try:
        return dumps(value, buffers, manifest), shipments
    except Exception as error:
        add_note(error, "while pickling a function or its arguments for a worker process")
        raise
    finally:
        _packing.reset(token)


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


def _ticket(fn: Callable[..., Any], digest: bytes, manifest: Manifest) -> Ticket:
    # Equal bytes are not enough: a new object must not inherit what calls did to the old one.
    owner, method = (fn.__self__, fn.__func__) if isinstance(fn, types.MethodType) else (fn, None)
    identity = id(owner), id(method)
    known = _latest.get(identity)
    if known is not None and known[0]() is owner and known[1] == digest:
        return known[2]
    ticket, forget = Ticket(name_of(fn), manifest), _latest.pop
    try:
        reference = weakref.ref(owner, lambda _: forget(identity, None))
    except TypeError:
        return ticket
    _latest[identity] = reference, digest, ticket
    return ticket
