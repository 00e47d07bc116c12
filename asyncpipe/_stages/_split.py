"""`split`. Its numbers come from its seed alone, so no epoch, rank or nesting can move an item."""

from __future__ import annotations

import hashlib
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import asdict
from itertools import accumulate, pairwise
from types import CoroutineType
from typing import Any

from .._engine import (
    Items,
    Order,
    Stage,
    StageContext,
    StageTraits,
    derive_key,
    draws,
    stage_dataclass,
)
from ._joined import rearranged
from ._naming import called
from ._passes import Repeat
from ._select import keep_if, sifted_draws
from ._views import Portion
from .files import ListFiles

_RESOLUTION = 1 << 53


@stage_dataclass
class Split(Stage):
    """`Portion`, for a stream: it keeps the items whose index, or key, hashes into its range."""

    kind = "split"
    portion: Portion
    key: Callable[[Any], Any] | None

    @property
    def name(self) -> str:
        return self.kind if self.key is None else called(self.kind, self.key)

    @property
    def settings(self) -> dict[str, Any]:
        return {**asdict(self.portion), "by": "index" if self.key is None else "key"}

    @property
    def traits(self) -> StageTraits:
        return StageTraits(sifts=self.key is not None)

    def start(self, context: StageContext) -> Items:
        source, key = context.input(), self.key
        low, high = self.portion.bounds(_RESOLUTION)
        # With the same hash, a second split of a part would find all its keys in one range.
        earlier = sum(type(each) is Split and each.traits.sifts for each in self.inputs[0].walk())
        salt = derive_key("split", self.portion.seed, earlier)
        if key is None:
            numbers = draws(salt, source.first, _RESOLUTION)
            yield from keep_if(context, source, lambda _: low <= next(numbers) < high)
            return

        def is_own(item: Any) -> bool:
            if type(found := key(item)) is CoroutineType:
                found = context.await_on_loop(found)
            hashed = hashlib.blake2b(_as_bytes(found), digest_size=8, salt=salt.to_bytes(8))
            return low <= int.from_bytes(hashed.digest()) % _RESOLUTION < high

        yield from keep_if(context, source, is_own)


def _as_bytes(key: Any) -> bytes:
    if isinstance(key, str):
        return key.encode(errors="surrogatepass")
    if isinstance(key, bytes):
        return key
    try:
        return b"%d" % operator.index(key)
    except TypeError:
        raise TypeError(f"key must return a str, bytes or an int, got {key!r}") from None


def split(
    stage: Stage, fractions: Sequence[float], seed: int, key: Callable[[Any], Any] | None
) -> list[Stage]:
    edges = [0.0, *(min(edge, 1.0) for edge in accumulate(fractions))]
    edges = [1.0 if math.isclose(edge, edges[-1]) else edge for edge in edges]  # leave no gap
    portions = [Portion(low, high, seed) for low, high in pairwise(edges)]
    if key is not None:
        return [Split((stage,), portion, key) for portion in portions]
    _refuse_moving_indices(stage)
    return [rearranged(stage, each) or Split((stage,), each, None) for each in portions]


def _refuse_moving_indices(stage: Stage) -> None:
    moved = {draw for draw, _ in sifted_draws(stage)}
    for each in stage.walk():
        traits = each.traits
        if isinstance(each, Repeat) and each.epochs not in (0, 1):
            cause = "gives each item at several indices"
        elif traits.order is not Order.FIXED or (traits.seeds and not traits.counts):
            cause = "changes the order from run to run or epoch to epoch"
        elif isinstance(each, ListFiles) and each.part is not None:
            cause = "gives one part of the files, whose indices depend on parts="
        elif each in moved:
            cause = "draws what decides the items that a later stage keeps"
        else:
            continue
        raise ValueError(
            f"cannot split after stage {each.name!r}: it {cause}, so an item would turn up in "
            "several parts. Split before it, or by key="
        )
