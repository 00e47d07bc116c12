"""`Loader`: a pipeline in the place of a `DataLoader`, which counts epochs and can be saved."""

from __future__ import annotations

import logging
import math
import os
import sys
import threading
import weakref
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, NoReturn, Self, TypeVar

from .. import _checks
from .._engine import ProcessPools, Stage, Statistics
from .._stages import new_entropy
from .loader_state import LoadedState, LoaderStateFormat
from .run import Run, RunOptions, known_length, length_from, not_open
from .state import RunStart, fresh, resume
from .state_changes import log_if_tied_to_ranks

T_co = TypeVar("T_co", covariant=True)

logger = logging.getLogger("asyncpipe")


class NextPass(NamedTuple):
    """What `load_state_dict` and `set_epoch` have asked of a loader's next pass."""

    loaded: LoadedState | None = None
    epoch: int | None = None


class Loader(Generic[T_co]):
    """Passes over a pipeline, one for each epoch, from `Pipeline.loader`.

    Read a pass with `for batch in loader`, or as a `Run` from `open`. A new pass ends the one
    before it. Workers of `executor="process"` stay warm until `close`, or the end of a `with` or
    `async with`. `sampler` and `batch_sampler` are there for Lightning.
    """

    batch_sampler = None  # Lightning's validation reads it from whatever has a `sampler`
    _last_statistics: Statistics | None = None

    def __init__(self, stage: Stage, options: RunOptions, gathers: bool = False) -> None:
        self._stage = stage
        self._options = options
        self._gathers = gathers
        self._format = LoaderStateFormat(stage)
        self._lock = threading.RLock()  # never held while a pass is waited for
        # Of the next pass, unless it is told otherwise. A state can thus hold its entropy now.
        self._config = fresh(stage, 0, new_entropy()).config
        self._asked = NextPass()
        self._pass: LoaderPass[T_co] | None = None  # until what it has done is taken into account
        self._last_state: dict[str, str] | None = None  # where that one was left
        self._is_named_late = False  # if so, the name is used up when that one reaches its end
        self._last_given = 0  # by the latest pass that was counted
        self._was_saved = False
        self._warned: set[str] = set()
        self._pools = ProcessPools(keeps_warm=True)
        weakref.finalize(self, self._pools.close_soon).atexit = False
        _loaders.add(self)

    def __iter__(self) -> Iterator[T_co]:
        """Make one pass. Nothing starts before the first `next`."""
        with self._begin_pass(is_iterated=True) as run:
            yield from run

    if not TYPE_CHECKING:  # so that a type checker objects to `async for` as well

        def __aiter__(self) -> NoReturn:
            raise TypeError(
                "a pass's background work needs a block to live in:\n"
                "    async with loader.open() as run:\n"
                "        async for batch in run: ..."
            )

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
            loaded, named = self._asked
            if named is not None:
                return named
            return self._config.epoch if loaded is None else loaded.epoch + loaded.has_ended

    def set_epoch(self, epoch: int) -> None:
        """Name the epoch of the next pass. A loaded state counts only if it is from that epoch."""
        epoch = _checks.integer("epoch", epoch, least=0)
        with self._lock:
            run = self._under_way()
            if run is None or run.is_iterated or run.has_counted():
                self._asked = self._asked._replace(epoch=epoch)
                self._is_named_late = run is not None and self._comes_late(epoch, run)
            elif epoch == run.epoch:
                run.asked = run.asked._replace(epoch=epoch)
            else:
                raise RuntimeError(
                    f"open() has begun epoch {run.epoch}: call set_epoch({epoch}) before it"
                )

    @property
    def sampler(self) -> _EpochSampler:
        """It has `set_epoch` too, where trainers look for that."""
        return _EpochSampler(self)

    def state_dict(self) -> dict[str, str]:
        """Say where the loader is, in a flat dict of strings. Those of ranks merge with `|`."""
        own = self._own_state()
        if not self._was_saved:
            self._was_saved = True
            log_if_tied_to_ranks(self._stage, is_loader=True)
        return _merged_with_other_ranks(own) if self._gathers else own

    def statistics(self) -> Statistics:
        """Those of the pass under way, or else of the latest. See `Run.statistics`."""
        if (run := self._pass) is not None:
            return run.statistics()
        if self._last_statistics is None:
            raise RuntimeError("the loader has no statistics, as it has not begun a pass yet")
        return self._last_statistics

    def load_state_dict(self, state: Mapping[str, str]) -> None:
        """Have the next pass continue from this rank's keys in `state`. `{}` is a fresh start."""
        if not isinstance(state, Mapping):
            raise TypeError(f"state must be a dict from state_dict(), got {type(state).__name__}")
        loaded = self._format.load(state) if state else None
        self._end_pass()
        with self._lock:
            self._asked, self._last_state = self._asked._replace(loaded=loaded), None
            self._config, self._last_given = self._config._replace(epoch=0), 0
            if loaded is not None and loaded.state is not None:
                kept = resume(self._stage, loaded.state).config  # for the later epochs too
                self._config = self._config._replace(
                    own_entropy=kept.own_entropy, even_parts=kept.even_parts
                )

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
            place = {"_next": self._config, "_told": self._asked, "_last_state": self._last_state}
        # With the stages from the sources on, pickle need not recurse through a deep pipeline.
        return _unpickle_loader, (type(self), self._stage.walk(), *self._arguments()), place

    def __setstate__(self, place: dict[str, Any]) -> None:
        self._config, self._asked = place["_next"], place["_told"]
        self._last_state = place["_last_state"]

    def _arguments(self) -> tuple[Any, ...]:
        """Those of `__init__`, after the stage."""
        return self._options, self._gathers

    def _own_state(self) -> dict[str, str]:
        with self._lock:
            if (run := self._under_way()) is not None:
                return run.values()
            loaded, named = self._asked
            if loaded is not None and named in (None, loaded.epoch):
                return dict(loaded.values)
            if self._last_state is not None and named is None:
                return dict(self._last_state)
            return self._format.dump_start(self._fresh(self.epoch))

    def _after_fork(self) -> None:
        """In a child process: no thread came along, so leave their locks and their pass alone."""
        self._lock = threading.RLock()
        if (run := self._pass) is not None and run.disown():
            if run.has_counted():
                self._last_state = None
            self._count(run)
            self._inherited = run  # freeing it would run the cleanup of the parent's generators

    def _comes_late(self, epoch: int, run: LoaderPass[T_co]) -> bool:
        """Whether `epoch` is meant for this pass. Lightning reads one item first, if no `len`."""
        if run.given() != 1 or self._stage.length not in (None, math.inf):
            return False
        cure = "give the loader a length, as with repeat() and loader(epoch_length=n)"
        if epoch != run.epoch:
            message = (
                "set_epoch(%d) comes after the first item of epoch %d, which goes on. "
                "To resume under Lightning, "
            )
            self._warn_once(message + cure, epoch, run.epoch)
        else:
            message = (
                "set_epoch(%d) comes after the first item, as under Lightning, which reads a "
                "batch ahead. A resume in mid-epoch loses that batch: "
            )
            self._warn_once(message + cure, epoch)
        return epoch == run.epoch

    def _warn_once(self, message: str, *arguments: object) -> None:
        if message not in self._warned:
            self._warned.add(message)
            logger.warning(message, *arguments)

    def _fresh(self, epoch: int) -> RunStart:
        return RunStart(self._stage, self._config._replace(epoch=epoch))

    def _begin_pass(self, *, is_iterated: bool) -> LoaderPass[T_co]:
        self._end_pass()
        with self._lock:
            run = self._make_pass()
            run.owner, run.is_iterated = self, is_iterated
            self._pass, self._asked = run, NextPass()
        return run

    def _make_pass(self) -> LoaderPass[T_co]:
        loaded, epoch = self._asked.loaded, self.epoch
        if loaded is not None and loaded.state is not None and epoch == loaded.epoch:
            start = resume(self._stage, loaded.state)
        else:
            start = self._fresh(epoch)
            self._warn_of_starting_again(epoch)
        if loaded is not None and epoch < loaded.epoch and loaded.state is not None:
            logger.warning(
                "set_epoch(%d) goes back before the loaded state, which is from epoch %d: "
                "to continue there, count the epochs from loader.epoch",
                epoch,
                loaded.epoch,
            )
        return LoaderPass(self._format, start, self._asked, self._options, self._pools)

    def _warn_of_starting_again(self, epoch: int) -> None:
        """A pass that stops within an endless repeat may never get far into a stream."""
        if self._last_given < 2:  # one item may be only a look at the data
            return
        repeats = [each for each in self._stage.walk() if each.repeats_forever]
        for source in (each for repeat in repeats for each in repeat.walk() if _is_source(each)):
            is_permuted = source.traits.seekable and source.traits.seeds
            if not is_permuted and (source.length or math.inf) > self._last_given:
                self._warn_once(
                    "epoch %d reads stage %r from its start again, so items beyond the length of "
                    "an epoch may never come. To go on where the last epoch stopped, leave out "
                    "any final take(n), and use loader(epoch_length=n)",
                    epoch,
                    source.name,
                )
                return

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
        self._last_statistics = run.statistics()
        if run.has_counted():
            self._last_state = run.values(is_asked_for=False)
        self._count(run)
        return None

    def _count(self, run: LoaderPass[T_co]) -> None:
        """Take a pass that is over into account."""
        named = self._asked.epoch
        if not run.has_counted():  # it is as if it had never begun
            self._asked = run.asked if named is None else run.asked._replace(epoch=named)
        else:
            entropy, self._last_given = new_entropy(), run.given()
            epoch = run.epoch + run.has_delivered()
            self._config = self._config._replace(epoch=epoch, entropy=entropy, run_entropy=entropy)
            if self._is_named_late and run.has_moved_on():
                self._asked = NextPass()
        self._pass, self._is_named_late = None, False


