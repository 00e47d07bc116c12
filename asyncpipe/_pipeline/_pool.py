"""The workers of a concurrent map: who takes which item, and in what order results leave."""

from __future__ import annotations

import threading
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .._queues._handoff import Handoff
from .._queues._waiting import block_on
from ._stage import Position, Trail, position
from ._stages.skips import Skips
from ._stream import Stream
from ._tuner import Tuner

if TYPE_CHECKING:
    from ._stages.mapping import Map

Work = Callable[[], Coroutine[Any, Any, None]]


@dataclass(slots=True)
class NoOutput:
    """The outcome of an input that was dropped, or that failed with `failure`."""

    failure: BaseException | None = None


class Pool:
    """Workers are coroutines, run as tasks or in threads, and started as work appears.

    Each claims one input at a time, so a slow call holds up no other. The outlet's capacity is
    the window: it bounds the inputs that are claimed and whose outputs have not been read.
    """

    def __init__(self, here: Stream, stage: Map) -> None:
        self.here = here
        self.stage = stage
        self.key = stage.key_for(here, here.node)
        self.limit = here.node.slots.running
        self.chunk = 1  # how many inputs a worker takes at once
        self.source = here.input()
        self.inlet = self.source.buffered(max(2, self.limit))
        # Idle workers wait in one place, for an input and for room in the window.
        self.idle = self.inlet.readable
        self.outlet = Handoff(
            here.engine.budget,
            stage.window or 2 * self.limit,
            fixed=stage.window is not None,
            writable=self.idle,
        )
        self.claimed = self.settled = self.source.first
        # A resumed run skips these unseen: a second try might succeed, and shift all that follows.
        self.known_skips = frozenset(here.saved.get("skipped", ()))
        self.workers = 0
        self._lock = threading.RLock()
        self._gathering = threading.Lock()
        self._early: dict[int, Any] = {}  # outcomes that wait for their turn
        self._running: set[int] = set()  # kept only if the order is free
        self._failure: tuple[int, BaseException] | None = None
        self._dropped = self.source.first - here.first
        self._trail = Trail(here.first, self.source.first)
        self._skipped = dict.fromkeys(sorted(self.known_skips))
        self._skips = Skips(here, stage.max_errors)
        self._tuner = None
        if stage.concurrency is None:
            self._tuner = here.node.keep(Tuner, lambda: Tuner(here.node, stage.most_workers))

    def start(self, work: Work) -> Handoff:
        self._work = work
        self.here.locate = self._locate
        self.here.outlet = self.outlet
        self._hire(1)
        return self.outlet

    def resize(self, limit: int, chunk: int) -> None:
        self.limit, self.chunk = limit, chunk
        self.inlet.least = max(self.inlet.least, limit * chunk)
        if self.stage.window is None:
            self.outlet.least = 2 * limit * chunk
            if not self.outlet.item_bytes:  # no output has been reviewed yet
                self.outlet.capacity = self.outlet.least

    def claim(self) -> tuple[int, Any] | None:
        """Take the next input and its index, if there is one and the window has room."""
        with self._lock:
            if not self._room() or self.workers > self.limit:
                return None
            claim = self._take()
            if self.idle.waiters or self.workers < self.limit:
                self._recruit()
            return claim

    async def claim_chunk(self, multiple: int) -> tuple[int, list[Any]] | None:
        """In a thread, wait for consecutive inputs. Return `None` if the worker should end.

        It takes those that are there, up to `chunk`, and then waits for a whole `multiple`.
        """
        node, inlet = self.here.node, self.inlet
        with node.calls.paused():
            self._gathering.acquire()
        try:
            while (claim := self.claim()) is None:
                if not await self.rest():
                    return None
            first, items = claim[0], [claim[1]]
            # The last inputs are shared out, or one worker could take all of a short pass.
            wanted = min(self.chunk, len(inlet.items) // self.limit) if inlet.closed else self.chunk
            while len(items) % multiple or (len(items) < wanted and self._room()):
                if (claim := self._take()) is not None:
                    items.append(claim[1])
                elif self._is_over():
                    break
                else:
                    with node.calls.paused(), node.starved:
                        await self.idle.wait(lambda: inlet.items or self._is_over())
            with self._lock:
                self._recruit()
            return first, items
        finally:
            self._gathering.release()

    async def rest(self) -> bool:
        """Wait until a claim is worth trying. Return false if this worker should end instead."""
        node = self.here.node
        with node.calls.paused(), node.blocked if self.inlet.items else node.starved:
            await self.idle.wait(lambda: self._is_over() or self._room())
        with self._lock:
            if not self._is_over() and self.workers <= self.limit:
                return True
            self.workers -= 1
            if not self.workers and self.inlet.has_ended():
                outputs = self.settled - self._dropped
                failure = None if outputs else self.here.failure_of_pass()
                self.outlet.close(self.inlet.error or failure)
        self.idle.wake_all()
        return False

    def fail(self, error: BaseException, index: int, item: Any) -> NoOutput:
        """Make the outcome of an input whose last try raised `error`."""
        if self.stage.skips and isinstance(error, Exception) and not self.here.stopped:
            return NoOutput(self.here.annotate(error, index, item))
        return self.give_up(self.here.blame(error, index, item), index)

    def give_up(self, failure: BaseException, index: int) -> NoOutput:
        """End the output at `index`, with `failure`."""
        with self._lock:
            if self._failure is None or index < self._failure[0]:
                self._failure = index, failure
        return NoOutput()

    def abandon(self, failure: BaseException) -> None:
        """End the output now, with `failure`."""
        with self._lock:
            self.outlet.close(failure)

    def publish(self, index: int, outcome: Any) -> None:
        with self._lock:
            if not self.stage.ordered:
                self._running.discard(index)
                self._release(index, outcome)
            elif index != self.settled:
                self._early[index] = outcome
            else:
                self._release(index, outcome)
                while self.settled in self._early:
                    self._release(self.settled, self._early.pop(self.settled))
            if self._failure is not None or self.outlet.closed:
                self._wind_up()

    def _release(self, index: int, outcome: Any) -> None:
        is_late = self._failure is not None and self.stage.ordered and index >= self._failure[0]
        if is_late or self.outlet.closed:
            return
        outputs = self.settled - self._dropped
        if type(outcome) is not NoOutput:
            if self.outlet.put(outcome):
                self._review(outcome)
        elif outcome.failure is None or self._skips.skip(outcome.failure, outputs):
            if outcome.failure is not None:
                self._skipped[index] = None
            self._dropped += 1
            self._trail.add(outputs, self.settled + 1)
            self.idle.wake_one()
        else:
            self.give_up(outcome.failure, index)
            return
        self.settled += 1

    def _review(self, output: Any) -> None:
        if self._tuner is not None and (limit := self._tuner.observe(self)) != self.limit:
            self.resize(limit, self.chunk)
        self.outlet.review(output)

    def _wind_up(self) -> None:
        """Close the outlet with the failure once every input before it has had its outcome."""
        if self._failure is not None:
            index, failure = self._failure
            unsettled = self._running if not self.stage.ordered else [self.settled]
            if all(each >= index for each in unsettled):
                self.outlet.close(failure)
        if self.outlet.closed:
            self._early.clear()
            self._failure = None

    def _room(self) -> int:
        """How many inputs could be claimed now."""
        if self._failure is not None or self.outlet.closed:
            return 0
        unread = self.claimed - self.settled + len(self.outlet.items)
        return max(0, min(self.outlet.capacity - unread, len(self.inlet.items)))

    def _take(self) -> tuple[int, Any] | None:
        try:
            item = self.inlet.take()
        except IndexError:
            return None
        index = self.claimed
        self.claimed = index + 1
        if not self.stage.ordered:
            self._running.add(index)
        return index, item

    def _is_over(self) -> bool:
        return self.outlet.closed or self.inlet.has_ended()

    def _recruit(self) -> None:
        """Wake or start a worker for each claim that could be made now."""
        wanted = -(-self._room() // self.chunk)
        while wanted and self.idle.wake_one():
            wanted -= 1
        self._hire(min(wanted, self.limit - self.workers, self.workers))

    def _hire(self, count: int) -> None:
        for _ in range(count):
            self.workers += 1
            if self.stage.on_loop:
                self.here.start_task(self._live)
            else:
                self.here.start_thread(lambda: block_on(self._live()))

    async def _live(self) -> None:
        try:
            with self.here.node.calls:
                await self._work()
        finally:
            if self.here.stopped:
                with self._lock:
                    self._early.clear()
                    self._failure = None

    def _locate(self, index: int) -> Position:
        consumed = sum(self._trail.at(index))
        if not self.stage.skips:
            return position(index, self.source.mark(consumed))
        with self._lock:
            self._skipped = {each: None for each in self._skipped if each >= consumed}
            return position(index, self.source.mark(consumed), skipped=list(self._skipped))
