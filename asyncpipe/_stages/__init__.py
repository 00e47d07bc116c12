"""What each stage does to items and to its position: a file for each family."""

from ._batches import Batch, Bucket
from ._combine import Chain, Merge, Mix, Zip
from ._costs import CostedBatch
from ._joined import rearranged
from ._lanes import ConcurrentFlatMap
from ._mapping import Enumerate, Map
from ._naming import called
from ._nested import FlatMap, Interleave
from ._packing import PackInOrder, PackWhole
from ._parts import Parts, in_parts
from ._passes import Cache, Prefetch, Repeat, new_entropy
from ._select import Filter, Shard, Sliced, refuse_to_shard, sharded, sliced
from ._shuffle import Shuffle
from ._sources import Described, stage_for, stage_in_chunks
from ._split import split
from ._views import Permute, Share, Slice, View
from .files import (
    RETRIES,
    AtStop,
    Fingerprint,
    ListFiles,
    Read,
    ReadColumns,
    ReadInTurn,
    ShuffleRows,
    changes_since,
    digest,
    read_in_turn,
)

__all__ = [
    "RETRIES",
    "AtStop",
    "Batch",
    "Bucket",
    "Cache",
    "Chain",
    "ConcurrentFlatMap",
    "CostedBatch",
    "Described",
    "Enumerate",
    "Filter",
    "Fingerprint",
    "FlatMap",
    "Interleave",
    "ListFiles",
    "Map",
    "Merge",
    "Mix",
    "PackInOrder",
    "PackWhole",
    "Parts",
    "Permute",
    "Prefetch",
    "Read",
    "ReadColumns",
    "ReadInTurn",
    "Repeat",
    "Shard",
    "Share",
    "Shuffle",
    "ShuffleRows",
    "Slice",
    "Sliced",
    "View",
    "Zip",
    "called",
    "changes_since",
    "digest",
    "in_parts",
    "new_entropy",
    "read_in_turn",
    "rearranged",
    "refuse_to_shard",
    "sharded",
    "sliced",
    "split",
    "stage_for",
    "stage_in_chunks",
]
