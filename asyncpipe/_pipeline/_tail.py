"""The last stages of a pipeline, which may differ from those that saved a state.

A final `batch` or `take` may have another size, and a shard another count and index.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from .._engine import Position, Stage
from .._errors import CheckpointError
from .._stages import Batch, Parts, Prefetch, Repeat, Shard, Share, Slice, Sliced, View

Description = list[dict[str, Any]]  # a state's "stages"

_NO_OBSTACLE = "only one-to-one stages, batch, prefetch and take may follow the shard"


class Sharding(NamedTuple):
    """A pipeline's last shard."""

    stage: Stage  # a `Shard`, `Parts`, or a sequence with a `Share` among its views
    rank: int
    depth: int  # how many stages of a state follow it
    obstacle: str | None  # the name of the stage that ties a state to its rank

    def refuse_other_ranks(self) -> None:
        if self.obstacle is not None:
            raise CheckpointError(
                f"cannot resume on other ranks, because of stage {self.obstacle!r}: {_NO_OBSTACLE}"
            )


def last_stages(stage: Stage) -> Iterator[Stage]:
    """Go from the consumer to the first stage that has not just one input.

    It passes over `prefetch`, so the stages match a state's from the end, and its positions.
    """
    while True:
        if type(stage) is not Prefetch:
            yield stage
        if len(stage.inputs) != 1 or isinstance(stage, Parts) or stage.traits.seekable:
            return
        stage = stage.inputs[0]


def position_at(position: Position | None, depth: int) -> Position | None:
    for _ in range(depth):
        position = position["inputs"][0] if position and position["inputs"] else None
    return position


def sharding_of(stage: Stage) -> Sharding | None:
    later: list[Stage] = []
    for each in last_stages(stage):
        if isinstance(each, Parts):
            return Sharding(each, each.index, len(later), _obstacle(later, (), "keep"))
        if (found := _last_share(each)) is not None:
            share, views = found
            return Sharding(each, share.index, len(later), _obstacle(later, views, share.remainder))
        later.append(each)
    for each in reversed(later[-1].inputs):
        if (before := sharding_of(each)) is not None:
            return before._replace(obstacle=before.obstacle or later[-1].name)
    return None


def _last_share(stage: Stage) -> tuple[Share, tuple[View, ...]] | None:
    """Return it with the views after it."""
    views = (stage.share,) if isinstance(stage, Shard) else _views(stage)
    for number, view in reversed(list(enumerate(views))):
        if isinstance(view, Share):
            return view, views[number + 1 :]
    return None


def _obstacle(later: list[Stage], views: tuple[View, ...], remainder: str) -> str | None:
    for view in views:
        if not _is_take(view):
            return view.name
    has_counted = bool(views)
    for stage in reversed(later):
        if isinstance(stage, Repeat):  # whose passes must end alike on every rank, old or new
            if remainder == "keep" or has_counted:
                return stage.name
        elif not (_keeps_count(stage) or type(stage) is Batch):
            return stage.name
        has_counted |= not stage.traits.one_to_one
    return None


def _views(stage: Stage) -> tuple[View, ...]:
    return getattr(stage, "views", ())


def _is_take(view: View) -> bool:
    return isinstance(view, Slice) and view.stop is not None


def _keeps_count(stage: Stage) -> bool:
    return stage.traits.one_to_one or (isinstance(stage, Sliced) and _is_take(stage.part))


def _final(stage: Stage) -> Iterator[tuple[int, Stage]]:
    """Yield the stages after which nothing is held but a batch, each with its depth."""
    for depth, each in enumerate(last_stages(stage)):
        yield depth, each
        if not (_keeps_count(each) or isinstance(each, Batch)):
            return


def final_take(stage: Stage) -> tuple[int, int] | None:
    """Return the depth of the last `take`, and how many items it takes, if it is final."""
    for depth, each in _final(stage):
        for view in (each.part,) if isinstance(each, Sliced) else _views(each)[-1:]:
            if isinstance(view, Slice) and view.stop is not None:
                return depth, view.stop
    return None


def was_ended_by_take(stage: Stage, position: Position | None) -> bool:
    if (take := final_take(stage)) is None:
        return False
    depth, stop = take
    return (at := position_at(position, depth)) is not None and at["index"] >= stop


def allow_other_sizes(stage: Stage, then: Description, now: Description) -> None:
    """Give the final `batch` and `take` of `then` the sizes that they have `now`."""
    for depth, each in _final(stage):
        if isinstance(each, Batch):
            _copy(then[-1 - depth], now[-1 - depth], "size")
            break
    if (take := final_take(stage)) is not None:
        old, new = then[-1 - take[0]], now[-1 - take[0]]
        if "then" in new:
            old, new = (old.get("then") or [{}])[-1].get("slice", {}), new["then"][-1]["slice"]
        if old.get("stop") is not None:
            _copy(old, new, "stop")


def allow_other_ranks(
    stage: Stage, then: Description, now: Description, position: Position | None, has_ended: bool
) -> bool:
    """Make `then` and `position` those of this rank. Return whether they were another's.

    If `has_ended`, the rank that saved them is known to have met the end of its pass.
    """
    if (sharding := sharding_of(stage)) is None:
        return False
    changes = [
        (old, new)
        for pair in zip(then, now, strict=True)
        for old, new in zip(*map(_shares, pair), strict=False)
        if (old["count"], old["index"]) != (new["count"], new["index"])
    ]
    if not changes:
        return False
    sharding.refuse_other_ranks()
    old, new = changes[-1]
    if len(changes) > 1 or not any(new is last for last in _shares(now[-1 - sharding.depth])[-1:]):
        return False  # an earlier shard has changed, which is a mismatch like any other
    if (at := position_at(position, sharding.depth)) is not None:
        first, start = at.get("base", (0, 0))
        start += (at["index"] - first) * old["count"]  # the ranks have had every input before it
        has_ended = has_ended or start + old["index"] >= _length_before(sharding.stage)
        if has_ended and old["remainder"] == "keep" and _ends_short(then, position, sharding.depth):
            # A rank with one item more has had room for it in as many batches.
            at["base"] = [at["index"], start + old["count"]]
        elif old["count"] != new["count"]:
            at["base"] = [at["index"], start]
    _copy(old, new, "count")
    _copy(old, new, "index")
    return True


def _length_before(stage: Any) -> float:
    """How many items the ranks share in this stage, or infinity if that is not known."""
    if isinstance(stage, Shard):
        length = stage.inputs[0].length
    else:
        last = max(n for n, view in enumerate(stage.views) if isinstance(view, Share))
        length = replace(stage, views=stage.views[:last]).length
    return math.inf if length is None else length


def _ends_short(then: Description, position: Position | None, depth: int) -> bool:
    """Whether one of the last `depth` stages is a `batch`, and has given one that is not full."""
    for number in range(depth):
        described, taken = then[-1 - number], position_at(position, number + 1)
        if described["kind"] == Batch.kind and taken and taken["index"] % described["size"]:
            return True
    return False


def _shares(described: dict[str, Any]) -> list[dict[str, Any]]:
    if described["kind"] == Shard.kind:
        return [described]
    return [view["share"] for view in described.get("then", ()) if "share" in view]


def _copy(old: dict[str, Any], new: dict[str, Any], key: str) -> None:
    if key in old:
        old[key] = new[key]
