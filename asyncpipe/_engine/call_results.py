"""What leaves a concurrent map, in what order, and how a failure ends it."""

import math
import sys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from types import CoroutineType
from typing import Any, NamedTuple

from .._errors import Failure
from .._waiting import FREE_THREADED, RLock, clock
from .buffer import StageBuffer
from .lineage import Lineage
from .live_calls import CallSlot
from .output import InMemoryOutput, StageOutput
from .positions import Position, PositionLog, position
from .scope import MOST_FAILURES_IN_A_ROW, StageScope
from .stage import CallOptions

_NOTHING = object()
_ROUND = 16  # calls between looks at the clock
_ROUNDS = 16


@dataclass(slots=True)
class NoOutput:
    """The outcome of an input that has no result: it was filtered out, or its call has failed."""

    failure: BaseException | None = None
    is_reported: bool = False
    stand_in: Failure | None = None  # to be given in the result's place


class FirstTry(NamedTuple):
    """A call that a worker made on its short path, and left to the long one to deal with."""

    number: int
    item: Any
    outcome: list[Any]
    has_raised: bool

    def replay(self) -> Any:
        """Return or raise what the call did. It works once."""
        if self.has_raised:
            raise self.outcome.pop()
        return self.outcome.pop()


class CallResults:
    """Puts the outcomes of concurrent calls into the map's buffer, in order unless that is free.

    Every input that a worker takes gets one outcome, through `publish`. Only one worker has the
    input whose turn it is, so under the GIL that worker needs no lock: it raises `settled` and then
    looks at `_early`, while the others store into `_early` and then look at `settled`.
    """

    _returned = 0  # failures
    _lineage: Lineage | None = None

    def __init__(
        self,
        scope: StageScope,
        calls: CallOptions,
        saved: Position,
        source: StageOutput | InMemoryOutput,
        outputs: StageBuffer,
        review: Callable[[Any], None],
    ) -> None:
        self.settled = source.first  # the inputs before this one have had their turn
        self.lock = RLock()
        self._outputs = outputs
        self._in_order_until = sys.maxsize if calls.ordered else 0  # an index of the input
        self.has_shortcut = calls.ordered and not FREE_THREADED  # past the lock
        self._review = review
        self._early: dict[int, Any] = {}  # outcomes that wait for their turn
        self.running: set[int] = set()  # kept only if the order is free
        self.unwanted = sys.maxsize  # the input at which a failure ends the output
        # A resumed run skips these unseen: a second try might succeed, and shift all that follows.
        self._skipped: list[int] = sorted(saved["skipped"]) if "skipped" in saved else []
        self.known_skips = frozenset(self._skipped) if self._skipped else ()
        self._failure: BaseException | None = None
        self._scope = scope
        self._calls = calls
        self._source = source
        self._dropped = source.first - saved.get("index", 0)
        self._log = PositionLog(
            source.first - self._dropped, source.first, is_read=not scope.node.is_unordered
        )

    def follow(self, lineage: Lineage | None) -> None:
        """Before the first call: say which input each output came of, and which were dropped."""
        assert lineage is not None
        self._lineage, self.has_shortcut = lineage, False
        if lineage.pinned_outputs:
            self._in_order_until = max(self._in_order_until, self.settled + lineage.pinned_outputs)

    def publish(self, index: int, outcome: Any) -> None:
        if index == self.settled and self.has_shortcut and type(outcome) is not NoOutput:
            if self._outputs.put(outcome):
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
        self, ready: deque[tuple[int, Any]], fn: Callable[[Any], Any], pace: float, slot: CallSlot
    ) -> tuple[int, FirstTry | None]:
        """Call `fn` and `publish`, at a fraction of the cost, while calls take under `pace` each.

        Return how many it has published, and the call that it stopped at, if that one failed,
        returned a coroutine or was out of turn.
        """
        take, outputs, early = ready.popleft, self._outputs, self._early
        append, readers = outputs.items.append, outputs.readable
        outcome = _NOTHING
        slot.began = began = clock()
        for made in range(_ROUND * _ROUNDS):
            if not made % _ROUND and made and clock() - began > made * pace:
                break
            try:
                index, item = take()
            except IndexError:
                break
            slot.index, slot.item = index, item
            try:
                outcome = item if type(item) is Failure else fn(item)
            except BaseException as error:
                return made, FirstTry(index, item, [error], True)
            if index != self.settled or type(outcome) is CoroutineType:
                return made, FirstTry(index, item, [outcome], False)
            append(outcome)
            self.settled = index + 1
            if readers:
                outputs.readable.wake_one()
            if early:
                break
        with self.lock:
            if outcome is not _NOTHING:
                self._review(outcome)
            self._catch_up()
        return made, None

    def give_up(self, failure: BaseException, index: int) -> NoOutput:
        """Make the outcome that ends the output with `failure`, after the inputs before `index`."""
        with self.lock:
            if index < self.unwanted:
                self.unwanted, self._failure = index, failure
        return NoOutput()

    def finish(self, error: BaseException | None) -> None:
        """Every input has had its outcome, and the input ended with `error`."""
        if error is None and self.settled == self._dropped:
            error = self._scope.error_of_empty_pass()
        self._outputs.close(error)

    def discard(self) -> None:
        """Call it with the lock held."""
        self._early.clear()
        self.unwanted, self._failure, self._review = -1, None, _ignore

    def locate(self, index: int) -> Position:
        consumed = sum(self._log.at(index))
        before = self._source.mark(consumed)
        if not self._calls.skips:
            return position(index, before)
        with self.lock:
            self._skipped = [each for each in self._skipped if each >= consumed]
            return position(index, before, skipped=list(self._skipped))

    def _set_aside(self, index: int, outcome: Any) -> None:
        self.running.discard(index)
        if self.settled < self._in_order_until:
            self._early[index] = outcome
            if len(self._early).bit_count() == 1:  # these take memory too: weigh a few
                self._review(outcome)
        else:
            self._release(index, outcome)

    def _catch_up(self) -> None:
        while (index := self.settled) in self._early and index < self._in_order_until:
            outcome = self._early.pop(index)
            if index < self.unwanted:
                self._release(index, outcome)
        while self._early and self.settled >= self._in_order_until:  # the pinned ones have gone
            index = next(iter(self._early))
            self._release(index, self._early.pop(index))
        if self._failure is not None:
            unsettled = [self.settled] if self.settled < self._in_order_until else self.running
            if all(each >= self.unwanted for each in unsettled):
                self._outputs.close(self._failure)
        if self._outputs.closed:
            self.discard()

    def _release(self, index: int, outcome: Any) -> None:
        given = self.settled - self._dropped
        if self._outputs.closed:
            return
        if type(outcome) is NoOutput and outcome.stand_in is not None:
            if not self._tolerate(outcome.stand_in, given):
                self.give_up(outcome.stand_in.error, index)
                return
            outcome = outcome.stand_in
        if type(outcome) is not NoOutput:
            if self._lineage is not None:
                self._lineage.add((index,))
            if self._outputs.put(outcome):
                self._review(outcome)
        elif outcome.failure is None and index >= self.unwanted:  # it stays unfinished
            if self.settled < self._in_order_until:
                return
        elif self._lineage is not None and (error := self._lineage.why_needed(index)) is not None:
            error.__cause__ = outcome.failure
            self.give_up(self._scope.fail(error, index), index)
            return
        elif outcome.failure is None or self._scope.skip(
            outcome.failure, given, self._calls.max_errors, outcome.is_reported
        ):
            if self._lineage is not None:
                self._lineage.drop((index,))
            if outcome.failure is not None and not self._scope.node.is_unordered:
                self._skipped.append(index)
            self._dropped += 1
            self._log.add(given, self.settled + 1)
        else:
            self.give_up(outcome.failure, index)
            return
        self.settled += 1
        if type(outcome) is NoOutput:
            self._outputs.writable.wake_one()  # the window has moved on, with nothing to read

    def _tolerate(self, failure: Failure, given: int) -> bool:
        """Count a failure that is to be returned. Return false if it is one too many."""
        most, successes = self._calls.max_errors, given - self._returned
        self._returned += 1
        in_a_row = MOST_FAILURES_IN_A_ROW if most is None else math.inf
        return self._scope.tolerate(failure.error, successes, most, in_a_row)


def _ignore(output: object) -> None:
    pass
