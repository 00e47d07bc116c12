"""`functools.cache` and `cached_property` on functions and classes that travel by value."""

import functools
import sys
from typing import Any

import cloudpickle

CachedFunction = type(functools.cache(bool))


def reduce_cached_function(function: Any) -> Any:
    """Pickle goes by its name, which a worker may not know. Then it gets an empty cache."""
    if _is_importable(function):
        return NotImplemented
    state = {name: value for name, value in vars(function).items() if name != "cache_parameters"}
    return _cached, (function.__wrapped__, function.cache_parameters()), state


def reduce_cached_property(descriptor: functools.cached_property[Any]) -> Any:
    """Before Python 3.12 it holds a lock."""
    state = {name: value for name, value in vars(descriptor).items() if name != "lock"}
    return _cached_property, (type(descriptor), descriptor.func), state


def _is_importable(function: Any) -> bool:
    module = getattr(function, "__module__", None) or "__main__"
    by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    if any(f"{module}.".startswith(f"{each}.") for each in by_value):
        return False
    found: object = sys.modules.get(module)
    for name in getattr(function, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return found is function


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _cached_property(cls: Any, function: Any) -> Any:
    descriptor = object.__new__(cls)
    functools.cached_property.__init__(descriptor, function)
    return descriptor
