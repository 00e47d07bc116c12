"""The unfinished files of a job: which one gets a record, when it ends, and what it may hold."""

from collections.abc import Callable, Iterator
from typing import Any

from .._errors import DataError
from .._formats import EncodedRecords, Encoder, FileEncoder, encoder_for
from .commits import FileChanges, FileId
from .destinations import Destination, LocalFolder
from .job_state import JobState
from .output_path import FAILURES, WriteOptions

_APPEND_BYTES = 512 * 1024  # gathered for one system call, as each hands the GIL to another thread
# For the buffers of all files together. Those that cannot grow get more, or they would end early.
_MOST_MEMORY, _MOST_ENDING_MEMORY = 16 * 1024 * 1024, 64 * 1024 * 1024
_FILE_MEMORY = 2048  # what a file takes beside its buffers
# A file that cannot grow holds a Parquet writer or a descriptor from its first bytes to its end.
_MOST_BEGUN = 256


class _OutputFile:
    """One unfinished file: its encoder, and the sink through which that appends to it."""

    def __init__(
        self, files: "OutputFiles", file_id: FileId, saved: dict[str, Any] | None = None
    ) -> None:
        self._files, self.id = files, file_id
        self._pending = bytearray()
        self.exists = saved is not None
        self.size = saved["size"] if saved else 0
        encoder = files.encoder_of(file_id.folder)
        self.encoder: FileEncoder = encoder.open(self, saved["resume"] if saved else None)
        self.counted = 0  # its share of `OutputFiles._memory`

    @property
    def memory(self) -> int:
        return _FILE_MEMORY + len(self._pending) + self.encoder.buffered

    def write(self, data: bytes, /) -> None:
        if len(data) >= _APPEND_BYTES and not self._pending:
            self._append(data)
        else:
            self._pending += data
            if len(self._pending) >= _APPEND_BYTES:
                self._append_pending()

    def flush(self) -> dict[str, Any]:
        """Pass on all that is buffered. Return the entry for `JobState.growing`."""
        resume = self.encoder.flush()
        self._append_pending()
        return {"size": self.size, "resume": resume}

    def finish(self) -> None:
        self.encoder.finish()
        self._append_pending()

    def _append_pending(self) -> None:
        if self._pending:
            pending, self._pending = self._pending, bytearray()
            self._append(pending)

    def _append(self, data: bytes | bytearray) -> None:
        self._files.append(self, data)
        self.size += len(data)


