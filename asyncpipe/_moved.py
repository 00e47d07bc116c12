"""Lets pickles of earlier releases load: they name each class by the module that it was in."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module that is gone, with the one that took its place. Add a line whenever a file moves.
_NOW = {
    "_pipeline._stages": "_stages",
    "_pipeline._stages.batches": "_stages._batches",
    "_pipeline._stages.combine": "_stages._combine",
    "_pipeline._stages.files": "_stages._files",
    "_pipeline._stages.mapping": "_stages._mapping",
    "_pipeline._stages.nested": "_stages._nested",
    "_pipeline._stages.passes": "_stages._passes",
    "_pipeline._stages.select": "_stages._select",
    "_pipeline._stages.shuffle": "_stages._shuffle",
    "_pipeline._stages.sources": "_stages._sources",
    "_pipeline._stages.views": "_stages._views",
    "_pipeline._statistics": "_engine._statistics",
    "formats._columns": "_formats._columns",
    "formats._csv": "_formats._csv",
    "formats._csv._reader": "_formats._csv._reader",
    "formats._example": "_formats._example",
    "formats._fixed": "_formats._fixed",
    "formats._jsonl": "_formats._jsonl",
    "formats._lines": "_formats._lines",
    "formats._parquet": "_formats._parquet",
    "formats._tar": "_formats._tar",
    "formats._tfrecord": "_formats._tfrecord",
}


class _Forwarder:
    """The last finder that an import asks, so it sees only names that would otherwise fail."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != __package__ or module not in _NOW:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        now = importlib.import_module(f".{_NOW[module.__name__.partition('.')[2]]}", __package__)
        vars(module).update({k: v for k, v in vars(now).items() if not k.startswith("__")})


sys.meta_path.append(_Forwarder())
