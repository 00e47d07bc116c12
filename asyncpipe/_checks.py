"""Argument checks, in one wording: the name, the rule, the value."""

import importlib
import numbers
import operator
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any


def integer(name: str, value: Any, *, least: int = 1) -> int:
    if type(value) is int and value >= least:
        return value
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")
    return operator.index(value)


def optional_integer(name: str, value: Any, *, least: int = 1) -> int | None:
    return None if value is None else integer(name, value, least=least)


def seconds(name: str, value: Any, *, zero: bool = True) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number of seconds, got {value!r}")
    duration = float(value)
    if not (duration >= 0 if zero else duration > 0):
        raise ValueError(f"{name} must be {'at least' if zero else 'above'} 0, got {value!r}")
    return duration


def optional_seconds(name: str, value: Any, *, zero: bool = True) -> float | None:
    return None if value is None else seconds(name, value, zero=zero)


def function(name: str, value: object) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {value!r}")


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def exception_types(
    name: str, types: Any, *, default: type[BaseException]
) -> tuple[type[BaseException], ...]:
    """Check an argument that lists exception types."""
    if types is None:
        return (default,)
    listed = tuple(types) if isinstance(types, Iterable) else (types,)
    if not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in listed):
        raise TypeError(f"{name} must be a tuple of exception types, got {types!r}")
    return listed


def require(
    module: str, *, needed_for: str, package: str | None = None, extra: str | None = None
) -> ModuleType:
    """Import an optional dependency, or say which package to install, and which extra has it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = package or module
        other_way = f", or install asyncpipe[{extra}]" if extra else ""
        raise ModuleNotFoundError(
            f"{needed_for} needs the {package} package: pip install {package}{other_way}",
            name=module,
        ) from error
