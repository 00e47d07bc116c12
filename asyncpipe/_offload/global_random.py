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

from .stdlib_internals import is_being_imported, wrap_imports


class _RandomLibrary(NamedTuple):
    """How to reach one library's random generators. Each function takes the library's module."""

    types: Callable[[Any], tuple[type, ...]]
    global_generators: Callable[[Any], tuple[object, ...]]
    get_state: Callable[[Any], Any]  # in a form that `==` compares
    set_state: Callable[[Any, Any], object]


def _set_torch_state(torch: Any, state: list[int]) -> None:
    tensor = torch.tensor(state, dtype=torch.uint8, device="cpu")
    torch.set_rng_state(tensor)
    torch.manual_seed(torch.initial_seed())  # for the accelerators, which that call seeds too
    torch.set_rng_state(tensor)


_LIBRARIES = {
    "random": _RandomLibrary(
        lambda random: (random.Random,),
        lambda random: (random.seed.__self__,),
        lambda random: random.getstate(),
        lambda random, state: random.setstate(state),
    ),
    "numpy.random": _RandomLibrary(
        lambda random: (random.Generator, random.RandomState, random.BitGenerator),
        lambda random: (random.random_sample.__self__, random.get_bit_generator()),
        lambda random: pickle.dumps(random.get_state(legacy=False)),
        lambda random, state: random.set_state(pickle.loads(state)),
    ),
    "torch": _RandomLibrary(
        lambda torch: (torch.Generator,),
        lambda torch: (torch.default_generator,),
        lambda torch: torch.get_rng_state().tolist(),
        _set_torch_state,
    ),
}


def _loaded_libraries() -> Iterator[tuple[str, _RandomLibrary, Any]]:
    for name, library in _LIBRARIES.items():
        module = sys.modules.get(name)
        spec = getattr(module, "__spec__", None)
        if spec is not None and not is_being_imported(spec):
            yield name, library, module


def generator_types() -> tuple[type, ...]:
    """Return the classes of random generators, of the libraries that are loaded."""
    return tuple(
        kind for _, library, module in _loaded_libraries() for kind in library.types(module)
    )


def reduce_global_generator(generator: object) -> tuple[Any, ...] | None:
    """If this is a library's global generator, have it unpickle as that of the other process."""
    for name, library, module in _loaded_libraries():
        for index, each in enumerate(library.global_generators(module)):
            if each is generator:
                return _global_generator, (name, index)
    return None


def _global_generator(name: str, index: int) -> object:
    return _LIBRARIES[name].global_generators(importlib.import_module(name))[index]


class _ImportGuard(threading.local):
    """Whether this thread's imports are kept from seeding the global generators."""

    is_on = False


_guard = _ImportGuard()
_prepared: dict[int, object] = {}  # by process id, since a fork inherits this module

# By library: the state that the last import left, and the one that was put in its place.
_set_aside: dict[str, tuple[Any, Any]] = {}


@contextlib.contextmanager
def independent_randomness(*, reseed: bool = True) -> Iterator[None]:
    """In a worker, keep what this thread imports from seeding the calls that it makes.

    With `reseed`, the first use in a process also drops the states that the process began with.
    """
    if _prepared.setdefault(os.getpid(), mine := object()) is mine:
        if len(_prepared) == 1:  # a fork inherits the wrapper too
            wrap_imports(_guarded_import)
        _set_aside.clear()
        if reseed:
            for _, _, module in _loaded_libraries():
                module.seed()
    _guard.is_on = True
    try:
        yield
    finally:
        _guard.is_on = False


def _guarded_import(load: Callable[..., Any], name: str, *args: Any) -> Any:
    if not _guard.is_on or name in sys.modules:
        return load(name, *args)
    _guard.is_on = False
    try:
        with _seeding_set_aside():
            return load(name, *args)
    finally:
        _guard.is_on = True


@contextlib.contextmanager
def _seeding_set_aside() -> Iterator[None]:
    """Undo what an import does to the generators, for everything but the next import.

    One module may seed, and the next draw a table that has to be the same in every worker.
    """
    before = {}
    for name, library, module in _loaded_libraries():
        before[name] = library.get_state(module)
        if name in _set_aside and _set_aside[name][1] == before[name]:
            library.set_state(module, _set_aside[name][0])
    try:
        yield
    finally:
        # Where calls run side by side, going back would repeat what the others drew meanwhile.
        is_alone = threading.current_thread() is threading.main_thread()
        for name, library, module in _loaded_libraries():
            if (left := library.get_state(module)) != before.get(name):
                module.seed()
                if is_alone and name in before:
                    with contextlib.suppress(ValueError):  # numpy was given another algorithm
                        library.set_state(module, before[name])
                _set_aside[name] = left, library.get_state(module)
