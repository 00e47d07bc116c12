"""Lets the outcomes of concurrent calls into a queue in the order of their inputs."""

import abc
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ._handoff import Handoff


@dataclass(slots=True)
class NoOutput:
    """The outcome of an input that was dropped or, with `failure`, is to be skipped."""

    failure: BaseException | None = None


class Turnstile(abc.ABC):
    """Only one worker has the input whose turn it is, so that one needs no lock.

    A worker that stores an early outcome then looks at `settled`, as that one does at `_early`.
    """

    def __init__(
        self, outlet: Handoff, first: int, ordered: bool, review: Callable[[Any], None]
    ) -> None:
        self.settled = first  # the inputs before this one have had their turn
        self.lock = threading.RLock()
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

    @abc.abstractmethod
    def _set_aside(self, index: int, outcome: Any) -> None: ...

    @abc.abstractmethod
    def _catch_up(self) -> None: ...
