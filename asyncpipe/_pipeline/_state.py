"""The saved state of a run: its format, and the checks that it fits. See docs/resume.md."""

from __future__ import annotations

import copy
import json
from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

from .._engine import Node, Order, Position, Setting, Stage
from .._errors import CheckpointError
from .._stages import AtStop, Cache, ListFiles, Prefetch, digest, new_entropy
from ._fingerprint import Fingerprint, changes_since

FORMAT = "asyncpipe-state"
VERSION = 1


class Start:
    """Where a run begins, and what its states say beside the position."""

    def __init__(self, stage: Stage, setting: Setting, saved: Mapping[str, Any] | None) -> None:
        self.setting = setting
        self.position: Position | None = saved["position"] if saved else None
        self._stage = stage
        self._saved_files: list[dict[str, Any] | None] = saved["files"] if saved else []
        self._files: list[Fingerprint | None] | None = None  # once they have been listed
        self._stages: list[dict[str, Any]] | None = None

    def save(self, position: Position | None) -> dict[str, Any]:
        setting = self.setting
        caches = [setting.own_entropy[each] for each in self._stage.walk() if type(each) is Cache]
        self._stages = self._stages or _describe(self._stage)
        state = {
            "format": FORMAT,
            "version": VERSION,
            "stages": copy.deepcopy(self._stages),
            "files": self._describe_files(),
            "epoch": setting.epoch,
            # As text, since many JSON readers round large integers.
            "entropy": [f"{each:x}" for each in (setting.entropy, *caches)],
            "position": position,
        }
        return {**state, "checksum": digest(state)}

    def look_at_files(self, listings: list[Node], at_stop: AtStop) -> None:
        """Check the files against the saved state, or else note them for a later one. It blocks."""
        found: list[Fingerprint | None] = []
        for node, saved in zip_longest(listings, self._saved_files):
            assert isinstance(node.stage, ListFiles)
            try:
                with node.stage.storage(at_stop) as storage:
                    entries = node.stage.entries(node.keep, storage)
                    changes = saved and changes_since(saved, entries, storage)
            except Exception as error:
                if self._saved_files:
                    raise CheckpointError(f"stage {node.name!r}: {error}") from error
                found.append(None)  # the stage will meet it too, in its turn
                continue
            if changes:
                raise CheckpointError(f"the files of stage {node.name!r} have changed: {changes}")
            found.append(Fingerprint(entries))
        self._files = found

    def _describe_files(self) -> list[dict[str, Any] | None]:
        if self._files is None:
            return copy.deepcopy(self._saved_files)
        return [None if files is None else files.now() for files in self._files]


def begin(stage: Stage, epoch: int | None, state: Mapping[str, Any] | None) -> Start:
    """Work out where a run of `stage` begins, or say why `state` does not fit it."""
    own: dict[Stage, int] = {each: each.entropy for each in stage.walk() if type(each) is Cache}
    if state is None:
        entropy = new_entropy()
        return Start(stage, Setting(epoch or 0, entropy, entropy, own), None)
    saved = _verified(state)
    for each in stage.walk():
        if each.traits.order is Order.TIMING:
            raise CheckpointError(f"cannot resume: stage {each.name!r} depends on timing")
    for number, (then, now) in enumerate(zip_longest(saved["stages"], _describe(stage)), 1):
        if then != now:
            raise CheckpointError(_mismatch(number, then, now))
    if epoch is not None and epoch != saved["epoch"]:
        raise CheckpointError(f"the state is from epoch {saved['epoch']}, but epoch={epoch}")
    entropy, *kept = (int(each, 16) for each in saved["entropy"])
    own = dict(zip((each for each in stage.walk() if each in own), kept, strict=True))
    return Start(stage, Setting(saved["epoch"], entropy, entropy, own), saved)


def _describe(stage: Stage) -> list[dict[str, Any]]:
    described: list[dict[str, Any]] = _through_json(
        [
            {"name": each.name, "kind": each.kind, "inputs": len(each.inputs), **each.settings}
            for each in stage.walk()
            if type(each) is not Prefetch
        ]
    )
    return described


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