def _is_source(stage: Stage) -> bool:
    return bool(stage.traits.is_source or not (stage.inputs or stage.lists_files))


def _unpickle_loader(kind: type[Loader[Any]], stages: list[Stage], *arguments: Any) -> Loader[Any]:
    return kind(stages[-1], *arguments)


def _merged_with_other_ranks(own: dict[str, str]) -> dict[str, str]:
    distributed = sys.modules.get("torch.distributed")  # if it is not imported, it has no ranks
    if distributed is None or not (distributed.is_available() and distributed.is_initialized()):
        return own
    states: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(states, own)
    merged: dict[str, str] = {}
    for state in states:  # of a key that several ranks have, all take the first rank's value
        merged |= {key: value for key, value in state.items() if key not in merged}
    return merged


_loaders: weakref.WeakSet[Loader[Any]] = weakref.WeakSet()


def _start_afresh() -> None:
    for loader in _loaders:
        loader._after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


class _EpochSampler:
    """What `Loader.sampler` is: trainers look there for `set_epoch`."""

    def __init__(self, loader: Loader[Any]) -> None:
        self.set_epoch = loader.set_epoch


class LoaderPass(Run[T_co]):
    """One pass of a `Loader`: a run that the loader can end, and ask where it is."""

    is_iterated = False  # whether the loader itself has entered it
    is_over = False

    def __init__(
        self,
        format: LoaderStateFormat,
        start: RunStart,
        asked: NextPass,
        options: RunOptions,
        pools: ProcessPools,
    ) -> None:
        super().__init__(format.stage, start, options, pools)
        self.asked = asked
        self.owner: object = None  # kept alive until the block is left, and with it the workers
        self._format = format
        self._lock = threading.RLock()
        self._was_left = False
        # A pass of unknown length may have been saved after its last item, before its end was met.
        self._may_be_spent = (
            self._engine.first > 0
            and not (asked.loaded and asked.loaded.was_taken)
            and length_from(self._stage, start.position) is None
        )
        _announce_epoch(self._stage, self.epoch)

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

    def values(self, *, is_asked_for: bool = True) -> dict[str, str]:
        engine = self._engine
        with self._lock:
            # Asked first: the place that is found after it is then that of the end too.
            has_ended = self.has_moved_on()
            position = self._position() if is_asked_for else engine.position()
            if (reason := engine.why_unsaveable()) is not None:
                return self._format.dump_epoch(self._unfinished_epoch(), reason)
            return self._format.dump(self._start.save(position), has_ended)

    def _unfinished_epoch(self) -> int:
        is_whole = self.has_moved_on() or 0 < self._engine.delivered() == self._stage.length
        return self.epoch + is_whole

    def end(self) -> None:
        """Stop it from outside. A block of the user's still has to be left, and reads no more."""
        if self.is_iterated and self._host is not None:
            self.__exit__(None, None, None)
        with self._lock:  # so that no reader takes the stop for the end of the input
            self._engine.stop()
            self.is_over = True

    def disown(self) -> bool:
        """After a fork, in the child: if it is the parent's still, make it raise, and say so."""
        self._lock = threading.RLock()
        if self._was_left:
            return False
        self._was_left = self.is_over = True
        self._take, self._burst = _of_the_parent, ()
        return True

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
            if was_spent and self.asked.epoch is None and not self._engine.is_draining():
                self._may_be_spent = False
                _announce_epoch(self._stage, self.epoch + 1)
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


def _of_the_parent() -> Any:
    raise RuntimeError(
        "this pass of the loader was open when the process forked, and belongs to the parent: "
        "begin a new one with `for batch in loader`"
    )


def _announce_epoch(stage: Stage, epoch: int) -> None:
    epoch = stage.announce_epoch(epoch)
    for each in stage.inputs:
        _announce_epoch(each, epoch)
