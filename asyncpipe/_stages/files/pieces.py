"""What a reader is given to read: a file, a span of its bytes, or a share of their records."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from ..._engine import Indices, in_blocks, permutation

if TYPE_CHECKING:
    from ..._formats import Format, Parquet
    from ..._storage import ListedFile, Span, Storage

T = TypeVar("T")

FILES_AT_ONCE = 16

# A `RecordShare` is an arc of this circle. Both turns are irrational shares of it, so their
# multiples spread evenly round it. Saved states rest on all three.
_CIRCLE = 1 << 64
_TURN_OF_A_ROUND = 0x9E3779B97F4A7C15
_TURN_OF_AN_EPOCH = math.isqrt(2 * _CIRCLE**2) - _CIRCLE


class RecordShare(NamedTuple):
    """The records that one part keeps of bytes that several parts read, as they cannot be cut.

    The parts divide a circle in proportion to their shares. The records come in rounds, and those
    of a round lie evenly round the circle, so equal shares get one record of each round. Each
    round is turned against the last, or records whose sizes have a period would fall unevenly.
    """

    start: int
    stop: int
    round_size: int
    turn: int

    @classmethod
    def of(cls, start: int, stop: int, whole: int, round_size: int, epoch: int) -> RecordShare:
        """Return the share from `start` to `stop` of `whole`."""
        turn = epoch * _TURN_OF_AN_EPOCH % _CIRCLE
        return cls(start * _CIRCLE // whole, stop * _CIRCLE // whole, round_size, turn)

    def kept(self, first: int, count: int) -> Indices:
        """Which of the `count` records from number `first` on are kept, counted from `first`."""
        import numpy as np

        numbers = np.arange(first, first + count, dtype=np.uint64)
        rounds, places = np.divmod(numbers, np.uint64(self.round_size))
        apart = np.uint64(-(-_CIRCLE // self.round_size) % _CIRCLE)
        shift = np.uint64((self.turn - self.start) % _CIRCLE)
        past_start = places * apart + rounds * np.uint64(_TURN_OF_A_ROUND) + shift  # it wraps round
        return np.flatnonzero(past_start < np.uint64(self.stop - self.start))


class FilePiece(NamedTuple):
    """A file, or as much of one as a reader reads in one go."""

    entry: ListedFile
    span: Span | None = None  # of the file's bytes, unless it is all of them
    share: RecordShare | None = None  # of the span's records, unless it is all of them

    def between(self, start: int, stop: int, size: int) -> FilePiece:
        """Return what lies between two offsets in this piece of `size` bytes."""
        if start <= 0 and stop >= size:
            return self
        return FilePiece(self.entry, (max(start, 0), min(stop, size)))


SizedPieces = dict[FilePiece, int]  # in order, each with its bytes


class CutPoints:
    """Finds where a reader's files can be cut, and remembers it for the run."""

    def __init__(self, format: Format | None) -> None:
        from ..._formats import Parquet

        self._format = format
        self._parquet: Parquet | None = format if isinstance(format, Parquet) else None
        self._row_groups: dict[ListedFile, dict[Span, int]] = {}
        self._latest: dict[ListedFile, tuple[Sequence[int], Sequence[int]]] = {}

    @property
    def has_row_groups(self) -> bool:
        return self._parquet is not None

    def near(self, piece: FilePiece, wanted: Sequence[int], storage: Storage) -> Sequence[int]:
        """List offsets in a piece at which records start, with one close to each of `wanted`."""
        entry = piece.entry
        if self._format is None or piece.span is not None or not entry.size:
            return [0]
        if self.has_row_groups:
            return [start for start, _ in self._row_groups_of(entry, storage)]
        if (latest := self._latest.get(entry)) is None or latest[0] != wanted:
            latest = self._latest[entry] = wanted, self._format.cuts(storage.file(entry), wanted)
        return latest[1]

    def row_groups(self, entries: Sequence[ListedFile], storage: Storage) -> SizedPieces:
        """List the row groups of Parquet files. A file that has none stands for itself."""
        found = ask_about(entries, lambda entry: self._row_groups_of(entry, storage))
        sizes: SizedPieces = {}
        for entry, groups in zip(entries, found, strict=True):
            own = {FilePiece(entry, span): size for span, size in groups.items()}
            sizes |= own or {FilePiece(entry): 0}
        return sizes

    def _row_groups_of(self, entry: ListedFile, storage: Storage) -> dict[Span, int]:
        assert self._parquet is not None
        if entry not in self._row_groups:
            self._row_groups[entry] = self._parquet.row_groups(storage.file(entry))
        return self._row_groups[entry]


def ask_about(entries: Sequence[ListedFile], ask: Callable[[ListedFile], T]) -> list[T]:
    """Call `ask` for each file, and for many at once if that may wait for a server."""
    if sum(entry.is_remote for entry in entries) < 2:
        return list(map(ask, entries))
    with ThreadPoolExecutor(FILES_AT_ONCE, "asyncpipe cut") as pool:
        return list(pool.map(ask, entries))


def in_order(items: Sequence[T], key: int | None, first: int = 0) -> Iterator[T]:
    """Iterate from place `first` on, in the order of a random key, or else as they stand."""
    order: Any = range(first, len(items))
    if key is not None:
        order = in_blocks(first, len(items), permutation(key, len(items)))
    return map(items.__getitem__, order)
