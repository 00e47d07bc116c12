"""What a live run says about itself: statistics, calls, and a warning if it seems to hang."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice

from .._coordination import WorkGroup
from .._errors import show
from .._waiting import clock
from .live_calls import NO_CALL, Call, CallSlot, waits_for_a_queue
from .output import StageOutput
from .plan import StageNode, Stopwatch
from .scope import StageScope
from .stage import Order

logger = logging.getLogger("asyncpipe")

_LONG_WAIT = 60.0


@dataclass(frozen=True)
class StageStatistics:
    """What one stage has done so far, and how it has spent its time.

    `busy`, `starved` (of input) and `blocked` (on output) are shares of time that add up to 1.
    `items` counts outputs, also those read ahead, and `retries` the calls that were tried again.
    """

    name: str
    items: int
    errors: int
    busy: float
    starved: float
    blocked: float
    concurrency: int
    retries: int = 0


@dataclass(frozen=True)
class Statistics:
    """What each stage of a run has done so far. `print` it for a table.

    `bottleneck` names the busiest stage, or is `None` if the consumer is busier still.
    """

    stages: list[StageStatistics]
    bottleneck: str | None
    elapsed: float

    def __str__(self) -> str:
        width = max(len("stage"), *(len(stage.name) for stage in self.stages))
        has_retried = any(stage.retries for stage in self.stages)
        rows = [
            f"{stage.name:<{width}} {stage.concurrency:>7} {stage.items:>10,} {stage.errors:>7,}"
            f" {stage.busy:>5.0%} {stage.starved:>8.0%} {stage.blocked:>8.0%}"
            + (f" {stage.retries:>8,}" if has_retried else "")
            for stage in self.stages
        ]
        return "\n".join(
            [
                f"{'stage':<{width}} workers      items  errors  busy  starved  blocked"
                + "  retries" * has_retried,
                *rows,
                f"bottleneck: {self.bottleneck or 'the consumer'} ({self.elapsed:.2f} s)",
            ]
        )


def measure(
    nodes: list[StageNode], last: StageOutput, began: float, now: float, consumer_waits: Stopwatch
) -> Statistics:
    elapsed = max(now - began, 1e-9)
    stages: dict[StageNode, StageStatistics] = {}
    # The meter of a fused stage hears of a call's time only when the call returns.
    unfinished: dict[StageNode, float] = {}
    for scope, slot in slots_of(last):
        if slot.item is not NO_CALL and type(slot.where) is int and not scope.node.traits.workers:
            unfinished[(scope.owner or scope).node] = now - slot.began_at()
    for node in nodes:
        calls, starved = node.calls.read(now), node.starved.read(now)
        if node.traits.workers and calls:
            # Workers start on demand, so the idle share is split as the waits of those that exist.
            slots = (node.traits.workers * elapsed) + node.added_workers.read(now)
            busy = (calls + node.offloaded * node.concurrency) / slots
            idle = starved + node.blocked.read(now)
            starved = (1.0 - busy) * starved / idle if starved > 0 else 0.0
        else:
            fused = [each for each in node.inputs if not each.is_buffered]
            worked = node.worked - sum(each.worked for each in fused)
            busy = (worked + calls + node.offloaded + unfinished.get(node, 0.0)) / elapsed
            starved = starved / elapsed + sum(1.0 - stages[each].blocked for each in fused)
        busy = min(max(busy, 0.0), 1.0)
        starved = min(max(starved, 0.0), 1.0 - busy)
        stages[node] = StageStatistics(
            name=node.name,
            items=node.items(),
            errors=node.errors,
            busy=busy,
            starved=starved,
            blocked=1.0 - busy - starved,
            concurrency=node.concurrency,
            retries=node.retries,
        )
    copies: dict[str, list[StageNode]] = {}
    for node in nodes:
        copies.setdefault(node.name, []).append(node)
    rows = [_as_one([stages[node] for node in each], each[0]) for each in copies.values()]
    busiest = max(rows, key=lambda stage: stage.busy)
    name: str | None = busiest.name
    consumer_busy = 1.0 - consumer_waits.read(now) / elapsed
    if busiest.busy == 0 and consumer_busy < 0.5:  # no call has returned yet
        name = waiting_for(last).scope.node.name
    elif consumer_busy > busiest.busy:
        name = None
    return Statistics(rows, name, elapsed)


def _as_one(copies: list[StageStatistics], node: StageNode) -> StageStatistics:
    """Add up the copies of a stage in a rank's parts. Those without workers take turns."""
    if len(copies) == 1:
        return copies[0]
    share = len(copies) if node.traits.workers else 1
    busy = min(sum(each.busy for each in copies) / share, 1.0)
    starved = min(sum(each.starved for each in copies) / share, 1.0 - busy)
    return StageStatistics(
        name=node.name,
        items=sum(each.items for each in copies),
        errors=sum(each.errors for each in copies),
        busy=busy,
        starved=starved,
        blocked=1.0 - busy - starved,
        concurrency=sum(each.concurrency for each in copies[:share]),
        retries=sum(each.retries for each in copies),
    )


def waiting_for(output: StageOutput) -> StageOutput:
    """Find the stage that is keeping the reader of `output` waiting."""
    if not output.scope.node.calls.running:
        for each in output.upstream.copy():
            if not each.scope.owner and _waits_for(output, each):
                return waiting_for(each)
    return output


