"""cloudpickle, taught what calls to another process need.

Exceptions arrive with their type, cause and traceback. Classes that were sent by value come
back as the originals. Tensors and strided arrays offer their data as out-of-band buffers.
"""

import contextlib
import functools
import io
import marshal
import os
import pickle
import sys
import threading
import types
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import cloudpickle

from .._errors import add_note
from ._exceptions import reduce_error

LARGE = 1 << 16  # smaller buffers are as quick inside the pickle

# Classes that travelled by value, by token: those that we sent, and those that we were sent.
_sent: weakref.WeakValueDictionary[bytes, type] = weakref.WeakValueDictionary()
_tokens: weakref.WeakKeyDictionary[type, bytes] = weakref.WeakKeyDictionary()
_received: weakref.WeakKeyDictionary[type, bytes] = weakref.WeakKeyDictionary()

# The globals that the worker's initializer has set, by module.
_initialized: dict[str, dict[str, Any]] = {}

_LOCKS = {type(threading.Lock()): threading.Lock, type(threading.RLock()): threading.RLock}


def dumps(
    value: object,
    buffers: list[pickle.PickleBuffer] | None = None,
    *,
    reply: bool = False,
    plain_errors: bool = False,
) -> bytes:
    """Pickle a call or, with `reply`, its outcome. Large buffers go to `buffers`, if given."""
    file, large = io.BytesIO(), []

    def in_band(buffer: pickle.PickleBuffer) -> bool:
        if buffers is None or memoryview(buffer).nbytes < LARGE:
            return True
        large.append(buffer)
        return False

    pickler = _Pickler(file, 5, in_band)
    pickler.reply, pickler.plain_errors = reply, plain_errors
    pickler.classes, pickler.functions = [], []
    pickler.dump(value)
    # The two pickles share a memo, so the second holds only references into the first.
    pickler.dump(((), ()) if reply else (pickler.classes[:], pickler.functions[:]))
    if buffers is not None:
        buffers += large
    return file.getvalue()


def loads(data: bytes, buffers: Iterable[Any] = ()) -> Any:
    return _load(data, buffers)[0]


def initialize(data: bytes) -> None:
    """Run a pickled initializer, and share the globals that it sets with later functions.

    Each pickle of a function from `__main__` brings globals of its own, so they would otherwise
    not see what `global model` has set.
    """
    initializer, functions = _load(data, ())
    before = [dict(function.__globals__) for function in functions]
    initializer()
    for function, old in zip(functions, before, strict=True):
        shared = _initialized.setdefault(function.__module__, {})
        for name, value in function.__globals__.items():
            if name not in old or old[name] is not value or isinstance(value, dict | list | set):
                shared[name] = value


def outcome_of(call: Callable[[], Any], buffers: list[pickle.PickleBuffer] | None = None) -> bytes:
    """Make a call, and pickle what it returns or raises."""
    try:
        result = call()
    except BaseException as error:
        return dumps((None, error), reply=True)
    try:
        return dumps((result, None), buffers, reply=True)
    except Exception as error:
        add_note(error, "while pickling a result in a worker process")
        return dumps((None, error), reply=True)


def load_outcome(data: bytes, buffers: Iterable[Any] = ()) -> Any:
    """Return or raise what the call did."""
    try:
        result, failure = loads(data, buffers)
    except Exception as error:
        add_note(error, "while unpickling a result from a worker process")
        raise
    if failure is None:
        return result
    try:
        raise failure
    finally:
        del failure  # or it and this frame would keep each other alive


def _load(data: bytes, buffers: Iterable[Any]) -> tuple[Any, list[types.FunctionType]]:
    unpickler = pickle.Unpickler(io.BytesIO(data), buffers=buffers)
    value = unpickler.load()
    classes, functions = unpickler.load()
    _received.update(classes)
    for function in functions:
        function.__globals__.update(_initialized.get(function.__module__, ()))
    return value, functions


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    reply: bool
    plain_errors: bool
    classes: list[tuple[type, bytes]]
    functions: list[types.FunctionType]

    def reducer_override(self, obj: Any) -> Any:
        cls = type(obj)
        if issubclass(cls, type):
            return self._reduce_class(obj)
        if cls is types.FunctionType:
            reduced = super().reducer_override(obj)
            if reduced is not NotImplemented:
                self.functions.append(obj)
            return reduced
        if cls is types.CodeType:
            # cloudpickle drops the file name, and with it the source lines of a traceback.
            # Unlike later versions of marshal, 2 gives equal bytes for equal code.
            with contextlib.suppress(ValueError):
                return marshal.loads, (marshal.dumps(obj, 2),)
        if issubclass(cls, BaseException):
            return self._reduce_error(obj)
        if cls.__name__ == "ndarray" and cls.__module__ == "numpy" and not obj.flags.forc:
            return obj.copy().__reduce_ex__(5)
        if cls.__name__ == "Tensor" and cls.__module__ == "torch":
            return _reduce_tensor(obj)
        # Each process has its own copy of a module's lock. Let that hold for `__main__` too.
        if cls in _LOCKS and any(obj is x for x in [*vars(sys.modules["__main__"]).values()]):
            return _new_lock, (cls.__name__,)
        return NotImplemented

    def _reduce_error(self, error: BaseException) -> Any:
        if not self.reply or self.plain_errors:
            return NotImplemented
        return reduce_error(error, functools.partial(dumps, reply=True, plain_errors=True), loads)

    def _reduce_class(self, cls: type) -> Any:
        # Sent back by value, it would overwrite the methods of the original with copies.
        if self.reply and cls in _received:
            return _original_class, (_received[cls],)
        reduced = super().reducer_override(cls)
        if reduced is not NotImplemented and cls.__module__ != "builtins" and not self.reply:
            token = _tokens.setdefault(cls, os.urandom(16))
            _sent[token] = cls
            self.classes.append((cls, token))
        return reduced


def _original_class(token: bytes) -> type:
    return _sent[token]


def _new_lock(name: str) -> object:
    return next(make() for cls, make in _LOCKS.items() if cls.__name__ == name)


def _reduce_tensor(tensor: Any) -> Any:
    torch = sys.modules["torch"]
    dense = tensor.layout == torch.strided and not (tensor.is_quantized or tensor.is_nested)
    if not (dense and tensor.is_cpu and tensor.numel()) or tensor.requires_grad or vars(tensor):
        return NotImplemented
    flat = tensor.resolve_conj().resolve_neg().contiguous().as_strided([tensor.numel()], [1])
    return _rebuild_tensor, (flat.view(torch.uint8).numpy(), tensor.dtype, tuple(tensor.shape))


def _rebuild_tensor(data: Any, dtype: Any, shape: tuple[int, ...]) -> Any:
    return sys.modules["torch"].from_numpy(data).view(dtype).view(shape)  # `dtype` imported it
