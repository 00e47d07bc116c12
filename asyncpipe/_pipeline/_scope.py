"""What runs a stage's user code: its tasks and threads, their stop, and the blame for errors."""

from __future__ import annotations

import abc
import contextlib
from collections.abc import Callable, Coroutine, Iterator
from types import CoroutineType
from typing import TYPE_CHECKING, Any, Self

import anyio

from .._coordination._crew import AsyncAction, await_on_loop, is_unwinding, uncancelled
from .._errors import add_note, as_failure, show
from .._waiting import Signal, Stopped
from ._plan import Node

if TYPE_CHECKING:
    from ._engine import Engine

_NO_ITEM = object()


class Scope(abc.ABC):
    """The half of a `Stream` that knows nothing of items or positions."""

    def __init__(self, engine: Engine, node: Node, owner: Self | None) -> None:
        self.engine = engine
        self.node = node
        # A pipeline that a stage makes for an item has no statistics but that stage's.
        self.owner: Self = owner or self
        self.stopped = False
        self.stopping = Signal()
        self._scopes: set[anyio.CancelScope] = set()
        self._at_stop = [self.stopping.wake_all]

    @property
    @abc.abstractmethod
    def made(self) -> int:
        """The index of the next item that the stage will make."""

    def stop(self) -> None:
        """Wake and cancel whatever works for this stream or for those before it."""
        if not self.stopped:
            self.stopped = True
            self._cut_off()

    def at_stop(self, callback: Callable[[], None]) -> None:
        self._at_stop.append(callback)

    def check(self) -> None:
        if self.stopped:
            raise Stopped

    def start_thread(self, run: Callable[[], object]) -> None:
        self.engine.start_thread(run, f"asyncpipe {' > '.join(self.node.fused_names())}")

    def start_task(self, run: AsyncAction) -> None:
        """Start a task, from any thread, that is cancelled when the stream stops."""

        async def run_until_stopped() -> None:
            with anyio.CancelScope() as scope:
                self._scopes.add(scope)
                try:
                    if self.stopped:
                        scope.cancel()
                    await run()
                except BaseException as error:
                    # The root too, as another thread may be half-way through passing a stop on.
                    if is_unwinding(error) and not (self.stopped or self.engine.root.stopped):
                        raise RuntimeError(f"a task of {self.node.name!r} was cancelled") from error
                    raise
                finally:
                    self._scopes.discard(scope)

        self.engine.start_task(run_until_stopped, f"asyncpipe {self.node.name}")

    def call(self, fn: Callable[[Any], Any], item: Any, index: int) -> Any:
        """Call a user's function from the stage's thread."""
        try:
            return self.resolve(fn(item))
        except Exception as error:
            raise self.blame(error, index, item)  # noqa: B904

    def resolve(self, result: Any) -> Any:
        return self.await_on_loop(result) if type(result) is CoroutineType else result

    def await_on_loop(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        return await_on_loop(coroutine, self.start_task)

    @contextlib.contextmanager
    def cleaning_up(self) -> Iterator[None]:
        """Keep an error of the block, to be raised when the run is left."""
        try:
            yield
        except Exception as error:
            self.engine.failures.add_cleanup_error(self.annotate(error, self.made))

    def blame(self, error: BaseException, index: int, item: Any = _NO_ITEM) -> BaseException:
        """Turn what user code raised into this stage's failure, which the run will not lose."""
        failure = self.annotate(error, index, item)
        self.owner.node.errors += 1
        if self.stopped and _follows_cancellation(error):
            self.engine.failures.add_cleanup_error(failure)
        else:
            self.engine.failures.add(failure)
        return failure

    def annotate(self, error: BaseException, index: int, item: Any = _NO_ITEM) -> BaseException:
        failure = as_failure(uncancelled(error))
        within = "" if self.owner is self else f" within {self.owner.node.name!r}"
        shown = "" if item is _NO_ITEM else f": {show(item)}"
        place = f"in stage {self.node.name!r}{within}, at item "
        if notes := getattr(failure, "__notes__", None):  # one error may be raised for many items
            notes[:] = [note for note in notes if not note.startswith(place)]
        add_note(failure, f"{place}{index}{shown}")
        return failure

    def _cancel_tasks(self) -> None:
        for scope in tuple(self._scopes):
            scope.cancel()

    def _cut_off(self) -> None:
        """Act on the stop. Whatever starts work calls it again, if the stop came meanwhile."""
        for callback in tuple(self._at_stop):
            callback()
        if self._scopes:
            self.engine.on_loop(self._cancel_tasks)


def _follows_cancellation(error: BaseException) -> bool:
    """Return whether `error` was raised by a `finally` or an `except` that a cancellation ran."""
    context = error.__context__
    while isinstance(context, Exception):
        context = context.__context__
    return context is not None
