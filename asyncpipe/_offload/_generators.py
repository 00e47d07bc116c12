"""The global generators of `random`, numpy and torch, which each worker must have to itself.

Workers come to share numbers in three ways: a pickle copies a generator (`random.uniform` is a
method of one), a fork inherits it, or a module seeds it when it is imported. Nothing here imports
a library: one that is not loaded has no generator yet.
"""

import contextlib
import importlib
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple


class _Library(NamedTuple):
    """Each function takes the module. States can be compared."""

    kinds: Callable[[Any], tuple[type, ...]]
    shared: Callable[[Any], tuple[object, ...]]
    get_state: Callable[[Any], Any]
    set_state: Callable[[Any, Any], object]


def _set_torch_state(torch: Any, state: list[int]) -> None:
    tensor = torch.tensor(state, dtype=torch.uint8, device="cpu")
    torch.set_rng_state(tensor)
    torch.manual_seed(torch.initial_seed())  # for the accelerators, which that call seeds too
    torch.set_rng_state(tensor)


_LIBRARIES = {
    "random": _Library(
        lambda random: (random.Random,),
        lambda random: (random.seed.__self__,),
        lambda random: random.getstate(),
        lambda random, state: random.setstate(state),
    ),
    "numpy.random": _Library(
        lambda random: (random.Generator, random.RandomState, random.BitGenerator),
        lambda random: (random.mtrand._rand, random.get_bit_generator()),
        lambda random: pickle.dumps(random.get_state(legacy=False)),
        lambda random, state: random.set_state(pickle.loads(state)),
    ),
    "torch": _Library(
        lambda torch: (torch.Generator,),
        lambda torch: (torch.default_generator,),
        lambda torch: torch.get_rng_state().tolist(),
        _set_torch_state,
    ),
}


def _loaded() -> Iterator[tuple[str, _Library, Any]]:
    for name, library in _LIBRARIES.items():
        module = sys.modules.get(name)
        spec = getattr(module, "__spec__", None)
        if spec is not None and not getattr(spec, "_initializing", False):
            yield name, library, module


def generator_types() -> tuple[type, ...]:
    return tuple(kind for _, library, module in _loaded() for kind in library.kinds(module))


def reduce_global(generator: object) -> tuple[Any, ...] | None:
    """If this is a library's global generator, have it unpickle as that of the other process."""
    for name, library, module in _loaded():
        for index, each in enumerate(library.shared(module)):
            if each is generator:
                return _global, (name, index)
    return None


def _global(name: str, index: int) -> object:
    return _LIBRARIES[name].shared(importlib.import_module(name))[index]


class _Thread(threading.local):
    guards_imports = False


_thread = _Thread()
_started: dict[int, object] = {}  # by process, since a fork inherits it

# By library: the state that the last import left, and the one that was put in its place.
_set_aside: dict[str, tuple[Any, Any]] = {}

# Every import of a module that is not loaded yet passes through this function, its parents'
# included. The public hooks say when an import begins, but not when it has ended.
_bootstrap: Any = sys.modules["_frozen_importlib"]
_find_and_load = _bootstrap._find_and_load


@contextlib.contextmanager
def own_numbers(*, reseed: bool = True) -> Iterator[None]:
    """In a worker, keep what this thread imports from seeding the calls that it makes.

    With `reseed`, the first use in a process also drops the states that the process began with.
    """
    if _started.setdefault(os.getpid(), mine := object()) is mine:
        _bootstrap._find_and_load = _guarded_import
        _set_aside.clear()
        if reseed:
            for _, _, module in _loaded():
                module.seed()
    _thread.guards_imports = True
    try:
        yield
    finally:
        _thread.guards_imports = False


def _guarded_import(name: str, *args: Any) -> Any:
    if not _thread.guards_imports or name in sys.modules:
        return _find_and_load(name, *args)
    _thread.guards_imports = False
    try:
        with _apart():
            return _find_and_load(name, *args)
    finally:
        _thread.guards_imports = True


@contextlib.contextmanager
def _apart() -> Iterator[None]:
    """Undo what an import does to the generators, for everything but the next import.

    One module may seed, and the next draw a table that has to be the same in every worker.
    """
    before = {}
    for name, library, module in _loaded():
        before[name] = library.get_state(module)
        if name in _set_aside and _set_aside[name][1] == before[name]:
            library.set_state(module, _set_aside[name][0])
    try:
        yield
    finally:
        # Where calls run side by side, going back would repeat what the others drew meanwhile.
        is_alone = threading.current_thread() is threading.main_thread()
        for name, library, module in _loaded():
            if (left := library.get_state(module)) != before.get(name):
                module.seed()
                if is_alone and name in before:
                    with contextlib.suppress(ValueError):  # numpy was given another algorithm
                        library.set_state(module, before[name])
                _set_aside[name] = left, library.get_state(module)
