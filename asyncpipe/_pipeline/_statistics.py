"""Turns the engine's counts and clocks into shares of time, and finds the bottleneck."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ._plan import Node

if TYPE_CHECKING:
    from ._engine import Engine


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


def measure(engine: Engine) -> Statistics:
    elapsed = max(engine.clock.read(), 1e-9)
    stages: dict[Node, StageStatistics] = {}
    for node in engine.plan.walk():
        if node.stage.workers and node.calls.read():
            busy, starved = _shares_of_workers(node)
        else:
            fused = [each for each in node.inputs if each.worked and not each.has_own_thread]
            worked = node.worked - sum(each.worked for each in fused) + node.offloaded
            busy = worked / elapsed
            starved = node.starved.read() / elapsed + sum(
                stages[each].busy + stages[each].starved for each in fused
            )
        busy = min(max(busy, 0.0), 1.0)
        starved = min(max(starved, 0.0), 1.0 - busy)
        stages[node] = StageStatistics(
            name=node.name,
            items=node.items + sum(stream.made - stream.first for stream in tuple(node.passes)),
            errors=node.errors,
            busy=busy,
            starved=starved,
            blocked=1.0 - busy - starved,
            concurrency=node.slots.running,
        )
    busiest = max(stages.values(), key=lambda stage: stage.busy)
    name = busiest.name
    consumer_busy = 1.0 - engine.consumer_waits.read() / elapsed
    if busiest.busy == 0 and consumer_busy < 0.5:  # no call has returned yet
        name = engine.root.waiting_for().node.name
    elif consumer_busy > busiest.busy:
        return Statistics(list(stages.values()), None, elapsed)
    return Statistics(list(stages.values()), name, elapsed)


def _shares_of_workers(node: Node) -> tuple[float, float]:
    """Workers start on demand, so the idle share is split as the waits of those that exist are."""
    busy = (node.calls.read() + node.offloaded * node.slots.running) / node.slots.read()
    starved, blocked = node.starved.read(), node.blocked.read()
    return busy, (1.0 - busy) * starved / (starved + blocked) if starved > 0 else 0.0
