"""`mix` by name or by cost: a mixture whose position lists its choices, so that it may change."""

from __future__ import annotations

import bisect
import math
import numbers
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from .._engine import (
    Items,
    Lineage,
    Order,
    Position,
    Stage,
    StageContext,
    StageTraits,
    draws,
    position,
    stage_dataclass,
    too_short,
)
from .._waiting import block_on
from .combining import RESOLUTION, draw_bounds, total_length

_ENDED = object()
_FIRST_MARK = ord("a")  # in a plan, the first input is "a", the second "b", and so on


def mark_of(number: int) -> str:
    return chr(_FIRST_MARK + number)


def number_of(mark: str) -> int:
    return ord(mark) - _FIRST_MARK


@stage_dataclass
class Mixture(Stage):
    """Takes each item from an input that is drawn by weight, or is furthest behind its share.

    A later `shuffle` or `pack` resumes by reading outputs again, and those must be the same even
    if the weights have changed since. So a position holds the *plan*: the input of each output
    that has been made from there on. A resume follows the plan before it chooses anything.
    """

    kind = "mix"
    works_on_parts = True
    weights: tuple[float, ...]
    seed: int | None
    stop: str
    cost: Callable[[Any], Any] | None
    input_names: tuple[str, ...] = ()  # in sorted order, so that a dict's own order is no matter

    @property
    def settings(self) -> dict[str, Any]:
        names = self.input_names
        weights = dict(zip(names, self.weights, strict=True)) if names else self.weights
        rule = {"seed": self.seed} if self.cost is None else {"by": "cost"}
        return {"weights": weights, **rule, "stop": self.stop}

    @property
    def weighted(self) -> list[int]:
        """The inputs that are read. One of weight 0 only keeps its place."""
        return [number for number, weight in enumerate(self.weights) if weight]

    @property
    def length(self) -> float | None:
        inputs = tuple(self.inputs[number] for number in self.weighted)
        if self.stop == "all" or all(stage.length == math.inf for stage in inputs):
            return total_length(inputs)
        return None

    @property
    def traits(self) -> StageTraits:
        if self.cost is not None:
            return StageTraits(sifts=True)
        return StageTraits(order=Order.by_seeds(self.seed), seeds=(self.seed,))

    @property
    def why_indices_vary(self) -> str | None:
        return super().why_indices_vary or "orders its items by weights and costs, which may change"

    def start(self, context: StageContext) -> Items:
        saved = context.saved
        inherited, live = saved.get("plan", ""), tuple(saved.get("live", self.weighted))
        spent = list(saved.get("spent") or [0.0] * len(self.inputs))  # for each unit of weight
        needed = sorted({*live, *map(number_of, set(inherited))})
        if context.is_tracked:
            yield from self._mix_tracked(context)
            return
        sources = {number: context.input(number) for number in needed}
        iterators = {number: iter(source) for number, source in sources.items()}
        counts = {number: source.first for number, source in sources.items()}
        places = list(saved.get("inputs") or [None] * len(self.inputs))
        plan, located = list(inherited), context.first
        given = located + len(plan)
        # What holds at the end of the plan. It is replaced whole, as `locate` may be in any thread.
        frontier = given, live, tuple(spent)

        def locate(index: int) -> Position:
            nonlocal located
            end, live, spent = frontier
            for mark, count in Counter(plan[: index - located]).items():
                counts[number_of(mark)] += count
            del plan[: index - located]
            located = index
            for number, source in sources.items():
                places[number] = source.mark(counts[number])
            details = {"spent": list(spent)} if self.cost else {}
            details |= {"changed": saved["changed"]} if "changed" in saved else {}
            ahead = "".join(plan[: end - index])
            return position(index, *places, plan=ahead, live=list(live), **details)

        context.locate = locate
        for index, mark in enumerate(inherited, context.first):
            if (item := next(iterators[number_of(mark)], _ENDED)) is _ENDED:
                if context.is_draining():
                    return
                raise context.blame(too_short(context, index, given), index)
            yield item

        marks = [mark_of(number) for number in range(len(self.inputs))]
        unspent = live  # those that have not run out, though a drain may have ended them
        while live:
            for chosen in self._choices(context, given, live, spent):
                if (item := next(iterators[chosen], _ENDED)) is _ENDED:
                    break
                if self.cost is not None:
                    spent[chosen] += self._cost_of(context, item, given) / self.weights[chosen]
                plan.append(marks[chosen])
                frontier = (given := given + 1), unspent, tuple(spent)
                yield item
            live = () if self.stop == "first" else tuple(each for each in live if each != chosen)
            unspent = unspent if context.is_draining() else live
            frontier = given, unspent, tuple(spent)

    def _mix_tracked(self, context: StageContext) -> Items:
        """The same where the order varies. There is no plan, and shares count from each resume."""
        live, spent = tuple(self.weighted), [0.0] * len(self.inputs)
        places = context.saved.get("inputs") or [None] * len(live)
        sources = [context.input_at(*each) for each in zip(places, live, strict=True)]
        lineage = Lineage.of(context, *sources)
        assert lineage is not None
        if (pinned := block_on(lineage.read_pinned())) is None:
            return
        yield from (item for (item,) in pinned)
        iterators = {number: (key, iter(sources[key])) for key, number in enumerate(live)}
        given = context.first + len(pinned)
        while live:
            for chosen in self._choices(context, given, live, spent):
                key, items = iterators[chosen]
                if (item := next(items, _ENDED)) is _ENDED:
                    break
                if self.cost is not None:
                    spent[chosen] += self._cost_of(context, item, given) / self.weights[chosen]
                lineage.add_next(key)
                given += 1
                yield item
            live = () if self.stop == "first" else tuple(each for each in live if each != chosen)

    def _choices(
        self, context: StageContext, first: int, live: tuple[int, ...], spent: list[float]
    ) -> Iterator[int]:
        """Choose the input of each output from `first` on, among those that have not run out."""
        if self.cost is not None:
            while True:
                yield min(live, key=spent.__getitem__)
        bounds = draw_bounds([self.weights[number] for number in live])
        for draw in draws(context.key(self.seed, apart=True), first, RESOLUTION):
            yield live[bisect.bisect(bounds, draw)]

    def _cost_of(self, context: StageContext, item: Any, index: int) -> float:
        assert self.cost is not None
        cost = context.call(self.cost, item, index)
        if type(cost) is not int and not isinstance(cost, numbers.Real):
            error = TypeError(f"an item's cost must be a number, got {cost!r}")
            raise context.blame(error, index, item)
        if not 0 <= (amount := float(cost)) < math.inf:
            rule = f"an item's cost must be at least 0 and finite, got {cost!r}"
            raise context.blame(ValueError(rule), index, item)
        return amount
