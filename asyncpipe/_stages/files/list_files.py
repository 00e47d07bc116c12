"""`list_files`, which is also the first stage of every reader."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

from ..._engine import (
    Items,
    Order,
    Stage,
    StageContext,
    StageTraits,
    derive_key,
    in_blocks,
    permutation,
    position,
    stage_dataclass,
)
from ..._waiting import Stopped
from .cutting import FILES_AT_ONCE, Piece, cut, deal, is_dealt, measure

if TYPE_CHECKING:
    from ..._formats import Format
    from ..._storage import File, ListedFile, Storage

RETRIES = 5

Share = Callable[[object, Callable[[], Any]], Any]  # `StageContext.share`
AtStop = Callable[[Callable[[], None]], None]  # `StageContext.at_stop`


class Turn(NamedTuple):
    """A file for a reader, with those that will follow it."""

    number: int
    piece: Piece
    upcoming: tuple[Piece, ...]

    def file(self, storage: Storage, passed_over: int = 0) -> File:
        # Files are begun ahead of time from their start, which a later span has no use for.
        upcoming = [each.entry for each in self.upcoming[passed_over:] if each.span is None]
        return storage.file(self.piece.entry, upcoming, self.piece.span)

    def __repr__(self) -> str:
        return repr(self.piece.entry)


class _Part(NamedTuple):
    whole: ListFiles
    format: Format | None  # which says where a file can be cut
    parts: int
    number: int


@stage_dataclass
class ListFiles(Stage):
    """The files are listed once a run, so all its epochs and parts see the same ones."""

    kind = "list_files"
    lists_files = True
    patterns: tuple[str, ...]
    storage_options: Mapping[str, Any] | None
    shuffle: bool
    seed: int | None
    paths_only: bool
    retries: int = RETRIES
    part: _Part | None = None
    folders: bool = False  # whether one may stand for the data files under it

    @property
    def settings(self) -> dict[str, Any]:
        part = {"part": [self.part.parts, self.part.number]} if self.part else {}
        return {"shuffle_files": self.shuffle, "seed": self.seed, **part}

    @property
    def traits(self) -> StageTraits:
        seeds = (self.seed,) if self.shuffle else ()
        shards = ((self.part.parts, self.part.number),) if self.part else ()
        return StageTraits(order=Order.by_seeds(*seeds), seeds=seeds, shards=shards)

    def cut(self, parts: int, number: int, format: Format | None = None) -> Stage:
        if self.part is not None:
            raise ValueError("the files are cut into parts already: raise the first parts=")
        return replace(self, part=_Part(self, format, parts, number))

    def start(self, context: StageContext) -> Items:
        from ..._storage import FILES_AHEAD

        context.locate, given = position, context.first
        try:
            with self.storage(context.at_stop, lanes=FILES_AT_ONCE) as storage:
                rest = self._pieces(context, storage)
                if self.paths_only:
                    for entry in storage.probed((each.entry for each in rest), matches_too=False):
                        given += 1
                        yield entry.url
                    return
        except Exception as error:
            raise context.blame(error, given)  # noqa: B904
        upcoming = deque(islice(rest, FILES_AHEAD + 1))
        while upcoming:
            yield Turn(given, upcoming.popleft(), tuple(upcoming))
            upcoming.extend(islice(rest, 1))
            given += 1

    def entries(self, share: Share, storage: Storage) -> list[ListedFile]:
        whole = self.part.whole if self.part else self
        entries: list[ListedFile] = share(
            whole, lambda: storage.find(self.patterns, folders=self.folders)
        )
        return entries

    @contextmanager
    def storage(self, at_stop: AtStop, **reading: Any) -> Iterator[Storage]:
        """Connect to where the files are, until the block ends or the run stops."""
        from ..._storage import StoppedError, Storage

        try:
            with Storage(self.storage_options, self.retries, **reading) as storage:
                at_stop(storage.stop)
                yield storage
        except StoppedError:
            raise Stopped from None

    def _pieces(self, context: StageContext, storage: Storage) -> Iterator[Piece]:
        """Iterate over what remains of this pass."""
        entries = self.entries(context.share, storage)
        if self.part is None:
            key = context.key(self.seed) if self.shuffle else None
            return map(Piece, _ordered(entries, key, context.first))
        whole, format, parts, number = self.part
        # Not `context.key`, which covers the part too: all must agree on this order.
        key = (
            derive_key(context.origin(self.seed, context.config.cut_epoch))
            if self.shuffle
            else None
        )

        def divide() -> list[list[Piece]]:
            ordered = list(_ordered(entries, key))
            if is_dealt(entries, parts):
                return deal(ordered, parts)
            sizes = context.share((measure, whole), lambda: measure(entries, storage))
            return cut({entry: sizes[entry] for entry in ordered}, parts, format, storage)

        return iter(context.share((whole, parts, key), divide)[number][context.first :])


def _ordered(
    entries: Sequence[ListedFile], key: int | None, first: int = 0
) -> Iterator[ListedFile]:
    order: Any = range(first, len(entries))
    if key is not None:
        order = in_blocks(first, len(entries), permutation(key, len(entries)))
    return map(entries.__getitem__, order)
