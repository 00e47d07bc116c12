"""Fits a saved state to a pipeline whose named mixtures have other weights or inputs.

Later stages resume by reading some of a mixture's outputs again, so the change must come after
those. Going from the consumer to the mixture, each stage says how far it reads its input again
(`Stage.reread_until`). The mixture keeps its plan that far, less the items of removed inputs, and
on the way back each stage forgets those items (`Stage.renumber`).

Some stages cannot tell how far, such as a `filter` before a `shuffle`. Then the whole plan is kept,
which goes as far as the saved run had read ahead, and no item can be taken out of it.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._engine import Order, Position, Reread, Stage
from .._errors import CheckpointError
from .._stages import Cache, ListFiles, Mixture, mark_of, number_of
from .state_changes import describe, description_of, json_copy, last_shard, saved_stages

logger = logging.getLogger("asyncpipe")

_TOO_OLD = "a later stage holds an item from too long ago, as a bucket without max_age can"


@dataclass
class _SavedStage:
    """All that a state says of one stage, but for its position."""

    description: dict[str, Any]
    inputs: list[_SavedStage]
    files: dict[str, Any] | None = None
    entropy: str | None = None
    old_weights: dict[str, float] | None = None  # of a mixture that has changed
    has_change: bool = False  # here or in an earlier stage


class _Readers(NamedTuple):
    """What the later stages need of a stage's outputs."""

    until: int | None  # they read those below this index again
    unsure: str = ""  # the stage that cannot tell, if `until` is `None`
    is_pinned: bool = False  # the position is an old copy, so a plan in it ends too early


def with_current_mixtures(stage: Stage, state: dict[str, Any]) -> dict[str, Any]:
    """Return the state as the mixtures of `stage` would have it. Other differences stay."""
    if not any(each.input_names for each in stage.walk()):
        return state
    state = dict(json_copy(state))
    saved = _as_tree(state)
    changes: dict[str, None] = {}
    if saved is None or not _align(stage, saved, changes):
        return state
    for each in stage.walk():
        if each.traits.order is Order.TIMING:
            raise _refusal(f"stage {each.name!r} depends on timing")
    _carry_over(stage, stage, saved, state["position"], _Readers(0))
    for change in changes:
        logger.warning("the mixture resumes with changes: %s", change)

    unseen, flat = [saved], []
    while unseen:
        flat.append(unseen.pop())
        unseen += flat[-1].inputs
    flat.reverse()
    files = [each.files for each in flat if each.description["kind"] == ListFiles.kind]
    return {
        **state,
        "stages": [each.description for each in flat],
        "files": files if any(files) else [],
        "entropy": [state["entropy"][0], *(each.entropy for each in flat if each.entropy)],
    }


def _as_tree(state: dict[str, Any]) -> _SavedStage | None:
    files, entropy = iter(state["files"]), iter(state["entropy"][1:])
    stack: list[_SavedStage] = []
    for description in state["stages"]:
        first = len(stack) - description["inputs"]
        stack[first:] = [saved := _SavedStage(description, stack[first:])]
        if description["kind"] == ListFiles.kind:
            saved.files = next(files, None)
        elif description["kind"] == Cache.kind:
            saved.entropy = next(entropy, None)
    return stack[0] if len(stack) == 1 else None


def _in_state(stage: Stage) -> Stage:
    while not stage.is_in_state:
        stage = stage.inputs[0]
    return stage


def _align(stage: Stage, saved: _SavedStage, changes: dict[str, None]) -> bool:
    """Give each saved mixture the inputs and weights of today's. Return whether any has changed."""
    stage, old = _in_state(stage), saved.description.get("weights")
    if stage.input_names and isinstance(old, dict) and old != (new := stage.settings["weights"]):
        # JSON need not keep the order of a dict, but the inputs are in that of their names.
        saved.old_weights, saved.has_change = dict(sorted(old.items())), True
        kept = dict(zip(saved.old_weights, saved.inputs, strict=True))
        pairs = zip(stage.input_names, stage.inputs, strict=True)
        saved.inputs = [kept.get(name) or _never_read(each) for name, each in pairs]
        saved.description |= {"weights": new, "inputs": len(new)}
        changes[_in_words(saved.old_weights, new)] = None
    for each, before in zip(stage.inputs, saved.inputs, strict=False):
        saved.has_change |= _align(each, before, changes)
    return saved.has_change


def _never_read(stage: Stage) -> _SavedStage:
    kept = [f"{each.entropy:x}" for each in saved_stages(stage) if each.entropy is not None]
    saved = _as_tree({"stages": describe(stage), "files": [], "entropy": ["", *kept]})
    assert saved is not None
    return saved


