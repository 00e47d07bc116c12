"""`batch` with a `max_cost`."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

from .._engine import (
    Chunks,
    Placement,
    PositionLog,
    StageContext,
    StageTraits,
    position,
    stage_dataclass,
)
from .._waiting import now
from ._batches import Batch


@stage_dataclass
class CostedBatch(Batch):
    cost: Callable[[Any], Any]
    max_cost: float

    @property
    def settings(self) -> dict[str, Any]:
        return {**super().settings, "max_cost": self.max_cost}

    def _of(self, length: float | None) -> float | None:
        return math.inf if length == math.inf else None

    @property
    def traits(self) -> StageTraits:
        return super().traits._replace(runs=Placement.IN_THREAD, sifts=True)

    async def start(self, context: StageContext) -> Chunks:
        source, given = context.input(), context.first
        log = PositionLog(given, first := source.first)  # the input with which a batch starts
        context.locate = lambda index: position(index, source.mark(log.at(index)[1]))
        batch: list[Any] = []
        total = due = 0.0

        def emit() -> tuple[Any]:
            nonlocal batch, total, first, given
            items, batch, total = batch, [], 0.0
            collated = context.call(self.collate, items, first)
            log.add(given := given + 1, first := first + len(items))
            return (collated,)

        if self.max_wait is not None:
            source.read_ahead(self.size)
        timeout = None
        try:
            while (chunk := await source.next_chunk(timeout)) is not None:
                is_due = timeout is not None
                for item in chunk:
                    cost, is_due = self._cost_of(context, item, first + len(batch)), False
                    if total + cost > self.max_cost:
                        yield emit()
                    if not batch and self.max_wait is not None:
                        due = now() + self.max_wait
                    batch.append(item)
                    total += cost
                    if len(batch) == self.size:
                        yield emit()
                if is_due:
                    yield emit()
                timeout = max(0.0, due - now()) if batch and self.max_wait is not None else None
        except Exception as error:  # the items before a failing one are delivered first
            if batch and self._is_kept(total):
                context.flush_for(error)
                yield emit()
            raise
        if batch and self._is_kept(total):
            yield emit()

    def _is_kept(self, total: float) -> bool:
        """Whether the last batch, which is short of `size`, is delivered."""
        return not self.drop_remainder or total == self.max_cost

    def _cost_of(self, context: StageContext, item: Any, index: int) -> float:
        cost = context.call(self.cost, item, index)
        if type(cost) is not int and not isinstance(cost, numbers.Real):
            error = TypeError(f"an item's cost must be a number, got {cost!r}")
            raise context.blame(error, index, item)
        if not 0 <= float(cost) <= self.max_cost:
            rule = f"an item's cost must be from 0 to max_cost ({self.max_cost:.15g}), got {cost!r}"
            raise context.blame(ValueError(rule), index, item)
        return float(cost)
