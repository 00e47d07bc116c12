"""The stages behind the `read_*` functions, and the one loop over a file's blocks."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import count, islice
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from ..._engine import (
    Chunks,
    Indices,
    Items,
    Order,
    Position,
    PositionLog,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    derive_key,
    permutation,
    position,
    stage_dataclass,
)
from ..._errors import DataError
from ..._waiting import Stopped
from ..nesting import Interleave
from ..sequences import SequenceSource
from ..sources import PipelineBase
from .list_files import ListFiles, QueuedPiece
from .pieces import FilePiece, RecordShare

if TYPE_CHECKING:
    from ..._formats import Cursor, Format, Parquet, RecordBlock, RecordBlocks
    from ..._storage import File, Storage


class PieceReader(NamedTuple):
    """All that it takes to read one piece of a file."""

    format: Format
    file: File
    share: RecordShare | None
    skips: bool
    begun: RecordBlocks | None  # the format's blocks from the start, if they are on their way

    def blocks(
        self, context: StageContext, cursor: Cursor | None, skip: Callable[[DataError], bool]
    ) -> Generator[RecordBlock, None, None]:
        """Yield the records from `cursor` on, and make any error the stage's failure.

        If the reader skips bad input, that goes to `skip`, which says whether to go on.
        """
        from ..._storage import StoppedError

        failure = None
        try:
            found = self._shared(cursor) if self.share else self._read(cursor)
            with closing(found):
                for block in found:
                    context.check()
                    if not isinstance(block, DataError):
                        if block.records:
                            yield block
                    elif not self.skips:
                        raise block
                    elif not skip(block):
                        failure = block  # which `context.skip` has made the stage's already
                        break
        except StoppedError:
            raise Stopped from None
        except Exception as error:
            raise context.blame(error)  # noqa: B904
        if failure is not None:
            raise failure

    def _read(self, cursor: Cursor | None) -> RecordBlocks:
        if self.begun is not None:
            if cursor is None:
                return self.begun
            self.begun.close()
        return self.format.read(self.file, cursor)

    def _shared(self, cursor: Cursor | None) -> RecordBlocks:
        """`Format.read`, with only the records of the share. A block may be left with none.

        A cursor here has the format's own, how many of the file's records lie before that, and
        as "record", which `ParquetColumns.after` moves, how many kept ones to pass over from there.
        """
        from ..._formats import ColumnBlock, RecordBlock

        assert self.share is not None
        cursor = cursor or {"within": None, "before": 0, "record": 0}
        before, unwanted = cursor["before"], cursor["record"]
        with closing(self._read(cursor["within"])) as blocks:
            for block in blocks:
                if isinstance(block, DataError):
                    # All parts must fail, but only one should log and count what is skipped.
                    if not self.skips or len(self.share.kept(before, 1)):
                        yield block
                    continue
                records = block.records
                columns = records[0] if isinstance(records[0], ColumnBlock) else None
                size = len(records) if columns is None else columns.size
                kept = self.share.kept(before, size)
                passed = min(unwanted, len(kept))
                if columns is None or passed == len(kept):
                    records = [records[index] for index in kept[passed:].tolist()]
                else:
                    records = [columns.take(kept[passed:])]
                yield RecordBlock(
                    records, {"within": block.cursor, "before": before, "record": passed}
                )
                before, unwanted = before + size, unwanted - passed


class PieceOpener:
    """Makes a `PieceReader` for each piece of a pass, and has the next ones fetched meanwhile."""

    def __init__(self, context: StageContext, stage: FileReader, storage: Storage) -> None:
        self._format = stage.listing.format_in_run(context.share, stage.format)
        self._skips, self._storage = stage.skips, storage
        self._has_row_groups = stage.listing.row_groups_of is not None
        self._unread: int = context.saved.get("unread", 0)  # the first piece that was not begun
        self._begun: dict[int, RecordBlocks | None] = {}  # row groups, by their numbers in the pass

    def open(self, queued: QueuedPiece) -> PieceReader:
        number, (entry, span, share), upcoming = queued
        # After a piece that a resume opens again come some that it has finished.
        first = max(number + 1, self._unread)
        upcoming = upcoming[first - number - 1 :]
        # Storage begins files ahead of time from their start, which a span has no use for.
        file = self._storage.file(entry, [each.entry for each in upcoming if not each.span], span)
        if self._has_row_groups:
            # In their order, which is the one in which storage gives them room.
            self._begin([queued.piece] if number >= self._unread else [], number)
            self._begin(upcoming, first)
        return PieceReader(self._format, file, share, self._skips, self._begun.pop(number, None))

    def close(self) -> None:
        for blocks in filter(None, self._begun.values()):
            blocks.close()

    def _begin(self, upcoming: Sequence[FilePiece], first: int) -> None:
        """Start to fetch the next row groups, since to ask for each in its turn costs a wait."""
        for number, (entry, span, _) in enumerate(upcoming, first):
            if entry.has_ranges and number not in self._begun:
                self._begun[number] = None
                with suppress(Exception):  # the reader will meet it too, in the row group's turn
                    file = self._storage.file(entry, (), span)
                    self._begun[number] = cast("Parquet", self._format).begin(file)


@stage_dataclass
class FileReader(Stage):
    """The base of the stages that read the files of a `ListFiles`, which is their input."""

    label: str
    format: Format
    skips: bool

    @property
    def name(self) -> str:
        return self.label

    @property
    def settings(self) -> dict[str, Any]:
        return self.format.settings()

    @property
    def traits(self) -> StageTraits:
        # A share that is empty in one pass may not be in the next, so a repeat must go on.
        (files,) = self.inputs
        return StageTraits(
            is_source=True, sifts=isinstance(files, ListFiles) and files.turns_shares
        )

    @property
    def listing(self) -> ListFiles:
        (files,) = self.inputs
        assert isinstance(files, ListFiles)
        return files

    def cut(self, parts: int, number: int, *, in_pipeline: bool = False) -> Stage:
        """Return the same stage for one part of its files."""
        part = self.listing.cut(parts, number, in_pipeline=in_pipeline, format=self.format)
        return replace(self, inputs=(part,))

    @contextmanager
    def opener(self, context: StageContext, lanes: int) -> Iterator[PieceOpener]:
        """Connect to the files, for a pass that will have `lanes` of them open at once."""
        reading = {"allowance": context.allowance, "lanes": lanes}
        with (
            self.listing.connect(context.at_stop, **reading) as storage,
            closing(PieceOpener(context, self, storage)) as opener,
        ):
            yield opener


class Read(FileReader):
    """Gives the records of files, one file after another."""

    kind = "read"

    async def start(self, context: StageContext) -> Chunks:
        source, given = context.input(), context.first
        cursor, done = context.saved.get("cursor"), context.saved.get("done", 0)
        # The piece, the cursor of a block in it, and how many records from there are behind us.
        log = PositionLog(given, (source.first, cursor, done))

        def locate(index: int) -> Position:
            since, (number, cursor, done) = log.at(index)
            return position(index, source.mark(number), cursor=cursor, done=done + since)

        def skip(error: DataError) -> bool:
            return done > 0 or context.skip(error, given)  # or it was counted before the resume

        context.locate = locate
        with self._readers(context, source) as readers:
            for number, reader in enumerate(readers, source.first):
                with closing(reader.blocks(context, cursor, skip)) as blocks:
                    for block in blocks:
                        records = block.records[done:] if done else block.records
                        passed = len(block.records) - len(records)
                        if records:
                            log.add(given, (number, block.cursor, passed))
                        done, given = done - passed, given + len(records)
                        yield records
                cursor, done = None, 0
                log.add(given, (number + 1, None, 0))

    @contextmanager
    def _readers(
        self, context: StageContext, source: StageInput
    ) -> Iterator[Iterable[PieceReader]]:
        if isinstance(self.inputs[0], ListFiles):
            with self.opener(context, lanes=1) as opener:
                yield map(opener.open, source)
        else:  # a lane of `ReadInTurn`, which has opened the piece
            yield source


@stage_dataclass
class ReadInTurn(FileReader):
    """Gives a record from each of `cycle_length` files in turn: an `interleave` of `Read`s."""

    kind = "interleave"
    cycle_length: int

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles keep the format in a `Read`, beside the fields of an `interleave`.
        if (read := state.pop("read", None)) is not None:
            del state["fn"], state["block_length"]
            state |= {"format": read.format, "skips": read.skips}
        vars(self).update(state)

    @property
    def settings(self) -> dict[str, Any]:
        return {**self.format.settings(), "cycle_length": self.cycle_length}

    def start(self, context: StageContext) -> Items:
        def lane(queued: QueuedPiece) -> PipelineBase:
            piece = SequenceSource((), [opener.open(queued)])
            return PipelineBase(Read((piece,), self.label, self.format, self.skips))

        with self.opener(context, self.cycle_length) as opener:
            yield from Interleave(self.inputs, lane, self.label, self.cycle_length, 1).start(
                context
            )


@stage_dataclass
class ShuffleRows(Stage):
    """Permutes each window of `size` records of a reader."""

    kind = "shuffle_rows"
    size: int
    seed: int | None

    @property
    def settings(self) -> dict[str, Any]:
        return {"shuffle_rows": self.size, "seed": self.seed}

    @property
    def traits(self) -> StageTraits:
        # As a source, a drain ends its output, and never cuts a window short.
        return StageTraits(order=Order.by_seeds(self.seed), seeds=(self.seed,), is_source=True)

    def cut(self, parts: int, number: int, *, in_pipeline: bool = False) -> Stage:
        """Return the same stage for one part of its reader's files."""
        (reader,) = self.inputs
        assert isinstance(reader, FileReader)
        return replace(self, inputs=(reader.cut(parts, number, in_pipeline=in_pipeline),))

    def start(self, context: StageContext) -> Items:
        source, key, size = context.input(), context.key(self.seed), self.size
        context.locate = lambda index: position(index, source.mark(index - index % size))
        records, (first, done) = iter(source), divmod(context.first, size)

        def shuffled() -> Iterator[Any]:
            return map(window.__getitem__, window_order(key, number, len(window))[done:].tolist())

        for number in count(first):  # noqa: B007
            window: list[Any] = []
            try:
                window.extend(islice(records, size))
            except Exception as error:  # the records before a failing one are delivered first
                context.flush_for(error)
                yield from shuffled()
                raise
            yield from shuffled()
            if len(window) < size:
                return
            done = 0


def window_order(key: int, window: int, size: int) -> Indices:
    """The order that `shuffle_rows` gives the rows of a window, by row and in batches alike."""
    import numpy as np

    return permutation(derive_key(key, window), size)(np.arange(size, dtype=np.uint64))
