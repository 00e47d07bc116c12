"""Stages that give one output for each input: map, random_map and enumerate."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from types import CoroutineType
from typing import Any

from .._coordination import is_async
from .._engine import (
    NO_CALL,
    NO_REPLAY,
    CallOptions,
    Chunks,
    FusedCall,
    FusedFailure,
    InFlightBound,
    Items,
    Order,
    Placement,
    Position,
    Replay,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    generator_for,
    renumbering,
    stage_dataclass,
)
from .._errors import Failure
from .._offload import in_this_process


@stage_dataclass
class Map(CallOptions, Stage):
    """`map`, `random_map`, and a `filter` that needs workers.

    A plain function with no options runs in the thread of its neighbours. Any other is left to the
    engine's workers.
    """

    kind = "map"
    holds_nothing = True
    works_on_parts = True
    label: str
    is_random: bool = False
    seed: int | None = None

    @property
    def name(self) -> str:
        return self.label

    @property
    def settings(self) -> dict[str, Any]:
        if self.filters:
            return {"kind": "filter"}
        settings = {"kind": "random_map", "seed": self.seed} if self.is_random else {}
        return settings if self.ordered else {**settings, "ordered": False}

    def within(self, bound: InFlightBound) -> InFlightBound:
        return bound

    @property
    def length(self) -> float | None:
        length = self.inputs[0].length
        return None if (self.skips or self.filters) and length != math.inf else length

    @property
    def traits(self) -> StageTraits:
        on_loop = self.executor == "inline" or is_async(self.fn)
        return StageTraits(
            Placement.IN_TASK if on_loop else Placement.IN_THREAD,
            Order.FIXED if self.ordered else Order.TIMING,
            one_to_one=self.ordered and not (self.skips or self.filters),
            counts=self.is_random,
            sifts=self.skips or self.filters,
            seeds=(self.seed,) if self.is_random else (),
            workers=0 if not on_loop and self._is_fused() else self.concurrency or 1,
        )

    def reread_until(self, saved: Position, outputs: int) -> int | None:
        # The inputs that it is to skip again must still be those that have failed.
        return None if saved.get("skipped") else super().reread_until(saved, outputs)

    def start(self, context: StageContext) -> object:
        key = context.key(self.seed, apart=True) if self.is_random else None
        replay = (
            context.replay if context.replay.end and self._keeps_indices(context) else NO_REPLAY
        )
        if self.executor is not None and (step := self._step()):
            return _map_in_thread(
                context, partial(relay, step), None, FusedCall(self.fn, key), replay
            )
        if not self._is_fused():
            return context.in_workers(self, key, replay)
        return _map_in_thread(context, self.fn, key, None, replay)

    def _keeps_indices(self, context: StageContext) -> bool:
        """Whether output n is from input n. The saved run may have skipped, if this does not."""
        before = context.saved["inputs"][0] if context.saved else None
        is_ahead = (before or {}).get("index", 0) != context.first
        has_skipped = is_ahead or context.saved.get("skipped")
        return self.traits.one_to_one and not has_skipped

    def _is_fused(self) -> bool:
        """Whether it needs no workers, and shares a thread with its neighbours."""
        is_alone = self.concurrency == 1 and self.executor is None
        return is_alone and not is_async(self.fn) and self._is_simple()

    def _is_simple(self) -> bool:
        """Whether each input is one call, in order, whose failure is the stage's."""
        extras = self.window or self.retries or self.timeout or self.rate or self.key
        return self.ordered and not (extras or self.skips or self.filters or self.returns_failures)

    def _remote_workers(self) -> object:
        """Its executor and concurrency, if those are processes that can do later stages too."""
        is_remote = self.executor == "process" or (
            isinstance(self.executor, Executor) and not in_this_process(self.executor)
        )
        return (self.executor, self.concurrency) if is_remote and self._is_simple() else None

    def _step(self) -> int:
        before, place = self.inputs[0], self._remote_workers()
        is_neighbour = isinstance(before, Map) and before._remote_workers() == place
        return step_after(before) if is_neighbour else 0


class Enumerate(Stage):
    """`enumerate`: pairs each item with its index in the pass."""

    kind = "enumerate"

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE, one_to_one=True, counts=True)

    def within(self, bound: InFlightBound) -> InFlightBound:
        return bound

    async def start(self, context: StageContext) -> Chunks:
        source = context.input(replay=context.replay)
        context.one_to_one(source)
        renumber = renumbering(context.saved)
        async for chunk in source:
            pairs = enumerate(chunk, source.count)
            yield pairs if renumber is None else ((renumber(n), item) for n, item in pairs)


def _numbers(context: StageContext, source: StageInput) -> Iterator[int]:
    """Count the inputs. One that comes again after a resume in any order keeps its number."""
    indices, renumber = itertools.count(source.first), renumbering(context.saved)
    return indices if renumber is None else map(renumber, indices)


def step_after(stage: Stage) -> int:
    """Which step of a job in another process the next stage could be, or 0 if there is none."""
    return (
        stage._step() + 1 if isinstance(stage, Map) and stage._remote_workers() is not None else 0
    )


def relay(step: int, item: Any) -> Any:
    """Pass on what an earlier stage's worker process has made in this stage's place."""
    if type(item) is FusedFailure and item.step == step:
        raise item.error
    return item


def _map_in_thread(
    context: StageContext,
    fn: Callable[..., Any],
    key: int | None,
    hand_back: FusedCall | None,
    replay: Replay,
) -> Items:
    source = context.input(hand_back=hand_back, replay=replay)
    context.one_to_one(source, offset=source.first - context.first)  # if it skipped before a resume
    if key is not None or (replay.end and hand_back is None):  # a relay must see every failure
        fn = partial(_by_index, fn, key, replay, _numbers(context, source))
        passed_on: type | None = None  # that function must see every item
    else:
        passed_on = Failure
    slot, no_call, coroutine = context.call_slot(source), NO_CALL, CoroutineType
    for item in source:
        slot.item = item
        try:
            result = item if type(item) is passed_on else fn(item)
            if type(result) is coroutine:
                result = context.await_on_loop(result)
        except Exception as error:
            raise context.blame(error, source.count - 1, item)  # noqa: B904
        finally:
            slot.item = no_call
        yield result


def _by_index(
    fn: Callable[..., Any], key: int | None, replay: Replay, indices: Iterator[int], item: Any
) -> Any:
    if replay.spares(index := next(indices)):
        return None
    if type(item) is Failure:
        return item
    return fn(item) if key is None else fn(item, generator_for(key, index))
