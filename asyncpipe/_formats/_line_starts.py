"""Where a text file can be cut. Each rank looks for every cut, so it fetches little for one."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from contextlib import closing

from .._storage import ByteRanges, File
from ._compression import may_be_compressed
from ._encoding import has_plain_line_ends
from ._format import MOST_CUTS

_WINDOW = 2048
_LARGEST_WINDOW = 1024 * 1024
_LINE_START = re.compile(rb"(?<=[\r\n])[^\r\n]")


def line_starts(file: File, near: Sequence[int], encoding: str | None) -> list[int]:
    """`Format.cuts`: for each of `near`, the next line that is not empty."""
    if not near or may_be_compressed(file.path):
        return [0]
    with closing(file.open_ranges(wants_all=False)) as ranges:
        head = ranges.read_at(0, min(_WINDOW, ranges.size))
        if may_be_compressed(file.path, head) or not has_plain_line_ends(head, encoding):
            return [0]
        if len(near) * _WINDOW < ranges.size:
            ranges.expect([[(at - 1, at - 1 + _WINDOW) for at in near]])
        search, cuts = _Search(ranges, head), [0]
        while (index := bisect_right(near, cuts[-1])) < len(near) and len(cuts) < MOST_CUTS:
            if (found := search.line_from(near[index])) is None:
                break
            cuts.append(found)
        return cuts


class _Search:
    """It only goes forward, and keeps the latest bytes."""

    def __init__(self, ranges: ByteRanges, head: bytes) -> None:
        self._ranges, self._data, self._start = ranges, head, 0

    def line_from(self, offset: int) -> int | None:
        size = _WINDOW
        while not (match := _LINE_START.search(self._data, offset - self._start)):
            offset = max(offset, self._start + len(self._data))
            if offset >= self._ranges.size:
                return None
            self._start = offset - 1  # for the line end before it
            self._data = self._ranges.read_at(offset - 1, min(size, self._ranges.size - offset + 1))
            size = min(2 * size, _LARGEST_WINDOW)
        return self._start + match.start()
