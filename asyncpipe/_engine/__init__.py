"""Runs any graph of stages, and knows none by name. `_interface.py` is all that a stage sees."""

from ._background import LoopThread
from ._calls import Calls, Collated, Failed, Step
from ._describing import description
from ._engine import Engine
from ._interface import Chunks, Here, Input, Items, Order, Picks, Runs, Setting, Stage, Traits
from ._lockfree import Trail
from ._plan import Node
from ._positions import NO_REPLAY, Position, Replay, position
from ._random import Indices, derive_key, draws, generator_for, in_blocks, permutation
from ._statistics import StageStatistics, Statistics
from ._workshop import Workshop

__all__ = [
    "NO_REPLAY",
    "Calls",
    "Chunks",
    "Collated",
    "Engine",
    "Failed",
    "Here",
    "Indices",
    "Input",
    "Items",
    "LoopThread",
    "Node",
    "Order",
    "Picks",
    "Position",
    "Replay",
    "Runs",
    "Setting",
    "Stage",
    "StageStatistics",
    "Statistics",
    "Step",
    "Trail",
    "Traits",
    "Workshop",
    "derive_key",
    "description",
    "draws",
    "generator_for",
    "in_blocks",
    "permutation",
    "position",
]
