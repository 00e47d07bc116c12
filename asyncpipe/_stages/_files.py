"""The stages behind `list_files` and the `read_*` functions."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

from .._engine import (
    Chunks,
    Here,
    Input,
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
from .._waiting import Stopped
from ._nested import Interleave
from ._sources import Described, Indexed

if TYPE_CHECKING:
    from .._formats import Format
    from .._storage import Entry, File, Storage

RETRIES = 5

Keep = Callable[[object, Callable[[], Any]], Any]  # `Here.keep`
AtStop = Callable[[Callable[[], None]], None]  # `Here.at_stop`


class _Turn(NamedTuple):
    """A file for a reader, with those that will follow it."""

    number: int
    entry: Entry
    upcoming: tuple[Entry, ...]

    def __repr__(self) -> str:
        return repr(self.entry)


@dataclass(frozen=True, eq=False, repr=False)
class ListFiles(Stage):
    """The files are listed once a run, so all its epochs see the same ones."""

    kind = "list_files"
    patterns: tuple[str, ...]
    storage_options: Mapping[str, Any] | None
    shuffle: bool
    seed: int | None
    paths_only: bool
    retries: int = RETRIES

    @property
    def settings(self) -> dict[str, Any]:
        return {"shuffle_files": self.shuffle, "seed": self.seed}

    @property
    def traits(self) -> Traits:
        seeds = (self.seed,) if self.shuffle else ()
        return Traits(order=Order.by_seeds(*seeds), seeds=seeds)

    def start(self, here: Here) -> Items:
        from .._storage import FILES_AHEAD

        here.locate, given = position, here.first
        try:
            with self.storage(here.at_stop) as storage:
                entries = self.entries(here.keep, storage)
                order: Any = range(given, len(entries))
                if self.shuffle:
                    shuffled = permutation(here.key(self.seed), len(entries))
                    order = in_blocks(given, len(entries), shuffled)
                rest = map(entries.__getitem__, order)
                if self.paths_only:
                    for entry in storage.probed(rest, matches_too=False):
                        given += 1
                        yield entry.url
                    return
        except Exception as error:
            raise here.blame(error, given)  # noqa: B904
        upcoming = deque(islice(rest, FILES_AHEAD))
        for number in range(given, len(entries)):
            upcoming.extend(islice(rest, 1))
            yield _Turn(number, upcoming.popleft(), tuple(upcoming))

    def entries(self, keep: Keep, storage: Storage) -> list[Entry]:
        entries: list[Entry] = keep(ListFiles, lambda: storage.find(self.patterns))
        return entries

    @contextmanager
    def storage(self, at_stop: AtStop, **reading: Any) -> Iterator[Storage]:
        """Connect to where the files are, until the block ends or the run stops."""
        from .._storage import StoppedError, Storage

        try:
            with Storage(self.storage_options, self.retries, **reading) as storage:
                at_stop(storage.stop)
                yield storage
        except StoppedError:
            raise Stopped from None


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
                yield (storage.file(turn.entry, turn.upcoming) for turn in source)
        else:  # a lane of `ReadInTurn`, whose storage the file belongs to
            yield source


@dataclass(frozen=True, eq=False, repr=False)
class ReadInTurn(Interleave):
    """`Read`, with several files open at once."""

    read: Read

    @property
    def settings(self) -> dict[str, Any]:
        return {**self.read.settings, "cycle_length": self.cycle_length}

    def start(self, here: Here) -> Items:
        listing, unread = self.inputs[0], here.saved.get("unread", 0)
        assert isinstance(listing, ListFiles)

        def lane(turn: _Turn) -> object:
            # Among the files that a resume opens again are some that it has finished.
            upcoming = turn.upcoming[max(0, unread - turn.number - 1) :]
            return self.fn(storage.file(turn.entry, upcoming))

        reading = {"allowance": here.allowance, "lanes": self.cycle_length}
        with listing.storage(here.at_stop, **reading) as storage:
            yield from Interleave.start(replace(self, fn=lane), here)


def read_in_turn(read: Read, cycle_length: int) -> Stage:
    return ReadInTurn(read.inputs, partial(_read_one, read), read.label, cycle_length, 1, read)


def _read_one(read: Read, file: File) -> Described:
    return Described(replace(read, inputs=(Indexed((), [file]),)))
