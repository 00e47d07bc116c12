"""Runs any graph of stages, and knows none by name. `_interface.py` is all that a stage sees."""

from ._background import LoopThread
from ._engine import Engine
from ._lockfree import PositionLog
from ._plan import StageNode
from ._pools import ProcessPools
from ._statistics import StageStatistics, Statistics
from .positions import NO_REPLAY, Position, Replay, position
from .randomness import Indices, derive_key, draws, generator_for, in_blocks, permutation
from .stage import (
    CallOptions,
    Chunks,
    FusedBatch,
    FusedCall,
    FusedFailure,
    Items,
    Order,
    PassConfig,
    Picks,
    Placement,
    RankShare,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    stage_dataclass,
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
    "RankShare",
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
