"""Turns the engine's counts and clocks into shares of time, and finds the bottleneck."""

from __future__ import annotations

from dataclasses import dataclass

from ._lockfree import Stopwatch
from ._output import Output
from ._plan import StageNode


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


def measure(
    nodes: list[StageNode], last: Output, began: float, now: float, consumer_waits: Stopwatch
) -> Statistics:
    elapsed = max(now - began, 1e-9)
    stages: dict[StageNode, StageStatistics] = {}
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
            busy = (worked + calls + node.offloaded) / elapsed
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
        )
    copies: dict[str, list[StageNode]] = {}
    for node in nodes:
        copies.setdefault(node.name, []).append(node)
    rows = [_as_one([stages[node] for node in each], each[0]) for each in copies.values()]
    busiest = max(rows, key=lambda stage: stage.busy)
    name: str | None = busiest.name
    consumer_busy = 1.0 - consumer_waits.read(now) / elapsed
    if busiest.busy == 0 and consumer_busy < 0.5:  # no call has returned yet
        name = waiting_for(last).name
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
    )


def waiting_for(output: Output) -> StageNode:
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
