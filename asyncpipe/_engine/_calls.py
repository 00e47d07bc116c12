"""The work that a stage can leave to the engine's workers: one call for each input."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from ._describing import stage_dataclass


@stage_dataclass
class CallOptions:
    """The options of `Pipeline.map`."""

    _: KW_ONLY
    fn: Callable[..., Any]
    concurrency: int | None = 1  # None tunes itself
    ordered: bool = True
    executor: str | Executor | None = None
    window: int | None = None
    retries: int = 0
    retry_on: type[BaseException] | tuple[type[BaseException], ...] | Callable[[Any], object] = (
        Exception
    )
    backoff: Callable[[Any, int], float] | None = None
    rate: float | None = None
    timeout: float | None = None
    skips: bool = False
    on_error: Callable[[Any, Any], object] | None = None  # hears of a skip, in place of the log
    max_errors: int | None = None
    filters: bool = False  # whether `fn` says if the item is kept, rather than replacing it


class FusedCall(NamedTuple):
    """A stage's call, handed back for the worker processes before it to make as well.

    Only the work moves. The stage stays to pass the results on, so positions, errors and
    statistics are what they would be otherwise.
    """

    fn: Callable[..., Any]
    key: int | None = None  # of the generators that `fn` also takes
    batch_size: int | None = None  # if `fn` takes a list of items


@dataclass(repr=False)
class FusedFailure:
    """Stands in for an item until it reaches the stage whose step raised `error`."""

    step: int  # 0 is the workers' own
    error: BaseException
    shown: str

    def __repr__(self) -> str:
        return self.shown


@dataclass(repr=False)
class FusedBatch:
    """Stands in for each item of a batch that a worker has already made."""

    batch: Any
    nbytes: float  # one item's share

    def __repr__(self) -> str:
        return "..."
