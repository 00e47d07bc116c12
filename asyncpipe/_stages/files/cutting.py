"""How `shard(parts=)` divides files. Every rank works out the same pieces by itself."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from ..._formats import Format
    from ..._storage import ListedFile, Span, Storage

FILES_AT_ONCE = 16
_FILES_TO_DEAL = 4  # for each part. With so many, the parts come out even enough unmeasured


class Piece(NamedTuple):
    entry: ListedFile
    span: Span | None = None  # of the file, unless it is all of it


def is_dealt(entries: Sequence[ListedFile], parts: int) -> bool:
    return len(entries) >= _FILES_TO_DEAL * parts


def deal(entries: Sequence[ListedFile], parts: int) -> list[list[Piece]]:
    """Give out whole files in turn, and ask no server about them."""
    hands = [entries[number::parts] for number in range(parts)]
    for number, hand in enumerate(hands):
        if all(map(_is_empty, hand)):
            raise ValueError(
                f"parts={parts} leaves part {number} only empty files: without those, the files "
                f"allow {sum(not _is_empty(entry) for entry in entries)} parts or more"
            )
    return [list(map(Piece, hand)) for hand in hands]


def measure(entries: Sequence[ListedFile], storage: Storage) -> dict[ListedFile, int]:
    """Find each file's size. One that no server tells counts as the average of the others."""
    sizes = {entry: entry.size for entry in storage.probed(entries)}
    known = [size for size in sizes.values() if size]
    usual = sum(known) // len(known) if known else 1
    return {entry: usual if size is None else size for entry, size in sizes.items()}


def cut(
    sizes: dict[ListedFile, int], parts: int, format: Format | None, storage: Storage
) -> list[list[Piece]]:
    """Lay the files end to end, and cut them into parts of about equal size."""
    starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    total = sum(sizes.values())
    wanted = [total * number // parts for number in range(1, parts)]

    def find(near: Callable[[ListedFile], Sequence[int]]) -> set[int]:
        def in_file(entry: ListedFile) -> list[int]:
            if format is None or not entry.size:
                return [starts[entry]] if sizes[entry] else []
            return [starts[entry] + at for at in format.cuts(storage.file(entry), near(entry))]

        with ThreadPoolExecutor(FILES_AT_ONCE, "asyncpipe cut") as pool:
            return set().union(*pool.map(in_file, sizes))

    def wanted_in(entry: ListedFile) -> list[int]:
        return [at - starts[entry] for at in wanted if 0 < at - starts[entry] < sizes[entry]]

    if len(places := find(wanted_in)) < parts:  # records so long that they span whole parts
        places |= find(lambda entry: range(1, sizes[entry]))
    if len(places) < parts:
        raise ValueError(
            f"parts={parts} is too many: the files allow {len(places)} parts. Only plain text, "
            "JSON Lines and fixed-length records are cut inside a file, and Parquet between its "
            "row groups"
        )
    # A file of no bytes goes to the part before it, as its reader may have something to say of it.
    edges = [0, *_nearest(sorted(places), wanted), total + 1]
    return [
        [
            _piece(entry, low - start, high - start, size)
            for (entry, size), start in zip(sizes.items(), starts.values(), strict=True)
            if start < high and start + max(size, 1) > low
        ]
        for low, high in pairwise(edges)
    ]


def _nearest(places: list[int], wanted: list[int]) -> list[int]:
    """Choose another place for each of the `wanted`, and never the first."""
    chosen = [0]
    for left, at in enumerate(wanted, -len(wanted)):
        index = bisect_left(places, at)
        if index == len(places) or (index and at - places[index - 1] < places[index] - at):
            index -= 1
        chosen.append(min(max(index, chosen[-1] + 1), len(places) + left))
    return [places[index] for index in chosen[1:]]


def _piece(entry: ListedFile, start: int, stop: int, size: int) -> Piece:
    return Piece(entry, None if start <= 0 and stop >= size else (max(start, 0), min(stop, size)))


def _is_empty(entry: ListedFile) -> bool:
    return entry.is_sized and not entry.size
