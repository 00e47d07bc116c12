"""A `Loader`'s state: a flat dict of strings, so that the states of all ranks merge with `|`.

After `shard(parts=)` there is a key for each part, with the state that a rank would have if it had
only that part. Any rank can thus put its own parts together. See docs/resume.md.
"""

from __future__ import annotations

import json
import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

from .._engine import Stage, merged_flushes, why_unsaveable
from .._errors import CheckpointError
from .._stages import ListFiles, ShardInParts
from .mixture_changes import with_current_mixtures
from .run import length_from
from .state import (
    RunStart,
    State,
    fresh,
    refuse_mismatch,
    resume,
    sealed,
    verified,
)
from .state_changes import (
    LastShard,
    describe,
    json_copy,
    last_shard,
    position_at,
    saved_stages,
    was_ended_by_take,
)

logger = logging.getLogger("asyncpipe")


class LoadedState(NamedTuple):
    """A state that `load_state_dict` has checked, and what it says about its pass."""

    values: dict[str, str]
    epoch: int
    state: State | None  # None if the pass must start again
    has_ended: bool  # it is known that nothing remains
    was_taken: bool  # a final `take` has ended it


class LoaderStateFormat:
    """Writes and reads one rank's keys of a `Loader`'s state."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        shard = last_shard(stage)
        self._why_unsaveable = why_unsaveable(stage)
        self._shard, self._has_parts = shard, False
        if shard is not None and shard.obstacle is None and isinstance(shard.stage, ShardInParts):
            self._has_parts, self.keys = True, [f"part-{n}" for n in shard.stage.numbers]
        elif shard is not None and shard.obstacle is not None and not self._why_unsaveable:
            self.keys = [f"shard-{shard.rank}"]
        else:
            self.keys = ["all"]

    def dump(self, state: State, has_ended: bool) -> dict[str, str]:
        has_ended = has_ended and not was_ended_by_take(self.stage, state["position"])
        delivered = state["position"]["index"] if state["position"] else 0
        state = {**state, "delivered": delivered, "ended": has_ended}
        if self._has_parts:
            assert self._shard is not None
            states = _taken_apart(state, self._shard)
        else:
            states = [state]
        return dict(zip(self.keys, map(_as_text, states), strict=True))

    def dump_start(self, start: RunStart) -> dict[str, str]:
        if self._why_unsaveable is not None:
            return self.dump_epoch(start.config.epoch, self._why_unsaveable)
        return self.dump(start.save(None), has_ended=False)

    def dump_epoch(self, epoch: int, reason: str) -> dict[str, str]:
        """Save only the epoch, of a pipeline whose place cannot be saved."""
        state = fresh(self.stage, epoch, 0).save(None)
        state |= {"stages": [], "delivered": 0, "timing": reason}
        return dict.fromkeys(self.keys, _as_text(state))

    def load(self, given: Mapping[str, str]) -> LoadedState:
        if missing := [key for key in self.keys if key not in given]:
            if not _has_only_epochs(given):
                self._refuse(missing, given)
            given = dict.fromkeys(self.keys, next(iter(given.values())))
        values = {key: given[key] for key in self.keys}
        states = [_from_text(key, value) for key, value in values.items()]
        for state in states:
            if "timing" in state:
                if not (reason := state["timing"]).startswith("stage '"):  # older ones, its name
                    reason = f"stage {reason!r} depends on timing"
                logger.warning(
                    "epoch %d starts from its beginning: %s, so the state holds no place in it",
                    state["epoch"],
                    reason,
                )
                return LoadedState(values, state["epoch"], None, False, False)
        if self._has_parts:
            assert self._shard is not None
            state = _put_together(states, self.stage, self._shard)
        state = with_current_mixtures(self.stage, state)  # now, so that it is logged only once
        start = resume(self.stage, state)
        position = start.position
        is_spent = position is not None and length_from(self.stage, position) == position["index"]
        was_taken = was_ended_by_take(self.stage, position)
        # That one rank had met its end says nothing of another's.
        has_ended = (state["ended"] and not start.is_from_other_rank) or is_spent
        return LoadedState(values, state["epoch"], state, has_ended and not was_taken, was_taken)

    def _refuse(self, missing: list[str], given: Mapping[str, str]) -> None:
        found = ", ".join(map(repr, list(given)[:8])) + (", ..." if len(given) > 8 else "")
        lack = f"the state lacks {', '.join(map(repr, missing[:8]))}, and has {found}"
        merge = "save the state_dict() of every rank, and merge them with |"
        if "format" in given:
            cure = "a run's state is for open(state=...), and a Loader takes its own state_dict()"
        elif change := self._change_of_stages(given):
            cure = f"it is from another pipeline: {change}"
        elif self._has_parts:
            cure = f"{merge}. The number of parts cannot change"
        elif self._shard is not None and (obstacle := self._shard.obstacle) is not None:
            cure = (
                f"because of stage {obstacle!r}, each rank needs its own, on as many ranks: {merge}"
            )
        else:
            cure = "it is from another pipeline"
        raise CheckpointError(f"{lack}: {cure}")

    def _change_of_stages(self, given: Mapping[str, str]) -> str | None:
        """Name a stage that has come or gone after the shard, and so has changed the keys."""
        shard, forms = self._shard, {str(key).partition("-")[0] for key in given}
        if shard is None or self.keys[0].partition("-")[0] in forms:
            return None
        if shard.obstacle is not None and forms & {"all", "part"}:
            return f"stage {shard.obstacle!r} is new"
        if forms == {"shard"}:
            names = {each.name for each in self.stage.walk()}
            saved = _from_text(*next(iter(given.items())))["stages"]
            gone = (each["name"] for each in reversed(saved) if each["name"] not in names)
            return next((f"stage {name!r} is gone" for name in gone), "its stages were others")
        return None


def _has_only_epochs(given: Mapping[str, str]) -> bool:
    """Whether a state holds no place. Such a one fits any rank, whatever its keys."""
    try:
        return all("timing" in _from_text(key, value) for key, value in given.items())
    except CheckpointError:
        return False


def _as_text(state: State) -> str:
    return json.dumps(sealed(state), separators=(",", ":"))


def _from_text(key: str, value: object) -> State:
    try:
        parsed = json.loads(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, RecursionError) as error:
        raise CheckpointError(
            f"the state is damaged: {key!r} is not JSON text ({error})"
        ) from error
    state = verified(parsed)
    if "delivered" not in state:
        raise CheckpointError(f"{key!r} is a run's state, and not from a Loader's state_dict()")
    return state


def _taken_apart(state: State, shard: LastShard) -> list[State]:
    """Make a state for each of a rank's parts."""
    stage = shard.stage
    assert isinstance(stage, ShardInParts)
    stages, files, caches = state["stages"], state["files"], state["entropy"][1:]
    described, *later = stages[-1 - shard.depth :]
    at = position_at(state["position"], shard.depth)
    before = at and at.copy()
    parts = []
    for place, (number, part) in enumerate(zip(stage.numbers, stage.inputs, strict=True)):
        if at and before:
            at.update({key: [before[key][place]] for key in ("inputs", "entropy")})
            at.update(turn=0, is_next=before["turn"] == place)
        own_stages, stages = _cut(stages, len(saved_stages(part)))
        own_files, files = _cut(files, _listings(part))
        own_caches, caches = _cut(caches, sum(each.entropy is not None for each in part.walk()))
        alone = {**described, "inputs": 1, "count": stage.parts, "index": number}
        own = {
            "stages": [*own_stages, alone, *later],
            "files": own_files,
            "entropy": [state["entropy"][0], *own_caches],
            "position": json_copy(state["position"]),
        }
        parts.append({**state, **own})
    return parts


