"""The saved state of a run: its format, and the checks that it fits. See docs/resume.md."""

from __future__ import annotations

import copy
import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from .._errors import CheckpointError
from ._stage import Position, Stage

FORMAT = "asyncpipe-state"
VERSION = 1


@dataclass(frozen=True)
class Start:
    """Where a run begins."""

    stages: list[dict[str, Any]]
    epoch: int
    entropy: int
    cache_entropy: list[int]
    position: Position | None = None
    fingerprints: list[dict[str, Any] | None] = field(default_factory=list)

    def save(
        self, position: Position | None, fingerprints: list[dict[str, Any] | None]
    ) -> dict[str, Any]:
        state = {
            "format": FORMAT,
            "version": VERSION,
            "stages": copy.deepcopy(self.stages),
            "files": copy.deepcopy(fingerprints),
            "epoch": self.epoch,
            # As text, since many JSON readers round large integers.
            "entropy": [f"{each:x}" for each in (self.entropy, *self.cache_entropy)],
            "position": position,
        }
        return {**state, "checksum": digest(state)}

    def check_fingerprint(self, name: str, found: list[dict[str, Any] | None]) -> None:
        """Compare the latest of the fingerprints found so far with the saved one."""
        saved = self.fingerprints[len(found) - 1] if self.fingerprints else None
        if saved is not None and saved != found[-1]:
            raise CheckpointError(
                f"the files of stage {name!r} have changed: {_differences(saved, found[-1] or {})}"
            )


def begin(stage: Stage, epoch: int | None, state: Mapping[str, Any] | None) -> Start:
    """Work out where a run of `stage` begins, or say why `state` does not fit it."""
    stages = _through_json(
        [
            {"name": each.name, "kind": each.kind, "inputs": len(each.inputs), **each.settings}
            for each in stage.walk()
            if not each.prefetches
        ]
    )
    if state is None:
        cache_entropy = [entropy for each in stage.walk() for entropy in each.own_entropy]
        return Start(stages, epoch or 0, new_entropy(), cache_entropy)
    saved = _verified(state)
    for each in stage.walk():
        if each.is_timing_dependent:
            raise CheckpointError(f"cannot resume: stage {each.name!r} depends on timing")
    for number, (then, now) in enumerate(zip_longest(saved["stages"], stages), 1):
        if then != now:
            raise CheckpointError(_mismatch(number, then, now))
    if epoch is not None and epoch != saved["epoch"]:
        raise CheckpointError(f"the state is from epoch {saved['epoch']}, but epoch={epoch}")
    entropy, *cache_entropy = (int(each, 16) for each in saved["entropy"])
    return Start(stages, saved["epoch"], entropy, cache_entropy, saved["position"], saved["files"])


def new_entropy() -> int:
    return int.from_bytes(os.urandom(16))


def digest(value: object) -> str:
    text = json.dumps(value, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _verified(state: object) -> dict[str, Any]:
    if not isinstance(state, Mapping) or state.get("format") != FORMAT:
        raise CheckpointError(
            f"this is not a state from run.state_dict(), a dict whose 'format' is {FORMAT!r}: "
            f"got {repr(state)[:80]}"
        )
    version = state.get("version")
    if isinstance(version, int) and version > VERSION:
        raise CheckpointError(
            f"the state has version {version}, from a newer asyncpipe: this one reads {VERSION}"
        )
    try:
        saved: dict[str, Any] = _through_json(dict(state))
    except (TypeError, ValueError) as error:
        raise CheckpointError(f"the state is damaged: it is not JSON ({error})") from error
    fields = ("version", "stages", "files", "epoch", "entropy", "position", "checksum")
    if missing := [name for name in fields if name not in saved]:
        raise CheckpointError(f"the state is damaged: it lacks {', '.join(map(repr, missing))}")
    if saved.pop("checksum") != digest(saved):
        raise CheckpointError("the state is damaged: its content does not match its checksum")
    return saved


def _through_json(value: object) -> Any:
    return json.loads(json.dumps(value))


def _mismatch(number: int, then: dict[str, Any] | None, now: dict[str, Any] | None) -> str:
    if then is not None and now is not None and then["name"] == now["name"]:
        return f"the state does not fit stage {now['name']!r}: {_differences(then, now)}"
    saved, found = ("missing" if each is None else repr(each["name"]) for each in (then, now))
    return f"the state is from another pipeline: stage {number} was {saved}, and is now {found}"


def _differences(then: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    return "; ".join(
        _differences(old, new)
        if isinstance(old, dict) and isinstance(new, dict)
        else f"{key} was {old!r} and is now {new!r}"
        for key in {**then, **now}
        if (old := then.get(key)) != (new := now.get(key))
    )
