"""Lets pickles of earlier releases load: they name each class by the module that it was in."""

import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType

from . import coordination, engine, formats, offload, readers, stages, storage

_AREAS = coordination, engine, formats, offload, readers, stages, storage

# Each module that is gone and that a pickle can name, with the one that took its place.
_MODULES = {old: new for area in _AREAS for old, new in area.MODULES.items()}
# What has been renamed since, or has not gone with the rest of its module.
_NAMES = {old: new for area in _AREAS for old, new in area.NAMES.items()}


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
