"""A model of a disk that knows what was synced, and so what a crash at any moment could leave.

It stands in for the `os` module of a writer's file operations, and passes each on to the real one.
It promises no more than POSIX does: until a folder is synced, each change to it may or may not
last, in any order, and until a file is synced, the same goes for its bytes.
"""

import copy
import os
import threading
from pathlib import Path


class File:
    def __init__(self):
        self.content = self.synced = b""


class Folder:
    def __init__(self):
        self.synced = {}
        self.changes = []  # each maps names to what they now stand for, or to None

    def entries(self, lasts=lambda change: True):
        entries = dict(self.synced)
        for change in filter(lasts, self.changes):
            entries |= change
        return {name: node for name, node in entries.items() if node is not None}


def image_of(folder, lasts, content, prefix=""):
    """Map each path to its bytes, or to None for a folder."""
    image = {}
    for name, node in folder.entries(lasts).items():
        if isinstance(node, File):
            image[prefix + name] = content(node)
        else:
            image |= {prefix + name: None} | image_of(node, lasts, content, f"{prefix}{name}/")
    return image


def unsynced_changes(folder):
    inner = (node for node in folder.entries().values() if isinstance(node, Folder))
    return [*folder.changes, *(change for each in inner for change in unsynced_changes(each))]


def after_kill(top):
    return image_of(top, lambda change: True, lambda file: file.content)


def after_power_cuts(top):
    """Nothing that is unsynced lasts; or all names, with garbage; or one name; or all others."""

    def torn(file):
        return file.synced + b"\0" * max(0, len(file.content) - len(file.synced))

    yield image_of(top, lambda change: False, lambda file: file.synced)
    yield image_of(top, lambda change: True, torn)
    for one in unsynced_changes(top):
        yield image_of(top, lambda change, one=one: change is one, lambda file: file.synced)
        yield image_of(top, lambda change, one=one: change is not one, lambda file: file.synced)


def lay_out(image, root):
    root.mkdir()
    for name, content in sorted(image.items()):
        (root / name).mkdir() if content is None else (root / name).write_bytes(content)


class Disk:
    """`moments` has a copy of the model from before the first operation, and from after each."""

    def __init__(self, root, top=None):
        self._root, self._top = Path(root), copy.deepcopy(top) or Folder()
        self._open = {}
        self._lock = threading.Lock()
        self.moments = [copy.deepcopy(self._top)]

    def __getattr__(self, name):
        if name not in ("open", "write", "fsync", "truncate", "mkdir", "replace", "remove"):
            assert name.isupper() or name in (
                "path",
                "sep",
                "getcwd",
                "scandir",
                "stat",
                "access",
                "close",
            )
            return getattr(os, name)

        def operation(*arguments):
            with self._lock:
                result = None if name == "fsync" else getattr(os, name)(*arguments)
                if getattr(self, f"_after_{name}")(result, *arguments) is not False:
                    self.moments.append(copy.deepcopy(self._top))
                return result

        return operation

    def makedirs(self, path, exist_ok):
        if not os.path.isdir(path):
            self.mkdir(path)

    def _node(self, path):
        node = self._top
        for name in Path(path).relative_to(self._root).parts:
            node = node.entries()[name]
        return node

    def _change(self, path, node):
        self._node(Path(path).parent).changes.append({Path(path).name: node})

    def _after_open(self, descriptor, path, flags, *mode):
        if flags & os.O_CREAT:
            self._change(path, File())
        is_inside = Path(path).is_relative_to(self._root)
        self._open[descriptor] = self._node(path) if is_inside else Folder()
        return bool(flags & os.O_CREAT)

    def _after_write(self, count, descriptor, data):
        self._open[descriptor].content += bytes(data[:count])

    def _after_fsync(self, _, descriptor):
        if isinstance(node := self._open[descriptor], File):
            node.synced = node.content
        else:
            node.synced, node.changes = node.entries(), []

    def _after_truncate(self, _, path, size):
        self._node(path).content = self._node(path).content[:size]

    def _after_mkdir(self, _, path):
        self._change(path, Folder())

    def _after_replace(self, _, source, target):
        source, target = Path(source), Path(target)
        assert source.parent == target.parent
        change = {source.name: None, target.name: self._node(source)}
        self._node(source.parent).changes.append(change)

    def _after_remove(self, _, path):
        self._change(path, None)