def _waits_for(reader: StageOutput, output: StageOutput) -> bool:
    if output.buffer is not None:
        return bool(reader.scope.node.starved.running and not output.buffer.items)
    # A stage that gave its input away as a chunk is at work while that input is.
    is_running = output.driver is not None and output.driver.is_running()
    return is_running or any(_waits_for(output, each) for each in output.upstream.copy())


def starved_holder(output: StageOutput, index: int) -> str | None:
    """Name the later stage that holds an item, if nothing but more input could release it."""
    while (reader := output.reader()) is not None and reader.tracker is not None:
        node = reader.scope.node
        # A worker still counts as blocked when the others have done all that there was to do.
        is_idle = reader.settled is not None and reader.settled() >= output.count
        is_blocked = node.blocked.running and not is_idle
        is_at_work = node.calls.running or is_blocked or _is_in_a_call(reader)
        # Time may send a batch, and another input may bring what is missing.
        is_timed = node.traits.order is Order.TIMING and not node.traits.workers
        if is_at_work or is_timed or (output.buffer is not None and output.buffer.items):
            return None
        if (later := reader.tracker.output_of(output, index)) is None:
            is_full = reader.buffer is not None and reader.buffer.is_full()
            return node.name if node.traits.flushes and not is_full else None
        output, index = reader, later
    return None


def _is_in_a_call(output: StageOutput) -> bool:
    return any(slot.item is not NO_CALL for slot in output.scope.slots.copy())


def slots_of(last: StageOutput) -> list[tuple[StageScope, CallSlot]]:
    """List the call slots of every pass under way, those of nested pipelines too."""
    slots, outputs = [], [last]
    for output in outputs:
        slots += [(output.scope, slot) for slot in output.scope.slots.copy()]
        outputs += output.upstream.copy()
    return slots


def calls_of(last: StageOutput) -> list[Call]:
    calls = [call for scope, slot in slots_of(last) for call in slot.calls(scope.node.name)]
    return sorted(calls, key=lambda call: -call.seconds)


class Watchdog:
    """Logs a call that has run for a minute, and a stage that the consumer has waited as long for.

    It keeps at most one timer, and none while nothing is under way that it has yet to log.
    """

    def __init__(self, group: WorkGroup, output: StageOutput, consumer_waits: Stopwatch) -> None:
        self._group = group
        self.output = output
        self._consumer_waits = consumer_waits
        self._is_set = self._is_over = False
        self._waits_since = 0.0
        self._waits_for = self._warned_of = -1  # indices of the output
        self._cancel_timer: Callable[[], None] | None = None

    def begin_wait(self, index: int) -> None:
        """From any thread, say that the consumer waits for the item at `index`."""
        if index != self._waits_for or self._consumer_waits.running == 1:
            self._waits_for, self._waits_since = index, clock()
        if index != self._warned_of:
            self.wake()

    def wake(self) -> None:
        """From any thread, say that the run is at work."""
        if not self._is_set:
            self._is_set = True
            self._group.on_loop(self._set_timer)

    def stop(self) -> None:
        self._is_over = True
        if self._cancel_timer is not None:
            self._cancel_timer()

    def _set_timer(self, oldest: float | None = None) -> None:
        """Look again a minute after `oldest`. What had begun by then has lasted long."""
        if not self._is_over and self._group.is_open:
            if self._cancel_timer is not None:  # if two threads have asked at once
                self._cancel_timer()
            oldest = clock() if oldest is None else oldest
            delay = max(0.0, oldest + _LONG_WAIT - clock())
            self._cancel_timer = self._group.group.call_later(delay, partial(self._look, oldest))

    def _look(self, oldest: float) -> None:
        self._is_set, self._cancel_timer = False, None
        oldest = max(oldest, clock() - _LONG_WAIT)  # a test's loop may have a clock of its own
        younger = []
        for scope, slot in slots_of(self.output):
            for call in islice(slot.calls(scope.node.name, with_stack=False), 1):
                if slot.began_at() > oldest:
                    younger.append(slot.began_at())
                elif slot.logged != call.index:
                    slot.logged = call.index
                    _log_long_call(scope, slot)
        if self._consumer_waits.running and self._waits_for != self._warned_of:
            if self._waits_since > oldest:
                younger.append(self._waits_since)
            else:
                self._warned_of = self._waits_for
                self._log_long_wait()
        if younger:
            self._is_set = True
            self._set_timer(min(younger))

    def _log_long_wait(self) -> None:
        scope = waiting_for(self.output).scope
        is_explained = any(slot.logged >= 0 and slot.item is not NO_CALL for slot in scope.slots)
        if not (is_explained or scope.node.traits.may_idle):
            name = scope.node.name
            logger.warning("the consumer has waited %.0f s for stage %r", _LONG_WAIT, name)


def _log_long_call(scope: StageScope, slot: CallSlot) -> None:
    for call in islice(slot.calls(scope.node.name), 1):
        if not waits_for_a_queue(call):
            logger.warning(
                "a call has run for %.0f s for stage %r, at item %d: %s\n%s",
                max(call.seconds, _LONG_WAIT),
                call.stage,
                call.index,
                show(call.item),
                call.stack.rstrip(),
            )
