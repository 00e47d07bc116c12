"""Read-only memory maps, which a worker on the same machine opens for itself."""

import contextlib
import functools
import mmap
import os
import sys
from collections.abc import Iterator
from typing import Any

_WORTH_MAPPING = 4 << 20  # for an argument, which is mapped anew for its one call


class Memmaps:
    """Reduces the arrays of one pickle that are views of a read-only `np.memmap`."""

    def __init__(self, *, in_function: bool) -> None:
        self._in_function = in_function
        self._regions: dict[int, _Region | None] = {}

    def reduce(self, array: Any) -> tuple[Any, ...] | None:
        """Return None if the array has to be copied."""
        numpy = sys.modules["numpy"]
        if array.flags.writeable or array.nbytes < (1 if self._in_function else _WORTH_MAPPING):
            return None
        root = array
        while isinstance(root.base, numpy.ndarray):
            root = root.base
        if not (isinstance(root, numpy.memmap) and root.mode == "r" and root.filename):
            return None
        # A function's views share a mapping, as each takes a descriptor. Arguments do not, so
        # that writing to one leaves the next alone.
        if id(root) not in self._regions or not self._in_function:
            self._regions[id(root)] = self._region(root)
        if (region := self._regions[id(root)]) is None:
            return None
        offset = array.ctypes.data - root.ctypes.data
        return _view, (region, type(array), array.shape, array.dtype, offset, array.strides)

    def _region(self, root: Any) -> "_Region | None":
        with contextlib.suppress(OSError):
            named = os.stat(root.filename)
            start = root.ctypes.data - root.offset % mmap.ALLOCATIONGRANULARITY
            if self._inodes.get(start) == named.st_ino and root.base.size() == named.st_size:
                return _Region(root, named)
        return None

    @functools.cached_property
    def _inodes(self) -> dict[int, int]:
        """The file behind each mapping, by address. Only Linux tells."""
        with open("/proc/self/maps", "rb") as lines:
            return {int(line.partition(b"-")[0], 16): int(line.split()[4]) for line in lines}


class _Region:
    """Unpickles as the bytes that `root` maps."""

    def __init__(self, root: Any, named: os.stat_result) -> None:
        self._root = root
        self._identity = named.st_dev, named.st_ino

    def __reduce__(self) -> tuple[Any, ...]:
        root = self._root
        return _map, (
            os.fspath(root.filename),
            self._identity,
            os.getpid(),
            root.offset,
            root.nbytes,
        )


def _map(name: str, identity: tuple[int, int], parent: int, offset: int, size: int) -> Any:
    import numpy as np

    for path in _paths(name, parent):
        if _identity(path) != identity:
            continue
        with contextlib.suppress(FileNotFoundError), open(path, "rb") as file:
            if _identity(file.fileno()) != identity:
                continue
            try:
                # A function may write to it as to any copy, and the file stays as it is.
                return np.memmap(file, np.uint8, "c", offset, size)
            except OSError:  # the system will not promise memory for so large a copy
                return np.memmap(file, np.uint8, "r", offset, size)
    raise FileNotFoundError(f"the memory-mapped file {name!r} was replaced or removed")


def _paths(name: str, parent: int) -> Iterator[str]:
    yield name
    # The name has changed hands since the run began, but the parent's map keeps the file open.
    with contextlib.suppress(OSError):
        for descriptor in os.listdir(folder := f"/proc/{parent}/fd"):
            yield f"{folder}/{descriptor}"


def _identity(file: str | int) -> tuple[int, int] | None:
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _view(region: Any, cls: Any, shape: Any, dtype: Any, offset: int, strides: Any) -> Any:
    array = sys.modules["numpy"].ndarray.__new__(cls, shape, dtype, region, offset, strides)
    if cls is type(region):
        vars(array).update(vars(region))
    return array
