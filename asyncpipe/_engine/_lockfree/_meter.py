"""Counts a fused stage's items, times a sample of them, and cuts the stage off at a stop.

Stages are generators, so an item passes through a whole run of them at the cost of a few calls.
A wrapper in Python would double that. So the meter works in stretches: it times one item, then
lets a fraction of a millisecond's worth pass through iterators written in C, which count them.
A stage that is slow enough to matter has every item timed.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, compress, islice
from operator import length_hint
from typing import Any

from ..._waiting import Stopped, clock

_STRETCH = 0.001  # seconds, at most
_LONGEST = 2048


class _Waits(threading.local):
    seconds = 0.0


# How long each thread has waited for other stages. That time is not the work of its own.
waits = _Waits()


class Meter:
    def __init__(self) -> None:
        # Each item of a stretch uses up a ticket. Without tickets, the stretch ends at once.
        self._roll = [True] * _LONGEST
        self._tally: tuple[int, Iterator[bool] | None] = 0, None
        self._cut = self._is_ended = False

    def count(self) -> int:
        counted, tickets = self._tally
        if tickets is None:
            return counted
        used = _LONGEST - length_hint(tickets)
        return self._tally[0] if self._cut else counted + used

    def cut(self) -> None:
        """From any thread, make the iterator raise `Stopped` in place of its next item."""
        self._tally = self.count(), None
        self._cut = True
        self._roll.clear()

    def end(self) -> None:
        """From any thread, end the iterator after the stretch under way, which drops no item."""
        self._is_ended = True

    def measure(
        self,
        items: Iterator[Any],
        on_sample: Callable[[float, float, float], None],
        on_end: Callable[[], None],
    ) -> Iterator[Any]:
        """Pass `items` on. `on_sample` gets a call's start and end, and the work it stands for."""
        return chain.from_iterable(self._stretches(items, on_sample, on_end))

    def _stretches(
        self,
        items: Iterator[Any],
        on_sample: Callable[[float, float, float], None],
        on_end: Callable[[], None],
    ) -> Iterator[Iterable[Any]]:
        count, weight, longest = 0, 1, 0
        pace, last = 0.0, clock()
        while not self._cut:
            waited, began = waits.seconds, clock()
            sample = [] if self._is_ended else list(islice(items, 1))
            ended = clock()
            on_sample(began, ended, weight * (ended - began - (waits.seconds - waited)))
            if self._cut:
                break
            if not sample:
                on_end()
                return
            self._tally = (count := count + 1), None
            yield sample
            del sample

            pace += ((ended - last) / weight - pace) / 4
            last, weight = ended, 1
            longest = min(int(_STRETCH / (pace + 1e-9)), 2 * longest + 1, _LONGEST)
            # The clock's last digits vary the length, or the sample could keep step with a batch.
            if (
                longest
                and (length := int(ended * 1e9) % longest)
                and not (self._cut or self._is_ended)
            ):
                tickets = iter(self._roll)
                self._tally = count, tickets
                yield compress(islice(items, length), tickets)
                weight += self.count() - count
                self._tally = (count := self.count()), None
        raise Stopped
