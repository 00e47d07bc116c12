"""`loader(epoch_length=n)`: one pass, cut into epochs of `n` items.

An epoch is only arithmetic on the count of delivered items, so a state needs nothing new.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import Any, TypeVar

from .. import _checks
from .._engine import Stage
from .loader import Loader, LoaderPass, NextPass
from .loader_state import LoadedState
from .run import RunOptions, not_open
from .state import resume

T_co = TypeVar("T_co", covariant=True)


class OnePassLoader(Loader[T_co]):
    """A `Loader` whose epochs go on from one another.

    Between `for` loops the pass stays open, so nothing is read twice. A block from `open` must
    leave nothing running, so the pass after it resumes from its state.
    """

    def __init__(self, stage: Stage, options: RunOptions, gathers: bool, epoch_length: int) -> None:
        super().__init__(stage, options, gathers)
        self._epoch_length = epoch_length
        self._named = 0  # the epoch of the latest `set_epoch`
        self._loop: object = None  # stands for the `for` loop that may read the pass

    def __iter__(self) -> Iterator[T_co]:
        with self._lock:
            self._loop = loop = object()
            run = self._under_way()
        if not (isinstance(run, _EpochPass) and run.is_iterated):
            run = self._begin_pass(is_iterated=True)
            assert isinstance(run, _EpochPass)
            run.owner = None  # the pass outlives this loop, but must not outlive the loader
            run.ends_with = weakref.finalize(self, run.end)
            run.ends_with.atexit = False
            run.__enter__()
        run.begin_epoch()
        try:
            while self._loop is loop:
                try:
                    item = next(run)
                except StopIteration:
                    return
                except BaseException as error:
                    run.__exit__(type(error), error, error.__traceback__)
                    raise
                yield item
        finally:
            if self._loop is loop:
                run.is_between_epochs = True

    def __len__(self) -> int:
        return self._epoch_length

    @property
    def epoch(self) -> int:
        with self._lock:
            if isinstance(run := self._under_way(), _EpochPass):
                return run.current_epoch()
            if (loaded := self._place()) is None:
                return 0
            position = loaded.state and loaded.state["position"]
            return loaded.epoch + int(position["index"] if position else 0) // self._epoch_length

    def set_epoch(self, epoch: int) -> None:
        self._named = _checks.integer("epoch", epoch, least=0)

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(run := self._pass, _EpochPass) and run.is_between_epochs:
            self._end_pass()
        return super().__reduce__()

    def _arguments(self) -> tuple[Any, ...]:
        return *super()._arguments(), self._epoch_length

    def _make_pass(self) -> LoaderPass[T_co]:
        if (loaded := self._place()) is not None and loaded.state is not None:
            start = resume(self._stage, loaded.state)
        else:
            start = self._fresh(self.epoch)
        if loaded is None and self._named:
            self._warn_once(
                "set_epoch(%d) does not move a loader with epoch_length, and no state was loaded, "
                "so it starts from its beginning. Under Lightning, save and load its state in a "
                "LightningDataModule, as the page on training shows",
                self._named,
            )
        run: _EpochPass[T_co]
        run = _EpochPass(self._format, start, self._asked, self._options, self._pools)
        run.epoch_length = self._epoch_length
        run.begin_epoch()
        return run

    def _count(self, run: LoaderPass[T_co]) -> None:
        self._asked = run.asked if self._last_state is None else NextPass()
        self._pass = None

    def _place(self) -> LoadedState | None:
        """Where the pass goes on: as it was left by the last loop or block, or else as loaded."""
        if self._last_state is not None:
            self._asked, self._last_state = NextPass(self._format.load(self._last_state)), None
        return self._asked.loaded


class _EpochEndError(Exception):
    """Ends a read that would go past the epoch. `StopIteration` could not leave a coroutine."""


class _EpochPass(LoaderPass[T_co]):
    """The pass of a `OnePassLoader`. To its readers, it ends with the current epoch."""

    epoch_length: int
    ends_with: weakref.finalize[Any, Any] | None = None
    is_between_epochs = False
    _first = _stop = 0  # of the outputs that are left of the epoch

    def begin_epoch(self) -> None:
        with self._lock:
            self._first, self.is_between_epochs = self._engine.delivered(), False
            self._stop = (self._first // self.epoch_length + 1) * self.epoch_length

    def current_epoch(self) -> int:
        if self.is_between_epochs:
            return self._unfinished_epoch()
        return self.epoch + self._first // self.epoch_length

    def __len__(self) -> int:
        return self._stop - self._first

    def __next__(self) -> T_co:
        try:
            return super().__next__()
        except _EpochEndError:
            raise StopIteration from None

    async def __anext__(self) -> T_co:
        self._streak = 0  # a burst would take items without counting them against the epoch
        try:
            return await super().__anext__()
        except _EpochEndError:
            raise StopAsyncIteration from None

    def _unfinished_epoch(self) -> int:
        return self.epoch + self._engine.delivered() // self.epoch_length

    def _connect(self) -> None:
        super()._connect()
        take, engine = self._take, self._engine

        def take_within_epoch() -> T_co:
            with self._lock:
                if engine.delivered() < self._stop:
                    return take()
                self.is_between_epochs = True
            raise _EpochEndError

        self._take = take_within_epoch

    def _disconnect(self) -> None:
        super()._disconnect()
        if self.ends_with is not None:
            self.ends_with.detach()

    def _is_at_end(self) -> bool:
        if self.is_over:
            return self._take is not not_open
        if (missing := self._stop - self._engine.delivered()) and not self._engine.is_draining():
            raise RuntimeError(
                f"the pipeline ran out after {self.epoch_length - missing} of the "
                f"{self.epoch_length} items of epoch {self.current_epoch()}: with epoch_length, "
                "one pass serves all epochs, so repeat() the data, and leave out a final take"
            )
        return True
