"""What leaves a concurrent map, in what order, and how a failure ends it."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .._queues._handoff import Handoff
from ._stage import Position, Trail, position
from ._stages.skips import Skips
from ._stream import Stream

if TYPE_CHECKING:
    from ._stages.mapping import Map


@dataclass(slots=True)
class NoOutput:
    """The outcome of an input that was dropped or, with `failure`, is to be skipped."""

    failure: BaseException | None = None


class Results:
    """Every input that a worker takes gets one outcome, through `publish`."""

    def __init__(
        self,
        here: Stream,
        stage: Map,
        source: Stream,
        outlet: Handoff,
        review: Callable[[Any], None],
    ) -> None:
        self.settled = source.first  # the inputs before this one have had their turn
        self.running: set[int] = set()  # kept only if the order is free
        self.unwanted = sys.maxsize  # the input at which a failure ends the output
        # A resumed run skips these unseen: a second try might succeed, and shift all that follows.
        self.known_skips = frozenset(here.saved.get("skipped", ()))
        self.lock = threading.RLock()
        self._failure: BaseException | None = None
        self._here = here
        self._stage = stage
        self._source = source
        self._outlet = outlet
        self._review = review
        self._ordered = stage.ordered
        self._early: dict[int, Any] = {}  # outcomes that wait for their turn
        self._dropped = source.first - here.first
        self._trail = Trail(here.first, source.first)
        self._skipped = sorted(self.known_skips)
        self._skips = Skips(here, stage.max_errors)

    def publish(self, index: int, outcome: Any) -> None:
        # Only one worker has the input whose turn it is, so that one needs no lock. A worker
        # that stores an early outcome then looks at `settled`, as this one does at `_early`.
        if index == self.settled and self._ordered and type(outcome) is not NoOutput:
            if self._outlet.put(outcome):
                self._review(outcome)
            self.settled = index + 1
            if self._early:
                with self.lock:
                    self._catch_up()
            return
        with self.lock:
            if self._ordered:
                self._early[index] = outcome
                if len(self._early).bit_count() == 1:  # these take memory too: weigh a few
                    self._review(outcome)
            else:
                self.running.discard(index)
                self._release(index, outcome)
            self._catch_up()

    def fail(self, error: BaseException, index: int, item: Any) -> NoOutput:
        """Make the outcome of an input whose last try raised `error`."""
        if self._stage.skips and isinstance(error, Exception) and not self._here.stopped:
            return NoOutput(self._here.annotate(error, index, item))
        return self.give_up(self._here.blame(error, index, item), index)

    def give_up(self, failure: BaseException, index: int) -> NoOutput:
        """Make the outcome that ends the output with `failure`, after the inputs before `index`."""
        with self.lock:
            if index < self.unwanted:
                self.unwanted, self._failure = index, failure
        return NoOutput()

    def finish(self, error: BaseException | None) -> None:
        """Every input has had its outcome, and the input ended with `error`."""
        if error is None and self.settled == self._dropped:
            error = self._here.failure_of_pass()
        self._outlet.close(error)

    def discard(self) -> None:
        with self.lock:
            self._early.clear()
            self.unwanted, self._failure = -1, None

    def locate(self, index: int) -> Position:
        consumed = sum(self._trail.at(index))
        before = self._source.mark(consumed)
        if not self._stage.skips:
            return position(index, before)
        with self.lock:
            self._skipped = [each for each in self._skipped if each >= consumed]
            return position(index, before, skipped=list(self._skipped))

    def _catch_up(self) -> None:
        while (index := self.settled) in self._early:
            outcome = self._early.pop(index)
            if index < self.unwanted:
                self._release(index, outcome)
        if self._failure is not None:
            unsettled = [self.settled] if self._ordered else self.running
            if all(each >= self.unwanted for each in unsettled):
                self._outlet.close(self._failure)
        if self._outlet.closed:
            self.discard()

    def _release(self, index: int, outcome: Any) -> None:
        outputs = self.settled - self._dropped
        if self._outlet.closed:
            return
        if type(outcome) is not NoOutput:
            if self._outlet.put(outcome):
                self._review(outcome)
        elif outcome.failure is None or self._skips.skip(outcome.failure, outputs):
            if outcome.failure is not None:
                self._skipped.append(index)
            self._dropped += 1
            self._trail.add(outputs, self.settled + 1)
        else:
            self.give_up(outcome.failure, index)
            return
        self.settled += 1
        if type(outcome) is NoOutput:
            self._outlet.writable.wake_one()  # the window has moved on, with nothing to read
