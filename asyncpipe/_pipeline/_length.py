"""A pipeline's length, and whether a run has lived up to it."""

import math

from .._engine import Position, Stage
from .._stages import Repeat

_UNKNOWN = (None, math.inf)


def known_length(stage: Stage) -> int:
    if (length := stage.length) is not None and length != math.inf:
        return int(length)
    while causes := [each for each in stage.inputs if each.length in _UNKNOWN]:
        stage = causes[0]
    raise TypeError(f"the pipeline has no known length, because of stage {stage.name!r}")


def length_from(stage: Stage, position: Position | None) -> float | None:
    """The length of a pass that resumes at `position`, with the outputs before that."""
    return stage.length_from(position) if position else stage.length


def shortfall(stage: Stage, position: Position | None, delivered: int) -> str | None:
    """Say what is wrong if a pass has ended after `delivered` outputs, those before a resume too.

    A rank that ends early leaves the others waiting for it.
    """
    length = length_from(stage, position)
    if length is None or length == math.inf or (delivered and delivered >= length):
        return None
    repeats = [each for each in stage.walk() if isinstance(each, Repeat) and each.epochs is None]
    if not length:  # which is no surprise, unless it was meant to go on
        is_starved = any(each.length == 0 for each in repeats)
        return (
            "the run has no items: the input of its endless repeat is empty" if is_starved else None
        )
    cause = "an endless repeat had a pass without items" if repeats else "a source has shrunk"
    return f"the run ended after {delivered} of its {int(length)} items: {cause}"
