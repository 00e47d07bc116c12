"""Chooses the kind of worker for a stage."""

from collections.abc import Callable
from functools import partial

from .._lockfree import Handoff
from .._output import Output
from .._site import Site
from .._stock import Stock
from ..positions import Position, Replay
from ..stage import CallOptions
from ._caller import Caller
from ._driver import submit_chunks
from ._job import Follower
from ._local import call_in_task, call_in_thread
from ._pool import Pool


def start_workers(
    site: Site,
    source: Output | Stock,
    calls: CallOptions,
    key: int | None,
    saved: Position,
    followers: tuple[Follower, ...],
    replay: Replay,
) -> tuple[Handoff, Callable[[int], Position]]:
    """Return the queue that the workers fill, and the function that locates its items."""
    pool = Pool(site, source, calls, saved)
    # Only a call in another thread than its worker's can be given up on.
    if pool.on_loop or (calls.executor is None and calls.timeout is None):
        pool.start(
            partial(call_in_task if pool.on_loop else call_in_thread, Caller(pool, key, replay))
        )
    else:
        pool.start(submit_chunks(pool, key, followers, replay))
    return pool.outlet, pool.results.locate
