"""A pipeline in the place of a `DataLoader`: it counts epochs, and knows where it is."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterator, Mapping
from typing import Any, Generic, Self, TypeVar

from .. import _checks
from .._engine import Stage, Workshop
from .._stages import new_entropy
from ._length import known_length
from ._loader_state import Layout, Loaded
from ._run import Options, Run, not_open
from ._state import Start, fresh, resume

T_co = TypeVar("T_co", covariant=True)


class Loader(Generic[T_co]):
    """Passes over a pipeline, one for each epoch, from `Pipeline.loader`.

    Read a pass with `for batch in loader`, or as a `Run` from `open`. A new pass ends the one
    before it. Workers of `executor="process"` stay warm until `close`.
    """

    def __init__(self, stage: Stage, options: Options) -> None:
        self._stage = stage
        self._options = options
        self._layout = Layout(stage)
        self._epoch = 0  # of the next pass, unless one of these two says otherwise
        self._named: int | None = None
        self._loaded: Loaded | None = None
        self._pass: _Pass[T_co] | None = None  # until what it has done is taken into account
        self._last_state: dict[str, str] | None = None  # where that one was left
        self._entropy = new_entropy()  # of the next fresh pass, so that a state can hold it now
        self._workshop = Workshop(keeps_warm=True)
        weakref.finalize(self, self._workshop.close_soon).atexit = False

    def __iter__(self) -> Iterator[T_co]:
        """Make one pass. Nothing starts before the first `next`."""
        run = self._begin_pass()
        run.is_iterated = True
        with run:
            yield from run

    def open(self) -> Run[T_co]:
        """Make the next pass as a `Run`, to be entered with `async with` or `with`."""
        return self._begin_pass()

    def __len__(self) -> int:
        """How many items a whole pass has."""
        return known_length(self._stage)

    def __bool__(self) -> bool:
        return True

    @property
    def epoch(self) -> int:
        """That of the pass under way, or else of the next."""
        self._take_stock()
        if self._named is not None:
            return self._named
        if self._pass is not None:
            return self._pass.epoch + self._pass.has_moved_on()
        return self._epoch if self._loaded is None else self._loaded.epoch + self._loaded.has_ended

    def set_epoch(self, epoch: int) -> None:
        """Name the epoch of the next pass. A loaded state counts only if it is from that epoch."""
        self._named = _checks.integer("epoch", epoch, least=0)

    @property
    def sampler(self) -> _Sampler:
        """It has `set_epoch` too, where trainers look for that."""
        return _Sampler(self)

    def state_dict(self) -> dict[str, str]:
        """Say where the loader is, in a flat dict of strings. Those of ranks merge with `|`."""
        self._take_stock()
        if self._pass is not None and not (self._pass.has_moved_on() and self._named is not None):
            return self._pass.values()
        if self._loaded is not None and self._named in (None, self._loaded.epoch):
            return dict(self._loaded.values)
        if self._last_state is not None and self._named is None:
            return dict(self._last_state)
        return _Pass(self, fresh(self._stage, self.epoch, self._entropy), None, None).values()

    def load_state_dict(self, state: Mapping[str, str]) -> None:
        """Have the next pass continue from this rank's keys in `state`. `{}` is a fresh start."""
        if not isinstance(state, Mapping):
            raise TypeError(f"state must be a dict from state_dict(), got {type(state).__name__}")
        loaded = self._layout.load(state) if state else None
        self._end_pass()
        self._epoch, self._loaded, self._last_state = 0, loaded, None

    def close(self) -> None:
        """End the pass under way, and the worker processes. A later pass would start new ones."""
        try:
            self._end_pass()
        finally:
            self._workshop.close()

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
            await self._workshop.aclose()

    def __repr__(self) -> str:
        return f"<Loader of {self._stage.name!r}, epoch {self.epoch}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy goes on from where this one is. Trainers that spawn their ranks make one."""
        self._take_stock()
        if self._pass is not None:
            raise TypeError("cannot pickle a Loader in the middle of a pass: save its state_dict()")
        place = {name: vars(self)[name] for name in ("_epoch", "_named", "_last_state", "_entropy")}
        return Loader, (self._stage, self._options), (place, self._loaded and self._loaded.values)

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, str] | None]) -> None:
        self.load_state_dict(state[1] or {})
        vars(self).update(state[0])

    def _begin_pass(self) -> _Pass[T_co]:
        self._end_pass()
        loaded, named, epoch = self._loaded, self._named, self.epoch
        if loaded is not None and loaded.state is not None and epoch == loaded.epoch:
            start = resume(self._stage, loaded.state)
        else:
            start = fresh(self._stage, epoch, self._entropy)
        run: _Pass[T_co] = _Pass(self, start, loaded, named)
        run.tell_sources()
        self._pass, self._loaded, self._named = run, None, None
        return run

    def _end_pass(self) -> None:
        try:
            if self._pass is not None:
                self._pass.end()
        finally:
            self._take_stock()

    def _take_stock(self) -> None:
        """If the latest pass is over, work out the next from it."""
        run = self._pass
        if run is None or not run.is_over:
            return
        self._pass = None
        if run.has_counted():
            self._epoch, self._last_state = run.epoch + run.has_delivered(), run.values()
            self._entropy = new_entropy()
        else:  # it is as if it had never begun
            self._loaded = run.loaded
            self._named = run.named if self._named is None else self._named


