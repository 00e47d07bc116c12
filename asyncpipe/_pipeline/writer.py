"""`Writer`: a pipeline and the files that it goes to, and the run that connects the two."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import os
import threading
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, Self

import anyio

from .. import _checks, _stages
from .._coordination import context_for_thread, is_async, is_unwinding
from .._engine import Stage
from .._errors import CheckpointError, note_further
from .._waiting import (
    Stopped,
    ThreadWaiter,
    Waiter,
    WaitQueue,
    block_on,
    check_in,
    clock,
    new_waiter,
    refuse_on_loop,
    uninterrupted,
)
from .arguments import checked_options
from .run import ProgressBar, Run, RunOptions, length_from, not_open
from .state import RunStart, fresh, refuse_mismatch, resume, verified
from .state_changes import describe

if TYPE_CHECKING:  # and otherwise on first use, which keeps `import asyncpipe` quick
    from .._writer import JobState, WriteOptions

logger = logging.getLogger("asyncpipe")

_MOST_AT_ONCE = 4096  # items that are encoded between two looks at the clock
_GRACE = 3.0  # seconds that a call of `partition` gets to return once the block is left


class Written(NamedTuple):
    """What a job has committed over all its runs: records, failures, and its finished files."""

    items: int
    failures: int
    files: list[str]


class Writer:
    """A job that writes a pipeline's output to files, each item exactly once.

    It comes from `Pipeline.writer`, and has done nothing yet. Each run goes on from the last
    commit, which is kept in a hidden file beside the data.
    """

    def __init__(self, stage: Stage, options: WriteOptions) -> None:
        self._stage, self._options = stage, options

    async def run(
        self,
        *,
        epoch: int | None = None,
        background: bool = False,
        max_buffer_bytes: int | None = 512 << 20,
        progress: bool = False,
        trace: str | os.PathLike[str] | None = None,
    ) -> Written:
        """Write until the input ends. Return `items`, `failures` and `files`, over all runs.

        The options are those of `Pipeline.open`.
        """
        options = checked_options(background, max_buffer_bytes, progress, trace)
        async with _WriterRun(self._stage, self._options, epoch, options) as run:
            async for _ in run:
                pass
        return run.written()

    def open(
        self,
        *,
        epoch: int | None = None,
        background: bool = False,
        max_buffer_bytes: int | None = 512 << 20,
        progress: bool = False,
        trace: str | os.PathLike[str] | None = None,
    ) -> Run[str]:
        """Make a run that writes while its block lasts, and gives the paths of finished files.

        Enter it with `async with` or `with`. Its `drain`, `statistics` and `calls` are those of
        the pipeline. Leaving the block commits what has arrived.
        """
        options = checked_options(background, max_buffer_bytes, progress, trace)
        return _WriterRun(self._stage, self._options, epoch, options)

    def __repr__(self) -> str:
        return f"<Writer of {self._stage.name!r} to {self._options.path}>"


def checked_job(
    path: Any,
    max_items: Any,
    max_bytes: Any,
    partition: Any,
    batches: Any,
    schema: Any,
    commit_interval: Any,
    overwrite: Any,
    storage_options: Any,
) -> WriteOptions:
    """Check the arguments of `Pipeline.writer`."""
    from .._writer import OutputPath, WriteOptions

    if partition is not None:
        _checks.function("partition", partition)
        if is_async(partition):
            raise TypeError(f"partition must be a plain function, got {partition!r}")
    if not isinstance(storage_options, Mapping | None):
        raise TypeError(f"storage_options must be a dict, got {type(storage_options).__name__}")
    options = WriteOptions(
        path=OutputPath(path),
        max_items=_checks.optional_integer("max_items", max_items),
        max_bytes=_checks.optional_integer("max_bytes", max_bytes),
        partition=partition,
        batches=bool(batches),
        schema=schema,
        commit_interval=_checks.optional_seconds("commit_interval", commit_interval),
        overwrite=bool(overwrite),
        storage_options=storage_options and dict(storage_options),
    )
    options.new_encoder()  # which checks the ending and the schema
    return options


class _WriterRun(Run[str]):
    """The run of a `Writer`. A thread of its own reads the pipeline's run, and does the job.

    The pipeline can start only once that thread has found where it goes on. It is stopped only
    after the thread's last commit, which may have acks to pass on.
    """

    def __init__(
        self, stage: Stage, writing: WriteOptions, epoch: int | None, options: RunOptions
    ) -> None:
        from .._writer import WriteJob

        self._stage, self._writing = stage, writing
        self._epoch = _checks.optional_integer("epoch", epoch, least=0)
        self._progress = ProgressBar() if options.progress else None
        self._options = options._replace(progress=False)
        self._job = WriteJob(writing, self._add_paths)
        self._paths: deque[str] = deque()
        self._changed = WaitQueue()
        self._thread: threading.Thread | None = None
        self._waiter_type: Callable[[], Waiter] = new_waiter
        self._error: BaseException | None = None
        self._is_prepared = self._is_running = self._is_leaving = self._is_done = False
        self._is_drained = self._is_error_seen = False
        self._start_at(fresh(stage, self._epoch or 0, _stages.new_entropy()))

    async def __aenter__(self) -> Self:
        await self._begin(new_waiter, lambda: self._records.__aenter__())
        return self

    def __enter__(self) -> Self:
        async def enter() -> None:
            self._records.__enter__()

        block_on(self._begin(ThreadWaiter, enter))
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, tb: Any
    ) -> None:
        if self._engine.is_forked():
            return
        leaving = await self._end_job(error)
        if (unseen := None if self._is_error_seen else self._error) is not None:
            # As in a task group, an error goes before a cancellation, which a scope would swallow.
            if isinstance(leaving, Exception | KeyboardInterrupt | SystemExit):
                note_further(leaving, unseen)
            else:
                leaving = unseen
        self._error = None
        if self._is_running:
            await self._records.__aexit__(None if leaving is None else type(leaving), leaving, tb)
        if leaving is not None and leaving is not error:
            raise leaving

    async def __anext__(self) -> str:
        await check_in()
        if (path := await self._next_path(new_waiter)) is None:
            raise StopAsyncIteration
        return path

    def __next__(self) -> str:
        if self._waiter_type is not ThreadWaiter and not self._options.background:
            refuse_on_loop("`async for` inside `async with`")
        if (path := block_on(self._next_path(ThreadWaiter))) is None:
            raise StopIteration
        return path

    def __len__(self) -> int:
        raise TypeError("a writer's run has no known length: its items are the finished files")

    def state_dict(self) -> NoReturn:
        state = self._writing.path.shown(self._writing.path.state)
        raise CheckpointError(f"a writer saves its own state, in {state}: run it again to go on")

    def drain(self, *, advance: bool = True) -> None:
        """End the sources, and commit all that they have given. The next run goes on after it."""
        self._is_drained = True
        self._records.drain(advance=True)

    def written(self) -> Written:
        state = self._job.committed
        return Written(state.items, state.failures, state.data_files(self._writing.path))

    def __repr__(self) -> str:
        state = "new" if self._thread is None else "closed" if self._is_leaving else "open"
        return f"<Run of the writer to {self._writing.path}, {state}>"

    def _start_at(self, start: RunStart) -> None:
        self._records: Run[Any] = Run(self._stage, start, self._options)
        self._start, self._engine = start, self._records._engine
        self._feed = _EngineFeed(self._records, self._progress)
        if self._is_drained:
            self.drain()

    async def _begin(
        self, waiter_type: Callable[[], Waiter], enter: Callable[[], Awaitable[object]]
    ) -> None:
        if self._thread is not None:
            raise RuntimeError("a run can be entered only once: call writer.open() again")
        self._waiter_type = waiter_type
        self._thread = threading.Thread(
            target=context_for_thread().run, args=[self._work], name="asyncpipe writer", daemon=True
        )
        try:
            self._thread.start()
            await self._changed.wait(lambda: self._is_prepared or self._is_done, None, waiter_type)
            if self._is_prepared:
                with self._naming_the_cure():
                    await enter()
                self._is_running = True
                self._changed.wake_all()
            else:
                self._raise_error()
        except BaseException as error:
            await self.__aexit__(type(error), error, None)
            raise

    @uninterrupted
    async def _end_job(self, error: BaseException | None) -> BaseException | None:
        """Wait for the last commit. Return `error`, or an interruption that has come meanwhile."""
        thread, blocks = self._thread, self._waiter_type is ThreadWaiter
        assert thread is not None
        self._is_leaving = True
        self._feed.stop()
        self._changed.wake_all()
        while thread.ident and not self._is_done:
            try:
                with contextlib.nullcontext() if blocks else anyio.CancelScope(shield=True):
                    await self._changed.wait(lambda: self._is_done, _GRACE / 4, self._waiter_type)
            except (asyncio.CancelledError, KeyboardInterrupt) as interruption:  # past any shield
                is_second = error is not None and not isinstance(error, Exception | GeneratorExit)
                if not (isinstance(error, Exception) and is_unwinding(interruption)):
                    error = interruption
                if is_second:
                    break
            if self._is_running and self._job.seconds_in_partition() > _GRACE:
                break
        if self._is_done:
            thread.join()  # it has only to exit
        elif thread.ident:
            self._feed.abandon()
            logger.warning("abandoned %r: the next run goes on from its last commit", thread.name)
        return error

    async def _next_path(self, waiter_type: Callable[[], Waiter]) -> str | None:
        while True:
            if self._thread is None or self._is_leaving:
                not_open()
            if self._engine.is_forked():
                await self._engine.wait(waiter_type)  # which raises
            is_done = self._is_done
            with contextlib.suppress(IndexError):
                return self._paths.popleft()
            if is_done:
                self._raise_error()
                return None
            await self._changed.wait(lambda: self._paths or self._is_done, None, waiter_type)

    def _raise_error(self) -> None:
        if self._error is not None:
            self._is_error_seen = True
            raise self._error

    def _add_paths(self, paths: list[str]) -> None:
        if paths:
            self._paths += paths
            self._changed.wake_all()

    def _work(self) -> None:
        try:
            with contextlib.closing(self._job):
                with self._naming_the_cure():
                    is_complete = self._find_start(self._job.open())
                    self._job.recover()
                    if is_complete:
                        return
                    self._job.prepare()
                self._is_prepared = True
                self._changed.wake_all()
                block_on(self._changed.wait(self._may_write, None, ThreadWaiter))
                if self._is_running:
                    self._write()
        except Stopped:  # it was abandoned
            pass
        except BaseException as error:
            self._error = error
            if self._feed.is_abandoned:
                logger.error("an abandoned writer failed", exc_info=error)
        finally:
            self._is_done = True
            self._changed.wake_all()

    def _may_write(self) -> bool:
        return self._is_running or self._is_leaving

    def _write(self) -> None:
        if self._progress is not None:
            length = length_from(self._stage, self._start.position)
            self._progress.show(
                self._job.committed.items, None if self._writing.batches else length
            )
        could_be_saved = self._feed.can_be_saved()
        try:
            self._job.write(self._feed)
        finally:
            if could_be_saved and (reason := self._engine.why_unsaveable()) is not None:
                message = "the next run of the writer to %s will read its input afresh: %s"
                logger.warning(message, self._writing.path, reason)
            if self._progress is not None:
                self._progress.close()

    def _find_start(self, committed: JobState) -> bool:
        """Make the pipeline go on after the last commit. Return whether nothing is left to do."""
        if (saved := committed.pipeline) is None:
            return False
        if "position" not in saved:  # it could not be saved, so it is read afresh
            if self._engine.why_unsaveable() is None:
                refuse_mismatch(saved.get("stages", []), describe(self._stage))
            return False
        start = resume(self._stage, verified(saved))
        if start.is_from_other_rank:
            raise CheckpointError("the state is from another rank, or another number of ranks")
        if self._epoch not in (None, start.config.epoch):
            raise CheckpointError(
                f"the state is from epoch {start.config.epoch}, but epoch={self._epoch}"
            )
        self._start_at(start)
        # A state also fits a pipeline whose last `take` has grown, and that has more to give.
        if not committed.complete or saved["stages"] != describe(self._stage):
            return False
        if self._engine.prepare is not None:  # or new input files would be passed over in silence
            self._engine.prepare(lambda at_stop: None)
        return True

    @contextlib.contextmanager
    def _naming_the_cure(self) -> Iterator[None]:
        try:
            yield
        except CheckpointError as error:
            path = self._writing.path
            raise CheckpointError(
                f"cannot go on from {path.shown(path.state)}: {error}. Pass overwrite=True to "
                "remove the job's files and start afresh"
            ) from error.__cause__


class _EngineFeed:
    """An `ItemFeed` over an open run. The writer's thread reads it, and any thread may wake it."""

    def __init__(self, run: Run[Any], progress: ProgressBar | None) -> None:
        self._run, self._progress = run, progress
        self._engine = engine = run._engine
        engine.confirm_by_hand()
        engine.on_stall = self._note_stall
        self.first, self.acknowledges = engine.first, engine.acknowledges
        self._answered_at = -1  # how many items were delivered when the job last heard of a stall
        self.deadline = math.inf
        self.sleeper: Waiter | None = None
        self.is_woken = self.is_abandoned = False
        self._is_stalled = self._is_stopping = self._took_the_last = self._has_ended = False

    def take(self, deadline: float) -> list[Any] | None:
        buffer = self._engine.buffer
        assert buffer is not None
        if self._is_stopping:  # take once more, for what has arrived
            took_the_last, self._took_the_last = self._took_the_last, True
            return None if took_the_last else buffer.take_up_to(len(buffer.items))
        self.deadline = deadline
        with contextlib.suppress(_WaitEndedError):
            if not block_on(self._engine.wait(lambda: _FeedWaiter(self))):
                self._has_ended = self._run._is_at_end()
                return None
        return buffer.take_up_to(min(len(buffer.items), _MOST_AT_ONCE))

    def wake(self) -> None:
        self.is_woken = True
        if (sleeper := self.sleeper) is not None:
            sleeper.wake()

    def item_bytes(self) -> float:
        return self._engine.buffer.item_bytes if self._engine.buffer else 0.0

    def stop(self) -> None:
        self._is_stopping = True
        self.wake()

    def abandon(self) -> None:
        """Allow no further commit: the run is about to be closed under the writer's thread."""
        self.is_abandoned = True

    def was_stalled(self) -> bool:
        if is_stalled := self._is_stalled:
            self._is_stalled, self._answered_at = False, self._engine.delivered()
        return is_stalled

    def confirm(self, count: int) -> None:
        if not self.is_abandoned:
            self._engine.confirm(count)

    def state(self) -> dict[str, Any]:
        state = self._run.state_dict() if self.can_be_saved() else None
        if self.is_abandoned:
            raise Stopped
        return state or {"stages": describe(self._run._stage)}

    def can_be_saved(self) -> bool:
        return self._engine.why_unsaveable() is None

    def is_exhausted(self) -> bool:
        return self._has_ended and not self._engine.is_draining()

    def count_written(self, records: int) -> None:
        if self._progress is not None:
            self._progress.advance(records)

    def _note_stall(self) -> None:
        # The pause lasts until the job's commit is durable, and once is enough to say so.
        if self._engine.delivered() != self._answered_at:
            self._is_stalled = True
            self.wake()


class _WaitEndedError(Exception):
    """Ends a feed's wait for items, as a cancellation would end a task's."""


class _FeedWaiter(ThreadWaiter):
    """A wait for items that also ends at the feed's deadline, and when the feed is woken."""

    def __init__(self, feed: _EngineFeed) -> None:
        super().__init__()
        self._feed = feed

    async def sleep(self, timeout: float | None) -> None:
        feed = self._feed
        feed.sleeper = self
        if (left := feed.deadline - clock()) <= 0 or feed.is_woken:
            feed.is_woken = False
            raise _WaitEndedError
        await super().sleep(left if timeout is None else min(left, timeout))
