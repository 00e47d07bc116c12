"""One run of a writer: taking items, writing them, and deciding when to commit."""

import math
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, Protocol

from .._errors import CheckpointError, add_note, note_further, show
from .._formats import EncodedRecords
from .._waiting import clock
from .commits import Committer, FileChanges, FileId
from .destinations import destination_of
from .item_encoder import ItemEncoder
from .job_state import JobState
from .output_files import OutputFiles
from .output_path import FAILURES, WriteOptions

_GROWING_INTERVAL, _ENDING_INTERVAL = 1.0, 300.0  # the defaults of `commit_interval`
_FEW_FOLDERS, _MOST_GATHERING_SECONDS, _MOST_GATHERED_BYTES = 16, 2.0, 16 * 1024 * 1024
_MOST_HELD_BYTES = 64 * 1024 * 1024  # of a row of failures that is kept out of the commits


class ItemFeed(Protocol):
    """The open pipeline, as a job sees it. Counts are of the items that this run has taken."""

    first: int  # the index of this run's first item in the pipeline's output
    acknowledges: bool  # whether confirming an item acks it at the source, for good

    def take(self, deadline: float) -> list[Any] | None:
        """Wait for items. Return none at the `clock`'s deadline or a `wake`, `None` at the end."""

    def wake(self) -> None: ...

    def item_bytes(self) -> float:
        """Estimate the memory that one item takes."""

    def was_stalled(self) -> bool:
        """Whether reading has paused for want of a `confirm`, since this was last asked."""

    def confirm(self, count: int) -> None:
        """Say that the first `count` items are done with."""

    def state(self) -> dict[str, Any]:
        """Return where a later run goes on: after the confirmed items."""

    def can_be_saved(self) -> bool: ...

    def is_exhausted(self) -> bool:
        """Whether the end was that of the input, and not a drain or a stop."""

    def count_written(self, records: int) -> None: ...


class _CommitThread:
    """Runs syncs, uploads and commits in order, beside the encoding, until one fails."""

    def __init__(self, on_error: Callable[[], None]) -> None:
        self.error: BaseException | None = None
        self._on_error = on_error
        self._steps: queue.Queue[tuple[Callable[[], None], Future[None]] | None] = queue.Queue(2)
        self._thread = threading.Thread(target=self._work, name="asyncpipe commits", daemon=True)
        self._thread.start()

    def submit(self, step: Callable[[], None]) -> Future[None]:
        self.check()
        done: Future[None] = Future()
        self._steps.put((step, done))
        return done

    def check(self) -> None:
        if self.error is not None:
            raise self.error

    def close(self) -> None:
        """Wait for the steps that were submitted."""
        self._steps.put(None)
        self._thread.join()

    def _work(self) -> None:
        for step, done in iter(self._steps.get, None):
            try:
                if self.error is None:
                    step()
            except BaseException as error:
                self.error = error
                self._on_error()
            done.set_result(None)


