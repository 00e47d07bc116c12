"""How an exception crosses to another process, even one that pickle alone would mangle.

Pickle drops the traceback and the cause, and calls the class with `args`, which fails or garbles
the message for any class whose `__init__` takes something else.
"""

import contextlib
import os
import traceback
from collections.abc import Callable
from typing import Any

from .._errors import add_note

Dumps = Callable[[Any], bytes]
Loads = Callable[[bytes], Any]


class RemoteTraceback(Exception):
    """The text of a traceback in another process. It ends the exception's chain of causes."""


def reduce_error(error: BaseException, dumps: Dumps, loads: Loads) -> tuple[Any, ...]:
    """Return what `__reduce__` would. Neither this nor unpickling it fails."""
    chain = [error]
    while (cause := chain[-1].__cause__) is not None and not any(cause is x for x in chain):
        chain.append(cause)
    text = None
    if any(each.__traceback__ for each in chain):
        lines = "".join(traceback.format_exception(error))
        text = f"in worker process {os.getpid()}\n{lines.rstrip()}"
    parts = [(_pickle(each, dumps, loads), _summary(each), _notes(each)) for each in chain]
    return _rebuild_chain, (parts, text, loads)


def _pickle(error: BaseException, dumps: Dumps, loads: Loads) -> bytes | None:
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
        return dumps(_Bare(type(error), base, args, state))
    return None


class _Bare:
    """Unpickles as an exception whose own `__init__` has not been called."""

    def __init__(self, *parts: Any) -> None:
        self._parts = parts

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild_bare, self._parts


def _rebuild_bare(cls: type, base: Any, args: tuple[Any, ...], state: dict[str, Any]) -> Any:
    error = base.__new__(cls, *args)
    base.__init__(error, *args)
    vars(error).update(state)
    return error


def _rebuild_chain(
    parts: list[tuple[bytes | None, str, list[str]]], text: str | None, loads: Loads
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
