"""The workers of a concurrent map: which takes which input, and how many of them there are."""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable, Coroutine, Iterable
from typing import Any

from .._errors import Failure
from .._waiting import WaitQueue, block_on, clock
from .buffer import StageBuffer
from .call_results import CallResults
from .lineage import renumbering
from .live_calls import CallSlot
from .output import InMemoryOutput, StageOutput
from .plan import StageNode, Stopwatch
from .positions import Position, Replay
from .scope import StageScope
from .stage import CallOptions

Work = Callable[[], Coroutine[Any, Any, None]]

_STANDBY = 0.01  # how often a thread that stands by looks whether it is needed
_HOUSEKEEPING_EVERY = 32  # inputs; fewer leave too little past to forget


_SHORTEST_TRIAL = 0.04
_WORTHWHILE = 1.15  # the gain that justifies twice the workers
_SATURATED = 0.7  # the busy share below which more workers cannot help
_FIRST_REST = 0.5
_LONGEST_REST = 30.0


class WorkerPool:
    """The long-lived tasks or threads that make a map's calls, between two buffers.

    Workers are coroutines either way, and are started as work appears. The capacity of `outputs`
    is the window: it bounds the inputs that have been admitted and whose outputs have not been
    read. Inputs are admitted many at a time, but workers take them from `ready` one by one, so a
    slow call holds up no other.
    """

    def __init__(
        self,
        scope: StageScope,
        source: StageOutput | InMemoryOutput,
        calls: CallOptions,
        saved: Position,
        replay: Replay,
    ) -> None:
        self.chunk = 1  # how many inputs a worker takes at once
        self.last_caller: object = None
        self._workers = self._standing_by = 0
        self._has_lookout = False
        self._tuner: ConcurrencyTuner | None = None
        self._work: Work | None = None
        self.scope = scope
        self.calls = calls
        self.on_loop = scope.node.has_tasks
        self.limit = scope.node.concurrency
        self.inputs = source.buffered(self.limit if self.limit > 2 else 2)
        # One idle worker is the lookout, for an input and for room in the window. It wakes the
        # others, so that a whole wave of them costs one wake-up from another thread.
        self._news = self.inputs.readable
        self._spare = WaitQueue()
        self.outputs = StageBuffer(
            scope.run.budget,
            calls.window or 2 * self.limit,
            fixed=calls.window is not None,
            writable=self._news,
        )
        self.results = CallResults(scope, calls, saved, source, self.outputs, self._review)
        self.ready: deque[tuple[int, Any]] = deque()
        self.number = renumbering(saved) or int  # of an input, for its random generator
        self._admitted = source.first
        self._key_lines = None if calls.key is None else _KeyLines(calls.key, replay)
        if not self.on_loop:
            self._relieved = WaitQueue()
            self._gathering = threading.Lock()
        if calls.concurrency is None:
            self._tuner = scope.node.keep(
                ConcurrencyTuner, lambda: ConcurrencyTuner(scope.node, self.most_workers())
            )

    def start(self, work: Work) -> None:
        """Each worker runs `work`, which must keep the node's clock of `calls` running."""
        self._work = work
        self.scope.at_stop(self._discard)
        # Tasks that begin together also wake their reader together.
        self._hire(min(self.limit, len(self.inputs.items) or 1) if self.on_loop else 1)

    def most_workers(self) -> int:
        if self.calls.concurrency is not None:
            return self.calls.concurrency
        if self.calls.executor == "process":
            affinity = getattr(os, "sched_getaffinity", None)
            return len(affinity(0)) if affinity else os.cpu_count() or 1
        return 1024 if self.on_loop else 64

    def resize(self, limit: int, chunk: int) -> None:
        self.limit, self.chunk = limit, chunk
        self.inputs.least = max(self.inputs.least, limit * chunk)
        if self.calls.window is None:
            self.outputs.least = 2 * limit * chunk
            if not self.outputs.item_bytes:  # no output has been reviewed yet
                self.outputs.capacity = self.outputs.least

    def refill(self) -> bool:
        """Admit to `ready` what the window has room for. Return whether that was anything."""
        with self.results.lock:
            if not (count := self._room()) or self._workers > self.limit:
                return False
            first = self._admitted
            admitted = enumerate(self._admit(count), first)
            self.ready += admitted if self._key_lines is None else self._key_lines.admit(admitted)
            if self.limit > 1:
                self._recruit(len(self.ready) - 1)
        if (
            first // _HOUSEKEEPING_EVERY != self._admitted // _HOUSEKEEPING_EVERY
            or self.scope.trace
        ):
            self.scope.run.keep_house(self.on_loop)
        return True

    def publish(self, index: int, outcome: Any) -> None:
        """Pass on an input's outcome, and let the next input with its key begin."""
        self.results.publish(index, outcome)
        if self._key_lines is not None:
            with self.results.lock:
                self.ready.extendleft(self._key_lines.release(index))

    def key_error(self, index: int) -> Exception | None:
        """Return what the `key` function raised for an input, if it failed."""
        return None if self._key_lines is None else self._key_lines.errors.pop(index, None)

    async def claim_one(self) -> tuple[int, list[Any]] | None:
        """`claim_chunk`, for inputs that must go one by one, as they have keys."""
        while self.ready or self.refill() or await self.rest():
            with contextlib.suppress(IndexError):  # another worker was quicker
                index, item = self.ready.popleft()
                return index, [item]
        return None

    def retire(self, slot: CallSlot) -> None:
        """A worker has ended. A tuner may start and end any number of them in one pass."""
        if self._tuner is not None:
            with contextlib.suppress(ValueError):  # the pass has stopped
                self.scope.slots.remove(slot)

    def post_lookout(self) -> None:
        """The caller is off to work, so somebody else must watch for more."""
        if self.limit > 1 and not self._has_lookout:
            with self.results.lock:
                self._recruit(not self._is_over())

    async def claim_chunk(self, multiple: int) -> tuple[int, list[Any]] | None:
        """In a thread, wait for consecutive inputs. Return `None` if the worker should end.

        It takes those that are there, up to `chunk`, and then waits for a whole `multiple`.
        """
        node, inputs = self.scope.node, self.inputs
        self.scope.run.keep_house(False)
        self._news.wake_one()  # whoever is gathering may have looked just before our last publish
        with Stopwatch().instead_of(node.calls):
            self._gathering.acquire()
        try:
            while not (room := self._room()) or self._workers > self.limit:
                if not await self.rest():
                    return None
            # The last inputs are shared out, or one worker could take all of a short pass.
            share = max(1, len(inputs.items) // self.limit) if inputs.closed else room
            count = min(self.chunk, room, share)
            # Whole batches go at once, and do not wait for the start of the next to fill up.
            with self.results.lock:
                first, items = self._admitted, self._admit(count - count % multiple or count)
            while (missing := -len(items) % multiple) and not self._is_over():
                inputs.want()
                with node.starved.instead_of(node.calls):
                    await self._news.wait(lambda: inputs.items or self._is_over())
                with self.results.lock:
                    items += self._admit(missing)
            self.scope.check()
            with self.results.lock:
                self._recruit(max(1, self._room() // self.chunk))
            return first, items
        finally:
            self._gathering.release()

    async def rest(self) -> bool:
        """Wait until there may be work. Return false if this worker should end instead."""
        node, lock = self.scope.node, self.results.lock
        if not self._has_news():
            with (node.blocked if self.inputs.items else node.starved).instead_of(node.calls):
                await self._wait_for_news()
        with lock:
            if self._workers <= self.limit and not self._is_over():
                self.post_lookout()
                return True
            self._workers -= 1
            if not self._workers and self.inputs.has_ended():
                self.results.finish(self.inputs.error)
        if self._workers:
            self._news.wake_all()
            self._wake_the_rest()
        return False

    async def stand_by(self, pace: float) -> None:
        """Leave the work to the other threads while they settle an input every `pace` seconds."""
        node, results = self.scope.node, self.results
        with results.lock:
            if self._standing_by + 1 >= self._workers:
                return
            self._standing_by += 1
        with Stopwatch().instead_of(node.calls):
            while not self._is_over():
                settled, began = results.settled, clock()
                await self._relieved.wait(self._is_over, _STANDBY)
                if (results.settled - settled) * pace < clock() - began:
                    break
        with results.lock:
            self._standing_by -= 1

    async def _wait_for_news(self) -> None:
        while not self._has_news():
            with self.results.lock:
                is_lookout, self._has_lookout = not self._has_lookout, True
            if is_lookout:
                await self._news.wait(self._look_out)
                self._has_lookout = False
            else:
                await self._spare.wait(lambda: self._has_news() or not self._has_lookout)

    def _look_out(self) -> bool:
        if self._has_news():
            return True
        if self._unread() < self.outputs.capacity:
            self.inputs.want()
        return False

    def _has_news(self) -> bool:
        return bool(self.ready or self._is_over() or self._room())

    def _room(self) -> int:
        """How many inputs could be admitted now."""
        waiting = len(self.inputs.items)
        if not waiting or self._admitted > self.results.unwanted or self.outputs.closed:
            return 0
        room = self.outputs.capacity - self._unread()
        return waiting if waiting < room else room if room > 0 else 0

    def _unread(self) -> int:
        """How much of the window is taken. An output that is being published counts twice."""
        return self._admitted - self.results.settled + len(self.outputs.items)

    def _admit(self, count: int) -> list[Any]:
        """Call it with the lock held."""
        first, items = self._admitted, self.inputs.take_up_to(count)
        self._admitted += len(items)
        if not self.calls.ordered:
            self.results.running.update(range(first, self._admitted))
        return items

    def _is_over(self) -> bool:
        return self.outputs.closed or (
            self.inputs.closed and not self.inputs.items and not self.ready
        )

    def _review(self, output: Any) -> None:
        with self.results.lock:
            if self._tuner is not None:
                limit = self._tuner.observe(self, self.results.settled, self.chunk)
                if limit != self.limit:
                    self.resize(limit, self.chunk)
            self.outputs.review(output, of_workers=True)
            if self.ready and not self._key_lines and self._unread() > self.outputs.capacity + 1:
                self._give_back()

    def _give_back(self) -> None:
        """If the window has shrunk, as items grew large or slow, undo admissions not yet begun."""
        with contextlib.suppress(IndexError):
            while self._unread() > self.outputs.capacity + 1 and not self.outputs.closed:
                self._admitted, item = self.ready.pop()
                self.results.running.discard(self._admitted)
                self.inputs.give_back(item)

    def _recruit(self, wanted: int) -> None:
        while wanted > 0 and (self._spare.wake_one() or self._news.wake_one()):
            wanted -= 1
        if wanted > 0 and self._workers < self.limit:
            self._hire(min(wanted, self.limit - self._workers))

    def _hire(self, count: int) -> None:
        if (work := self._work) is not None:
            for _ in range(count):
                self._workers += 1
                if self.on_loop:
                    self.scope.start_task(work)
                else:
                    self.scope.start_thread(lambda: block_on(work()))

    def _wake_the_rest(self) -> None:
        self._spare.wake_all()
        if not self.on_loop:
            self._relieved.wake_all()

    def _discard(self) -> None:
        with self.results.lock:
            self.ready.clear()
            self.results.discard()
            self._work = None
            if self._key_lines is not None:
                self._key_lines.clear()
        self._wake_the_rest()


class _KeyLines:
    """`map(key=)`: holds an input back while an earlier one with an equal key is under way.

    The pool's lock must be held.
    """

    def __init__(self, key: Callable[[Any], Any], replay: Replay) -> None:
        self._replay = replay
        self.errors: dict[int, Exception] = {}
        self._key = key
        self._keys: dict[int, Any] = {}  # of the inputs that have not been released
        self._lines: dict[Any, deque[tuple[int, Any]]] = {}  # behind the one that is under way

    def admit(self, inputs: Iterable[tuple[int, Any]]) -> list[tuple[int, Any]]:
        """Return those of the inputs that may begin now."""
        return [(index, item) for index, item in inputs if self._is_first(index, item)]

    def release(self, index: int) -> list[tuple[int, Any]]:
        """An input has had its outcome. Return the next in its line, if there is one."""
        if index in self._keys:
            if line := self._lines[key := self._keys.pop(index)]:
                return [line.popleft()]
            del self._lines[key]
        return []

    def clear(self) -> None:
        self._keys.clear()
        self._lines.clear()

    def _is_first(self, index: int, item: Any) -> bool:
        if type(item) is Failure or self._replay.spares(index):
            return True
        try:
            line = self._lines.get(key := self._key(item))
        except Exception as error:
            self.errors[index] = error
            return True
        self._keys[index] = key
        if line is None:
            self._lines[key] = deque()
        else:
            line.append((index, item))
        return line is None


class ConcurrencyTuner:
    """`concurrency="auto"`: doubles the workers while that pays, and goes back when it does not.

    It outlives a pass, so each epoch starts at what the last one found.
    """

    def __init__(self, node: StageNode, most: int) -> None:
        self._node = node
        self._most = most
        node.added_workers = Stopwatch()
        self._pool: object = None
        self._before: tuple[int, float] | None = None  # in a trial: the limit and rate to beat
        self._rest, self._rested_at = _FIRST_REST, 0.0
        self._is_settling = False

    def observe(self, pool: object, settled: int, chunk: int) -> int:
        """Look at how many inputs a pass's pool has settled, and return its new limit."""
        now, limit = clock(), self._node.concurrency
        if pool is not self._pool:
            self._pool = pool
            self._restart(settled, now, settling=False)
        done, elapsed = settled - self._settled, now - self._began
        if self._is_settling:  # calls that began under the old limit say nothing of the new
            if done >= limit * chunk:
                self._restart(settled, now, settling=False)
        elif elapsed >= _SHORTEST_TRIAL and done >= 2 * limit * chunk:
            busy = (self._node.calls.read(now) - self._busy) / (elapsed * limit)
            change = self._decide(limit, done / elapsed, busy, now) - limit
            self._node.added_workers.change(change)
            self._restart(settled, now, settling=bool(change))
        return self._node.concurrency

    def _decide(self, limit: int, rate: float, busy: float, now: float) -> int:
        before, self._before = self._before, None
        if before is not None and rate < before[1] * _WORTHWHILE:
            self._rested_at = now + self._rest
            self._rest = min(2 * self._rest, _LONGEST_REST)
            return before[0]
        if busy < _SATURATED or limit == self._most or now < self._rested_at:
            return limit
        self._before = limit, rate
        return min(2 * limit, self._most)

    def _restart(self, settled: int, now: float, settling: bool) -> None:
        self._began, self._settled, self._busy = now, settled, self._node.calls.read(now)
        self._is_settling = settling
