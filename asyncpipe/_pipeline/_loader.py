"""A pipeline in the place of a `DataLoader`: it counts epochs, and knows where it is."""

from __future__ import annotations

import logging
import math
import threading
import weakref
from collections.abc import Iterator, Mapping
from typing import Any, Generic, Self, TypeVar

from .. import _checks
from .._engine import ProcessPools, Stage
from .._stages import new_entropy
from ._length import known_length
from ._loader_pass import LoaderPass, Told
from ._loader_state import Layout
from ._run import Options, Run
from ._state import Start, fresh, resume

T_co = TypeVar("T_co", covariant=True)

logger = logging.getLogger("asyncpipe")


class Loader(Generic[T_co]):
    """Passes over a pipeline, one for each epoch, from `Pipeline.loader`.

    Read a pass with `for batch in loader`, or as a `Run` from `open`. A new pass ends the one
    before it. Workers of `executor="process"` stay warm until `close`, or the end of a `with` or
    `async with`. `sampler` and `batch_sampler` are there for Lightning.
    """

    batch_sampler = None  # Lightning's validation reads it from whatever has a `sampler`

    def __init__(self, stage: Stage, options: Options) -> None:
        self._stage = stage
        self._options = options
        self._layout = Layout(stage)
        self._lock = threading.RLock()  # never held while a pass is waited for
        # Of the next pass, unless it is told otherwise. A state can thus hold its entropy now.
        self._next = fresh(stage, 0, new_entropy()).config
        self._told = Told()
        self._pass: LoaderPass[T_co] | None = None  # until what it has done is taken into account
        self._last_state: dict[str, str] | None = None  # where that one was left
        self._is_named_late = False  # if so, the name is used up when that one reaches its end
        self._pools = ProcessPools(keeps_warm=True)
        weakref.finalize(self, self._pools.close_soon).atexit = False

    def __iter__(self) -> Iterator[T_co]:
        """Make one pass. Nothing starts before the first `next`."""
        with self._begin_pass(is_iterated=True) as run:
            yield from run

    def open(self) -> Run[T_co]:
        """Make the next pass as a `Run`, to be entered with `async with` or `with`."""
        return self._begin_pass(is_iterated=False)

    def __len__(self) -> int:
        """How many items a whole pass has."""
        return known_length(self._stage)

    def __bool__(self) -> bool:
        return True

    @property
    def epoch(self) -> int:
        """That of the pass under way, or else of the next."""
        with self._lock:
            if (run := self._under_way()) is not None:
                return run.epoch
            loaded, named = self._told
            if named is not None:
                return named
            return self._next.epoch if loaded is None else loaded.epoch + loaded.has_ended

    def set_epoch(self, epoch: int) -> None:
        """Name the epoch of the next pass. A loaded state counts only if it is from that epoch."""
        epoch = _checks.integer("epoch", epoch, least=0)
        with self._lock:
            run = self._under_way()
            if run is None or run.is_iterated or run.has_counted():
                self._told = self._told._replace(epoch=epoch)
                self._is_named_late = run is not None and self._comes_late(epoch, run)
            elif epoch == run.epoch:
                run.told = run.told._replace(epoch=epoch)
            else:
                raise RuntimeError(
                    f"open() has begun epoch {run.epoch}: call set_epoch({epoch}) before it"
                )

    @property
    def sampler(self) -> _Sampler:
        """It has `set_epoch` too, where trainers look for that."""
        return _Sampler(self)

    def state_dict(self) -> dict[str, str]:
        """Say where the loader is, in a flat dict of strings. Those of ranks merge with `|`."""
        with self._lock:
            if (run := self._under_way()) is not None:
                return run.values()
            loaded, named = self._told
            if loaded is not None and named in (None, loaded.epoch):
                return dict(loaded.values)
            if self._last_state is not None and named is None:
                return dict(self._last_state)
            return self._layout.dump_start(self._fresh(self.epoch))

    def load_state_dict(self, state: Mapping[str, str]) -> None:
        """Have the next pass continue from this rank's keys in `state`. `{}` is a fresh start."""
        if not isinstance(state, Mapping):
            raise TypeError(f"state must be a dict from state_dict(), got {type(state).__name__}")
        loaded = self._layout.load(state) if state else None
        self._end_pass()
        with self._lock:
            self._told, self._last_state = self._told._replace(loaded=loaded), None
            self._next = self._next._replace(epoch=0)
            if loaded is not None and loaded.state is not None:
                caches = resume(self._stage, loaded.state).config.own_entropy
                self._next = self._next._replace(own_entropy=caches)

    def close(self) -> None:
        """End the pass under way, and the worker processes. A later pass would start new ones."""
        try:
            self._end_pass()
        finally:
            self._pools.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        try:
            self._end_pass()
        finally:
            await self._pools.aclose()

    def __repr__(self) -> str:
        return f"<Loader of {self._stage.name!r}, epoch {self.epoch}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy goes on from where this one is. Trainers that spawn their ranks make one."""
        with self._lock:
            if self._under_way() is not None:
                raise TypeError(
                    "cannot pickle a Loader in the middle of a pass: save its state_dict()"
                )
            place = {"_next": self._next, "_told": self._told, "_last_state": self._last_state}
        return Loader, (self._stage, self._options), place

    def _comes_late(self, epoch: int, run: LoaderPass[T_co]) -> bool:
        """Whether `epoch` is meant for this pass. Lightning reads one item first, if no `len`."""
        if run.given() != 1 or self._stage.length not in (None, math.inf):
            return False
        if epoch != run.epoch:
            logger.warning(
                "set_epoch(%d) comes after the first item of epoch %d, which goes on. To resume "
                "under Lightning, give the pipeline a length, as with repeat().take(steps)",
                epoch,
                run.epoch,
            )
        return epoch == run.epoch

    def _fresh(self, epoch: int) -> Start:
        return Start(self._stage, self._next._replace(epoch=epoch))

    def _begin_pass(self, *, is_iterated: bool) -> LoaderPass[T_co]:
        self._end_pass()
        with self._lock:
            loaded, epoch = self._told.loaded, self.epoch
            if loaded is not None and loaded.state is not None and epoch == loaded.epoch:
                start = resume(self._stage, loaded.state)
            else:
                start = self._fresh(epoch)
            if loaded is not None and epoch < loaded.epoch and loaded.state is not None:
                logger.warning(
                    "set_epoch(%d) goes back before the loaded state, which is from epoch %d: "
                    "to continue there, count the epochs from loader.epoch",
                    epoch,
                    loaded.epoch,
                )
            run: LoaderPass[T_co]
            run = LoaderPass(self._layout, start, self._told, self._options, self._pools)
            run.owner, run.is_iterated = self, is_iterated
            self._pass, self._told = run, Told()
        return run

    def _end_pass(self) -> None:
        try:
            if (run := self._pass) is not None:
                run.end()
        finally:
            with self._lock:
                self._under_way()

    def _under_way(self) -> LoaderPass[T_co] | None:
        """Return the latest pass or, if it is over, work out the next from it."""
        if (run := self._pass) is None:
            return None
        if not (run.is_over or run.has_moved_on()):
            return run
        named = self._told.epoch
        if not run.has_counted():  # it is as if it had never begun
            self._told = run.told if named is None else run.told._replace(epoch=named)
        else:
            entropy = new_entropy()
            epoch = run.epoch + run.has_delivered()
            self._next = self._next._replace(epoch=epoch, entropy=entropy, run_entropy=entropy)
            self._last_state = run.values()
            if self._is_named_late and run.has_moved_on():
                self._told = Told()
        self._pass, self._is_named_late = None, False
        return None


class _Sampler:
    def __init__(self, loader: Loader[Any]) -> None:
        self.set_epoch = loader.set_epoch