class OutputFiles:
    """Divides encoded records among files, with one unfinished file at most in each folder.

    `on_finish` hears of each file that has all its bytes. Memory is bounded however many folders
    there are: a file that can grow is put aside as a few numbers, and any other may end early.
    """

    def __init__(
        self,
        options: WriteOptions,
        destination: Destination,
        state: JobState,
        on_finish: Callable[[FileId], object],
    ) -> None:
        self._options, self._path = options, options.path
        self._destination, self._on_finish = destination, on_finish
        self.encoder = options.new_encoder(state.encoder)
        self._failure_encoder = encoder_for("failures.jsonl")
        self.can_grow = self.encoder.can_grow and isinstance(destination, LocalFolder)
        self.finished = dict(state.finished)
        self.growing = dict(state.growing)  # the files that are put aside
        self._open: dict[str, _OutputFile] = {}
        self._begun: dict[str, None] = {}  # the folders of those that exist, last written last
        self._memory = 0
        self._most_memory = _MOST_MEMORY if self.can_grow else _MOST_ENDING_MEMORY
        self._created: list[FileId] = []
        self._grown: set[FileId] = set()
        self._unpublished: list[FileId] = []

    def encoder_of(self, folder: str) -> Encoder:
        return self._failure_encoder if folder == FAILURES else self.encoder

    def next_name(self, folder: str) -> str:
        """Name the file that gets the folder's next record."""
        return self._path.final(folder, self.finished.get(folder, 0))

    def folder_count(self) -> int:
        """How many folders have an unfinished file."""
        return len(self._open) + len(self.growing)

    def can_publish(self) -> bool:
        """Whether finished files wait for a commit, and one now would cut no data file short."""
        has_data_open = len(self._open) > (FAILURES in self._open)
        return bool(self._unpublished) and (self.can_grow or not has_data_open)

    def check(self, folder: str, records: EncodedRecords) -> None:
        """Raise `DataError` if one of the records cannot stand where it would in its file."""
        start = 0
        for encoder, piece in self._cut(folder, records):
            try:
                encoder.check(piece)
            except DataError as error:
                error.position = start + (error.position or 0)
                raise
            start += len(piece)

    def pieces(self, folder: str, records: EncodedRecords) -> list[EncodedRecords]:
        """Cut records where files end."""
        return [piece for _, piece in self._cut(folder, records)]

    def write(self, folder: str, piece: EncodedRecords) -> None:
        """Add one of `pieces`."""
        file = self._opened(folder)
        if self._is_full(folder, file.encoder):  # by limits that are lower than the last run's
            self._finish(file)
            file = self._opened(folder)
        with self._path.naming_errors(self.next_name(folder)):
            file.encoder.write(piece)
        if self._is_full(folder, file.encoder):
            self._finish(file)
        else:
            self._recount(file)
            self._stay_within_bounds()

    def take_changes(self, *, finish: bool) -> FileChanges:
        """Bring every file to a point that can be committed, and return what that commit covers."""
        for folder in [*self._open, *(self.growing if finish else ())]:
            if finish or not self.can_grow:
                self._finish(self._opened(folder))
            else:
                self._flush(self._open[folder])
        changes = FileChanges(self._created, sorted(self._grown), self._unpublished)
        self._created, self._grown, self._unpublished = [], set(), []
        return changes

    def abandon(self) -> None:
        """Drop all that is buffered."""
        while self._open:
            self._open.popitem()[1].encoder.abandon()

    def append(self, file: _OutputFile, data: bytes | bytearray) -> None:
        """Take bytes from a file's sink."""
        name = self._path.temporary(*file.id)
        if not file.exists:
            self._destination.create(name, self._path.final(*file.id))
            self._created.append(file.id)
            file.exists = True
        self._destination.append(name, data)
        self._grown.add(file.id)

    def _cut(
        self, folder: str, records: EncodedRecords
    ) -> Iterator[tuple[FileEncoder, EncodedRecords]]:
        """Yield each piece with an encoder that is like the one which will get it."""
        max_items, max_bytes = self._limits(folder)
        encoder, start = (self._open.get(folder) or self._next_file(folder)).encoder, 0
        while start < len(records):
            if start or self._is_full(folder, encoder):
                encoder = _OutputFile(self, FileId(folder, 0)).encoder
            stop = len(records) if max_items is None else start + max_items - encoder.items
            piece = records if start == 0 and stop >= len(records) else records[start:stop]
            if max_bytes is not None and encoder.nbytes + piece.nbytes >= max_bytes:
                piece = piece[: piece.count_to_reach(max_bytes - encoder.nbytes)]
            yield encoder, piece
            start += len(piece)

    def _limits(self, folder: str) -> tuple[int | None, int | None]:
        return None if folder == FAILURES else self._options.max_items, self._options.max_bytes

    def _is_full(self, folder: str, encoder: FileEncoder) -> bool:
        max_items, max_bytes = self._limits(folder)
        if max_items is not None and encoder.items >= max_items:
            return True
        return max_bytes is not None and encoder.nbytes >= max_bytes

    def _next_file(self, folder: str) -> _OutputFile:
        file_id = FileId(folder, self.finished.get(folder, 0))
        return _OutputFile(self, file_id, self.growing.get(folder))

    def _opened(self, folder: str) -> _OutputFile:
        if folder not in self._open:
            self._open[folder] = self._next_file(folder)
            self.growing.pop(folder, None)
        return self._open[folder]

    def _recount(self, file: _OutputFile) -> None:
        memory = file.memory
        self._memory += memory - file.counted
        file.counted = memory
        if file.size and not self.can_grow:
            self._begun.pop(file.id.folder, None)
            self._begun[file.id.folder] = None

    def _stay_within_bounds(self) -> None:
        if self._memory > self._most_memory:
            # Down to half, so that the files are sorted only now and then.
            for file in sorted(self._open.values(), key=lambda each: -each.counted):
                if self._memory <= self._most_memory // 2:
                    break
                if file.id.folder in self._begun or len(self._begun) < _MOST_BEGUN:
                    self._flush(file)
                else:
                    self._finish(file)
        while len(self._begun) > _MOST_BEGUN:
            self._finish(self._open[next(iter(self._begun))])

    def _flush(self, file: _OutputFile) -> None:
        with self._path.naming_errors(self._path.final(*file.id)):
            entry = file.flush()
        if self.can_grow:
            self.growing[file.id.folder] = entry
            self._forget(file)
        else:
            self._recount(file)

    def _finish(self, file: _OutputFile) -> None:
        with self._path.naming_errors(self._path.final(*file.id)):
            file.finish()
        self._forget(file)
        self._grown.discard(file.id)
        self._unpublished.append(file.id)
        self.finished[file.id.folder] = file.id.number + 1
        self._on_finish(file.id)

    def _forget(self, file: _OutputFile) -> None:
        self._memory -= file.counted
        self._begun.pop(file.id.folder, None)
        del self._open[file.id.folder]
        del file.encoder  # which refers back to the file, and so would wait for the collector
