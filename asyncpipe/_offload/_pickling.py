"""cloudpickle, taught what calls to another process need.

Exceptions arrive with their type, cause and traceback. Classes that were sent by value come
back as the originals. Tensors and strided arrays offer their data as out-of-band buffers. Global
random generators and memory maps go by name, and caches go empty.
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
from ._caches import CachedFunction, reduce_cached_function, reduce_cached_property
from ._exceptions import reduce_error
from ._generators import generator_types, reduce_global
from ._manifest import Manifest
from ._memmaps import Memmaps

InBand = Callable[[pickle.PickleBuffer], bool]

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
    manifest: Manifest | None = None,
    *,
    plain_errors: bool = False,
) -> bytes:
    """Pickle a call or, with no `manifest`, its outcome. Large buffers go to any `buffers`."""
    file, large = io.BytesIO(), []

    def in_band(buffer: pickle.PickleBuffer) -> bool:
        if buffers is None or memoryview(buffer).nbytes < LARGE:
            return True
        large.append(buffer)
        return False

    if manifest is None:
        pickler: _Pickler = _ReplyPickler(file, in_band, plain_errors)
    else:
        pickler = _CallPickler(file, in_band, manifest)
    pickler.dump(value)
    # The two pickles share a memo, so the second holds only references into the first.
    pickler.dump((pickler.classes[:], pickler.functions[:]) if manifest else ((), ()))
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
        return dumps((None, error))
    try:
        return dumps((result, None), buffers)
    except Exception as error:
        add_note(error, "while pickling a result in a worker process")
        return dumps((None, error))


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
    """What both directions have in common."""

    def __init__(self, file: io.BytesIO, in_band: InBand) -> None:
        super().__init__(file, 5, in_band)
        self.classes: list[tuple[type, bytes]] = []
        self.functions: list[types.FunctionType] = []

    def reducer_override(self, obj: Any) -> Any:
        cls = type(obj)
        if issubclass(cls, type):
            return super().reducer_override(obj)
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
        if cls is CachedFunction:
            return reduce_cached_function(obj)
        if issubclass(cls, functools.cached_property):
            return reduce_cached_property(obj)
        if cls.__name__ == "ndarray" and cls.__module__ == "numpy" and not obj.flags.forc:
            return obj.copy().__reduce_ex__(5)
        if cls.__name__ == "Tensor" and cls.__module__ == "torch":
            return _reduce_tensor(obj)
        # Each process has its own copy of a module's lock. Let that hold for `__main__` too.
        if cls in _LOCKS and any(obj is x for x in [*vars(sys.modules["__main__"]).values()]):
            return _new_lock, (cls.__name__,)
        return NotImplemented


class _CallPickler(_Pickler):
    def __init__(self, file: io.BytesIO, in_band: InBand, manifest: Manifest) -> None:
        super().__init__(file, in_band)
        self._manifest = manifest
        self._memmaps = Memmaps(in_function=manifest.is_function)
        self._generator_types = generator_types()

    def reducer_override(self, obj: Any) -> Any:
        cls, manifest = type(obj), self._manifest
        if issubclass(cls, self._generator_types):
            if reduced := reduce_global(obj):
                return reduced
            manifest.generator = manifest.generator or cls.__name__
        elif cls is io.TextIOWrapper and obj is not sys.stdout and obj is not sys.stderr:
            manifest.files.append(str(getattr(obj, "name", obj)))
        elif manifest.is_local and _is_array(cls) and (reduced := self._memmaps.reduce(obj)):
            return reduced
        reduced = super().reducer_override(obj)
        if issubclass(cls, type) and reduced is not NotImplemented and obj.__module__ != "builtins":
            token = _tokens.setdefault(obj, os.urandom(16))
            _sent[token] = obj
            self.classes.append((obj, token))
        return reduced


class _ReplyPickler(_Pickler):
    def __init__(self, file: io.BytesIO, in_band: InBand, plain_errors: bool) -> None:
        super().__init__(file, in_band)
        self._plain_errors = plain_errors

    def reducer_override(self, obj: Any) -> Any:
        cls = type(obj)
        # Sent back by value, a class would overwrite the methods of the original with copies.
        if issubclass(cls, type) and obj in _received:
            return _original_class, (_received[obj],)
        if issubclass(cls, BaseException) and not self._plain_errors:
            return reduce_error(obj, functools.partial(dumps, plain_errors=True), loads)
        if cls.__name__ == "memmap" and _is_array(cls):  # its copy has no file behind it
            return sys.modules["numpy"].array(obj).__reduce_ex__(5)
        return super().reducer_override(obj)


def _is_array(cls: type) -> bool:
    return cls.__name__ in ("ndarray", "memmap") and cls.__module__ == "numpy"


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
