"""How calls and their outcomes are pickled: cloudpickle, with what it gets wrong put right.

| what | how it travels |
|---|---|
| a class that was sent by value | comes back as the original |
| a tensor or a strided array | offers its data as an out-of-band buffer |
| a global random generator | by name, so a worker uses its own |
| a cached function or property | with an empty cache |
| a read-only memory map | by its file, if the worker is on this machine |
| an exception | with its type, its causes and the text of its traceback |
"""

import contextlib
import functools
import hashlib
import io
import marshal
import mmap
import os
import pickle
import sys
import threading
import traceback
import types
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from .._errors import add_note
from .global_random import generator_types, reduce_global_generator

LARGE_BUFFER = 1 << 16  # smaller buffers are as quick inside the pickle
_WORTH_MAPPING = 4 << 20  # for a memory map in an argument, which is mapped anew for its one call

# Classes that travelled by value, by token: those that we sent, and those that we were sent.
_sent: weakref.WeakValueDictionary[bytes, type] = weakref.WeakValueDictionary()
_tokens: weakref.WeakKeyDictionary[type, bytes] = weakref.WeakKeyDictionary()
_received: weakref.WeakKeyDictionary[type, bytes] = weakref.WeakKeyDictionary()

# The globals that the worker's initializer has set, by module.
_initialized: dict[str, dict[str, Any]] = {}

_LOCKS = {type(threading.Lock()): threading.Lock, type(threading.RLock()): threading.RLock}
_CACHED_FUNCTION = type(functools.cache(bool))


@dataclass
class CopiedState:
    """What a function was found to hold that workers had better not each have a copy of."""

    generator: str | None = None  # the type of a random generator
    files: list[str] = field(default_factory=list)  # the names of open text files


def dumps_call(
    value: object, buffers: list[Any] | None, is_local: bool, function_state: CopiedState | None
) -> bytes:
    """Pickle a call for a worker. Large buffers go to `buffers`, if that is a list.

    If `value` is a function that serves many calls, pass a `function_state` to be filled in.
    """
    return _CallPickler(buffers, is_local, function_state).dumps(value)


