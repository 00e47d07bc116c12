"""Runs any graph of stages, and knows none by name. `stage.py` is all that a stage sees."""

from .engine import Engine
from .live_calls import NO_CALL, Call, CallSlot
from .loop_thread import LoopThread
from .monitoring import StageStatistics, Statistics
from .plan import StageNode
from .positions import (
    NO_REPLAY,
    Position,
    PositionLog,
    Replay,
    copy_position,
    input_index,
    position,
)
from .process_pools import ProcessPools
from .randomness import Indices, derive_key, draws, generator_for, in_blocks, permutation
from .rate_limit import RateLimit, checked_rate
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
    Reread,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    stage_dataclass,
)

__all__ = [
    "NO_CALL",
    "NO_REPLAY",
    "Call",
    "CallOptions",
    "CallSlot",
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
    "RateLimit",
    "Replay",
    "Reread",
    "Stage",
    "StageContext",
    "StageInput",
    "StageNode",
    "StageStatistics",
    "StageTraits",
    "Statistics",
    "checked_rate",
    "copy_position",
    "derive_key",
    "draws",
    "generator_for",
    "in_blocks",
    "input_index",
    "permutation",
    "position",
    "stage_dataclass",
]
