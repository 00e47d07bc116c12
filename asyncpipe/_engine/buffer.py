"""The bounded queue between two stages, and the memory budget that all such queues share.

A public `Queue` takes a lock and keeps its waiters in line on every call. A pipeline needs neither,
so here an item costs one deque operation at each end. All else happens once for many items: waking
the other side, reading the clock, weighing an item.
"""

import contextlib
import sys
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from itertools import compress, islice, repeat
from operator import length_hint
from threading import RLock, get_ident
from typing import Any

from .._waiting import FREE_THREADED, Waiter, WaitQueue, clock, new_waiter
from .free_threading import atomic
from .stage import Permits

_READ_AHEAD = 0.008  # seconds of work that a queue of no fixed capacity holds
_MOST_ITEMS = 16384
# Slow items tend to be large, and a thread that wakes after one finds the caches cold. So it
# gets several to work on: a queue may hold this many seconds of them, up to this number.
_BURST = 0.04
_BURST_ITEMS = 32
_RATE_MEMORY = 0.02  # seconds over which the rate is averaged
_CHECK_EVERY = 0.001  # seconds of items between a writer's looks at the clock and the budget
_MOST_UNCHECKED = 64
# Waking another thread for each item would slow a stream this fast, so its reader naps instead.
_FAST = 4000
_NAP = 0.004

_FIRST_FILL = 256
_LARGEST_FILL = 2048


_DEEPEST = 4
_MOST_FIELDS = 64
_SAMPLED = 4  # how many elements stand for a long list


class MemoryBudget:
    """A run's `max_buffer_bytes`. If the claims add up to more, each gets the same fraction."""

    def __init__(self, total: float) -> None:
        self._total = total
        self._claims: dict[object, float] = {}

    @atomic
    def claim(self, owner: object, size: float) -> float:
        """Replace `owner`'s claim, and return the fraction of it that is granted."""
        self._claims[owner] = size
        claimed = sum(self._claims.values())
        return 1.0 if claimed <= self._total else self._total / claimed

    @atomic
    def release(self, owner: object) -> None:
        self._claims.pop(owner, None)