def _in_words(old: dict[str, float], new: dict[str, float]) -> str:
    words = []
    for name in {**old, **new}:
        if name not in new:
            forgotten = "its place is forgotten, and what later stages held of it"
            words.append(f"{name!r} is gone: {forgotten}")
        elif name not in old:
            words.append(f"{name!r} is new, with weight {new[name]:g}")
        elif old[name] != new[name]:
            words.append(f"{name!r} has weight {new[name]:g} for {old[name]:g}")
    return "; ".join(words)


def _carry_over(
    whole: Stage, stage: Stage, saved: _SavedStage, position: Position | None, readers: _Readers
) -> Reread | None:
    """Change the position. Say what became of the outputs that are read again, if that is known.

    If `readers.until` is `None`, the result only says where the outputs end, if they are known to.
    """
    stage = _in_state(stage)
    if position is None or not _is_alike(stage, saved.description):
        if readers.is_pinned:
            raise _refusal(_TOO_OLD)
        return None  # nothing was read, or it is another pipeline, which is reported later
    index = position["index"]
    outputs = None if readers.until is None else max(readers.until, index)
    readers = readers._replace(until=outputs, is_pinned=readers.is_pinned or "pinned" in position)
    if stage.rank_share and not stage.traits.parts:
        shard = last_shard(whole)
        if shard is None or shard.stage is not stage or shard.obstacle:
            raise _refusal("the ranks have each read another length of it. Shard with parts=")

    own = None
    if isinstance(stage, Mixture) and saved.old_weights is not None:
        own = _replan(stage, saved.old_weights, position, readers)
    bound = None if outputs is None else stage.reread_until(position, outputs)
    earlier = _Readers(bound, readers.unsure or stage.name * (bound is None), readers.is_pinned)
    places = stage.input_positions(position)
    for number, (each, before) in enumerate(zip(stage.inputs, saved.inputs, strict=False)):
        if not before.has_change or number < min(places, default=0):
            continue
        if number not in places:
            if outputs != (index if places else 0):
                raise _refusal(f"stage {stage.name!r} would have to read it again from its start")
            continue
        if (reread := _carry_over(whole, each, before, places[number], earlier)) is None:
            continue
        if stage.reopens_inputs and reread.end < (math.inf if bound is None else bound):
            raise _refusal(
                f"later stages hold items from beyond the end of its pass in stage {stage.name!r}. "
                "Repeat the inputs of a mixture rather than the mixture"
            )
        if outputs is None:
            own = own or reread
        elif bound is not None:
            own = stage.renumber(position, outputs, reread)
    return own


def _is_alike(stage: Stage, description: dict[str, Any]) -> bool:
    """Whether a saved stage has positions of the same form. Its sizes may differ."""
    now = description_of(stage)
    same = (now[key] == description[key] for key in ("name", "kind", "inputs"))
    return now.keys() == description.keys() and all(same)


def _replan(
    mixture: Mixture, old: dict[str, float], position: Position, readers: _Readers
) -> Reread | None:
    """Keep the choices that later stages need, and have the new weights count from there."""
    index, plan, has_ended = position["index"], position["plan"], not position["live"]
    numbers = {name: number for number, name in enumerate(mixture.input_names)}
    is_short = readers.until is None or readers.until > index + len(plan)
    if is_short and not has_ended and (readers.is_pinned or readers.until is not None):
        raise _refusal(_TOO_OLD)
    if readers.until is not None:
        plan = plan[: readers.until - index]
    old_names = list(old)
    names = [old_names[number_of(mark)] for mark in plan]
    gone = [at for at, name in enumerate(names, index) if name not in numbers]
    live = mixture.weighted
    if readers.until is None:
        cause = f"stage {readers.unsure!r} cannot tell which of its items a later stage holds"
        if gone:
            name = names[gone[0] - index]
            raise _refusal(f"{cause}. Give {name!r} weight 0, and remove it after a later save")
        if has_ended and any(not old.get(mixture.input_names[number]) for number in live):
            raise _refusal(f"it had run out, and {cause}. Add inputs in the next epoch")
        live = [] if has_ended else live
    places = dict(zip(old, position["inputs"], strict=True))
    position["inputs"] = [places.get(name) for name in numbers]
    position["plan"] = "".join(mark_of(numbers[name]) for name in names if name in numbers)
    position["live"] = live
    position.pop("spent", None)
    if mixture.length != math.inf:
        position["changed"] = True  # so the pass has not the length of a fresh one
    return Reread(index + len(plan), gone) if has_ended or readers.until is not None else None


def _refusal(cause: str) -> CheckpointError:
    return CheckpointError(f"the mixture cannot change its weights or inputs here: {cause}")
