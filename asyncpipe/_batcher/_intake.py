"""What decides where a call goes: its priority, key and cost. All of it runs in the caller."""

import numbers
from collections.abc import Callable, Hashable
from typing import Any

from .. import _checks
from .._coordination import is_async
from ._calls import Call
from ._model import Model


class Intake:
    def __init__(
        self,
        model: Model,
        key: Callable[[Any], Hashable] | None,
        cost: Callable[[Any], float] | None,
        max_cost: float | None,
    ) -> None:
        self._model = model
        self._key = _plain_function("key", key)
        self._cost = _plain_function("cost", cost)
        self.is_plain = key is None and cost is None
        if (cost is None) != (max_cost is None):
            raise ValueError(f"cost and max_cost go together, got {cost!r} and {max_cost!r}")
        self.max_cost = None if max_cost is None else _number("max_cost", max_cost)
        if self.max_cost is not None and self.max_cost <= 0:
            raise ValueError(f"max_cost must be above 0, got {max_cost!r}")

    def prepare(self, call: Call, item: Any, priority: float) -> Hashable:
        """Fill in a call, and return its key."""
        call.item = item
        call.priority = priority if type(priority) is int else _number("priority", priority)
        key = None if self._key is None else self._ask("key", self._key, item)
        if self._cost is not None:
            call.cost = self._checked_cost(self._ask("cost", self._cost, item))
        return key

    def _ask(self, name: str, fn: Callable[[Any], Any], item: Any) -> Any:
        try:
            answer = fn(item)
            if name == "key":
                hash(answer)  # here, so that an unhashable one gets the note
        except Exception as error:
            failure = self._model.failure(error, name)
            if failure is error:
                raise
            raise failure from failure.__cause__
        return answer

    def _checked_cost(self, value: object) -> float:
        cost = _number("an item's cost", value)
        assert self.max_cost is not None
        if not 0 <= cost <= self.max_cost:
            raise ValueError(
                f"an item's cost must be from 0 to max_cost ({self.max_cost}), got {value!r}"
            )
        return cost


def _plain_function(name: str, fn: Callable[[Any], Any] | None) -> Callable[[Any], Any] | None:
    if fn is not None:
        _checks.function(name, fn)
        if is_async(fn):
            raise TypeError(f"{name} must be a plain function, got {fn!r}")
    return fn


def _number(name: str, value: Any) -> float:
    """Return a built-in number, whose sums and comparisons cannot fail in a worker."""
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = int(value) if isinstance(value, numbers.Integral) else float(value)
    if number != number:
        raise ValueError(f"{name} must not be NaN")
    return number