class StageBuffer:
    """The closable queue between two stages, which bounds how far the first runs ahead.

    It holds `least` items, or a few milliseconds' worth if that is more and it is not `fixed`.
    `budget` lowers the capacity for large items, down to one. An item can be read as soon as it
    is put. Writers store first and wait afterwards, so they never sit on a finished item.
    """

    error: BaseException | None = None
    item_bytes = 0.0
    demand: WaitQueue | None = None  # where a writer waits until a reader finds it empty
    _wanted_at = -1  # how many had been taken when one last did
    _measured: tuple[float, int] | None = None  # when the pace was, and at how many items
    _rate = 0.0
    _writer = 0  # its thread
    _filling: WaitQueue | None = None  # where a reader naps
    _enough = _MOST_ITEMS  # for the one that naps
    _sleepless_until = 0.0
    _aborted = False
    _tickets: Iterator[bool] | None = None  # each item of a burst uses one up

    def __init__(
        self,
        budget: MemoryBudget,
        least: int,
        *,
        fixed: bool = False,
        writable: WaitQueue | None = None,
    ) -> None:
        self.items: deque[Any] = deque()
        self._taken = 0  # but for those of bursts
        self.least = self.capacity = least
        self.low = least - 1  # a waiting writer is woken at this size
        self.closed = False
        self.readable = WaitQueue()
        self.writable = WaitQueue() if writable is None else writable
        self._budget = budget
        self._fixed = fixed
        self._credit = 0  # items that may be put before the next `review`
        self._born = clock()

    @property
    @atomic
    def taken(self) -> int:
        if (tickets := self._tickets) is None:
            return self._taken
        return self._taken + sys.maxsize - length_hint(tickets)

    def put(self, item: Any) -> bool:
        """Store an item. If this returns true, the writer must `review` before it goes on."""
        self.items.append(item)
        if self.readable:
            self.readable.wake_one()
        self._credit -= 1
        return self._credit <= 0

    def put_some(self, items: Iterator[Any], at_hand: int = 0) -> bool:
        """`put` until a `review`, or the end of `items`. Return whether there may be more.

        Those that are `at_hand` can neither block nor add to the memory in use, so go in at once.
        """
        if at_hand > 1 and (room := self.capacity - len(self.items)) > 1:
            self.items += islice(items, min(at_hand, room) - 1)
            self.readable.wake_all()
            self._credit = 1
        append, readers = self.items.append, self.readable
        count, wanted = 0, max(1, self._credit)
        for count, item in zip(range(1, wanted + 1), items, strict=False):  # noqa: B007
            append(item)
            if readers:
                self.readable.wake_one()
        if count < wanted:
            self._credit -= count
            return False
        self.review(item)
        return True

    def review(self, item: Any, *, of_workers: bool = False) -> None:
        """Fit the capacity to the pace and to `item`'s size.

        A pace takes a millisecond to measure. Workers get twice `least` until then.
        """
        now, size, wanted = clock(), len(self.items), self.least
        self._writer, taken = get_ident(), self.taken
        then, given = self._measured or (self._born, 0)
        if (elapsed := now - then) > _CHECK_EVERY:
            recent = (taken + size - given) / elapsed
            self._rate += (recent - self._rate) * min(1.0, elapsed / _RATE_MEMORY)
            if taken > _BURST_ITEMS and (age := now - self._born) < _RATE_MEMORY:
                self._rate = max(self._rate, taken / age)  # the average starts too low
            self._measured = now, taken + size
        credit = int(self._rate * _CHECK_EVERY)
        if not self._fixed:
            if of_workers and elapsed <= _CHECK_EVERY and not given:
                wanted = credit = 2 * wanted
            elif (burst := int(self._rate * _BURST)) > wanted:
                paced = min(int(self._rate * _READ_AHEAD), _MOST_ITEMS)
                wanted = max(wanted, paced, min(burst, _BURST_ITEMS))
        self.item_bytes = max(weigh(item), 0.9 * self.item_bytes)
        share = self._budget.claim(self, wanted * self.item_bytes)
        self.capacity = capacity = int(wanted * share) or 1
        self.low = capacity - 1 if capacity <= self.least else max(self.least - 1, capacity // 2)
        if of_workers and share == 1:  # so many calls are under way before any is weighed
            credit = max(credit, self.least // 2)
        self._credit = credit and min(capacity - size, credit, _MOST_UNCHECKED)
        if self._aborted:  # tested last, as `abort` may have come at any point above
            self._let_go()
        if self._filling:
            if (missing := self._missing()) <= 0:  # or a coarse timer sets the pace
                self._filling.wake_all()
            else:
                self._credit = min(self._credit, missing)

    def is_full(self) -> bool:
        return len(self.items) >= self.capacity

    async def wait_for_room(self) -> None:
        await self.writable.wait(lambda: len(self.items) <= self.low or self.closed)

    @atomic
    def take(self) -> Any:
        """Return the next item, or raise `IndexError` if there is none yet."""
        # Not `popleft`: after a call another thread may run, and save a state without this item.
        item = self.items[0]
        del self.items[0]
        self._taken += 1
        if self.writable and len(self.items) <= self.low:
            self.writable.wake_all()  # a writer that is woken may have nothing more to put
        return item

    @atomic
    def take_up_to(self, count: int) -> list[Any]:
        items: list[Any] = []
        try:  # noqa: SIM105 (`suppress` costs more than the rest)
            items += map(deque.popleft, repeat(self.items, count))
        except IndexError:
            pass
        self._taken += len(items)
        if self.writable and len(self.items) <= self.low:
            self.writable.wake_all()
        return items

    def burst(self, count: int) -> Iterator[Any]:
        """`take` so many, lazily and without a call of Python's. It wakes no writer."""
        if FREE_THREADED:  # where taking an item and counting it would be two steps
            return iter(())
        tickets = repeat(True, sys.maxsize)
        if self._tickets is None:
            self._tickets = tickets
        return compress(map(deque.popleft, repeat(self.items, count)), self._tickets)

    @atomic
    def give_back(self, item: Any) -> None:
        """Undo the last `take`."""
        self.items.appendleft(item)
        self._taken -= 1

    def wait_for_item(
        self,
        timeout: float | None = None,
        waiter_type: Callable[[], Waiter] = new_waiter,
        needed: int = 1,
    ) -> Awaitable[bool]:
        """Wait until `take` is worth trying again, or the queue has ended. False at the timeout.

        A reader that can give nothing before it has `needed` items may be left to sleep longer.
        """
        self.want()
        if timeout is None:
            if self._rate > _FAST:
                if self._is_worth_a_nap():
                    return self._nap(_MOST_ITEMS, _NAP, waiter_type)
            elif needed > 1 and self._rate * _BURST > 4 and self._is_worth_a_nap():
                return self._nap(needed, _BURST / 2, waiter_type)
        return self.readable.wait(self.has_news, timeout, waiter_type)

    def want(self) -> None:
        """Say that a reader is ready for an item."""
        self._wanted_at = self.taken
        if self._tickets is not None:
            self.writable.wake_all()  # in case a burst took the last
        if self.demand:
            self.demand.wake_all()

    def is_wanted(self) -> bool:
        return self._wanted_at == self.taken and not self.items

    def has_news(self) -> bool:
        return bool(self.items) or self.closed

    def has_ended(self) -> bool:
        return self.closed and not self.items

    def raise_error(self) -> None:
        if (error := self.error) is not None:
            try:
                raise error
            finally:
                del error  # or this frame is in a cycle with it

    def close(self, error: BaseException | None = None) -> None:
        """Let readers drain the queue, and then meet `error` or the end. The first call counts."""
        if not self.closed:
            self.error, self.closed = error, True
        if self._aborted:
            self._let_go()
        self.readable.wake_all()
        self.writable.wake_all()
        if self._filling:
            self._filling.wake_all()

    def abort(self) -> None:
        """Close the queue and drop what it holds. Its users must tell this from the end."""
        self._aborted = True
        if self.closed:
            self._let_go()
        else:
            self.close()

    def _is_worth_a_nap(self) -> bool:
        is_roomy = self.capacity > _NAP * self._rate
        is_far = self._writer != get_ident()
        return is_roomy and is_far and not self.has_news() and clock() > self._sleepless_until

    def _missing(self) -> int:
        """How many more items end a nap."""
        return min(self._enough, (self.capacity + 1) // 2) - len(self.items)

    async def _nap(self, enough: int, seconds: float, waiter_type: Callable[[], Waiter]) -> bool:
        self._filling = filling = WaitQueue() if self._filling is None else self._filling
        self._enough, self._credit = enough, min(self._credit, enough)
        began = clock()
        await filling.wait(lambda: self._missing() <= 0 or self.closed, seconds, waiter_type)
        if len(self.items) < 2:  # the writer may be waiting for our answer to each item
            self._sleepless_until = clock() + 10 * (clock() - began)
        return await self.readable.wait(self.has_news, None, waiter_type)

    def _let_go(self) -> None:
        self._credit, self.error = 0, None
        self.items.clear()
        self._budget.release(self)


class OnDemandBuffer(StageBuffer):
    """A source's buffer that counts as full once the source has given all that it may."""

    def __init__(self, budget: MemoryBudget, first: int, permits: Permits) -> None:
        super().__init__(budget, 2, writable=permits.changed)
        self._first = first
        self._permits = permits

    def is_full(self) -> bool:
        has_given = self._first + self.taken + len(self.items)
        return has_given >= self._permits.allowed or super().is_full()

    async def wait_for_room(self) -> None:
        await self.writable.wait(lambda: self.closed or not self.is_full())


class IteratorBuffer(StageBuffer):
    """A buffer that its readers fill themselves, from an iterator that cannot block or fail."""

    def __init__(self, budget: MemoryBudget, least: int, source: Iterator[Any]) -> None:
        super().__init__(budget, least)
        self._source = source
        self.items += islice(source, _FIRST_FILL)
        self.closed = len(self.items) < _FIRST_FILL
        if not self.closed:
            self._lock = RLock()

    def take_up_to(self, count: int) -> list[Any]:
        items = super().take_up_to(count)
        if not self.closed:
            self._top_up()
        return items

    def has_news(self) -> bool:
        if not self.items and not self.closed:
            self._top_up()
        return True

    def end(self) -> None:
        """End after the items that have been taken."""
        self._source = iter(())
        with contextlib.nullcontext() if self.closed else self._lock:
            self.items.clear()
            self.close()

    def _top_up(self) -> None:
        """Keep as many at hand as a reader could want, going by how many it has taken."""
        with self._lock:
            wanted = max(_FIRST_FILL, 2 * self.least, min(self.taken, _LARGEST_FILL))
            if 2 * len(self.items) <= wanted:
                source = self._source
                self.items += (added := list(islice(source, wanted)))
                if self._source is not source:  # a signal handler has ended it meanwhile
                    self.items.clear()
                if self._aborted or len(added) < wanted:
                    self.close()


def weigh(item: Any, depth: int = _DEEPEST) -> float:
    """Estimate, in about a microsecond, the memory behind an item. It never fails."""
    kind = type(item)
    if kind is int or kind is float or item is None:
        return 32
    if kind is bytes or kind is str:
        return len(item) + 48
    try:
        return _weigh_object(item, depth - 1)
    except Exception:  # a property of the user's, or a container that changed under us
        return 64


def _weigh_object(item: Any, depth: int) -> float:
    if depth < 0:
        return 64
    if isinstance(item, list):
        sample = item[:: max(1, len(item) // _SAMPLED)]
        return 64 + len(item) * sum([weigh(each, depth) for each in sample]) / max(1, len(sample))
    if isinstance(item, dict | tuple | set):
        fields = list(islice(item.values() if isinstance(item, dict) else item, _MOST_FIELDS))
        return 64 + len(item) * sum([weigh(each, depth) for each in fields]) / max(1, len(fields))
    if isinstance(size := getattr(item, "nbytes", None), int | float):  # arrays and tensors
        return size + 128
    if hasattr(item, "getbands"):  # a Pillow image keeps its pixels out of Python's sight
        return int(item.width * item.height * len(item.getbands()))
    if (attributes := getattr(item, "__dict__", None)) is None:
        attributes = {name: getattr(item, name, None) for name in getattr(item, "__slots__", ())}
    return sys.getsizeof(item) + (_weigh_object(attributes, depth) if attributes else 0)