def digest_of(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def loads(data: bytes, buffers: Iterable[Any] = ()) -> Any:
    return _load(data, buffers)[0]


def run_initializer(data: bytes) -> None:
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


def run_call(data: bytes, arguments: list[Any], results: list[Any] | None = None) -> bytes:
    """In a worker, make the call pickled as `(fn, args, kwargs)`, and pickle its outcome.

    `arguments` has the call's large buffers. Those of the result go to `results`, if it is a list.
    """
    try:
        result = _load_and_call(data, arguments)
    except BaseException as error:
        return _OutcomePickler().dumps((None, error))
    try:
        return _OutcomePickler(results).dumps((result, None))
    except Exception as error:
        add_note(error, "while pickling a result in a worker process")
        return _OutcomePickler().dumps((None, error))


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


def _load_and_call(data: bytes, buffers: list[Any]) -> Any:
    try:
        fn, args, kwargs = loads(data, buffers)
    except Exception as error:
        add_note(error, "while unpickling a function or its arguments in a worker process")
        raise
    buffers.clear()
    return fn(*args, **kwargs)


def _load(data: bytes, buffers: Iterable[Any]) -> tuple[Any, list[types.FunctionType]]:
    unpickler = pickle.Unpickler(io.BytesIO(data), buffers=buffers)
    value = unpickler.load()
    classes, functions = unpickler.load()
    _received.update(classes)
    for function in functions:
        function.__globals__.update(_initialized.get(function.__module__, ()))
    return value, functions


class _WorkerPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Makes one pickle, by the rules that hold both for calls and for their outcomes."""

    def __init__(self, buffers: list[Any] | None) -> None:
        large: list[pickle.PickleBuffer] = []

        def is_in_band(buffer: pickle.PickleBuffer) -> bool:
            if buffers is None or memoryview(buffer).nbytes < LARGE_BUFFER:
                return True
            large.append(buffer)
            return False

        self._file, self._buffers, self._large = io.BytesIO(), buffers, large
        super().__init__(self._file, 5, is_in_band)
        # What goes to a worker by value, for `_load` to register there.
        self._classes: list[tuple[type, bytes]] = []
        self._functions: list[types.FunctionType] = []

    def dumps(self, value: object) -> bytes:
        self.dump(value)
        # The two pickles share a memo, so the second holds only references into the first.
        self.dump((self._classes[:], self._functions[:]))
        if self._buffers is not None:
            self._buffers += self._large  # only now, so that a failure leaves none
        return self._file.getvalue()

    def reducer_override(self, obj: Any) -> Any:
        cls = type(obj)
        if cls is types.FunctionType or issubclass(cls, type):
            return super().reducer_override(obj)
        if cls is types.CodeType:
            # cloudpickle drops the file name, and with it the source lines of a traceback.
            # Unlike later versions of marshal, 2 gives equal bytes for equal code.
            with contextlib.suppress(ValueError):
                return marshal.loads, (marshal.dumps(obj, 2),)
        if cls is _CACHED_FUNCTION:
            return _reduce_cached_function(obj)
        if issubclass(cls, functools.cached_property):
            return _reduce_cached_property(obj)
        if cls.__name__ == "ndarray" and cls.__module__ == "numpy" and not obj.flags.forc:
            return obj.copy().__reduce_ex__(5)
        if cls.__name__ == "Tensor" and cls.__module__ == "torch":
            return _reduce_tensor(obj)
        # Each process has its own copy of a module's lock. Let that hold for `__main__` too.
        if cls in _LOCKS and any(obj is x for x in [*vars(sys.modules["__main__"]).values()]):
            return _new_lock, (cls.__name__,)
        return NotImplemented


class _CallPickler(_WorkerPickler):
    """Pickles what goes to a worker."""

    def __init__(
        self, buffers: list[Any] | None, is_local: bool, function_state: CopiedState | None
    ) -> None:
        super().__init__(buffers)
        self._copied = function_state or CopiedState()
        self._memmaps = _MemmapReducer(function_state is not None) if is_local else None
        self._generator_types = generator_types()

    def reducer_override(self, obj: Any) -> Any:
        cls = type(obj)
        if issubclass(cls, self._generator_types):
            if reduced := reduce_global_generator(obj):
                return reduced
            self._copied.generator = self._copied.generator or cls.__name__
        elif cls is io.TextIOWrapper and obj is not sys.stdout and obj is not sys.stderr:
            self._copied.files.append(str(getattr(obj, "name", obj)))
        elif self._memmaps and _is_array(cls) and (reduced := self._memmaps.reduce(obj)):
            return reduced
        reduced = super().reducer_override(obj)
        if reduced is not NotImplemented:
            if cls is types.FunctionType:
                self._functions.append(obj)
            elif issubclass(cls, type) and obj.__module__ != "builtins":
                token = _tokens.setdefault(obj, os.urandom(16))
                _sent[token] = obj
                self._classes.append((obj, token))
        return reduced


class _OutcomePickler(_WorkerPickler):
    """Pickles what comes back from a worker. With `plain_errors`, exceptions lose their causes."""

    def __init__(self, buffers: list[Any] | None = None, *, plain_errors: bool = False) -> None:
        super().__init__(buffers)
        self._plain_errors = plain_errors

    def reducer_override(self, obj: Any) -> Any:
        cls = type(obj)
        # Sent back by value, a class would overwrite the methods of the original with copies.
        if issubclass(cls, type) and obj in _received:
            return _original_class, (_received[obj],)
        if issubclass(cls, BaseException) and not self._plain_errors:
            return _reduce_error(obj)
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


# Caches, on functions and classes that travel by value.


def _reduce_cached_function(function: Any) -> Any:
    """Pickle names a cached function. If a worker cannot import that name, send the function."""
    if _is_importable(function):
        return NotImplemented
    state = {name: value for name, value in vars(function).items() if name != "cache_parameters"}
    return _rebuild_cached_function, (function.__wrapped__, function.cache_parameters()), state


def _reduce_cached_property(descriptor: functools.cached_property[Any]) -> Any:
    """Leave out the lock that a `cached_property` holds before Python 3.12."""
    state = {name: value for name, value in vars(descriptor).items() if name != "lock"}
    return _rebuild_cached_property, (type(descriptor), descriptor.func), state


def _is_importable(function: Any) -> bool:
    module = getattr(function, "__module__", None) or "__main__"
    by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    if any(f"{module}.".startswith(f"{each}.") for each in by_value):
        return False
    found: object = sys.modules.get(module)
    for name in getattr(function, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return found is function


def _rebuild_cached_function(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _rebuild_cached_property(cls: Any, function: Any) -> Any:
    descriptor = object.__new__(cls)
    functools.cached_property.__init__(descriptor, function)
    return descriptor


# Exceptions. Pickle drops the traceback and the cause. It also calls the class with `args`, which
# fails or garbles the message for any class whose `__init__` takes something else.


class RemoteTraceback(Exception):
    """The text of a traceback in another process. It ends the exception's chain of causes."""


def _reduce_error(error: BaseException) -> tuple[Any, ...]:
    """Return what `__reduce__` would. Neither this function nor the unpickling can fail."""
    chain = [error]
    while (cause := chain[-1].__cause__) is not None and not any(cause is x for x in chain):
        chain.append(cause)
    text = None
    if any(each.__traceback__ for each in chain):
        lines = "".join(traceback.format_exception(error))
        text = f"in worker process {os.getpid()}\n{lines.rstrip()}"
    parts = [(_pickle_one_error(each), _summary(each), _notes(each)) for each in chain]
    return _rebuild_chain, (parts, text)


def _pickle_one_error(error: BaseException) -> bytes | None:
    def dumps(value: object) -> bytes:
        return _OutcomePickler(plain_errors=True).dumps(value)

    with contextlib.suppress(Exception):
        copy = loads(data := dumps(error))
        if type(copy) is type(error) and str(copy) == str(error):
            return data

    def portable(value: object) -> object:
        try:
            loads(dumps(value))
        except Exception:
            return repr(value)
        return value

    with contextlib.suppress(Exception):
        # The nearest built-in class knows of state outside `args`, such as a file name.
        base = next(cls for cls in type(error).__mro__ if cls.__module__ == "builtins")
        args = tuple(map(portable, base.__reduce__(error)[1]))  # type: ignore[call-arg]
        state = {name: portable(value) for name, value in vars(error).items()}
        return dumps(_ErrorWithoutInit(type(error), base, args, state))
    return None


class _ErrorWithoutInit:
    """Unpickles as an exception whose own `__init__` has not been called."""

    def __init__(self, *parts: Any) -> None:
        self._parts = parts

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild_without_init, self._parts


def _rebuild_without_init(
    cls: type, base: Any, args: tuple[Any, ...], state: dict[str, Any]
) -> Any:
    error = base.__new__(cls, *args)
    base.__init__(error, *args)
    vars(error).update(state)
    return error


def _rebuild_chain(
    parts: list[tuple[bytes | None, str, list[str]]], text: str | None
) -> BaseException | None:
    cause: BaseException | None = None if text is None else RemoteTraceback(text)
    for data, summary, notes in reversed(parts):
        error: BaseException = RuntimeError(f"{summary} (its class could not be unpickled)")
        if data is not None:
            with contextlib.suppress(Exception):
                error = loads(data)
        for note in notes:  # a class with a `__reduce__` of its own loses them
            add_note(error, note)
        if cause is not None:
            BaseException.__setattr__(error, "__cause__", cause)  # it may be a frozen dataclass
        cause = error
    return cause


def _summary(error: BaseException) -> str:
    with contextlib.suppress(Exception):
        return f"{type(error).__qualname__}: {error}"
    return type(error).__qualname__


def _notes(error: BaseException) -> list[str]:
    return [note for note in getattr(error, "__notes__", ()) if isinstance(note, str)]


# Read-only memory maps, which a worker on the same machine opens for itself.


class _MemmapReducer:
    """Reduces the arrays of one pickle that are views of a read-only `np.memmap`."""

    def __init__(self, in_function: bool) -> None:
        self._in_function = in_function
        self._regions: dict[int, _MappedRegion | None] = {}

    def reduce(self, array: Any) -> tuple[Any, ...] | None:
        """Return None if the array has to be copied."""
        numpy = sys.modules["numpy"]
        if array.flags.writeable or array.nbytes < (1 if self._in_function else _WORTH_MAPPING):
            return None
        root = array
        while isinstance(root.base, numpy.ndarray):
            root = root.base
        if not (isinstance(root, numpy.memmap) and root.mode == "r" and root.filename):
            return None
        # A function's views share a mapping, as each takes a descriptor. Arguments do not, so
        # that writing to one leaves the next alone.
        if id(root) not in self._regions or not self._in_function:
            self._regions[id(root)] = self._region(root)
        if (region := self._regions[id(root)]) is None:
            return None
        offset = array.ctypes.data - root.ctypes.data
        return _view_of_region, (
            region,
            type(array),
            array.shape,
            array.dtype,
            offset,
            array.strides,
        )

    def _region(self, root: Any) -> "_MappedRegion | None":
        with contextlib.suppress(OSError):
            named = os.stat(root.filename)
            start = root.ctypes.data - root.offset % mmap.ALLOCATIONGRANULARITY
            if self._inodes.get(start) == named.st_ino and root.base.size() == named.st_size:
                return _MappedRegion(root, named)
        return None

    @functools.cached_property
    def _inodes(self) -> dict[int, int]:
        """The file behind each mapping, by address. Only Linux tells."""
        with open("/proc/self/maps", "rb") as lines:
            return {int(line.partition(b"-")[0], 16): int(line.split()[4]) for line in lines}


class _MappedRegion:
    """Unpickles as a new mapping of the bytes that the `np.memmap` called `root` maps."""

    def __init__(self, root: Any, named: os.stat_result) -> None:
        self._root = root
        self._identity = named.st_dev, named.st_ino

    def __reduce__(self) -> tuple[Any, ...]:
        root = self._root
        name = os.fspath(root.filename)
        return _map_region, (name, self._identity, os.getpid(), root.offset, root.nbytes)


def _map_region(name: str, identity: tuple[int, int], parent: int, offset: int, size: int) -> Any:
    import numpy as np

    for path in _paths_to_try(name, parent):
        if _file_identity(path) != identity:
            continue
        with contextlib.suppress(FileNotFoundError), open(path, "rb") as file:
            if _file_identity(file.fileno()) != identity:
                continue
            try:
                # A function may write to it as to any copy, and the file stays as it is.
                return np.memmap(file, np.uint8, "c", offset, size)
            except OSError:  # the system will not promise memory for so large a copy
                return np.memmap(file, np.uint8, "r", offset, size)
    raise FileNotFoundError(f"the memory-mapped file {name!r} was replaced or removed")


def _paths_to_try(name: str, parent: int) -> Iterator[str]:
    yield name
    # The name has changed hands since the run began, but the parent's map keeps the file open.
    with contextlib.suppress(OSError):
        for descriptor in os.listdir(folder := f"/proc/{parent}/fd"):
            yield f"{folder}/{descriptor}"


def _file_identity(file: str | int) -> tuple[int, int] | None:
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _view_of_region(
    region: Any, cls: Any, shape: Any, dtype: Any, offset: int, strides: Any
) -> Any:
    array = sys.modules["numpy"].ndarray.__new__(cls, shape, dtype, region, offset, strides)
    if cls is type(region):
        vars(array).update(vars(region))
    return array
