"""The stages behind the `read_*` functions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from ..._engine import (
    Chunks,
    Items,
    Position,
    PositionLog,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    position,
    stage_dataclass,
)
from ..._errors import DataError
from ..._waiting import Stopped
from ..nesting import Interleave
from ..sequences import SequenceSource
from ..sources import PipelineBase
from .list_files import ListFiles, Turn

if TYPE_CHECKING:
    from ..._formats import Format
    from ..._storage import File


@stage_dataclass
class Read(Stage):
    """The records of its input's files, one file after another."""

    kind = "read"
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
        return StageTraits(is_source=True)

    def cut(self, parts: int, number: int) -> Stage:
        listing = self.inputs[0]
        assert isinstance(listing, ListFiles)
        return replace(self, inputs=(listing.cut(parts, number, self.format),))

    async def start(self, context: StageContext) -> Chunks:
        from ..._storage import StoppedError

        source, given = context.input(), context.first
        cursor, done = context.saved.get("cursor"), context.saved.get("done", 0)
        # The file, the cursor of a block in it, and how many records from there are behind us.
        log = PositionLog(given, (source.first, cursor, done))

        def locate(index: int) -> Position:
            since, (number, cursor, done) = log.at(index)
            return position(index, source.mark(number), cursor=cursor, done=done + since)

        context.locate, failure = locate, None
        with self._files(context, source) as files:
            for number, file in enumerate(files, source.first):
                try:
                    with closing(self.format.read(file, cursor)) as blocks:
                        for block in blocks:
                            context.check()
                            if not isinstance(block, DataError):
                                records = block.records[done:] if done else block.records
                                passed = len(block.records) - len(records)
                                if records:
                                    log.add(given, (number, block.cursor, passed))
                                done, given = done - passed, given + len(records)
                                yield records
                            elif not self.skips:
                                raise block
                            elif not done and not context.skip(block, given):
                                failure = block
                                break
                except StoppedError:
                    raise Stopped from None
                except Exception as error:
                    raise context.blame(error, given)  # noqa: B904
                if failure is not None:
                    raise failure
                cursor, done = None, 0
                log.add(given, (number + 1, None, 0))

    @contextmanager
    def _files(self, context: StageContext, source: StageInput) -> Iterator[Iterable[File]]:
        if isinstance(listing := self.inputs[0], ListFiles):
            with listing.storage(context.at_stop, allowance=context.allowance) as storage:
                yield (turn.file(storage) for turn in source)
        else:  # a lane of `ReadInTurn`, whose storage the file belongs to
            yield source


@stage_dataclass
class ReadInTurn(Interleave):
    """`Read`, with several files open at once."""

    read: Read

    @property
    def settings(self) -> dict[str, Any]:
        return {**self.read.settings, "cycle_length": self.cycle_length}

    @property
    def traits(self) -> StageTraits:
        return StageTraits(is_source=True)

    def cut(self, parts: int, number: int) -> Stage:
        read = replace(self.read, inputs=self.inputs).cut(parts, number)
        return replace(self, inputs=read.inputs)

    def start(self, context: StageContext) -> Items:
        listing, unread = self.inputs[0], context.saved.get("unread", 0)
        assert isinstance(listing, ListFiles)

        def lane(turn: Turn) -> object:
            # Among the files that a resume opens again are some that it has finished.
            return self.fn(turn.file(storage, max(0, unread - turn.number - 1)))

        reading = {"allowance": context.allowance, "lanes": self.cycle_length}
        with listing.storage(context.at_stop, **reading) as storage:
            yield from Interleave.start(replace(self, fn=lane), context)


def read_in_turn(read: Read, cycle_length: int) -> Stage:
    return ReadInTurn(read.inputs, partial(_read_one, read), read.label, cycle_length, 1, read)


def _read_one(read: Read, file: File) -> PipelineBase:
    return PipelineBase(replace(read, inputs=(SequenceSource((), [file]),)))
