"""`map` and `random_map`, and `filter` with a coroutine function."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from types import CoroutineType
from typing import Any

from ..._coordination._functions import is_async
from ..._offload._submit import in_this_process
from ..._queues._handoff import Handoff
from .._calls import call_each
from .._fusion import relay_for
from .._plan import Node
from .._pool import Pool
from .._random import derive_key, generator_for
from .._remote import submit_chunks
from .._stage import Items, Stage, position
from .._stream import Stream
from .views import Slice, View


@dataclass(frozen=True, eq=False, repr=False)
class Map(Stage):
    kind = "map"
    fn: Callable[..., Any]
    label: str
    concurrency: int | None = 1  # None tunes itself
    ordered: bool = True
    executor: str | Executor | None = None
    window: int | None = None
    retries: int = 0
    timeout: float | None = None
    skips: bool = False
    max_errors: int | None = None
    is_random: bool = False
    seed: int | None = None
    filters: bool = False  # whether `fn` says if the item is kept, rather than replacing it

    @property
    def name(self) -> str:
        return self.label

    @property
    def settings(self) -> dict[str, Any]:
        if self.filters:
            return {"kind": "filter"}
        return {"kind": "random_map", "seed": self.seed} if self.is_random else {}

    @property
    def length(self) -> float | None:
        return None if self.skips or self.filters else self.inputs[0].length

    @property
    def is_timing_dependent(self) -> bool:
        return not self.ordered

    @property
    def seeds(self) -> tuple[int | None, ...]:
        return (self.seed,) if self.is_random else ()

    @property
    def on_loop(self) -> bool:
        return self.executor == "inline" or is_async(self.fn)

    @property
    def is_simple(self) -> bool:
        """Whether each input is one call, in order, whose failure is the stage's."""
        extras = self.window or self.retries or self.timeout or self.skips or self.filters
        return self.ordered and not extras

    @property
    def workers(self) -> int:
        is_fused = self.is_simple and self.concurrency == 1 and self.executor is None
        return 0 if is_fused and not self.on_loop else self.concurrency or 1

    @property
    def most_workers(self) -> int:
        if self.concurrency is not None:
            return self.concurrency
        if self.executor == "process":
            affinity = getattr(os, "sched_getaffinity", None)
            return len(affinity(0)) if affinity else os.cpu_count() or 1
        return 1024 if self.on_loop else 64

    @property
    def remote_place(self) -> object:
        is_remote = self.executor == "process" or (
            isinstance(self.executor, Executor) and not in_this_process(self.executor)
        )
        return (self.executor, self.concurrency) if is_remote and self.is_simple else None

    def beneath(self, view: View) -> Stage | None:
        if self.skips or self.filters or not self.ordered or self.is_random:
            return None
        if isinstance(view, Slice):  # a take or skip after a map still makes the calls
            return None
        source = self.inputs[0].beneath(view)
        return None if source is None else replace(self, inputs=(source,))

    def key_for(self, here: Stream, node: Node) -> int | None:
        """Derive the key of the items' generators. Unlike an order, no two branches share it."""
        if not self.is_random:
            return None
        return derive_key(here.origin(self.seed), node.draws, node.shards, node.branch)

    def start(self, here: Stream) -> Items | Handoff:
        if (relay := relay_for(here.node)) is not None:
            return _in_place(here, relay, None)
        if not self.workers:
            return _in_place(here, self.fn, self.key_for(here, here.node))
        pool = Pool(here, self)
        # Only a call in another thread than its worker's can be given up on.
        is_local = self.on_loop or (self.executor is None and self.timeout is None)
        return pool.start(partial(call_each, pool) if is_local else submit_chunks(pool))


def _in_place(here: Stream, fn: Callable[..., Any], key: int | None) -> Items:
    source = here.input()
    ahead = source.first - here.first  # by what was skipped before a resume
    here.locate = lambda index: position(index, source.mark(index + ahead))
    if key is not None:
        fn = partial(_with_generator, fn, key, itertools.count(source.first))
    for item in source:
        try:
            result = fn(item)
            if type(result) is CoroutineType:
                result = here.await_on_loop(result)
        except Exception as error:
            raise here.blame(error, source.count - 1, item)  # noqa: B904
        yield result


def _with_generator(fn: Callable[..., Any], key: int, indices: Iterator[int], item: Any) -> Any:
    return fn(item, generator_for(key, next(indices)))
