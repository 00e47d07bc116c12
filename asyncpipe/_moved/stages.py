"""Where the stages, and the classes that users hold, have gone."""

MODULES: dict[str, str] = {
    "_pipeline._stages": "_stages",
    "_pipeline._statistics": "_engine._statistics",
    "_pipeline._loader": "_pipeline.loader",
    "_pipeline._loader_pass": "_pipeline.loader",
    "_pipeline._loader_state": "_pipeline.loader_state",
    "_pipeline._pipeline": "_pipeline.pipeline",
    "_pipeline._run": "_pipeline.run",
    "_pipeline._starts": "_pipeline.pipeline",
    "_stages._batches": "_stages.batching",
    "_stages._combine": "_stages.combining",
    "_stages._costs": "_stages.batching",
    "_stages._joined": "_stages.sequences",
    "_stages._lanes": "_stages.nesting",
    "_stages._mapping": "_stages.mapping",
    "_stages._nested": "_stages.nesting",
    "_stages._packing": "_stages.packing",
    "_stages._parts": "_stages.sharding",
    "_stages._passes": "_stages.repeating",
    "_stages._select": "_stages.selecting",
    "_stages._shuffle": "_stages.shuffling",
    "_stages._sources": "_stages.sources",
    "_stages._split": "_stages.selecting",
    "_stages._views": "_stages.views",
}
NAMES: dict[str, str] = {
    "_pipeline._loader_pass:Told": "_pipeline.loader:NextPass",
    "_pipeline._loader_state:Loaded": "_pipeline.loader_state:LoadedState",
    "_pipeline._run:Options": "_pipeline.run:RunOptions",
    "_stages._joined:Joined": "_stages.sequences:ChainedSequences",
    "_stages._parts:Parts": "_stages.sharding:ShardInParts",
    "_stages._select:Shard": "_stages.sharding:Shard",
    "_stages._select:Sliced": "_stages.selecting:TakeOrSkip",
    "_stages._sources:AsyncIterated": "_stages.sources:AsyncIterableSource",
    "_stages._sources:Indexed": "_stages.sequences:SequenceSource",
    "_stages._sources:Iterated": "_stages.sources:IterableSource",
    "_stages._sources:Made": "_stages.sources:FunctionSource",
    "_stages._views:Part": "_stages.views:PartView",
    "_stages._views:Permute": "_stages.views:ShuffleView",
    "_stages._views:Picked": "_stages.views:ChainMemberView",
    "_stages._views:Portion": "_stages.views:SplitView",
    "_stages._views:Share": "_stages.views:ShardView",
    "_stages._views:Slice": "_stages.views:SliceView",
}

# Before those files were in `_stages`, they were in `_pipeline._stages`, without the underscore.
for _file in (
    "batches",
    "combine",
    "mapping",
    "nested",
    "passes",
    "select",
    "shuffle",
    "sources",
    "views",
):
    _older, _old = f"_pipeline._stages.{_file}", f"_stages._{_file}"
    MODULES[_older] = MODULES[_old]
    NAMES |= {key.replace(_old, _older): new for key, new in NAMES.items() if _old + ":" in key}
