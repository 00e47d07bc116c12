"""What the engine's parts know of the pass that they work for."""

from typing import NamedTuple

from ._blame import Blame
from ._commons import Commons
from ._lifetime import Lifetime
from ._plan import Node
from ._trace import Trace


class Site(NamedTuple):
    commons: Commons
    node: Node
    life: Lifetime
    blame: Blame
    pipeline: Lifetime  # that of the last stage, which outlasts all passes of the others

    @property
    def is_nested(self) -> bool:
        """A pipeline that a stage makes for an item has no statistics but that stage's."""
        return self.blame.owner is not None

    @property
    def trace(self) -> Trace | None:
        return None if self.is_nested else self.commons.trace
