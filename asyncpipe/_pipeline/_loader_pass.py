"""One pass of a `Loader`: a run that the loader can end, and ask where it is."""

from __future__ import annotations

import threading
from typing import Any, NamedTuple, TypeVar

from .._engine import ProcessPools, Stage
from .._stages import Cache
from ._length import length_from
from ._loader_state import Layout, Loaded
from ._run import Options, Run, not_open
from ._state import Start

T_co = TypeVar("T_co", covariant=True)


class Told(NamedTuple):
    """What a loader has been told about its next pass."""

    loaded: Loaded | None = None
    epoch: int | None = None


class LoaderPass(Run[T_co]):
    is_iterated = False  # whether the loader itself has entered it
    is_over = False

    def __init__(
        self, layout: Layout, start: Start, told: Told, options: Options, pools: ProcessPools
    ) -> None:
        super().__init__(layout.stage, start, options, pools)
        self.told = told
        self.owner: object = None  # kept alive until the block is left, and with it the workers
        self._layout = layout
        self._lock = threading.RLock()
        self._was_left = False
        # A pass of unknown length may have been saved after its last item, before its end was met.
        self._may_be_spent = (
            self._engine.first > 0
            and not (told.loaded and told.loaded.was_taken)
            and length_from(self._stage, start.position) is None
        )
        _tell_sources(self._stage, self.epoch)

    @property
    def epoch(self) -> int:
        return self._start.config.epoch

    def has_delivered(self) -> bool:
        """Whether it has given anything, before or after a resume."""
        return self._engine.delivered() > 0

    def given(self) -> int:
        """How many items it has given itself."""
        return self._engine.delivered() - self._engine.first

    def has_counted(self) -> bool:
        return self._has_ended or self.given() > 0

    def has_moved_on(self) -> bool:
        return self._has_ended and self.has_delivered()

    def values(self) -> dict[str, str]:
        engine = self._engine
        with self._lock:
            # Asked first: the place that is found after it is then that of the end too.
            has_ended = self.has_moved_on()
            if (name := engine.timing_dependent()) is not None:
                is_whole = has_ended or 0 < engine.delivered() == self._stage.length
                return self._layout.dump_epoch(self.epoch + is_whole, name)
            return self._layout.dump(self._start.save(engine.position()), has_ended)

    def end(self) -> None:
        """Stop it from outside. A block of the user's still has to be left, and reads no more."""
        if self.is_iterated and self._host is not None:
            self.__exit__(None, None, None)
        with self._lock:  # so that no reader takes the stop for the end of the input
            self._engine.stop()
            self.is_over = True

    async def __aexit__(self, *exc_info: Any) -> None:
        with self._lock:  # the loader may leave for its reader, from another thread
            was_left, self._was_left, self.is_over = self._was_left, True, True
        if not was_left:
            try:
                await super().__aexit__(*exc_info)
            finally:
                self.owner = None

    async def _enter(self, host: Any) -> None:
        if self.is_over and self._host is None:
            raise RuntimeError("a newer pass of the loader has ended this one before it began")
        is_first = self._host is None
        try:
            await super()._enter(host)
        except BaseException:
            if is_first:
                self._was_left, self.is_over, self.owner = True, True, None
            raise

    def _disconnect(self) -> None:
        super()._disconnect()
        if self.is_iterated:  # its reader has no block to leave, and just comes to an end
            self._take = _no_more

    def _is_at_end(self) -> bool:
        with self._lock:
            if self.is_over:  # by a newer pass, or with the block
                return self._take is not not_open
            if not self._engine.has_ended():  # another reader has started over
                return False
            was_spent = self._may_be_spent and not self.has_counted()
            if was_spent and self.told.epoch is None and not self._engine.is_draining():
                self._may_be_spent = False
                _tell_sources(self._stage, self.epoch + 1)
                self._start = self._start.at_epoch(self.epoch + 1)
                self._engine.start_over(self._start.config)
                self._connect()
                return False
            return super()._is_at_end()

    def _complain(self, problem: str) -> None:
        self._has_ended = False  # so that it is raised again, and no state takes it for the end
        raise RuntimeError(problem)


def _no_more() -> Any:
    raise StopIteration


def _tell_sources(stage: Stage, epoch: int) -> None:
    if callable(set_epoch := getattr(getattr(stage, "data", None), "set_epoch", None)):
        set_epoch(epoch)
    for each in stage.inputs:
        _tell_sources(each, 0 if isinstance(stage, Cache) else epoch)
