"""What leaves a concurrent map, in what order, and how a failure ends it."""

import sys
from collections.abc import Callable
from typing import Any

from .._lockfree import Handoff, NoOutput, PositionLog, Turnstile
from .._output import Output
from .._site import Site
from .._stock import Stock
from ..positions import Position, position
from ..stage import CallOptions


class Results(Turnstile):
    """Every input that a worker takes gets one outcome, through `publish`."""

    def __init__(
        self,
        site: Site,
        calls: CallOptions,
        saved: Position,
        source: Output | Stock,
        outlet: Handoff,
        review: Callable[[Any], None],
    ) -> None:
        super().__init__(outlet, source.first, calls.ordered, review)
        self.running: set[int] = set()  # kept only if the order is free
        self.unwanted = sys.maxsize  # the input at which a failure ends the output
        # A resumed run skips these unseen: a second try might succeed, and shift all that follows.
        self._skipped: list[int] = sorted(saved["skipped"]) if "skipped" in saved else []
        self.known_skips = frozenset(self._skipped) if self._skipped else ()
        self._failure: BaseException | None = None
        self._site = site
        self._calls = calls
        self._source = source
        self._dropped = source.first - saved.get("index", 0)
        self._trail = PositionLog(source.first - self._dropped, source.first)

    def give_up(self, failure: BaseException, index: int) -> NoOutput:
        """Make the outcome that ends the output with `failure`, after the inputs before `index`."""
        with self.lock:
            if index < self.unwanted:
                self.unwanted, self._failure = index, failure
        return NoOutput()

    def finish(self, error: BaseException | None) -> None:
        """Every input has had its outcome, and the input ended with `error`."""
        if error is None and self.settled == self._dropped:
            error = self._site.failure_of_pass()
        self._outlet.close(error)

    def discard(self) -> None:
        """Call it with the lock held."""
        self._early.clear()
        self.unwanted, self._failure, self._review = -1, None, _ignore

    def locate(self, index: int) -> Position:
        consumed = sum(self._trail.at(index))
        before = self._source.mark(consumed)
        if not self._calls.skips:
            return position(index, before)
        with self.lock:
            self._skipped = [each for each in self._skipped if each >= consumed]
            return position(index, before, skipped=list(self._skipped))

    def _set_aside(self, index: int, outcome: Any) -> None:
        if self._ordered:
            self._early[index] = outcome
            if len(self._early).bit_count() == 1:  # these take memory too: weigh a few
                self._review(outcome)
        else:
            self.running.discard(index)
            self._release(index, outcome)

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
        elif outcome.failure is None or self._site.blame.skip(
            outcome.failure, outputs, self._calls.max_errors, outcome.is_reported
        ):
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


def _ignore(output: object) -> None:
    pass
