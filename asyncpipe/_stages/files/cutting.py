"""How `shard(parts=)` divides files. Every rank works out the same parts by itself.

There are three cuts. Many files are dealt out whole. Few are laid end to end, and cut at the
nearest points that their format allows. Parts that repeat without end must be even, or the records
of a small part would come more often than the rest: where neither of those cuts is, `_EvenCut`
has parts share what cannot be cut. Saved states rest on each cut, so none may change.
"""

from __future__ import annotations

import heapq
import logging
import threading
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

from ..._errors import CheckpointError
from .fingerprint import guessed_in
from .pieces import CutPoints, FilePiece, RecordShare, SizedPieces, ask_about, in_order

if TYPE_CHECKING:
    from ..._formats import Format
    from ..._storage import ListedFile, Storage

logger = logging.getLogger("asyncpipe")

_FILES_TO_DEAL = 4  # for each part. With so many, one pass comes out even enough unmeasured
_MOST_UNEVEN = 1.05  # the largest even part, over the smallest
_SLACK = 85  # a part's size over how far each of its ends may move, if parts are to stay even
_CUTS_KEPT = 4  # a rank's parts are in about the same epoch

_Cut = list[list[FilePiece]]
_FindPoints = Callable[[FilePiece, Sequence[int]], Sequence[int]]  # `CutPoints.near`


class _TooFewFilesError(Exception):
    """Unless files are shared, some part would be empty."""


class FileCutter:
    """Divides one listing into parts, in any epoch's order. A rank's parts share one for the run.

    `format` is None if the files are not read, and so stay whole. `in_pipeline` says that the
    shard follows more than the reader, and `by_row_group` that row groups take the place of files.
    """

    def __init__(
        self,
        entries: Sequence[ListedFile],
        format: Format | None,
        parts: int,
        *,
        is_even: bool,
        in_pipeline: bool,
        by_row_group: bool,
    ) -> None:
        self._entries, self._parts, self._points = entries, parts, CutPoints(format)
        self._is_even, self._in_pipeline, self._by_row_group = is_even, in_pipeline, by_row_group
        self._may_share = format is not None and (is_even or in_pipeline)
        self._lock = threading.RLock()
        self._sizes: SizedPieces = {}
        self._cuts: dict[int | None, _Cut | _EvenCut] = {}
        self._has_cut_evenly = False
        self.guessed: set[int] = set()  # the places of the files that count as average

    def pieces(self, number: int, key: int | None, epoch: int, storage: Storage) -> list[FilePiece]:
        """List a part's pieces. `key` orders the files, and `epoch` the records that are shared."""
        with self._lock:
            if key not in self._cuts:
                self._cuts = dict(list(self._cuts.items())[1 - _CUTS_KEPT :])
                self._cuts[key] = self._cut(key, storage)
            if isinstance(cut := self._cuts[key], list):
                return cut[number]
            return cut.pieces(number, epoch, partial(self._points.near, storage=storage))

    def measure(self, storage: Storage, saved: Mapping[str, Any] | None = None) -> None:
        """Settle the sizes to cut by. A file of unknown size counts as the average of the others.

        Servers are asked only if the files are few. A resume guesses where its `saved` state did,
        since the files may have moved to where a listing tells more, or less.
        """
        entries = self._entries
        if self._sizes:
            return
        if self._by_row_group:
            self._sizes = self._points.row_groups(entries, storage)
            return
        if saved:
            guessed = guessed_in(saved) & set(range(len(entries)))
        elif self._can_deal(entries):
            guessed = {place for place, entry in enumerate(entries) if not entry.is_sized}
        else:
            guessed = {place for place, e in enumerate(storage.probed(entries)) if e.size is None}
        told = [entry for place, entry in enumerate(entries) if place not in guessed]
        sizes = {}
        for entry in storage.probed(told):
            if entry.size is None:
                raise CheckpointError(
                    f"the parts were cut by the size of {entry.path}, which no server tells now"
                )
            sizes[entry] = entry.size
        known = list(filter(None, sizes.values()))
        average = sum(known) // len(known) if known else 1
        self.guessed = guessed
        self._sizes = {FilePiece(entry): sizes.get(entry, average) for entry in entries}

    def _can_deal(self, files: Sequence[object]) -> bool:
        return len(files) >= _FILES_TO_DEAL * self._parts

    def _cut(self, key: int | None, storage: Storage) -> _Cut | _EvenCut:
        self.measure(storage)
        sizes = {piece: self._sizes[piece] for piece in in_order(list(self._sizes), key)}
        unmeasured = {self._entries[place] for place in self.guessed}

        def find_points(piece: FilePiece, wanted: Sequence[int]) -> Sequence[int]:
            return [0] if piece.entry in unmeasured else self._points.near(piece, wanted, storage)

        is_dealt = self._can_deal(list(sizes))
        # An even cut looks into only those files that a rank's parts begin and end in, which
        # matters where each pass has a new cut.
        stays_whole = self._is_even and self._in_pipeline
        try:
            if is_dealt:
                cut = _deal(sizes, self._parts)
            else:
                cut = _cut_at_nearest(sizes, self._parts, _at_start if stays_whole else find_points)
        except _TooFewFilesError as error:
            if not self._may_share:
                raise ValueError(str(error)) from None
            cut = []
        if cut and not self._is_even:
            return cut

        if self._points.has_row_groups and not (is_dealt or self._by_row_group):
            # Of a few files, the footers can be much of a part, and they hold no records.
            sizes = self._points.row_groups([piece.entry for piece in sizes], storage)
        if cut and _is_even(_part_sizes(cut, sizes)):
            return cut
        if not self._may_share:
            return _balance(sizes, self._parts)
        if cut and not (is_dealt or stays_whole):
            inside = _wanted_by_piece(sizes, self._parts).items()
            if all(len(find_points(piece, wanted)) > 1 for piece, wanted in inside):
                return cut  # It is as even as its long records allow, and has no empty part.
        even = _EvenCut(sizes, self._parts, unmeasured)
        if not self._has_cut_evenly:
            self._has_cut_evenly = True
            even.log_if_costly(find_points)
        return even


