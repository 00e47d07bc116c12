"""Lets a state go on through a drain, where the order is fixed.

A drain makes `batch`, `shuffle`, `pack` and the like give up what they hold, as at the end of their
input. A later stage may need those outputs again after a resume, and in the same order. So a state
records how many inputs each such stage had had at its flush. The resumed stage runs in segments: up
to that count, as if its input ended there, and then afresh on the rest.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple, Self, cast

from .output import StageOutput
from .positions import Position, PositionLog
from .stage import PassConfig, StageInput

Counts = list[int]  # one for each of a stage's inputs


class _FlushingPass(NamedTuple):
    """A pass that a drain has reached, and which will flush once one of its inputs has ended."""

    earlier: list[Counts]  # the flushes that it is still to repeat, or has repeated
    inputs: list[StageOutput]


class FlushLog:
    """The flushes that a run has made, or has to repeat. It is the `"flushes"` of a position."""

    def __init__(self, saved: Position | None) -> None:
        self._saved: dict[tuple[str, int], list[Counts]] = {
            (stage, epoch): counts for stage, epoch, counts in (saved or {}).get("flushes", ())
        }
        self._drained: dict[tuple[str, int], _FlushingPass] = {}
        self._begun: set[str] = set()

    def to_repeat(self, output: StageOutput, config: PassConfig, firsts: Counts) -> list[Counts]:
        """List the flushes ahead of a pass that begins with its inputs at `firsts`."""
        if not self._saved:
            return []
        stage, epoch = _key_of(output, config)
        ahead = [each for each in self._saved.get((stage, epoch), ()) if _is_ahead(each, firsts)]
        if stage not in self._begun:  # no state of this run lies before its first pass
            self._begun.add(stage)
            for key in [key for key in self._saved.copy() if key[0] == stage and key[1] <= epoch]:
                self._saved.pop(key, None)
            if ahead:
                self._saved[stage, epoch] = ahead
        return ahead

    def watch(self, output: StageOutput, config: PassConfig, inputs: list[StageOutput]) -> None:
        key = _key_of(output, config)
        self._drained[key] = _FlushingPass(self._saved.get(key, []), inputs)

    def save(self) -> list[Any]:
        """Call it after the position is found, so that no flush before that is missed."""
        flushes = self._saved.copy()
        for key, (earlier, inputs) in self._drained.copy().items():
            if any(each.has_run_out() for each in inputs):
                now = [each.count for each in inputs]
                flushes[key] = [*(each for each in earlier if _is_ahead(now, each)), now]
        return [[stage, epoch, counts] for (stage, epoch), counts in flushes.items()]


def _key_of(output: StageOutput, config: PassConfig) -> tuple[str, int]:
    """The stage, by what stays the same in any run and on any rank, and the epoch of its pass."""
    node = output.scope.node
    depth = node.stage.depth if config.nesting else None  # there, names may repeat
    return json.dumps([node.part, node.name, node.branch, config.nesting, depth]), config.epoch


def _is_ahead(counts: Counts, other: Counts) -> bool:
    return len(counts) == len(other) and any(a > b for a, b in zip(counts, other, strict=True))


def merged_flushes(lead: Position, parts: dict[int, Position | None]) -> list[Any]:
    """Collect the flushes of a rank's parts, each from the position that was saved for it."""
    return [
        flush
        for number, saved in [(None, lead), *parts.items()]
        for flush in (saved or {}).get("flushes", ())
        if json.loads(flush[0])[0] == number
    ]


class Segment:
    """One run of a stage's generator, from one flush to the next."""

    def __init__(
        self, output: StageOutput, first: int, stops: Counts | None, before: Segment | None
    ) -> None:
        self._output = output
        self._first = first
        self._stops = stops
        self._inputs: dict[int, _InputSegment] = {}
        self._earlier = {} if before is None else before._inputs
        self._log: PositionLog[Callable[[int], Position | None]] | None = (
            None if before is None else before._log
        )

    def begin_with(self, number: int, source: StageOutput) -> StageInput:
        stop = None if self._stops is None else self._stops[number]
        self._inputs[number] = _InputSegment(source, stop, self._earlier.get(number))
        return cast(StageInput, self._inputs[number])

    def go_on_with(self, number: int) -> StageInput | None:
        """Return the rest of an input that an earlier segment has opened."""
        before = self._earlier.get(number)
        return None if before is None else self.begin_with(number, before.source)

    def locate_with(self, locate: Callable[[int], Position | None]) -> None:
        """Have the segment's own `locate` answer for the outputs from its first on."""
        if (log := self._log) is None:
            self._log = log = PositionLog(self._first, locate)
            self._output.locate = lambda index: log.at(index)[1](index)
        log.add(self._first, locate)

    def has_ended(self) -> bool:
        return any(each.is_used_up() for each in self._inputs.values())


class _InputSegment:
    """An input from where it is now up to `stop`, for one segment of a stage."""

    def __init__(self, source: StageOutput, stop: int | None, before: Self | None) -> None:
        self.first = source.count
        self.source = source
        self._stop = stop
        self._unread: list[Iterator[Any]] = [] if before is None else before._unread

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)

    def __iter__(self) -> Iterator[Any]:
        items = iter(self.source)
        return items if self._stop is None else islice(items, self._left())

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Iterator[Any]:
        if (chunk := await self.next_chunk(None)) is None:
            raise StopAsyncIteration
        return chunk

    async def next_chunk(self, timeout: float | None, needed: int = 1) -> Iterator[Any] | None:
        if self.is_used_up():
            return None
        chunk = self._unread.pop() if self._unread else await self.source.next_chunk(timeout)
        return chunk if chunk is None or self._stop is None else self._limited(chunk)

    def close(self) -> None:
        if self._stop is None:
            self.source.close()

    def is_used_up(self) -> bool:
        return self._stop is not None and not self._left()

    def _left(self) -> int:
        return max(0, (self._stop or 0) - self.source.count)

    def _limited(self, chunk: Iterator[Any]) -> Iterator[Any]:
        yield from islice(chunk, self._left())
        if not self._left():
            self._unread.append(chunk)
