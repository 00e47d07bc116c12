"""Lets pickles of earlier releases load: they name each class by the module that it was in."""

import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module that is gone and that a pickle can name, with the one that took its place.
_MODULES = {
    "_batcher._batcher": "_batcher.batcher",
    "_batcher._statistics": "_batcher.dispatcher",
    "_collate._records": "_collate.collating",
    "_collate._torch": "_collate.collating",
    "_coordination._coordinator": "_coordination.coordinator",
    "_coordination._looper": "_coordination.looper",
    "_coordination._runner": "_coordination.queue_runner",
    "_coordination._stop": "_coordination.coordinator",
    "_engine._interface": "_engine.stage",
    "_engine._statistics": "_engine.monitoring",
    "_formats._columns": "_formats.tf_example",
    "_formats._csv": "_formats.csv_format",
    "_formats._csv._reader": "_formats.csv_format",
    "_formats._example": "_formats.tf_example",
    "_formats._fixed": "_formats.unframed",
    "_formats._images": "_formats.images",
    "_formats._images._decode": "_formats.images",
    "_formats._jsonl": "_formats.line_formats",
    "_formats._lines": "_formats.line_formats",
    "_formats._parquet": "_formats.parquet_format",
    "_formats._parquet._reader": "_formats.parquet_format",
    "_formats._tar": "_formats.tar",
    "_formats._tfrecord": "_formats.tfrecord",
    "_offload._exceptions": "_offload.pickling",
    "_offload._processes": "_offload.executors",
    "_offload._threads": "_offload.executors",
    "_pipeline._loader": "_pipeline.loader",
    "_pipeline._loader_pass": "_pipeline.loader",
    "_pipeline._loader_state": "_pipeline.loader_state",
    "_pipeline._pipeline": "_pipeline.pipeline",
    "_pipeline._readers": "_pipeline.readers",
    "_pipeline._run": "_pipeline.run",
    "_pipeline._stages": "_stages",
    "_pipeline._stages.batches": "_stages.batching",
    "_pipeline._stages.combine": "_stages.combining",
    "_pipeline._stages.files": "_stages.files.read_records",
    "_pipeline._stages.mapping": "_stages.mapping",
    "_pipeline._stages.nested": "_stages.nesting",
    "_pipeline._stages.passes": "_stages.repeating",
    "_pipeline._stages.select": "_stages.selecting",
    "_pipeline._stages.shuffle": "_stages.shuffling",
    "_pipeline._stages.sources": "_stages.sources",
    "_pipeline._stages.views": "_stages.views",
    "_pipeline._starts": "_pipeline.constructors",
    "_pipeline._statistics": "_engine._statistics",
    "_queues._blocking": "_queues.closable_queues",
    "_queues._kinds": "_queues.closable_queues",
    "_queues._queue": "_queues.closable_queues",
    "_stages._batches": "_stages.batching",
    "_stages._combine": "_stages.combining",
    "_stages._costs": "_stages.batching",
    "_stages._files": "_stages.files.read_records",
    "_stages._joined": "_stages.sequences",
    "_stages._lanes": "_stages.nesting",
    "_stages._listing": "_stages.files.list_files",
    "_stages._mapping": "_stages.mapping",
    "_stages._nested": "_stages.nesting",
    "_stages._packing": "_stages.packing",
    "_stages._parts": "_stages.sharding",
    "_stages._passes": "_stages.repeating",
    "_stages._select": "_stages.selecting",
    "_stages._shuffle": "_stages.shuffling",
    "_stages._sources": "_stages.sources",
    "_stages._split": "_stages.selecting",
    "_stages._tables": "_stages.files.read_records",
    "_stages._views": "_stages.views",
    "_storage._failures": "_storage.retry_policy",
    "_waiting._stop": "_waiting.wait_queue",
    "formats._columns": "_formats.tf_example",
    "formats._csv": "_formats.csv_format",
    "formats._csv._reader": "_formats.csv_format",
    "formats._example": "_formats.tf_example",
    "formats._fixed": "_formats.unframed",
    "formats._jsonl": "_formats.line_formats",
    "formats._lines": "_formats.line_formats",
    "formats._parquet": "_formats.parquet_format",
    "formats._tar": "_formats.tar",
    "formats._tfrecord": "_formats.tfrecord",
    "train._batching": "train._input_ops",
    "train._producers": "train._input_ops",
    "train._readers": "train._record_readers",
    "train._session": "train._graph",
}
# What has been renamed since, or has not gone with the rest of its module.
_NAMES = {
    "_collate._records:Fields": "_collate.collating:FieldColumns",
    "_engine._interface:Setting": "_engine.stage:PassConfig",
    "_pipeline._loader_pass:Told": "_pipeline.loader:NextPass",
    "_pipeline._loader_state:Loaded": "_pipeline.loader_state:LoadedState",
    "_pipeline._readers:_ReadInTurn": "_stages.files:ReadInTurn",
    "_pipeline._run:Options": "_pipeline.run:RunOptions",
    "_pipeline._stages.files:ListFiles": "_stages.files:ListFiles",
    "_pipeline._stages.select:Shard": "_stages.sharding:Shard",
    "_pipeline._stages.select:Sliced": "_stages.selecting:TakeOrSkip",
    "_pipeline._stages.sources:AsyncIterated": "_stages.sources:AsyncIterableSource",
    "_pipeline._stages.sources:Indexed": "_stages.sequences:SequenceSource",
    "_pipeline._stages.sources:Iterated": "_stages.sources:IterableSource",
    "_pipeline._stages.sources:Made": "_stages.sources:FunctionSource",
    "_pipeline._stages.views:Part": "_stages.views:PartView",
    "_pipeline._stages.views:Permute": "_stages.views:ShuffleView",
    "_pipeline._stages.views:Picked": "_stages.views:ChainMemberView",
    "_pipeline._stages.views:Portion": "_stages.views:SplitView",
    "_pipeline._stages.views:Share": "_stages.views:ShardView",
    "_pipeline._stages.views:Slice": "_stages.views:SliceView",
    "_stages._files:_read_one": "_stages.files:Read",
    "_stages._joined:Joined": "_stages.sequences:ChainedSequences",
    "_stages._listing:_Part": "_stages.files.list_files:PartOfListing",
    "_stages._parts:Parts": "_stages.sharding:ShardInParts",
    "_stages._select:Shard": "_stages.sharding:Shard",
    "_stages._select:Sliced": "_stages.selecting:TakeOrSkip",
    "_stages._sources:AsyncIterated": "_stages.sources:AsyncIterableSource",
    "_stages._sources:Indexed": "_stages.sequences:SequenceSource",
    "_stages._sources:Iterated": "_stages.sources:IterableSource",
    "_stages._sources:Made": "_stages.sources:FunctionSource",
    "_stages._tables:ReadColumns": "_stages.files:ReadColumns",
    "_stages._views:Part": "_stages.views:PartView",
    "_stages._views:Permute": "_stages.views:ShuffleView",
    "_stages._views:Picked": "_stages.views:ChainMemberView",
    "_stages._views:Portion": "_stages.views:SplitView",
    "_stages._views:Share": "_stages.views:ShardView",
    "_stages._views:Slice": "_stages.views:SliceView",
    "train._readers:Reader": "train._record_readers:ReaderBase",
}


class _MovedModuleFinder:
    """The last finder that an import asks, so it sees only names that would otherwise fail."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "asyncpipe" or module not in _MODULES:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_look_up, module.__name__.partition(".")[2])


def _look_up(module: str, name: str) -> object:
    if name.startswith("__"):  # such as `__file__`, which tools ask of every loaded module
        raise AttributeError(name)
    module, _, name = _NAMES.get(f"{module}:{name}", f"{_MODULES[module]}:{name}").partition(":")
    return getattr(importlib.import_module(f"asyncpipe.{module}"), name)


sys.meta_path.append(_MovedModuleFinder())
