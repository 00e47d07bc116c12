"""How a pipeline may differ from the one that saved a state, and how the state is adapted.

A final `batch` or `take` may have another size, and the last shard another count and index.
"""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

from .._engine import Position, Stage
from .._errors import CheckpointError

logger = logging.getLogger("asyncpipe")

Description = list[dict[str, Any]]  # a state's "stages"

_NO_OBSTACLE = "only one-to-one stages, batch, prefetch and take may follow the shard"


class LastShard(NamedTuple):
    """A pipeline's last shard, which is the only one that may change its ranks."""

    stage: Stage
    rank: int
    depth: int  # how many stages of a state follow it
    obstacle: str | None  # the name of the stage that ties a state to its rank

    def refuse_other_ranks(self) -> None:
        if self.obstacle is not None:
            raise CheckpointError(
                f"cannot resume on other ranks, because of stage {self.obstacle!r}: {_NO_OBSTACLE}"
            )


def saved_stages(stage: Stage) -> list[Stage]:
    """List the stages that a state describes, in its order."""
    return [each for each in stage.walk() if each.is_in_state]


def describe(stage: Stage) -> Description:
    """Make a state's "stages"."""
    return list(json_copy([description_of(each) for each in saved_stages(stage)]))


def description_of(stage: Stage) -> dict[str, Any]:
    return {"name": stage.name, "kind": stage.kind, "inputs": len(stage.inputs), **stage.settings}


def json_copy(value: object) -> Any:
    """Copy JSON. `copy.deepcopy` would run out of stack on the position of a deep pipeline."""
    return json.loads(json.dumps(value))


def last_stages(stage: Stage) -> Iterator[Stage]:
    """Go from the consumer to the first stage that has not just one plain input.

    The stages match those of a state from its end, and its positions from the outside in.
    """
    while True:
        if stage.is_in_state:
            yield stage
        if len(stage.inputs) != 1 or stage.traits.parts or stage.traits.seekable:
            return
        stage = stage.inputs[0]


def position_at(position: Position | None, depth: int) -> Position | None:
    for _ in range(depth):
        position = position["inputs"][0] if position and position["inputs"] else None
    return position


def last_shard(stage: Stage) -> LastShard | None:
    later: list[Stage] = []
    for each in last_stages(stage):
        if (share := each.rank_share) is not None:
            obstacle = share.obstacle or _obstacle(later, share.is_even)
            return LastShard(each, share.rank, len(later), obstacle)
        later.append(each)
    for each in reversed(later[-1].inputs):
        if (before := last_shard(each)) is not None:
            return before._replace(obstacle=before.obstacle or later[-1].name)
    return None


def log_if_tied_to_ranks(stage: Stage, is_loader: bool) -> None:
    """Say now what would otherwise come out only at a resume, when it is too late."""
    if (shard := last_shard(stage)) is None:
        return
    if shard.obstacle is not None:
        logger.warning(
            "this state will not resume on other ranks, because of stage %r: %s. If the ranks may "
            "change, put shard(parts=) after that stage",
            shard.obstacle,
            _NO_OBSTACLE,
        )
    elif shard.stage.traits.parts and not is_loader:
        logger.info("a run's state of parts will not resume on other ranks, but a Loader's does")


def _obstacle(later: list[Stage], is_even: bool) -> str | None:
    for stage in reversed(later):
        if stage.ties_to_rank(is_even):
            return stage.name
        is_even &= stage.traits.one_to_one
    return None


def _final(stage: Stage) -> Iterator[tuple[int, Stage]]:
    """Yield the stages after which nothing is held but a batch, each with its depth."""
    for depth, each in enumerate(last_stages(stage)):
        yield depth, each
        if not (each.traits.one_to_one or each.group_size or each.take_limit is not None):
            return


def was_ended_by_take(stage: Stage, position: Position | None) -> bool:
    """Whether the last `take` is final, and has given all its items at `position`."""
    for depth, each in _final(stage):
        if (limit := each.take_limit) is not None:
            return (at := position_at(position, depth)) is not None and at["index"] >= limit
    return False


def allow_other_sizes(stage: Stage, then: Description) -> None:
    """Give the final `batch` and the final `take` of `then` the sizes that they have now."""
    batches = [(depth, each) for depth, each in _final(stage) if each.group_size]
    takes = [(depth, each) for depth, each in _final(stage) if each.take_limit is not None]
    for depth, each in batches[:1] + takes[:1]:
        each.resize(then[-1 - depth])


def allow_other_ranks(
    stage: Stage, then: Description, now: Description, position: Position | None, has_ended: bool
) -> bool:
    """Make `then` and `position` those of this rank. Return whether they were another's.

    If `has_ended`, the rank that saved them is known to have met the end of its pass.
    """
    if (shard := last_shard(stage)) is None:
        return False
    changes = [
        (old, new)
        for each, *pair in zip(saved_stages(stage), then, now, strict=True)
        for old, new in zip(*map(each.shares_in, pair), strict=False)
        if (old["count"], old["index"]) != (new["count"], new["index"])
    ]
    if not changes:
        return False
    shard.refuse_other_ranks()
    old, new = changes[-1]
    last = shard.stage.shares_in(now[-1 - shard.depth])[-1:]
    if len(changes) > 1 or not any(new is each for each in last):
        return False  # an earlier shard has changed, which is a mismatch like any other
    if (at := position_at(position, shard.depth)) is not None:
        share = shard.stage.rank_share
        assert share is not None
        first, start = at.get("base", (0, 0))
        start += (at["index"] - first) * old["count"]  # the ranks have had every input before it
        has_ended = has_ended or start + old["index"] >= share.total
        if has_ended and old["remainder"] == "keep" and _ends_short(stage, then, position, shard):
            # A rank with one item more has had room for it in as many batches.
            at["base"] = [at["index"], start + old["count"]]
        elif old["count"] != new["count"]:
            at["base"] = [at["index"], start]
    old.update(count=new["count"], index=new["index"])
    return True


def _ends_short(
    stage: Stage, then: Description, position: Position | None, shard: LastShard
) -> bool:
    """Whether a `batch` after the shard has given one that is not full."""
    for depth, each in zip(range(shard.depth), last_stages(stage), strict=False):
        taken = position_at(position, depth + 1)
        if each.group_size and taken and taken["index"] % then[-1 - depth]["size"]:
            return True
    return False
