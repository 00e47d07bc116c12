"""A resumed stage reads again what it had read before. This is for when that is gone."""

from .._engine import Here, Input
from .._errors import CheckpointError


def too_short(here: Here, found: int, needed: int) -> CheckpointError:
    return CheckpointError(
        f"stage {here.name!r} got {found} items, but had {needed} when the state was saved"
    )


def check_caught_up(here: Here, source: Input, needed: int) -> None:
    """Raise unless `source` has given so many items, or a drain has kept it from that."""
    if source.count < needed and not here.is_draining():
        raise here.blame(too_short(here, source.count, needed), source.count)
