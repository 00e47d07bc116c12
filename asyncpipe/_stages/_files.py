"""The stages behind `list_files` and the `read_*` functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from .._engine import (
    Chunks,
    Here,
    Items,
    Order,
    Position,
    Stage,
    Trail,
    Traits,
    in_blocks,
    permutation,
    position,
)
from .._errors import DataError
from ._digest import digest
from ._nested import Interleave
from ._sources import Described, Indexed

if TYPE_CHECKING:
    from .._formats import File, Format

Keep = Callable[[object, Callable[[], Any]], Any]  # `Here.keep`

_MOST_NAMED = 32  # with more files than this, a state holds only a digest of their names and sizes


@dataclass(frozen=True, eq=False, repr=False)
class ListFiles(Stage):
    """The files are listed once a run, so all its epochs see the same ones."""

    kind = "list_files"
    patterns: tuple[str, ...]
    storage_options: Mapping[str, Any] | None
    shuffle: bool
    seed: int | None
    paths_only: bool

    @property
    def settings(self) -> dict[str, Any]:
        return {"shuffle_files": self.shuffle, "seed": self.seed}

    @property
    def traits(self) -> Traits:
        seeds = (self.seed,) if self.shuffle else ()
        return Traits(order=Order.by_seeds(*seeds), seeds=seeds)

    def fingerprint(self, keep: Keep) -> dict[str, Any]:
        """Describe the files as JSON: a state fits only while that stays the same. It blocks."""
        # By name and not by whole path or time, so that a copy of the data set fits too.
        sizes = [
            [file.path.replace("\\", "/").rpartition("/")[2], file.size]
            for file in self._files(keep)
        ]
        named = {f"the size of {name}": size for name, size in sizes[:_MOST_NAMED]}
        return {"the number of files": len(sizes), **named, "their digest": digest(sizes)}

    def start(self, here: Here) -> Items:
        here.locate = position
        try:
            files = self._files(here.keep)
        except Exception as error:
            raise here.blame(error, 0)  # noqa: B904
        order: Any = range(here.first, len(files))
        if self.shuffle:
            order = in_blocks(here.first, len(files), permutation(here.key(self.seed), len(files)))
        for index in order:
            yield files[index].path if self.paths_only else files[index]

    def _files(self, keep: Keep) -> list[File]:
        from .._formats import find_files

        files: list[File] = keep(ListFiles, lambda: find_files(self.patterns, self.storage_options))
        return files


@dataclass(frozen=True, eq=False, repr=False)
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

    async def start(self, here: Here) -> Chunks:
        source, given = here.input(), here.first
        cursor, done = here.saved.get("cursor"), here.saved.get("done", 0)
        # The file, the cursor of a block in it, and how many records from there are behind us.
        trail = Trail(given, (source.first, cursor, done))

        def locate(index: int) -> Position:
            since, (number, cursor, done) = trail.at(index)
            return position(index, source.mark(number), cursor=cursor, done=done + since)

        here.locate, failure = locate, None
        for number, file in enumerate(source, source.first):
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
            except Exception as error:
                raise here.blame(error, given)  # noqa: B904
            if failure is not None:
                raise failure
            cursor, done = None, 0
            trail.add(given, (number + 1, None, 0))


@dataclass(frozen=True, eq=False, repr=False)
class ReadInTurn(Interleave):
    """`Read`, with several files open at once."""

    read: Read

    @property
    def settings(self) -> dict[str, Any]:
        return {**self.read.settings, "cycle_length": self.cycle_length}


def read_in_turn(read: Read, cycle_length: int) -> Stage:
    return ReadInTurn(read.inputs, partial(_read_one, read), read.label, cycle_length, 1, read)


def _read_one(read: Read, file: File) -> Described:
    return Described(replace(read, inputs=(Indexed((), [file]),)))
