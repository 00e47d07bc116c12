"""Runs any graph of stages, and knows none by name. `_interface.py` is all that a stage sees."""

from ._background import LoopThread
from ._calls import CallOptions, FusedBatch, FusedCall, FusedFailure
from ._describing import stage_dataclass
from ._engine import Engine
from ._lockfree import PositionLog
from ._plan import StageNode
from ._pools import ProcessPools
from ._positions import NO_REPLAY, Position, Replay, position
from ._random import Indices, derive_key, draws, generator_for, in_blocks, permutation
from ._statistics import StageStatistics, Statistics
from .stage import (
    Chunks,
    Items,
    Order,
    PassConfig,
    Picks,
    Placement,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
)

__all__ = [
    "NO_REPLAY",
    "CallOptions",
    "Chunks",
    "Engine",
    "FusedBatch",
    "FusedCall",
    "FusedFailure",
    "Indices",
    "Items",
    "LoopThread",
    "Order",
    "PassConfig",
    "Picks",
    "Placement",
    "Position",
    "PositionLog",
    "ProcessPools",
    "Replay",
    "Stage",
    "StageContext",
    "StageInput",
    "StageNode",
    "StageStatistics",
    "StageTraits",
    "Statistics",
    "derive_key",
    "draws",
    "generator_for",
    "in_blocks",
    "permutation",
    "position",
    "stage_dataclass",
]
