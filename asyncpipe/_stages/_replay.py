"""A resumed stage reads again what it had read before. This is for when that is gone."""

from .._engine import StageContext, StageInput
from .._errors import CheckpointError


def too_short(context: StageContext, found: int, needed: int) -> CheckpointError:
    return CheckpointError(
        f"stage {context.name!r} got {found} items, but had {needed} when the state was saved"
    )


def check_caught_up(context: StageContext, source: StageInput, needed: int) -> None:
    """Raise unless `source` has given so many items, or a drain has kept it from that."""
    if source.count < needed and not context.is_draining():
        raise context.blame(too_short(context, source.count, needed), source.count)