def _at_start(piece: FilePiece, wanted: Sequence[int]) -> Sequence[int]:
    return [0]


def _deal(sizes: SizedPieces, parts: int) -> _Cut:
    """Give out whole files in turn."""
    pieces = list(sizes)
    cut = [pieces[number::parts] for number in range(parts)]
    for number, own in enumerate(cut):
        if not any(map(sizes.get, own)):
            raise _TooFewFilesError(
                f"parts={parts} leaves part {number} only empty files: without those, the files "
                f"allow {sum(map(bool, sizes.values()))} parts or more"
            )
    return cut


def _cut_at_nearest(sizes: SizedPieces, parts: int, find_points: _FindPoints) -> _Cut:
    """Lay the files end to end, and cut them into parts of about equal size, none of them empty.

    To look into a file costs requests. So until a file has been looked into, it is taken to have
    a point at either end, and only the files in which a point is then chosen are looked into.
    """
    starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    total, inside = sum(sizes.values()), _wanted_by_piece(sizes, parts)
    wanted = [total * number // parts for number in range(1, parts)]
    unseen = {piece for piece in sizes if sizes[piece]}
    points: set[int] = set()

    def look_into(pieces: set[FilePiece], near: Callable[[FilePiece], Sequence[int]]) -> None:
        by_file: dict[ListedFile, list[FilePiece]] = {}
        for piece in pieces:
            by_file.setdefault(piece.entry, []).append(piece)

        def points_in(entry: ListedFile) -> list[int]:
            return [starts[p] + at for p in by_file[entry] for at in find_points(p, near(p))]

        points.update(*ask_about(list(by_file), points_in))
        unseen.difference_update(pieces)

    due = set(inside)
    while True:
        look_into(due, lambda piece: inside.get(piece, []))
        assumed = {starts[p] + at: p for p in unseen for at in (0, sizes[p] - 1)}
        if len(points) + len(assumed) >= parts:
            edges = _nearest(sorted([*points, *assumed]), wanted)
            if not (due := {assumed[at] for at in edges if at in assumed}):
                break
        elif not (due := set(unseen)):  # records so long that they span whole parts
            look_into({p for p in sizes if sizes[p]}, lambda piece: range(1, sizes[piece]))
            if len(points) < parts:
                raise _TooFewFilesError(
                    f"parts={parts} is too many: the files allow {len(points)} parts. Only plain "
                    "text, JSON Lines and fixed-length records are cut inside a file, and Parquet "
                    "between its row groups"
                )
    # A file of no bytes goes to the part before it, as its reader may have something to say of it.
    return [
        [
            piece.between(low - start, high - start, sizes[piece])
            for piece, start in starts.items()
            if start < high and start + max(sizes[piece], 1) > low
        ]
        for low, high in pairwise([0, *edges[1:], total + 1])
    ]


def _wanted_by_piece(sizes: SizedPieces, parts: int) -> dict[FilePiece, list[int]]:
    """For each piece that equal parts would end inside: the offsets in it at which they would."""
    pieces, starts = list(sizes), list(accumulate(sizes.values(), initial=0))
    inside: dict[FilePiece, list[int]] = {}
    for at in (starts[-1] * number // parts for number in range(1, parts)):
        if at > starts[place := bisect_right(starts, at) - 1]:
            inside.setdefault(pieces[place], []).append(at - starts[place])
    return inside


def _nearest(points: list[int], wanted: list[int]) -> list[int]:
    """Choose the first point, and then another one for each of the `wanted`."""
    chosen = [0]
    for left, at in enumerate(wanted, -len(wanted)):
        index = bisect_left(points, at)
        if index == len(points) or (index and at - points[index - 1] < points[index] - at):
            index -= 1
        chosen.append(min(max(index, chosen[-1] + 1), len(points) + left))
    return [points[index] for index in chosen]


def _part_sizes(cut: _Cut, sizes: SizedPieces) -> list[int]:
    """Add up the bytes of each part. `sizes` has those of whole files, or those of row groups."""
    row_groups: dict[ListedFile, list[tuple[int, int]]] = {}
    for group, size in sizes.items():
        if group.span is not None:
            row_groups.setdefault(group.entry, []).append((group.span[0], size))

    def size_of(piece: FilePiece) -> int:
        if piece in sizes:
            return sizes[piece]
        if piece.span is None:
            return sum(size for _, size in row_groups[piece.entry])
        span = range(*piece.span)
        if piece.entry in row_groups:
            return sum(size for start, size in row_groups[piece.entry] if start in span)
        return len(span)

    return [sum(map(size_of, own)) for own in cut]


def _is_even(part_sizes: list[int]) -> bool:
    return max(part_sizes) <= _MOST_UNEVEN * min(part_sizes)


def _balance(sizes: SizedPieces, parts: int) -> _Cut:
    """Give out whole files, the largest first, each to the part that has the least so far."""
    loads, owners = [(0, number) for number in range(parts)], {}
    for piece in sorted(sizes, key=sizes.__getitem__, reverse=True):
        load, owners[piece] = loads[0]
        heapq.heapreplace(loads, (load + sizes[piece], owners[piece]))
    cut: _Cut = [[] for _ in range(parts)]
    for piece in sizes:
        cut[owners[piece]].append(piece)
    return cut


class _EvenCut:
    """Pieces laid end to end, in parts of equal size. What cannot be cut at a part's end is shared.

    Offsets here are bytes times the number of parts, so that each part's size is a whole number.
    The `unmeasured` files have no true offsets, and so cannot be cut.
    """

    def __init__(self, sizes: SizedPieces, parts: int, unmeasured: set[ListedFile]) -> None:
        self._sizes, self._parts, self._unmeasured = sizes, parts, unmeasured
        self._pieces, self._part_size = list(sizes), sum(sizes.values())
        self._starts = [parts * at for at in accumulate(sizes.values(), initial=0)]
        self._inside = _wanted_by_piece(sizes, parts)

    def pieces(self, number: int, epoch: int, find_points: _FindPoints) -> list[FilePiece]:
        found: list[FilePiece] = []
        for piece, start, stop, size in self._stretches(number, find_points):
            if stop - start < size:
                if piece.entry.size is None and not piece.entry.is_remote:
                    raise ValueError(f"parts cannot share {piece.entry.path}, which is a pipe")
                round_size = -(-size // self._part_size)
                piece = piece._replace(share=RecordShare.of(start, stop, size, round_size, epoch))
            elif found and (joined := _joined(found[-1], piece)):
                piece = joined
                found.pop()
            found.append(piece)
        return found

    def log_if_costly(self, find_points: _FindPoints) -> None:
        """Warn if sharing more than doubles the bytes that all parts together read."""
        total = self._starts[-1]
        ends = (self._place_of(self._part_size * number) for number in range(1, self._parts))
        if not total or sum(self._starts[at + 1] - self._starts[at] for at in ends) <= total:
            return  # even if no file could be cut, so none need be looked into
        read: Counter[str] = Counter()
        for number in range(self._parts):
            for piece, _, _, size in self._stretches(number, find_points):
                read[piece.entry.path] += size
        if read.total() > 2 * total:
            logger.warning(
                "the %d parts together read each byte %.1f times, since they share files that "
                "cannot be cut, such as %s: more files would cost less",
                self._parts,
                read.total() / total,
                read.most_common(1)[0][0],
            )

    def _stretches(
        self, number: int, find_points: _FindPoints
    ) -> Iterator[tuple[FilePiece, int, int, int]]:
        """Yield each piece that a part reads, the part's start and stop in it, and its size."""
        low, high = (self._start_of(each, find_points) for each in (number, number + 1))
        starts = self._starts
        first = min(bisect_left(starts, low), self._place_of(low))
        for place in range(first, min(bisect_left(starts, high), len(self._pieces))):
            piece, points = self._pieces[place], starts[place : place + 2]
            if points[0] < low or high < points[1]:
                points = self._points_in(place, find_points)
            for start, stop in pairwise(points):
                if start < high and (stop > low or start == low):
                    offsets = ((at - points[0]) // self._parts for at in (start, stop, points[-1]))
                    own = max(low, start) - start, min(high, stop) - start
                    yield piece.between(*offsets), *own, stop - start

    def _start_of(self, number: int, find_points: _FindPoints) -> int:
        """Where a part starts: at a point close to its exact start, if there is one."""
        if number == self._parts:
            return self._starts[-1] + 1  # past any files of no bytes at the end
        if not (exact := self._part_size * number):
            return 0

        def close_to_it(points: list[int]) -> int | None:
            nearest = min(points, key=lambda at: abs(at - exact))
            return nearest if abs(nearest - exact) * _SLACK <= self._part_size else None

        place = self._place_of(exact)
        ends = self._starts[place : place + 2]
        return close_to_it(ends) or close_to_it(self._points_in(place, find_points)) or exact

    def _place_of(self, offset: int) -> int:
        return bisect_right(self._starts, offset) - 1

    def _points_in(self, place: int, find_points: _FindPoints) -> list[int]:
        """List the offsets at which a piece can be cut, with both its ends."""
        piece, (start, stop) = self._pieces[place], self._starts[place : place + 2]
        is_measured = piece.entry not in self._unmeasured
        points = find_points(piece, self._inside.get(piece, [])) if is_measured else []
        return sorted({start, stop, *(start + self._parts * at for at in points)})


def _joined(first: FilePiece, second: FilePiece) -> FilePiece | None:
    """Return one piece for two, if the second goes on where the first stops."""
    if first.entry is not second.entry or first.share or not (first.span and second.span):
        return None
    (start, stop), (later_start, later_stop) = first.span, second.span
    return FilePiece(first.entry, (start, later_stop)) if stop == later_start else None
