"""The plan of a run: a node for each use of a stage, holding what outlasts a single pass."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol, TypeVar

from .._waiting import RLock
from ._lockfree import Stopwatch
from .stage import Placement, Stage

T = TypeVar("T")

_NEVER_STARTED = Stopwatch()


class Counted(Protocol):
    def made_so_far(self) -> int: ...


class StageNode:
    errors = 0
    is_buffered = False
    worked = 0.0  # seconds in its generator and in those fused before it
    offloaded = 0.0  # seconds moved here from the stage whose workers did its part
    added_workers = _NEVER_STARTED  # a tuner gives the node one of its own
    _items = 0  # of the passes that are over

    def __init__(
        self,
        stage: Stage,
        branch: tuple[int, ...] = (),
        part: int | None = None,
        shelf: dict[object, Any] | None = None,
    ) -> None:
        self._shelf = shelf = {} if shelf is None else shelf
        self.stage = stage
        self.name = stage.name
        self.traits = traits = stage.traits
        self.branch = branch  # which input was followed at each fork, from the consumer up
        self.part = part
        self.inputs: list[StageNode] = []
        self.is_source = not stage.inputs if traits.is_source is None else traits.is_source
        self.has_tasks = traits.runs is Placement.IN_TASK
        # Whether its items can reach a reader on the loop without a thread between.
        self.is_light = traits.runs is not Placement.IN_THREAD
        for number, each in enumerate(stage.inputs):
            if traits.parts:  # by a number that is the same on any rank
                node = StageNode(each, (*branch, traits.parts[number]), traits.parts[number], shelf)
            else:
                fork = (*branch, number) if len(stage.inputs) > 1 else branch
                node = StageNode(each, fork, part, shelf)
            self.inputs.append(node)
            self.is_light &= node.is_light or self.has_tasks

        self.calls = Stopwatch()  # in the user's code, for workers and for stages on the loop
        self.starved = Stopwatch()
        self.blocked = Stopwatch()

        self._lock = RLock()
        self._passes: set[Counted] = set()  # those under way
        self._kept: dict[object, Any] = {}

    @property
    def concurrency(self) -> int:
        return (self.traits.workers or 1) + self.added_workers.running

    @cached_property
    def streams(self) -> tuple[int, tuple[tuple[int, int], ...]]:
        """What sets its random numbers apart: the count of seeds up to here, and the shards."""
        traits = [node.traits for node in self.walk()]
        return sum(len(each.seeds) for each in traits), sum((each.shards for each in traits), ())

    def walk(self) -> list[StageNode]:
        """List every node up to this one, sources first."""
        nodes = []
        for node in self.inputs:
            nodes += node.walk()
        nodes.append(self)
        return nodes

    def fused_names(self) -> list[str]:
        """Name the stages that share this one's thread."""
        fused = [] if self.traits.workers else self.inputs
        before = [node for node in fused if not (node.traits.workers or node.traits.kept_ready)]
        return [*(name for node in before for name in node.fused_names()), self.name]

    def keep(self, key: object, make: Callable[[], T]) -> T:
        """Make something on first use, and return the same in every later pass."""
        if key not in self._kept:
            self._kept.setdefault(key, make())
        kept: T = self._kept[key]
        return kept

    def share(self, key: object, make: Callable[[], T]) -> T:
        """`keep`, for all nodes of the plan. It blocks while another thread makes the same."""
        shelf = self._shelf
        if key not in shelf:
            with shelf.setdefault((threading.Lock, key), threading.Lock()):
                if key not in shelf:
                    shelf[key] = make()
        shared: T = shelf[key]
        return shared

    def forget(self, key: object) -> None:
        self._kept.pop(key, None)

    def begin_pass(self, each: Counted) -> None:
        self._passes.add(each)

    def end_pass(self, each: Counted) -> int:
        """Return how many items it has made."""
        with self._lock:
            made = each.made_so_far()
            if each in self._passes:
                self._passes.remove(each)
                self._items += made
        return made

    def items(self) -> int:
        with self._lock:
            return self._items + sum(each.made_so_far() for each in tuple(self._passes))


def plan(stage: Stage) -> list[StageNode]:
    """List the nodes for a pipeline, the consumer's last.

    Their names tell them apart, but for the copies of one stage in a rank's parts.
    """
    return _named(StageNode(stage), {})


def _named(node: StageNode, uses: dict[str, int]) -> list[StageNode]:
    nodes, before = [], uses.copy() if node.traits.parts else None
    for each in node.inputs:
        nodes += _named(each, uses if before is None or each is node.inputs[0] else before.copy())
    uses[node.name] = count = uses.get(node.name, 0) + 1
    if count > 1:
        node.name = f"{node.name}#{count}"
    nodes.append(node)
    return nodes
