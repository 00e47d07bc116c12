"""What stages are called, and how they warn."""

import logging
from functools import partial

from .._coordination import name_of
from .._engine import Stage, StageContext

logger = logging.getLogger("asyncpipe")


def called(kind: str, fn: object) -> str:
    """Name a stage after its function, if that has a name."""
    return kind if (name := name_of(fn)) == "<lambda>" else f"{kind}({name})"


def as_written(stage: Stage) -> list[tuple[Stage, str]]:
    """`stage.walk()`, with the name that the user knows each by: a listing has its reader's."""
    stages = stage.walk()
    readers = {each.inputs[0]: each for each in stages if each.inputs and each.traits.is_source}
    return [(each, (readers.get(each, each) if each.lists_files else each).name) for each in stages]


def log_once(context: StageContext, message: str, *arguments: object) -> None:
    """Warn once in a run, whatever its passes and parts. The first `%r` is the stage's name."""
    context.share(
        (message, context.name), partial(logger.warning, message, context.name, *arguments)
    )
