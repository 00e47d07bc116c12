"""A `Loader`'s state: a flat dict of strings, so that those of ranks merge. See docs/resume.md."""

import json
import logging
from collections.abc import Mapping
from typing import NamedTuple

from .._engine import Order, Stage
from .._errors import CheckpointError
from .._stages import Parts
from ._length import length_from
from ._part_states import put_together, taken_apart
from ._state import Start, State, fresh, resume, sealed, verified
from ._tail import sharding_of, was_ended_by_take

logger = logging.getLogger("asyncpipe")


class Loaded(NamedTuple):
    values: dict[str, str]
    epoch: int
    state: State | None  # None if the pass must start again
    has_ended: bool  # it is known that nothing remains
    was_taken: bool  # a final `take` has ended it


class Layout:
    """Which keys a rank has, and what they hold."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        sharding = sharding_of(stage)
        timed = (each.name for each in stage.walk() if each.traits.order is Order.TIMING)
        self._timed = next(timed, None)
        self._sharding, self._has_parts = sharding, False
        if sharding is not None and sharding.obstacle is None and isinstance(sharding.stage, Parts):
            self._has_parts, self.keys = True, [f"part-{n}" for n in sharding.stage.numbers]
        elif sharding is not None and sharding.obstacle is not None and not self._timed:
            self.keys = [f"shard-{sharding.rank}"]
        else:
            self.keys = ["all"]

    def dump(self, state: State, has_ended: bool) -> dict[str, str]:
        has_ended = has_ended and not was_ended_by_take(self.stage, state["position"])
        delivered = state["position"]["index"] if state["position"] else 0
        state = {**state, "delivered": delivered, "ended": has_ended}
        if self._has_parts:
            assert self._sharding is not None
            states = taken_apart(state, self._sharding)
        else:
            states = [state]
        return dict(zip(self.keys, map(_as_text, states), strict=True))

    def dump_start(self, start: Start) -> dict[str, str]:
        if self._timed is not None:
            return self.dump_epoch(start.config.epoch, self._timed)
        return self.dump(start.save(None), has_ended=False)

    def dump_epoch(self, epoch: int, timing_dependent: str) -> dict[str, str]:
        state = fresh(self.stage, epoch, 0).save(None)
        state |= {"stages": [], "delivered": 0, "timing": timing_dependent}
        return dict.fromkeys(self.keys, _as_text(state))

    def load(self, given: Mapping[str, str]) -> Loaded:
        if missing := [key for key in self.keys if key not in given]:
            self._refuse(missing, given)
        values = {key: given[key] for key in self.keys}
        states = [_from_text(key, value) for key, value in values.items()]
        for state in states:
            if "timing" in state:
                logger.warning(
                    "epoch %d starts from its beginning: stage %r depends on timing, so the state "
                    "holds no place in it",
                    state["epoch"],
                    state["timing"],
                )
                return Loaded(values, state["epoch"], None, False, False)
        if self._has_parts:
            assert self._sharding is not None
            state = put_together(states, self.stage, self._sharding)
        start = resume(self.stage, state)
        position = start.position
        is_spent = position is not None and length_from(self.stage, position) == position["index"]
        was_taken = was_ended_by_take(self.stage, position)
        # That one rank had met its end says nothing of another's.
        has_ended = (state["ended"] and not start.is_from_other_rank) or is_spent
        return Loaded(values, state["epoch"], state, has_ended and not was_taken, was_taken)

    def _refuse(self, missing: list[str], given: Mapping[str, str]) -> None:
        found = ", ".join(map(repr, list(given)[:8])) + (", ..." if len(given) > 8 else "")
        lack = f"the state lacks {', '.join(map(repr, missing[:8]))}, and has {found}"
        merge = "save the state_dict() of every rank, and merge them with |"
        if "format" in given:
            cure = "a run's state is for open(state=...), and a Loader takes its own state_dict()"
        elif self._has_parts:
            cure = f"{merge}. The number of parts cannot change"
        elif self._sharding is not None and (obstacle := self._sharding.obstacle) is not None:
            cure = (
                f"because of stage {obstacle!r}, each rank needs its own, on as many ranks: {merge}"
            )
        else:
            cure = "it is from another pipeline"
        raise CheckpointError(f"{lack}: {cure}")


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