class _Sampler:
    def __init__(self, loader: Loader[Any]) -> None:
        self.set_epoch = loader.set_epoch


class _Pass(Run[T_co]):
    """A run that knows what its loader had been told when it began."""

    is_iterated = False  # whether the loader itself has entered it
    is_over = False

    def __init__(
        self, loader: Loader[T_co], start: Start, loaded: Loaded | None, named: int | None
    ) -> None:
        super().__init__(loader._stage, start, loader._options, loader._workshop)
        self.loaded, self.named = loaded, named
        self._layout = loader._layout
        self._lock = threading.Lock()
        # A pass of unknown length may have been saved after its last item, before its end was met.
        self._may_be_spent = named is None and self._engine.first > 0
        self._may_be_spent &= loaded is not None and not loaded.was_taken

    @property
    def epoch(self) -> int:
        return self._start.setting.epoch

    def has_delivered(self) -> bool:
        return self._engine.delivered() > 0

    def has_counted(self) -> bool:
        return self._has_ended or self._engine.delivered() > self._engine.first

    def has_moved_on(self) -> bool:
        return self._has_ended and self.has_delivered()

    def values(self) -> dict[str, str]:
        engine = self._engine
        if (name := engine.timing_dependent()) is not None:
            is_whole = self.has_moved_on() or 0 < engine.delivered() == self._stage.length
            return self._layout.dump_epoch(
                fresh(self._stage, self.epoch + is_whole, 0).save(None), name
            )
        position = engine.position()
        delivered = position["index"] if position else 0
        return self._layout.dump(self._start.save(position), delivered, self.has_moved_on())

    def tell_sources(self) -> None:
        for stage in self._stage.walk():
            if callable(set_epoch := getattr(getattr(stage, "data", None), "set_epoch", None)):
                set_epoch(self.epoch)

    def end(self) -> None:
        """Stop it from outside. A block of the user's still has to be left, and reads no more."""
        if self.is_iterated and self._host is not None:
            self.__exit__(None, None, None)
        self.is_over = True
        self._engine.stop()

    async def __aenter__(self) -> Self:
        self._refuse_if_over()
        return await super().__aenter__()

    def __enter__(self) -> Self:
        self._refuse_if_over()
        return super().__enter__()

    async def __aexit__(self, *exc_info: Any) -> None:
        was_left, self.is_over = self.is_iterated and self.is_over, True
        if not was_left:
            await super().__aexit__(*exc_info)

    def __next__(self) -> T_co:
        if self.is_iterated and self.is_over:
            raise StopIteration
        return super().__next__()

    def _refuse_if_over(self) -> None:
        if self.is_over and self._host is None:
            raise RuntimeError("a newer pass of the loader has ended this one before it began")

    def _is_at_end(self) -> bool:
        with self._lock:
            if self.is_over:  # by a newer pass, or with the block
                return self.is_iterated or self._take is not not_open
            if self._may_be_spent and not self.has_counted():
                self._may_be_spent = False
                self._start = self._start.at_epoch(self.epoch + 1)
                self.tell_sources()
                self._engine.start_over(self._start.setting)
                self._connect()
            return self._engine.has_ended() and super()._is_at_end()

    def _complain(self, problem: str) -> None:
        self._has_ended = False  # so that it is raised again, and no state takes it for the end
        raise RuntimeError(problem)
