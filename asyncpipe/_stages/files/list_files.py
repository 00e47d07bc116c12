"""`list_files`, which is also the first stage of every reader.

It decides which files a pass reads and in what order, and what a state says of them.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

from ..._engine import (
    Items,
    Order,
    PassConfig,
    Stage,
    StageContext,
    StageTraits,
    derive_key,
    position,
    stage_dataclass,
)
from ..._errors import CheckpointError
from ..._waiting import Stopped
from .cutting import FileCutter
from .fingerprint import Fingerprint
from .pieces import FILES_AT_ONCE, CutPoints, FilePiece, in_order

if TYPE_CHECKING:
    from ..._formats import Format
    from ..._storage import ListedFile, Storage

RETRIES = 5

_Share = Callable[[object, Callable[[], Any]], Any]  # `StageContext.share`
_AtStop = Callable[[Callable[[], None]], None]  # `StageContext.at_stop`


class QueuedPiece(NamedTuple):
    """What a listing gives its reader: the next piece, and those after it to fetch ahead."""

    number: int
    piece: FilePiece
    upcoming: tuple[FilePiece, ...]

    def __repr__(self) -> str:
        return repr(self.piece.entry)


class PartOfListing(NamedTuple):
    """Which part of its files a listing gives, under `shard(parts=)`."""

    whole: ListFiles
    format: Format | None  # which says where a file can be cut
    parts: int
    number: int
    in_pipeline: bool = False  # whether the shard follows more stages than the reader


@stage_dataclass
class ListFiles(Stage):
    """Gives the paths of files or, to a reader, a `QueuedPiece` for each.

    The files are listed once a run, so all its epochs and parts see the same ones.
    """

    kind = "list_files"
    lists_files = True
    patterns: tuple[str, ...]
    storage_options: Mapping[str, Any] | None
    shuffle: bool
    seed: int | None
    paths_only: bool
    retries: int = RETRIES
    part: PartOfListing | None = None
    folders: bool = False  # whether one may stand for the data files under it
    cache_dir: str | None = None
    cache_bytes: int | None = None
    row_groups_of: Format | None = None  # the format, if row groups are shuffled in place of files

    @property
    def settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"shuffle_files": self.shuffle, "seed": self.seed}
        if self.row_groups_of:
            settings["shuffle_row_groups"] = True
        if self.part:
            settings["part"] = [self.part.parts, self.part.number]
            if self.part.in_pipeline:
                settings["shard after the pipeline"] = True
        return settings

    @property
    def traits(self) -> StageTraits:
        seeds = (self.seed,) if self._is_shuffled else ()
        shards = ((self.part.parts, self.part.number),) if self.part else ()
        return StageTraits(order=Order.by_seeds(*seeds), seeds=seeds, shards=shards)

    @property
    def whole(self) -> ListFiles:
        """The listing of all the files. What its parts share in a run is kept under this key."""
        return self.part.whole if self.part else self

    @property
    def turns_shares(self) -> bool:
        """Whether a part keeps other records of a shared file in each epoch."""
        return self._is_shuffled and self.part is not None and self.part.in_pipeline

    @property
    def _is_shuffled(self) -> bool:
        return self.shuffle or self.row_groups_of is not None

    def cut(
        self, parts: int, number: int, *, in_pipeline: bool = False, format: Format | None = None
    ) -> Stage:
        """Return the same stage for one part of its files."""
        if self.part is not None:
            raise ValueError("the files are cut into parts already: raise the first parts=")
        return replace(self, part=PartOfListing(self, format, parts, number, in_pipeline))

    def start(self, context: StageContext) -> Items:
        from ..._storage import FILES_AHEAD

        context.locate, given = position, context.first
        try:
            with self.connect(context.at_stop, lanes=FILES_AT_ONCE) as storage:
                rest = self._remaining(context, storage)
                if self.paths_only:
                    for entry in storage.probed((each.entry for each in rest), matches_too=False):
                        given += 1
                        yield entry.url
                    return
        except Exception as error:
            raise context.blame(error, given)  # noqa: B904
        upcoming = deque(islice(rest, FILES_AHEAD + 1))
        while upcoming:
            yield QueuedPiece(given, upcoming.popleft(), tuple(upcoming))
            upcoming.extend(islice(rest, 1))
            given += 1

    def check_files(
        self,
        name: str,
        share: _Share,
        at_stop: _AtStop,
        config: PassConfig,
        saved: Mapping[str, Any] | None,
        *,
        is_resume: bool,
    ) -> Callable[[], dict[str, Any]] | None:
        """Before a run, list the files and check them against what a state has `saved`. It blocks.

        Return the function that describes them for a later state, which is equal for all parts.
        If a fresh run cannot list them, return None: the stage will meet the error in its turn.
        """
        try:
            with self.connect(at_stop, lanes=FILES_AT_ONCE) as storage:
                entries = self._entries(share, storage)
                # An even cut rests on which sizes were known, so its state says that too.
                cutter = self._cutter(share, config, entries) if self in config.even_parts else None
                if cutter is not None:
                    cutter.measure(storage, saved)
                fingerprint: Fingerprint = share(
                    (Fingerprint, self.whole, cutter),
                    lambda: Fingerprint(entries, cutter.guessed if cutter else ()),
                )
                changes = saved and fingerprint.changes_since(saved, storage)
        except Exception as error:
            if is_resume:
                raise CheckpointError(f"stage {name!r}: {error}") from error
            return None
        if changes:
            raise CheckpointError(f"the files of stage {name!r} have changed: {changes}")
        return fingerprint.describe

    @contextmanager
    def connect(self, at_stop: _AtStop, **reading: Any) -> Iterator[Storage]:
        """Connect to where the files are, until the block ends or the run stops."""
        from ..._storage import StoppedError, Storage

        reading |= {"cache_dir": self.cache_dir, "cache_bytes": self.cache_bytes}
        try:
            with Storage(self.storage_options, self.retries, **reading) as storage:
                at_stop(storage.stop)
                yield storage
        except StoppedError:
            raise Stopped from None

    def format_in_run(self, share: _Share, format: Format) -> Format:
        """Return the reader's format as all its parts and epochs share it."""
        shared: Format = share((self.whole, "format"), format.for_run)
        return shared

    def _entries(self, share: _Share, storage: Storage) -> list[ListedFile]:
        entries: list[ListedFile] = share(
            self.whole, lambda: storage.find(self.patterns, folders=self.folders)
        )
        return entries

    def _cutter(self, share: _Share, config: PassConfig, entries: list[ListedFile]) -> FileCutter:
        assert self.part is not None
        whole, format, parts, _, in_pipeline = self.part
        is_even = self in config.even_parts
        cutter: FileCutter = share(
            (FileCutter, whole, parts, is_even, in_pipeline),
            lambda: FileCutter(
                entries,
                format and self.format_in_run(share, format),
                parts,
                is_even=is_even,
                in_pipeline=in_pipeline,
                by_row_group=self.row_groups_of is not None,
            ),
        )
        return cutter

    def _remaining(self, context: StageContext, storage: Storage) -> Iterator[FilePiece]:
        """Iterate over the pieces that this pass has yet to give."""
        share, config, first = context.share, context.config, context.first
        entries = self._entries(share, storage)
        if self.part is not None:
            # Not `context.key`, which covers the part too: all parts must agree on this order.
            origin = context.origin(self.seed, config.cut_epoch)
            key = derive_key(origin) if self._is_shuffled else None
            epoch = config.cut_epoch if self.turns_shares else 0
            cutter = self._cutter(share, config, entries)
            # The parts take turns at each place in the cut, as some places hold a little more.
            place = (self.part.number + epoch) % self.part.parts
            return iter(cutter.pieces(place, key, epoch, storage)[first:])
        key = context.key(self.seed) if self._is_shuffled else None
        if self.row_groups_of is None:
            return map(FilePiece, in_order(entries, key, first))
        points = CutPoints(self.format_in_run(share, self.row_groups_of))
        groups = share((CutPoints, self), lambda: list(points.row_groups(entries, storage)))
        return in_order(groups, key, first)


def endless_parts(stage: Stage, *, keeps_released_cut: bool = False) -> frozenset[Stage]:
    """Find a pipeline's `PassConfig.even_parts`: the parts of files that repeat without end.

    `keeps_released_cut` is for a state from before such parts were even, whose positions hold only
    under the cut that it began with. No such state has a shard after a whole pipeline.
    """

    def parts_in(last: Stage) -> Iterator[Stage]:
        for each in last.walk():
            part = each.part if isinstance(each, ListFiles) else None
            if part is not None and (part.in_pipeline or not keeps_released_cut):
                yield each

    repeats = (each for each in stage.walk() if each.repeats_forever)
    return frozenset(part for each in repeats for part in parts_in(each))
