"""The private names of the standard library that this package uses, and why it needs each.

A later Python may lack any of them. Work then goes on, with a warning that says what is lost.
"""

import atexit
import contextlib
import subprocess
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from importlib.machinery import ModuleSpec
from typing import Any

_NO_SUCH_MODULE = f"{__package__}.no_such_module"


def interpreter_flags() -> list[str]:
    """Return this interpreter's options, such as `-O` and `-W`, as multiprocessing finds them."""
    if flags := getattr(subprocess, "_args_from_interpreter_flags", None):
        return list(flags())
    _warn("subprocess._args_from_interpreter_flags", "workers start without Python's options")
    return []


def run_exit_handlers() -> None:
    """Run the `atexit` handlers, which `os._exit` skips and no public function runs."""
    if run := getattr(atexit, "_run_exitfuncs", None):
        run()
    else:
        _warn("atexit._run_exitfuncs", "workers do not run their exit handlers")


def has_initializer(process_pool: Executor) -> bool:
    """Return whether a `ProcessPoolExecutor` has an initializer. It has no public way to tell."""
    if not hasattr(process_pool, "_initializer"):
        _warn("ProcessPoolExecutor._initializer", "the seeds that an initializer sets are replaced")
    return getattr(process_pool, "_initializer", None) is not None


def is_being_imported(spec: ModuleSpec) -> bool:
    """Return whether a module's body still runs. It is in `sys.modules` from its first line on."""
    if not hasattr(__spec__, "_initializing"):  # the import of this very module has set it
        _warn("ModuleSpec._initializing", "a library may be used while it is half imported")
    return bool(getattr(spec, "_initializing", False))


def wrap_imports(wrapper: Callable[..., Any]) -> None:
    """Have `wrapper(load, name, *args)` make each import of a module that is not loaded yet.

    The public hooks say when an import begins, but not when it has ended.
    """
    bootstrap: Any = sys.modules.get("_frozen_importlib")
    is_called = False

    def find_and_load(name: str, *args: Any) -> Any:
        nonlocal is_called
        if name == _NO_SUCH_MODULE:
            is_called = True
            raise ModuleNotFoundError(name)
        return wrapper(load, name, *args)

    if load := getattr(bootstrap, "_find_and_load", None):
        bootstrap._find_and_load = find_and_load
        with contextlib.suppress(ImportError):  # the name might remain, though nothing calls it
            __import__(_NO_SUCH_MODULE)
    if not is_called:
        _warn(
            "importlib._bootstrap._find_and_load",
            "a module that seeds a global random generator gives all workers the same numbers",
        )


def _warn(name: str, consequence: str) -> None:
    message = f"asyncpipe needs {name}, which this Python lacks, so {consequence}"
    warnings.warn(message, RuntimeWarning, stacklevel=3)
