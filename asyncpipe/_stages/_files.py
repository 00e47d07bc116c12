"""The stages behind the `read_*` functions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from .._engine import (
    Chunks,
    Here,
    Input,
    Items,
    Position,
    Stage,
    Trail,
    Traits,
    description,
    position,
)
from .._errors import DataError
from .._waiting import Stopped
from ._listing import ListFiles, Turn
from ._nested import Interleave
from ._sources import Described, Indexed

if TYPE_CHECKING:
    from .._formats import Format
    from .._storage import File


@description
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
    def traits(self) -> Traits:
        return Traits(is_source=True)

    def cut(self, parts: int, number: int) -> Stage:
        listing = self.inputs[0]
        assert isinstance(listing, ListFiles)
        return replace(self, inputs=(listing.cut(parts, number, self.format),))

    async def start(self, here: Here) -> Chunks:
        from .._storage import StoppedError

        source, given = here.input(), here.first
        cursor, done = here.saved.get("cursor"), here.saved.get("done", 0)
        # The file, the cursor of a block in it, and how many records from there are behind us.
        trail = Trail(given, (source.first, cursor, done))

        def locate(index: int) -> Position:
            since, (number, cursor, done) = trail.at(index)
            return position(index, source.mark(number), cursor=cursor, done=done + since)

        here.locate, failure = locate, None
        with self._files(here, source) as files:
            for number, file in enumerate(files, source.first):
                try:
                    with closing(self.format.read(file, cursor)) as blocks:
                        for block in blocks:
                            here.check()
                            if not isinstance(block, DataError):
                                records = block.records[done:] if done else block.records
                                passed = len(block.records) - len(records)
                                if records:
                                    trail.add(given, (number, block.cursor, passed))
                                done, given = done - passed, given + len(records)
                                yield records
                            elif not self.skips:
                                raise block
                            elif not done and not here.skip(block, given):
                                failure = block
                                break
                except StoppedError:
                    raise Stopped from None
                except Exception as error:
                    raise here.blame(error, given)  # noqa: B904
                if failure is not None:
                    raise failure
                cursor, done = None, 0
                trail.add(given, (number + 1, None, 0))

    @contextmanager
    def _files(self, here: Here, source: Input) -> Iterator[Iterable[File]]:
        if isinstance(listing := self.inputs[0], ListFiles):
            with listing.storage(here.at_stop, allowance=here.allowance) as storage:
                yield (turn.file(storage) for turn in source)
        else:  # a lane of `ReadInTurn`, whose storage the file belongs to
            yield source


@description
class ReadInTurn(Interleave):
    """`Read`, with several files open at once."""

    read: Read

    @property
    def settings(self) -> dict[str, Any]:
        return {**self.read.settings, "cycle_length": self.cycle_length}

    @property
    def traits(self) -> Traits:
        return Traits(is_source=True)

    def cut(self, parts: int, number: int) -> Stage:
        read = replace(self.read, inputs=self.inputs).cut(parts, number)
        return replace(self, inputs=read.inputs)

    def start(self, here: Here) -> Items:
        listing, unread = self.inputs[0], here.saved.get("unread", 0)
        assert isinstance(listing, ListFiles)

        def lane(turn: Turn) -> object:
            # Among the files that a resume opens again are some that it has finished.
            return self.fn(turn.file(storage, max(0, unread - turn.number - 1)))

        reading = {"allowance": here.allowance, "lanes": self.cycle_length}
        with listing.storage(here.at_stop, **reading) as storage:
            yield from Interleave.start(replace(self, fn=lane), here)


def read_in_turn(read: Read, cycle_length: int) -> Stage:
    return ReadInTurn(read.inputs, partial(_read_one, read), read.label, cycle_length, 1, read)


def _read_one(read: Read, file: File) -> Described:
    return Described(replace(read, inputs=(Indexed((), [file]),)))
