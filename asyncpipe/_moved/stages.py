MODULES: dict[str, str] = {
    "_pipeline._stages": "_stages",
    "_pipeline._stages.batches": "_stages._batches",
    "_pipeline._stages.combine": "_stages._combine",
    "_pipeline._stages.mapping": "_stages._mapping",
    "_pipeline._stages.nested": "_stages._nested",
    "_pipeline._stages.passes": "_stages._passes",
    "_pipeline._stages.select": "_stages._select",
    "_pipeline._stages.shuffle": "_stages._shuffle",
    "_pipeline._stages.sources": "_stages._sources",
    "_pipeline._stages.views": "_stages._views",
    "_pipeline._statistics": "_engine._statistics",
}
NAMES: dict[str, str] = {}
