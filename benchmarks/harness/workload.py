"""What a workload is: its contenders and its target."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, ClassVar

OURS = "asyncpipe"
BEST_PEER = "the best peer"


@dataclass(frozen=True)
class Target:
    bound: float
    of: str | None = None

    words: ClassVar[str]
    best: ClassVar[Callable[..., Any]]

    def is_met_by(self, score: float) -> bool:
        return self.best(score, self.bound) == score


class AtLeast(Target):
    words, best = "at least", max


class AtMost(Target):
    words, best = "at most", min


@dataclass(frozen=True)
class Contender:
    name: str
    role: str  # "ours", "peer" or "reference"
    function: Callable[[Any], Any]
    scale: float = 1.0
    loop: str = "asyncio"


@dataclass(eq=False)
class Workload:
    name: str
    about: str
    _: KW_ONLY
    target: Target
    unit: str
    size: int = 1
    runs: int = 5
    prepare: Callable[[int, Path], Any] | None = None
    loop: str = "asyncio"  # with another, every contender runs on that one alone
    contenders: dict[str, Contender] = field(default_factory=dict, init=False)

    def ours(self, function):
        """Enter asyncpipe. A coroutine function is entered once for each kind of loop."""
        return self._entry(OURS, "ours", 1.0, every_loop=True)(function)

    def peer(self, name: str, *, scale: float = 1.0):
        """Enter another library, on `scale` times the size."""
        return self._entry(name, "peer", scale)

    def reference(self, name: str, *, scale: float = 1.0, every_loop: bool = False):
        """Enter a limit or a baseline. With `every_loop`, each loop is held against its own."""
        return self._entry(name, "reference", scale, every_loop)

    def figure(self, output: Any, argument: Any, size: int, seconds: float) -> float:
        """Turn one run into the number to report."""
        raise NotImplementedError

    def _entry(self, name: str, role: str, scale: float, every_loop: bool = False):
        def enter(function):
            self.contenders[name] = Contender(name, role, function, scale, self.loop)
            if every_loop and self.loop == "asyncio" and inspect.iscoroutinefunction(function):
                for loop in ("uvloop", "trio"):
                    twin = f"{name} on {loop}"
                    self.contenders[twin] = Contender(twin, role, function, scale, loop)
            return function

        return enter


@dataclass(eq=False, kw_only=True)
class Rate(Workload):
    """Contenders handle `size` items against the clock, and return their output to be checked."""

    check: Callable[[Any, Any], None]
    unit: str = "items/s"

    def figure(self, output, argument, size, seconds):
        self.check(output, argument)
        return size / seconds


class Figure(Workload):
    """Contenders check their own output, and return a number in `unit`."""

    def figure(self, output, argument, size, seconds):
        return float(output)


def declared_in(module: str) -> dict[str, Workload]:
    members = vars(importlib.import_module(module)).values()
    return {member.name: member for member in members if isinstance(member, Workload)}


def discover() -> dict[str, tuple[str, Workload]]:
    """Map the name of every workload to its module and itself, rates first."""
    found = {}
    for entry in pkgutil.iter_modules([str(Path(__file__).parents[1])]):
        if not entry.ispkg and not entry.name.startswith("_"):
            module = f"benchmarks.{entry.name}"
            for name, workload in declared_in(module).items():
                found.setdefault(name, (module, workload))
    return dict(sorted(found.items(), key=lambda item: isinstance(item[1][1], Figure)))