class WriteJob:
    """Writes what a feed gives, and commits it with the feed's state. It is for one thread.

    Call `open`, `recover`, `prepare` and `write` in that order, and `close` in any case. `on_files`
    hears of the files that appear, from any thread.
    """

    def __init__(self, options: WriteOptions, on_files: Callable[[list[str]], None]) -> None:
        self._options, self._path, self._on_files = options, options.path, on_files
        self._destination = destination_of(options.path, options.storage_options)
        self._committer = Committer(options.path, self._destination)
        self.committed = JobState(partitioned=options.partition is not None)
        self._written = self._sent = self._durable = 0  # items: in files, in a commit, committed
        self._last_item: Any = None
        self._errors: list[BaseException] = []
        # The failures since the last sound item. If they end the run, the next tries them again.
        self._held: list[EncodedRecords] = []
        self._held_bytes = 0
        self._state_before_held: dict[str, Any] | None = None
        self._due = math.inf  # when the next commit must begin
        self._commit_seconds = 0.0  # how long the last one took
        self._last_commit: Future[None] | None = None

    def open(self) -> JobState:
        """Take the folder, and return what earlier runs have committed."""
        self._destination.open()
        partitioned = self.committed.partitioned
        if self._options.overwrite:
            self._clear(partitioned)
        elif (saved := self._committer.load()) is not None:
            if saved.partitioned != partitioned:
                had = "with" if saved.partitioned else "without"
                raise CheckpointError(f"the job was begun {had} partition")
            self.committed = saved
        return self.committed

    def recover(self) -> None:
        """Finish or undo what a crash has left."""
        self._on_files(self._committer.recover(self.committed))

    def prepare(self) -> None:
        """Do all that may fail before the first item is asked for."""
        self._destination.check_access()
        self._files = OutputFiles(self._options, self._destination, self.committed, self._sync_soon)
        self._encoder = ItemEncoder(self._options, self._files)
        self._records, self._failures = self.committed.items, self.committed.failures
        default = _GROWING_INTERVAL if self._files.can_grow else _ENDING_INTERVAL
        interval = self._options.commit_interval
        self._interval = default if interval is None else interval

    def write(self, feed: ItemFeed) -> None:
        """Write until the feed ends. Whatever ends it, commit all that can be."""
        self._feed = feed
        self._commits = _CommitThread(feed.wake)
        try:
            try:
                self._write_until_stopped()
                self._commit_at_end(is_exhausted=not self._errors and feed.is_exhausted())
            finally:
                self._files.abandon()
                self._commits.close()
            self._commits.check()
        except Exception as fault:  # of the files, which may now hold half an item
            add_note(fault, self._progress_note())
            self._errors.append(fault)
        if self._errors:
            for further in self._errors:
                note_further(self._errors[0], further)
            raise self._errors[0]

    def close(self) -> None:
        self._destination.close()

    def seconds_in_partition(self) -> float:
        """How long the user's function has been at its present record. Any thread may ask."""
        return max(0.0, clock() - self._encoder.partition_called_at)

    def _clear(self, partitioned: bool) -> None:
        try:
            saved = self._committer.load()
        except CheckpointError:
            saved = None
        # The job that is replaced may have had its files in the other kind of place.
        for layout in {partitioned, partitioned if saved is None else saved.partitioned}:
            self._committer.clear(layout)

    def _write_until_stopped(self) -> None:
        """Return at the end, or at an error of the pipeline or an item. The files stay sound."""
        while True:
            items, arrived, is_last = self._take()
            self._commits.check()
            for is_failure, group in self._encoder.groups(items):
                if is_failure:
                    self._hold(group)
                elif (bad_item := self._write_items(group)) is not None:
                    self._errors.insert(0, bad_item)
                    return
                self._commit_if_due(arrived)
            if is_last:
                return
            self._let_reading_go_on()
            self._commit_if_due(arrived)
            if self._files.can_publish():
                self._commit()

    def _take(self) -> tuple[list[Any], float, bool]:
        """Return some items, when the first arrived, and whether they are the last.

        With many partitions it waits for more, or each file would get one record at a time.
        """
        feed, items, arrived = self._feed, list[Any](), math.inf
        patience = min(self._interval / 4, _MOST_GATHERING_SECONDS)
        gathers = self._files.folder_count() > _FEW_FOLDERS and not self._options.batches
        try:
            while (more := feed.take(min(self._due, arrived + patience))) is not None:
                items += more
                arrived = min(arrived, now := clock())
                is_time = now >= min(self._due, arrived + patience)
                is_enough = len(items) * max(feed.item_bytes(), 256) >= _MOST_GATHERED_BYTES
                if not (gathers and more) or is_time or is_enough:
                    return items, arrived, False
        except BaseException as error:
            self._errors.append(error)
        return items, arrived, True

    def _write_items(self, group: list[Any]) -> BaseException | None:
        """Write the items up to the first bad one, and return its error."""
        self._write_held()
        files, options = self._files, self._options
        encoded = self._encoder.encode(group, self._feed.first + self._written)
        self._last_item, end = group[max(encoded.sound - 1, 0)], self._written + encoded.sound
        if encoded.failures:
            self._write_failures(self._encoder.encode_failures(encoded.failures))
        for folder, records in encoded.records.items():
            for piece in files.pieces(folder, records):
                files.write(folder, piece)
                self._records += len(piece)
                self._feed.count_written(len(piece))
                if options.partition is None and not options.batches:  # a record is the next item
                    self._written += len(piece)
                    self._commit_between_files()
        self._written = end
        self._commit_between_files()
        return encoded.error and encoded.error()

    def _commit_between_files(self) -> None:
        """Where a commit ends the open files, use the moment at which there are none."""
        if not self._files.can_grow and self._files.can_publish():
            self._commit()

    def _hold(self, items: list[Any]) -> None:
        for item in items:
            failures = item if isinstance(item, list) else [item]
            self._held.append(self._encoder.encode_failures(failures))
            self._held_bytes += self._held[-1].nbytes
        # A source that gives an item only once, and wants no ack, would lose what is left out.
        gives_again = self._feed.acknowledges or self._feed.can_be_saved()
        if self._held_bytes > _MOST_HELD_BYTES or not gives_again:
            self._write_held()

    def _write_held(self) -> None:
        for failures in self._held:
            self._write_failures(failures)
        self._written += len(self._held)
        self._held, self._held_bytes, self._state_before_held = [], 0, None

    def _write_failures(self, failures: EncodedRecords) -> None:
        for piece in self._files.pieces(FAILURES, failures):
            self._files.write(FAILURES, piece)
        self._failures += len(failures)

    def _let_reading_go_on(self) -> None:
        """Confirm the items that were taken, as far as that is safe, or reading would pause."""
        feed = self._feed
        is_stalled = feed.was_stalled()
        if feed.acknowledges:
            if is_stalled:  # only an ack lets reading go on, and only a commit allows one
                self._write_held()
                self._due = clock()
        elif is_stalled and self._held:
            self._state_before_held = self._pipeline_state()
            feed.confirm(self._written + len(self._held))
        elif self._state_before_held is None:
            feed.confirm(self._written)

    def _commit_if_due(self, arrived: float) -> None:
        if self._written == self._sent:
            self._due = math.inf
        elif self._due == math.inf:  # early enough to be durable when the interval is over
            self._due = arrived + self._interval - min(2 * self._commit_seconds, self._interval / 2)
        if clock() >= self._due:
            self._commit()

    def _commit_at_end(self, is_exhausted: bool) -> None:
        if is_exhausted:
            self._write_held()
        # With no state to go on from, no run is the last. So each must finish its own files.
        can_be_saved = self._feed.can_be_saved()
        complete, has_files = is_exhausted and can_be_saved, bool(self._files.growing)
        if complete or self._written > self._sent or (has_files and not can_be_saved):
            self._commit(finish=complete or not can_be_saved, complete=complete)

    def _pipeline_state(self) -> dict[str, Any]:
        if self._state_before_held is not None:
            return self._state_before_held
        if not self._feed.acknowledges:
            self._feed.confirm(self._written)
        return self._feed.state()

    def _commit(self, *, finish: bool = False, complete: bool = False) -> None:
        """Begin to commit all that is written, which must be whole items."""
        if self._last_commit is not None:
            self._last_commit.result()
        began, files, pipeline = clock(), self._files, self._pipeline_state()
        changes = files.take_changes(finish=finish)
        state = JobState(
            partitioned=self.committed.partitioned,
            complete=complete,
            items=self._records,
            failures=self._failures,
            finished=dict(files.finished),
            growing=dict(files.growing),
            encoder=files.encoder.state(),
            pipeline=pipeline,
        )
        step = partial(self._make_durable, state, changes, self._written, began)
        self._last_commit = self._commits.submit(step)
        self._sent, self._due = self._written, math.inf

    def _sync_soon(self, file: FileId) -> None:
        self._commits.submit(partial(self._committer.sync, file))

    def _make_durable(
        self, state: JobState, changes: FileChanges, count: int, began: float
    ) -> None:
        appeared = self._committer.commit(state, changes)
        self.committed, self._durable, self._commit_seconds = state, count, clock() - began
        if self._feed.acknowledges:
            self._feed.confirm(count)
        self._on_files(appeared)

    def _progress_note(self) -> str:
        return (
            f"the writer had reached the item {show(self._last_item)}, and had committed all "
            f"before item {self._feed.first + self._durable}: the next run goes on from its last "
            "commit"
        )
