"""Random numbers that are functions of a key and an index, so a pass can start anywhere.

Orders come from the arithmetic here and not from numpy's generators, whose streams may change
between releases. Saved states rest on it: it must never change.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Indices: TypeAlias = "NDArray[Any]"  # of uint64

_BLOCK = 1024
_ROUNDS = 6
_MOST_GENERATORS = 16


def derive_key(*parts: object) -> int:
    """Hash integers, strings and tuples of them to 64 bits."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest())


def generator_for(key: int, index: int) -> np.random.Generator:
    import numpy as np

    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(key, spawn_key=(index,))))


class ItemGenerators:
    """`generator_for` one key, for threads that ask for its indices roughly in order.

    Several are made at once: after a heavy call, the first costs as much as eight more.
    """

    def __init__(self, key: int) -> None:
        self._key = key
        self._made: dict[int, np.random.Generator] = {}
        self._count = 0

    def take(self, index: int) -> np.random.Generator:
        if (generator := self._made.pop(index, None)) is None:
            self._count = min(self._count + 1, _MOST_GENERATORS)  # a short pass wastes few
            ahead = range(index + 1, index + self._count)
            self._made = {each: generator_for(self._key, each) for each in ahead}
            generator = generator_for(self._key, index)
        return generator


def in_blocks(start: int, stop: float, convert: Callable[[Indices], Any]) -> Iterator[Any]:
    """Iterate over `convert` of the indices from `start` to `stop`, working on whole arrays."""

    def blocks(start: int) -> Iterator[list[Any]]:
        import numpy as np

        while start < stop:
            end = int(min(start + _BLOCK, stop))
            yield convert(np.arange(start, end, dtype=np.uint64)).tolist()
            start = end

    return chain.from_iterable(blocks(start))


def draws(key: int, start: int, below: int) -> Iterator[int]:
    """Draw integers in `range(below)` without end, from the `start`-th on."""
    return in_blocks(start, float("inf"), lambda indices: _hash(key, indices) % below)


def permutation(key: int, size: int) -> Callable[[Indices], Indices]:
    """Return a random permutation of `range(size)`, in memory that does not grow with `size`."""
    import numpy as np

    if size <= 4 * _BLOCK:
        ranks = np.argsort(_hash(key, np.arange(size, dtype=np.uint64)), kind="stable")
        return ranks.astype(np.uint64).__getitem__
    half = ((size - 1).bit_length() + 1) // 2
    mask = (1 << half) - 1
    keys = [derive_key(key, number) for number in range(_ROUNDS)]

    def permute(indices: Indices) -> Indices:
        # A Feistel network permutes a power of four. What lands past the end goes round again.
        left, right = indices >> half, indices & mask
        for round_key in keys:
            left, right = right, left ^ (_hash(round_key, right) & mask)
        moved: Indices = (left << half) | right
        if (outside := moved >= size).any():
            moved[outside] = permute(moved[outside])
        return moved

    return permute


def _hash(key: int, indices: Indices) -> Indices:
    """SplitMix64."""
    import numpy as np

    bits: Indices = indices * np.uint64(0x9E3779B97F4A7C15) + np.uint64(key)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    mixed: Indices = bits ^ (bits >> 31)
    return mixed
