"""Turns the engine's counts and clocks into shares of time, and finds the bottleneck."""

from __future__ import annotations

from dataclasses import dataclass

from ._lockfree import Stopwatch
from ._output import Output
from ._plan import Node


@dataclass(frozen=True)
class StageStatistics:
    """`busy`, `starved` (of input) and `blocked` (on output) are shares of time that add up to 1.

    `items` counts outputs, including those read ahead.
    """

    name: str
    items: int
    errors: int
    busy: float
    starved: float
    blocked: float
    concurrency: int


@dataclass(frozen=True)
class Statistics:
    """`bottleneck` names the busiest stage, or is `None` if the consumer is busier still."""

    stages: list[StageStatistics]
    bottleneck: str | None
    elapsed: float

    def __str__(self) -> str:
        width = max(len("stage"), *(len(stage.name) for stage in self.stages))
        rows = [
            f"{stage.name:<{width}} {stage.concurrency:>7} {stage.items:>10,} {stage.errors:>7,}"
            f" {stage.busy:>5.0%} {stage.starved:>8.0%} {stage.blocked:>8.0%}"
            for stage in self.stages
        ]
        return "\n".join(
            [
                f"{'stage':<{width}} workers      items  errors  busy  starved  blocked",
                *rows,
                f"bottleneck: {self.bottleneck or 'the consumer'} ({self.elapsed:.2f} s)",
            ]
        )


class Readings:
    """The counts and clocks at one moment. Every run takes them, and few interpret them."""

    def __init__(
        self, nodes: list[Node], last: Output, elapsed: Stopwatch, consumer_waits: Stopwatch
    ) -> None:
        self._elapsed = max(elapsed.read(), 1e-9)
        self._consumer_busy = 1.0 - consumer_waits.read() / self._elapsed
        self._counts = {node: (node.items(), node.errors, node.slots.running) for node in nodes}
        self._worked = {node: node.worked for node in nodes}
        self._clocks = {
            node: (node.calls.read(), node.slots.read(), node.starved.read(), node.blocked.read())
            for node in nodes
        }
        self._awaited = waiting_for(last)

    def interpret(self) -> Statistics:
        stages: dict[Node, StageStatistics] = {}
        for node, (items, errors, concurrency) in self._counts.items():
            busy, starved = self._shares(node, stages)
            busy = min(max(busy, 0.0), 1.0)
            starved = min(max(starved, 0.0), 1.0 - busy)
            blocked = 1.0 - busy - starved
            stages[node] = StageStatistics(
                node.name, items, errors, busy, starved, blocked, concurrency
            )
        busiest = max(stages.values(), key=lambda stage: stage.busy)
        name: str | None = busiest.name
        if busiest.busy == 0 and self._consumer_busy < 0.5:  # no call has returned yet
            name = self._awaited.name
        elif self._consumer_busy > busiest.busy:
            name = None
        return Statistics(list(stages.values()), name, self._elapsed)

    def _shares(self, node: Node, earlier: dict[Node, StageStatistics]) -> tuple[float, float]:
        """Return the shares of time in which the stage was busy and starved."""
        calls, slots, starved, blocked = self._clocks[node]
        if node.traits.workers and calls:
            # Workers start on demand, so the idle share is split as the waits of those that exist.
            busy = (calls + node.offloaded * self._counts[node][2]) / slots
            return busy, (1.0 - busy) * starved / (starved + blocked) if starved > 0 else 0.0
        fused = [each for each in node.inputs if not each.is_buffered]
        worked = self._worked[node] - sum(self._worked[each] for each in fused)
        before = sum(earlier[each].busy + earlier[each].starved for each in fused)
        return (worked + calls + node.offloaded) / self._elapsed, starved / self._elapsed + before


def waiting_for(output: Output) -> Node:
    """Find the stage that is keeping the reader of `output` waiting."""
    if not output.site.node.calls.running:
        for each in tuple(output.upstream):
            if not each.site.is_nested and _waits_for(output, each):
                return waiting_for(each)
    return output.site.node


def _waits_for(reader: Output, output: Output) -> bool:
    if output.outlet is not None:
        return bool(reader.site.node.starved.running and not output.outlet.items)
    # A stage that gave its input away as a chunk is at work while that input is.
    is_running = output.maker is not None and output.maker.is_running()
    return is_running or any(_waits_for(output, each) for each in tuple(output.upstream))
