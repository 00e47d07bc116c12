"""The exception types, and the rules by which errors travel."""

import contextlib
import re
import reprlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

# In the web's addresses a user's name may be a token. In others it can be a container's.
_LOGIN = re.compile(r"(?:(?<=http://)|(?<=https://))[^/?#\s]*@|(?<=://)[^/?#\s:]*:[^/?#\s]*@")
_QUERY = re.compile(
    r"""(https?://[^?\n]{0,2000}|://[^?\n]{0,2000}(?=\?[^/?\s]*=))\?\S*[^\s'")\]}>,]"""
)


def redact(text: str) -> str:
    """Take the passwords and queries out of the URLs in `text`."""
    return _QUERY.sub(r"\1", _LOGIN.sub("", text)) if "://" in text else text


class _Brief(reprlib.Repr):
    """Redacts before it shortens, which keeps the end of a text: where a signature stands."""

    def repr_str(self, x: str, level: int) -> str:
        return super().repr_str(redact(x), level)

    def repr_instance(self, x: object, level: int) -> str:
        with contextlib.suppress(Exception):  # reprlib has words for a `repr` that fails
            x = _Shown(redact(repr(x)))
        return super().repr_instance(x, level)


class _Shown(str):
    __repr__ = str.__str__


_brief = _Brief()
_brief.maxstring = _brief.maxother = 120


class AsyncPipeError(Exception):
    """The base of asyncpipe's own errors."""


class QueueClosedError(AsyncPipeError):
    """The queue is closed, so the call can never succeed."""


class OutOfRangeError(QueueClosedError):
    """A closed queue has too few items. From an enqueue op it means "the input has ended"."""


class EnqueueCancelledError(QueueClosedError):
    """An enqueue met a closed queue."""


class LaggardsError(AsyncPipeError, RuntimeError):
    """The grace period ran out. `laggards` names the tasks and threads that outlasted it."""

    def __init__(self, message: str, laggards: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.laggards = list(laggards)


class DataError(AsyncPipeError, ValueError):
    """Bad input. `path` names the file, and `position` the line, record or offset in it."""

    def __init__(self, message: str, path: str | None = None, position: int | None = None) -> None:
        super().__init__(message)
        self.path = path
        self.position = position


class CheckpointError(AsyncPipeError):
    """A state cannot be taken, or does not fit the pipeline."""


class WorkerDiedError(AsyncPipeError):
    """A worker process died. `exitcode` is its exit status, or minus the signal that ended it."""

    def __init__(self, message: str, exitcode: int | None = None) -> None:
        super().__init__(message)
        self.exitcode = exitcode


class OverloadedError(AsyncPipeError):
    """A `Batcher` refused a call. `retry_after` estimates the seconds until there is room."""

    retry_after: float | None = None


@dataclass(frozen=True)
class Failure:
    """Takes the place of a result that `map(on_error="return")` could not get.

    `item` is what the function was given, `error` what its last try raised, and `stage` the name of
    the map.
    """

    item: Any
    error: Exception
    stage: str


def as_failure(error: BaseException) -> BaseException:
    """Return `error`, inside a `RuntimeError` if its own type would read as the end of input."""
    if not isinstance(error, StopIteration | StopAsyncIteration | QueueClosedError):
        return error
    failure = RuntimeError(f"{error!r} was raised where it does not mean the end of input")
    failure.__cause__ = error
    return failure


def unwrap_stop_iteration(error: BaseException) -> BaseException:
    """Undo the `RuntimeError` in which Python wraps a `StopIteration` that leaves a coroutine."""
    if type(error) is RuntimeError and str(error).endswith(" raised StopIteration"):
        return error.__cause__ or error
    return error


def show(item: object) -> str:
    """Describe an item for a note, briefly. A failure here would replace the error to be noted."""
    try:
        return _brief.repr(item)
    except Exception:
        return f"<{type(item).__name__}>"


def note_further(first: BaseException, further: BaseException) -> None:
    """Record a further error as a note on the first, which is the one that gets raised."""
    if further is not first:
        notes = "".join(f"; {note}" for note in getattr(further, "__notes__", ()))
        add_note(first, f"also raised: {type(further).__name__}: {further}{notes}")


def add_note(error: BaseException, note: str) -> None:
    """Add a note once, however often the same error object comes by."""
    notes = getattr(error, "__notes__", [])
    if note not in notes:
        # `error.add_note` fails on an exception that is a frozen dataclass.
        vars(error)["__notes__"] = [*notes, note]
