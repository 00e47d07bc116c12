"""The stages behind `list_files` and the `read_*` functions."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..._errors import DataError
from .._plan import Node
from .._random import in_blocks, permutation
from .._stage import Chunks, Items, Position, Prepared, Stage, Trail, position
from .._state import digest
from .._stream import Stream
from .skips import Skips

if TYPE_CHECKING:
    from ..._formats import File, Format

_MOST_NAMED = 32  # with more files than this, a state holds only a digest of their names and sizes


@dataclass(frozen=True, eq=False, repr=False)
class ListFiles(Prepared):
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
    def has_unseeded_order(self) -> bool:
        return None in self.seeds

    @property
    def seeds(self) -> tuple[int | None, ...]:
        return (self.seed,) if self.shuffle else ()

    def fingerprint(self, node: Node) -> dict[str, Any]:
        # By name and not by whole path or time, so that a copy of the data set fits too.
        sizes = [
            [file.path.replace("\\", "/").rpartition("/")[2], file.size]
            for file in self._files(node)
        ]
        named = {f"the size of {name}": size for name, size in sizes[:_MOST_NAMED]}
        return {"the number of files": len(sizes), **named, "their digest": digest(sizes)}

    def start(self, here: Stream) -> Items:
        here.locate = position
        try:
            files = self._files(here.node)
        except Exception as error:
            raise here.blame(error, 0)  # noqa: B904
        order: Any = range(here.first, len(files))
        if self.shuffle:
            order = in_blocks(here.first, len(files), permutation(here.key(self.seed), len(files)))
        for index in order:
            yield files[index].path if self.paths_only else files[index]

    def _files(self, node: Node) -> list[File]:
        from ..._formats import find_files

        return node.keep(ListFiles, lambda: find_files(self.patterns, self.storage_options))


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

    def start(self, here: Stream) -> Chunks:
        return Chunks(self._chunks(here))

    def _chunks(self, here: Stream) -> Items:
        source, given, skips = here.input(), here.first, Skips(here)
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
                        elif not done and not skips.skip(here.annotate(block, given), given):
                            failure = block
                            break
            except Exception as error:
                raise here.blame(error, given)  # noqa: B904
            if failure is not None:
                raise failure
            cursor, done = None, 0
            trail.add(given, (number + 1, None, 0))
