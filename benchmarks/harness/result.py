"""A workload's figures, held against its target."""

import json
import os
import platform
import re
from dataclasses import dataclass, field
from pathlib import Path

from .workload import BEST_PEER, OURS, Workload

SAVED = Path(__file__).parents[2] / "build" / "benchmarks"


def hardware() -> str:
    processor = platform.processor() or platform.machine()
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists() and (model := re.search(r"model name\s*: (.*)", cpuinfo.read_text())):
        processor = model[1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{cores} cores of {processor}, {platform.system()}, Python {platform.python_version()}"


def short(number: float) -> str:
    """Write a number with three significant digits."""
    number = float(f"{number:.3g}")
    for suffix, size in ((" M", 1e6), (" k", 1e3)):
        if number >= size:
            return f"{number / size:g}{suffix}"
    return f"{number:g}"


@dataclass
class Result:
    workload: Workload
    outcomes: dict[str, float | str] = field(default_factory=dict)  # a figure, or why there is none
    hardware: str = field(default_factory=hardware)

    def figures(self, *roles: str) -> dict[str, float]:
        """Return the figures of the contenders in these roles."""
        return {
            name: figure
            for name, contender in self.workload.contenders.items()
            if contender.role in roles and isinstance(figure := self.outcomes.get(name), float)
        }

    def score(self, name: str = OURS) -> float | None:
        """Return what the target bounds, or `None` if a figure for it is lacking."""
        target = self.workload.target
        figures = self.figures("ours", "peer", "reference")
        if target.of is None:
            return figures.get(name)
        if peers := self.figures("peer"):
            figures[BEST_PEER] = target.best(peers.values())
        on_same_loop = f"{target.of} on {self.workload.contenders[name].loop}"
        other = on_same_loop if on_same_loop in figures else target.of
        return figures[name] / figures[other] if name in figures and other in figures else None

    def target(self) -> str:
        target = self.workload.target
        return f"{target.words} {self._scored(target.bound)} {target.of or ''}".strip()

    def verdict(self, name: str = OURS) -> str:
        if (score := self.score(name)) is None:
            return "not compared"
        met = self.workload.target.is_met_by(score)
        return f"{self._scored(score)}, {'met' if met else 'MISSED'}"

    def save(self) -> None:
        SAVED.mkdir(parents=True, exist_ok=True)
        saved = {"outcomes": self.outcomes, "hardware": self.hardware}
        (SAVED / f"{self.workload.name}.json").write_text(json.dumps(saved, indent=2))

    @classmethod
    def load(cls, workload: Workload) -> "Result | None":
        path = SAVED / f"{workload.name}.json"
        return cls(workload, **json.loads(path.read_text())) if path.exists() else None

    def _scored(self, score: float) -> str:
        return short(score) + ("x" if self.workload.target.of else f" {self.workload.unit}")
