"""The saved state of a run: its format, and the checks that it fits. See docs/resume.md."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from itertools import zip_longest
from typing import Any, cast

from .._engine import PassConfig, Position, Stage, StageNode, why_unsaveable
from .._errors import CheckpointError
from .._stages import ListFiles, ShardInParts, digest, endless_parts
from .mixture_changes import with_current_mixtures
from .state_changes import (
    Description,
    allow_other_ranks,
    allow_other_sizes,
    describe,
    json_copy,
    last_shard,
)

FORMAT = "asyncpipe-state"
VERSION = 1


State = dict[str, Any]


class RunStart:
    """Where a run begins, and what its states say beside the position."""

    def __init__(self, stage: Stage, config: PassConfig, saved: State | None = None) -> None:
        self.config = config
        self.position: Position | None = saved["position"] if saved else None
        self.is_from_other_rank = False
        self._stage = stage
        self._saved_files: list[dict[str, Any] | None] = saved["files"] if saved else []
        # What describes the files of each listing, once they have been listed.
        self._files: list[Callable[[], dict[str, Any]] | None] | None = None
        self._stages: list[dict[str, Any]] | None = None

    def at_epoch(self, epoch: int) -> RunStart:
        """Return the start of another pass over the same files."""
        start = copy.copy(self)
        start.config, start.position = self.config._replace(epoch=epoch), None
        return start

    def save(self, position: Position | None) -> dict[str, Any]:
        config = self.config
        caches = [
            config.own_entropy[each] for each in self._stage.walk() if each.entropy is not None
        ]
        self._stages = self._stages or describe(self._stage)
        state = {
            "format": FORMAT,
            "version": VERSION,
            "stages": json_copy(self._stages),
            "files": self._describe_files(),
            "epoch": config.epoch,
            # As text, since many JSON readers round large integers.
            "entropy": [f"{each:x}" for each in (config.entropy, *caches)],
            "position": position,
        }
        if config.even_parts:  # a state without this goes on under the cut that it began with
            state["even_parts"] = True
        return sealed(state)

    def look_at_files(
        self, listings: list[StageNode], at_stop: Callable[[Callable[[], None]], None]
    ) -> None:
        """Check the files against the saved state, or else note them for a later one. It blocks."""
        is_resume = bool(self._saved_files)
        self._files = [
            cast(ListFiles, node.stage).check_files(
                node.name, node.share, at_stop, self.config, saved, is_resume=is_resume
            )
            for node, saved in zip_longest(listings, self._saved_files)
        ]

    def _describe_files(self) -> list[dict[str, Any] | None]:
        if self._files is None:
            return list(json_copy(self._saved_files))
        described = {each: each and each() for each in set(self._files)}  # once for all parts
        return [copy.copy(described[each]) for each in self._files]


def fresh(stage: Stage, epoch: int, entropy: int) -> RunStart:
    """Return the start of a run that resumes nothing."""
    own = {each: kept for each in stage.walk() if (kept := each.entropy) is not None}
    config = PassConfig(epoch, entropy, entropy, own, even_parts=endless_parts(stage))
    return RunStart(stage, config)


def resume(stage: Stage, saved: State) -> RunStart:
    """Work out where a run of `stage` begins, or say why the `verified` state does not fit it."""
    if (reason := why_unsaveable(stage)) is not None:
        raise CheckpointError(f"cannot resume: {reason}")
    saved = json_copy(with_current_mixtures(stage, saved))
    then, now = saved["stages"], describe(stage)
    _refuse_other_parts(stage, then, now)
    is_from_other_rank = False
    if [each["kind"] for each in then] == [each["kind"] for each in now]:
        has_ended = saved.get("ended", False)
        is_from_other_rank = allow_other_ranks(stage, then, now, saved["position"], has_ended)
        allow_other_sizes(stage, then)
    refuse_mismatch(then, now)
    entropy, *kept = (int(each, 16) for each in saved["entropy"])
    caches = [each for each in stage.walk() if each.entropy is not None]
    own = dict(zip(caches, kept, strict=True))
    even_parts = endless_parts(stage, keeps_released_cut="even_parts" not in saved)
    config = PassConfig(saved["epoch"], entropy, entropy, own, even_parts=even_parts)
    start = RunStart(stage, config, saved)
    start.is_from_other_rank = is_from_other_rank
    return start


def _refuse_other_parts(stage: Stage, then: Description, now: Description) -> None:
    old, new = (
        [each for each in side if each["kind"] == ShardInParts.kind] for side in (then, now)
    )
    if old and new and old != new and (shard := last_shard(stage)) is not None:
        refuse_mismatch([{**new[-1], "parts": old[-1]["parts"]}], new[-1:])
        shard.refuse_other_ranks()
        raise CheckpointError(
            f"the state has the parts of rank {old[-1]['index']} of {old[-1]['count']}: to resume "
            "on other ranks, merge the states of all ranks' pipe.loader() with |"
        )


def sealed(state: State) -> State:
    """Return the state with its checksum."""
    content = {key: value for key, value in state.items() if key != "checksum"}
    return {**content, "checksum": digest(content)}


def verified(state: object) -> State:
    """Return a copy of a state without its checksum, or say why it is no sound state."""
    if not isinstance(state, Mapping) or state.get("format") != FORMAT:
        raise CheckpointError(
            f"this is not a state from run.state_dict(), a dict whose 'format' is {FORMAT!r}: "
            f"got {_glimpse(state)}"
        )
    version = state.get("version")
    if isinstance(version, int) and version > VERSION:
        raise CheckpointError(
            f"the state has version {_glimpse(version)}, from a newer asyncpipe: "
            f"this one reads {VERSION}"
        )
    try:
        saved: dict[str, Any] = json_copy(dict(state))
        checksum = digest({key: value for key, value in saved.items() if key != "checksum"})
    except (TypeError, ValueError, RecursionError) as error:
        raise CheckpointError(f"the state is damaged: it is not JSON ({error})") from error
    fields = ("version", "stages", "files", "epoch", "entropy", "position", "checksum")
    if missing := [name for name in fields if name not in saved]:
        raise CheckpointError(f"the state is damaged: it lacks {', '.join(map(repr, missing))}")
    if saved.pop("checksum") != checksum:
        raise CheckpointError("the state is damaged: its content does not match its checksum")
    return saved


def _glimpse(value: object) -> str:
    try:
        return repr(value)[:80]
    except (ValueError, RecursionError):  # thousands of digits, or of levels
        return f"<{type(value).__name__}>"


def refuse_mismatch(then: Description, now: Description) -> None:
    for number, (old, new) in enumerate(zip_longest(then, now), 1):
        if old != new:
            raise CheckpointError(_mismatch(number, old, new))


def _mismatch(number: int, then: dict[str, Any] | None, now: dict[str, Any] | None) -> str:
    if then is not None and now is not None and then["name"] == now["name"]:
        return f"the state does not fit stage {now['name']!r}: {_differences(then, now)}"
    saved, found = ("missing" if each is None else repr(each["name"]) for each in (then, now))
    return f"the state is from another pipeline: stage {number} was {saved}, and is now {found}"


def _differences(then: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    if ("ordered" in then) != ("ordered" in now):  # which is left out while it has its default
        then, now = ({"ordered": True, **each} for each in (then, now))
    return "; ".join(
        _differences(old, new)
        if isinstance(old, dict) and isinstance(new, dict)
        else f"{key} was {old!r} and is now {new!r}"
        for key in {**then, **now}
        if (old := then.get(key)) != (new := now.get(key))
    )
