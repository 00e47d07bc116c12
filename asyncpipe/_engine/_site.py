"""What the engine's parts know of the pass that they work for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ._blame import Blame
from ._commons import Commons
from ._lifetime import Lifetime
from ._plan import StageNode
from ._trace import Trace

T = TypeVar("T")


@dataclass(slots=True, eq=False)
class Site:
    commons: Commons
    node: StageNode
    life: Lifetime
    blame: Blame
    pipeline: Lifetime  # that of the last stage, which outlasts all passes of the others
    is_nested: bool  # a pipeline that a stage makes for an item has no statistics of its own
    trace: Trace | None

    def share(self, key: object, make: Callable[[], T]) -> T:
        """Make one thing for all passes of the stage, and of its copies in a rank's parts."""
        stage = id(self.node) if self.is_nested else self.node.name  # nested names may repeat
        return self.node.share((key, stage), make)

    def failure_of_pass(self) -> BaseException | None:
        """A pass has ended without outputs. If a drain cut it short, that says nothing of it."""
        return None if self.commons.is_draining else self.blame.last_skipped()
