"""What each stage does to items and to its position: a file for each family."""

from ._batches import Batch, Bucket
from ._combine import Chain, Merge, Mix, Zip
from ._digest import digest
from ._files import RETRIES, AtStop, ListFiles, Read, ReadInTurn, read_in_turn
from ._mapping import Map
from ._naming import called
from ._nested import FlatMap, Interleave
from ._passes import Cache, Prefetch, Repeat, new_entropy
from ._select import Filter, Shard, Sliced, refuse_to_shard
from ._shuffle import Shuffle
from ._sources import Described, stage_for
from ._views import Permute, Share, Slice, beneath

__all__ = [
    "RETRIES",
    "AtStop",
    "Batch",
    "Bucket",
    "Cache",
    "Chain",
    "Described",
    "Filter",
    "FlatMap",
    "Interleave",
    "ListFiles",
    "Map",
    "Merge",
    "Mix",
    "Permute",
    "Prefetch",
    "Read",
    "ReadInTurn",
    "Repeat",
    "Shard",
    "Share",
    "Shuffle",
    "Slice",
    "Sliced",
    "Zip",
    "beneath",
    "called",
    "digest",
    "new_entropy",
    "read_in_turn",
    "refuse_to_shard",
    "stage_for",
]
