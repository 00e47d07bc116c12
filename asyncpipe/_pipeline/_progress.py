"""The bar of `open(progress=True)`."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from .._checks import require

T = TypeVar("T")


class Progress:
    _bar: Any = None

    def __init__(self) -> None:
        tqdm = require("tqdm.auto", needed_for="progress=True", package="tqdm").tqdm
        # Without the thread that tqdm would leave running, it must look at the clock each time.
        bar: Any = type("ProgressBar", (tqdm,), {"monitor_interval": 0})
        # Only the threads' half of tqdm's lock: the other half may start a process that stays.
        bar.set_lock(require("tqdm.std", needed_for="progress=True").TqdmDefaultWriteLock.th_lock)
        self._make_bar = bar

    def counting(self, take: Callable[[], T], first: int, total: float | None) -> Callable[[], T]:
        """Show the bar, and return a `take` that moves it on."""
        self.close()
        total = None if total == math.inf else total
        self._bar = bar = self._make_bar(total=total, initial=first, miniters=1)

        def take_and_count() -> T:
            item = take()
            bar.update()
            return item

        return take_and_count

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
