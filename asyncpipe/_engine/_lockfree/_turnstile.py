"""Lets the outcomes of concurrent calls into a queue in the order of their inputs."""

import abc
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from types import CoroutineType
from typing import Any, NamedTuple

from ..._waiting import RLock, clock
from ._handoff import Handoff

_NOTHING = object()
_ROUND = 16  # calls between looks at the clock
_ROUNDS = 16


@dataclass(slots=True)
class NoOutput:
    """The outcome of an input that was dropped or, with `failure`, is to be skipped."""

    failure: BaseException | None = None
    is_reported: bool = False


class Attempt(NamedTuple):
    """A call that has been made. `replay` gives its outcome, once."""

    number: int
    item: Any
    outcome: list[Any]
    has_raised: bool

    def replay(self) -> Any:
        if self.has_raised:
            raise self.outcome.pop()
        return self.outcome.pop()


class Turnstile(abc.ABC):
    """Only one worker has the input whose turn it is, so that one needs no lock.

    A worker that stores an early outcome then looks at `settled`, as that one does at `_early`.
    """

    def __init__(
        self, outlet: Handoff, first: int, ordered: bool, review: Callable[[Any], None]
    ) -> None:
        self.settled = first  # the inputs before this one have had their turn
        self.lock = RLock()
        self._outlet = outlet
        self._ordered = ordered
        self._review = review
        self._early: dict[int, Any] = {}  # outcomes that wait for their turn

    def publish(self, index: int, outcome: Any) -> None:
        if index == self.settled and self._ordered and type(outcome) is not NoOutput:
            if self._outlet.put(outcome):
                self._review(outcome)
            self.settled = index + 1
            if self._early:
                with self.lock:
                    self._catch_up()
        else:
            with self.lock:
                self._set_aside(index, outcome)
                self._catch_up()

    def call_in_turn(
        self, ready: deque[tuple[int, Any]], fn: Callable[[Any], Any], pace: float
    ) -> tuple[int, Attempt | None]:
        """Call `fn` and `publish`, at a fraction of the cost, while calls take under `pace` each.

        Return how many it has published, and the call that it stopped at, if that one failed,
        returned a coroutine or was out of turn.
        """
        take, outlet, early = ready.popleft, self._outlet, self._early
        append, readers = outlet.items.append, outlet.readable
        outcome, began = _NOTHING, clock()
        for made in range(_ROUND * _ROUNDS):
            if not made % _ROUND and made and clock() - began > made * pace:
                break
            try:
                index, item = take()
            except IndexError:
                break
            try:
                outcome = fn(item)
            except BaseException as error:
                return made, Attempt(index, item, [error], True)
            if index != self.settled or type(outcome) is CoroutineType:
                return made, Attempt(index, item, [outcome], False)
            append(outcome)
            self.settled = index + 1
            if readers:
                outlet.readable.wake_one()
            if early:
                break
        with self.lock:
            if outcome is not _NOTHING:
                self._review(outcome)
            self._catch_up()
        return made, None

    @abc.abstractmethod
    def _set_aside(self, index: int, outcome: Any) -> None: ...

    @abc.abstractmethod
    def _catch_up(self) -> None: ...