def _put_together(parts: list[State], whole: Stage, shard: LastShard) -> State:
    """Make a rank's state from those of its parts, which any ranks may have saved.

    The stages after the shard go on counting from the rank that had delivered the most.
    """
    stage, depth = shard.stage, shard.depth
    assert isinstance(stage, ShardInParts)
    if len(epochs := {part["epoch"] for part in parts}) > 1:
        raise CheckpointError(f"the parts were saved in different epochs: {sorted(epochs)}")
    described = describe(whole)[-1 - depth]
    stages: list[dict[str, Any]] = []
    for number, part, own in zip(stage.numbers, parts, stage.inputs, strict=True):
        alone = {**described, "inputs": 1, "count": stage.parts, "index": number}
        saved = part["stages"][: len(part["stages"]) - depth]
        for each in saved:  # first, as it is the cause of any other difference
            if each["kind"] == ShardInParts.kind and each["parts"] != stage.parts:
                refuse_mismatch([each], [alone])
        if not own.follows_mixture:  # whose inputs may differ. `resume` compares the rest
            refuse_mismatch(saved, [*describe(own), alone])
        else:
            refuse_mismatch(saved[-1:], [alone])
        stages += saved[:-1]
    places = [position_at(part["position"], depth) for part in parts]
    lead = max(parts, key=lambda part: _progress(part, depth))
    position = json_copy(lead["position"])
    if (at := position_at(position, depth)) is not None:
        del at["is_next"]
        at["turn"] = next((n for n, place in enumerate(places) if place and place["is_next"]), 0)
        at["inputs"] = [place and place["inputs"][0] for place in places]
        at["entropy"] = [
            (place or part)["entropy"][0] for place, part in zip(places, parts, strict=True)
        ]
    by_number = dict(zip(stage.numbers, (part["position"] for part in parts), strict=True))
    if position and (flushes := merged_flushes(position, by_number)):
        position["flushes"] = flushes
    elif position:
        position.pop("flushes", None)
    has_files = all(
        len(part["files"]) == sum(each["kind"] == ListFiles.kind for each in part["stages"])
        for part in parts
    )
    return {
        **lead,
        "stages": [*stages, described, *lead["stages"][len(lead["stages"]) - depth :]],
        "files": [each for part in parts for each in part["files"]] if has_files else [],
        "entropy": [lead["entropy"][0], *(each for part in parts for each in part["entropy"][1:])],
        "position": position,
        "ended": all(part.get("ended") for part in parts),
    }


def _progress(part: State, depth: int) -> tuple[int, bool]:
    at = position_at(part["position"], depth)
    return (part["position"]["index"] if at else 0), at is not None


def _listings(stage: Stage) -> int:
    return sum(each.lists_files for each in stage.walk())


def _cut(values: list[Any], count: int) -> tuple[list[Any], list[Any]]:
    return values[:count], values[count:]
