"""The life of one run: its Coordinator, and what its streams share."""

from __future__ import annotations

import contextlib
import copy
import logging
import threading
from collections.abc import AsyncIterator, Callable
from typing import Any

from .._coordination import Coordinator
from .._coordination._crew import AsyncAction
from .._errors import CheckpointError, LaggardsError
from .._queues._handoff import Handoff
from .._queues._weighing import Budget
from .._waiting import Signal, Stopped
from ._failures import Failures
from ._monitor import Monitor, Trace
from ._plan import Node, Stopwatch, plan
from ._stage import Position, Prepared, Stage
from ._stages.select import refuse_to_shard
from ._state import Start
from ._statistics import Statistics, measure
from ._stream import Setting, Stream

logger = logging.getLogger("asyncpipe")

GRACE = 3.0  # seconds that calls in threads get to return once the block is left


class _RunCoordinator(Coordinator):
    _interrupted_grace = 1.0


class Engine:
    outlet: Handoff  # the consumer's queue, from the start of `running`

    def __init__(
        self,
        stage: Stage,
        start: Start,
        max_buffer_bytes: float,
        progress: Any,
        trace: Trace | None,
    ) -> None:
        self.start = start
        self.plan = plan(stage)
        self.budget = Budget(max_buffer_bytes)
        self.trace = trace
        self.failures = Failures()
        self.root = Stream(self, self.plan, Setting(start.entropy, start.epoch), start.position)
        self.clock = Stopwatch()
        self.consumer_waits = Stopwatch()
        self.fingerprints: list[dict[str, Any] | None] = []
        self.timing_dependent = next((s.name for s in stage.walk() if s.is_timing_dependent), None)
        self._monitor = Monitor(self, progress)
        self._coord = _RunCoordinator((), stop_grace_period_secs=GRACE)
        self._marking = threading.RLock()
        self._counting = threading.RLock()
        self._final_statistics: Statistics | None = None

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        try:
            async with self._coord:
                try:
                    if self.trace or any(isinstance(n.stage, Prepared) for n in self.plan.walk()):
                        await self._off_loop(self._prepare)
                    self.clock.change(+1)
                    self.outlet = self.root.start().buffered()
                    # Stage errors travel with the items. Only a fault of the run itself, such as
                    # a thread that cannot start, reaches the Coordinator.
                    self._coord._on_stop(self.outlet.close)
                    self.start_thread(self._monitor.watch, "asyncpipe monitor")
                    yield
                finally:
                    self._final_statistics = self.statistics()
                    self.root.stop()
        except LaggardsError as error:
            logger.warning("abandoned calls that did not return: %s", ", ".join(error.laggards))

    def delivered(self) -> int:
        return self.root.first + self.outlet.taken

    def mark(self, keep: bool) -> Position | None:
        """Find the position of what was delivered. Stages then forget all that lies before it."""
        with self._marking:
            found = self.root.mark(self.delivered())
            return copy.deepcopy(found) if keep else None

    def statistics(self) -> Statistics:
        with self._counting:
            return self._final_statistics or measure(self)

    def finish(self) -> None:
        """The consumer has met the end. Raise if that is only because a `take` came first."""
        self._final_statistics = self.statistics()
        self.mark(keep=False)
        if (failure := self.failures.behind_output()) is not None:
            self.failures.deliver(failure)
            raise failure

    def entropy_of(self, node: Node) -> int:
        """Return the stage's `own_entropy`, or what it was in the run that saved the state."""
        keepers = [each for each in self.plan.walk() if each.stage.own_entropy]
        if node in keepers:
            return self.start.cache_entropy[keepers.index(node)]
        # It is in a nested pipeline, of which a state knows nothing beforehand.
        is_unseeded = any(None in stage.seeds for stage in node.stage.walk())
        return self.start.entropy if is_unseeded else 0

    def plan_nested(self, stage: Stage, outer: Stream) -> Node:
        if outer.setting.sharded:
            outer.call(refuse_to_shard, stage, outer.made)
        if any(each.is_timing_dependent for each in stage.walk()):
            self.timing_dependent = outer.owner.node.name
        return Node(stage)

    def retire(self, stream: Stream) -> None:
        """Count a stream that has stopped. If it was a whole pipeline's, close its resources."""
        node = stream.node
        with self._counting:
            if stream in node.passes:
                node.passes.remove(stream)
                node.items += stream.made - stream.first
        if node.downstream is None:
            for each in node.walk():
                for close in each.take_closers():
                    self.start_thread(close, f"asyncpipe {each.name}")

    def start_thread(self, run: Callable[[], object], name: str) -> None:
        try:
            self._coord._members().start_thread(run, name)
        except RuntimeError:
            if self.root.stopped:
                raise Stopped from None
            raise

    def start_task(self, run: AsyncAction, name: str) -> None:
        # Shielded, or a cancelled consumer could see its stages die before it saw the cancellation.
        self._coord._members().start_task(run, name, shield=True)

    def on_loop(self, action: Callable[[], object]) -> None:
        self._coord._members().on_loop(action)

    def _prepare(self) -> None:
        for node in self.plan.walk():
            if isinstance(node.stage, Prepared):
                try:
                    self.fingerprints.append(node.stage.fingerprint(node))
                except Exception as error:
                    if self.start.fingerprints:
                        raise CheckpointError(f"stage {node.name!r}: {error}") from error
                    self.fingerprints.append(None)  # the stage will meet it too, in its turn
                self.start.check_fingerprint(node.name, self.fingerprints)
        if self.trace is not None:
            self.trace.create()

    async def _off_loop(self, fn: Callable[[], None]) -> None:
        outcome: list[BaseException | None] = []
        done = Signal()

        def call() -> None:
            try:
                fn()
                outcome.append(None)
            except BaseException as error:
                outcome.append(error)
            done.wake_all()

        self.start_thread(call, "asyncpipe setup")
        await done.wait(lambda: outcome)
        if outcome[0] is not None:
            raise outcome.pop()  # type: ignore[misc]
