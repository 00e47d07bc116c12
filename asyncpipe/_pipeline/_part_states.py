"""A rank's state, taken apart into one for each of its parts, and put together on another rank.

The state of a part is the one that a rank with only that part would have.
"""

import copy
from typing import Any

from .._engine import Stage
from .._errors import CheckpointError
from .._stages import Cache, ListFiles, Parts, Prefetch
from ._state import State, describe, refuse_mismatch
from ._tail import Sharding, position_at


def taken_apart(state: State, sharding: Sharding) -> list[State]:
    stage = sharding.stage
    assert isinstance(stage, Parts)
    stages, files, caches = state["stages"], state["files"], state["entropy"][1:]
    shard, *later = stages[-1 - sharding.depth :]
    at = position_at(state["position"], sharding.depth)
    before = at and at.copy()
    parts = []
    for place, (number, part) in enumerate(zip(stage.numbers, stage.inputs, strict=True)):
        if at and before:
            at.update({key: [before[key][place]] for key in ("inputs", "entropy")})
            at.update(turn=0, is_next=before["turn"] == place)
        own_stages, stages = _cut(stages, len(part.walk()) - _count(part, Prefetch))
        own_files, files = _cut(files, _count(part, ListFiles))
        own_caches, caches = _cut(caches, _count(part, Cache))
        alone = {**shard, "inputs": 1, "count": stage.parts, "index": number}
        own = {
            "stages": [*own_stages, alone, *later],
            "files": own_files,
            "entropy": [state["entropy"][0], *own_caches],
            "position": copy.deepcopy(state["position"]),
        }
        parts.append({**state, **own})
    return parts


def put_together(parts: list[State], whole: Stage, sharding: Sharding) -> State:
    """The stages after the shard go on counting from the rank that had delivered the most."""
    stage, depth = sharding.stage, sharding.depth
    assert isinstance(stage, Parts)
    if len(epochs := {part["epoch"] for part in parts}) > 1:
        raise CheckpointError(f"the parts were saved in different epochs: {sorted(epochs)}")
    shard = describe(whole)[-1 - depth]
    stages: list[dict[str, Any]] = []
    for number, part, own in zip(stage.numbers, parts, stage.inputs, strict=True):
        alone = {**shard, "inputs": 1, "count": stage.parts, "index": number}
        saved = part["stages"][: len(part["stages"]) - depth]
        for each in saved:  # first, as it is the cause of any other difference
            if each["kind"] == Parts.kind and each["parts"] != stage.parts:
                refuse_mismatch([each], [alone])
        refuse_mismatch(saved, [*describe(own), alone])
        stages += saved[:-1]
    places = [position_at(part["position"], depth) for part in parts]
    lead = max(parts, key=lambda part: _progress(part, depth))
    position = copy.deepcopy(lead["position"])
    if (at := position_at(position, depth)) is not None:
        del at["is_next"]
        at["turn"] = next((n for n, place in enumerate(places) if place and place["is_next"]), 0)
        at["inputs"] = [place and place["inputs"][0] for place in places]
        at["entropy"] = [
            (place or part)["entropy"][0] for place, part in zip(places, parts, strict=True)
        ]
    has_files = all(
        len(part["files"]) == _count(own, ListFiles)
        for part, own in zip(parts, stage.inputs, strict=True)
    )
    return {
        **lead,
        "stages": [*stages, shard, *lead["stages"][len(lead["stages"]) - depth :]],
        "files": [each for part in parts for each in part["files"]] if has_files else [],
        "entropy": [lead["entropy"][0], *(each for part in parts for each in part["entropy"][1:])],
        "position": position,
        "ended": all(part.get("ended") for part in parts),
    }


def _progress(part: State, depth: int) -> tuple[int, bool]:
    at = position_at(part["position"], depth)
    return (part["position"]["index"] if at else 0), at is not None


def _count(stage: Stage, kind: type[Stage]) -> int:
    return sum(isinstance(each, kind) for each in stage.walk())


def _cut(values: list[Any], count: int) -> tuple[list[Any], list[Any]]:
    return values[:count], values[count:]
