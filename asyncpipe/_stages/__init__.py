"""What each stage does to items and to its position: a file for each family."""

from .batching import Batch, Bucket, CostedBatch
from .combining import Merge, Mix, Zip, chained
from .files import (
    RETRIES,
    ListFiles,
    Read,
    ReadColumns,
    ReadInTurn,
    ShuffleRows,
    digest,
    endless_parts,
)
from .flow_control import Ack, MaxInFlight
from .mapping import Enumerate, Map
from .messages import called
from .mixtures import Mixture, mark_of, number_of
from .nesting import ConcurrentFlatMap, FlatMap, Interleave
from .packing import PackInOrder, PackWhole
from .paginating import Paginate, checked_cursor
from .repeating import Cache, Prefetch, Repeat, new_entropy
from .selecting import Filter, sliced, split
from .sequences import rearranged
from .sharding import ShardInParts, in_parts, sharded
from .shuffling import Shuffle
from .sources import PipelineBase, stage_for, stage_in_chunks
from .views import ShuffleView

__all__ = [
    "RETRIES",
    "Ack",
    "Batch",
    "Bucket",
    "Cache",
    "ConcurrentFlatMap",
    "CostedBatch",
    "Enumerate",
    "Filter",
    "FlatMap",
    "Interleave",
    "ListFiles",
    "Map",
    "MaxInFlight",
    "Merge",
    "Mix",
    "Mixture",
    "PackInOrder",
    "PackWhole",
    "Paginate",
    "PipelineBase",
    "Prefetch",
    "Read",
    "ReadColumns",
    "ReadInTurn",
    "Repeat",
    "ShardInParts",
    "Shuffle",
    "ShuffleRows",
    "ShuffleView",
    "Zip",
    "called",
    "chained",
    "checked_cursor",
    "digest",
    "endless_parts",
    "in_parts",
    "mark_of",
    "new_entropy",
    "number_of",
    "rearranged",
    "sharded",
    "sliced",
    "split",
    "stage_for",
    "stage_in_chunks",
]
