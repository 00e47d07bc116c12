"""A folder that stands for the data files under it."""

import contextlib
import errno
import glob
import os
from collections.abc import Callable, Iterator
from urllib.parse import unquote

from ._file import ListedFile
from ._filesystems import require_packages
from ._local import local_file
from ._names import is_http, is_url, split_query, without_secrets


def is_bookkeeping(name: str) -> bool:
    """Whether a file or folder is one that writers leave beside the data, such as `_SUCCESS`."""
    is_private = name.startswith(".") or (name.startswith("_") and "=" not in name)
    return is_private or name.endswith("_$folder$")


def names_in(path: str) -> list[str]:
    """Split a path or URL into the names of its folders and, last, its own."""
    if not is_url(path):
        return [name for name in os.path.normpath(path).split(os.sep) if name]
    names = [name for name in _around_path(path)[1].split("/") if name]
    return list(map(unquote, names)) if is_http(path) else names


class Folders:
    """Tells folders from files, with a `Storage`'s ways to describe, probe and glob.

    A store is asked about each name until one is a file, so that a long list of files costs one
    request. From then on, and always on the web, only a final slash marks a folder.
    """

    def __init__(
        self,
        entry: Callable[[str], ListedFile],
        probed: Callable[[list[ListedFile]], Iterator[ListedFile]],
        find: Callable[[str], list[ListedFile]],
    ) -> None:
        self._entry, self._probed, self._find = entry, probed, find
        self._asks = True

    def files(self, name: str) -> list[ListedFile]:
        """The file of this name, or the data files at any depth under it, in sorted order."""
        if not is_url(name) or not _ends_in_slash(name):
            with contextlib.suppress(IsADirectoryError):
                return self._file(name)
        if is_url(name):
            require_packages(name)
            entries = list(_remote_files(name, self._find))
        else:
            entries = sorted(_local_files(os.path.expanduser(name), 0), key=lambda each: each.url)
        if not entries:
            raise FileNotFoundError(errno.ENOENT, "No data files in folder", without_secrets(name))
        return entries

    def _file(self, name: str) -> list[ListedFile]:
        entries = [self._entry(name)]
        if self._asks and is_url(name) and not is_http(name):
            entries, self._asks = list(self._probed(entries)), False
        return entries


def _local_files(folder: str, depth: int) -> Iterator[ListedFile]:
    # Not a glob, which takes a folder that it may not read for an empty one.
    with os.scandir(folder) as listing:
        children = [child for child in listing if not is_bookkeeping(child.name)]
    for child in children:
        if child.is_dir():
            yield from _local_files(child.path, depth + 1)
        else:
            yield ListedFile(child.path, local_file(child.path).size, is_matched=True, depth=depth)


def _remote_files(folder: str, find: Callable[[str], list[ListedFile]]) -> Iterator[ListedFile]:
    before, path, after = _around_path(folder)
    inside = f"{glob.escape(path.rstrip('/'))}/" if path else ""
    above = len(names_in(folder))
    for entry in find(f"{before}{inside}**{after}"):
        names = names_in(entry.url)[above:]
        if names and not any(map(is_bookkeeping, names)) and not _ends_in_slash(entry.url):
            entry.depth = len(names) - 1
            yield entry


def _ends_in_slash(url: str) -> bool:
    return _around_path(url)[1].endswith("/")


def _around_path(url: str) -> tuple[str, str, str]:
    """Cut out what follows the first `://`, up to a query or the next link of a chain."""
    name, query = split_query(url)
    before, scheme, rest = name.partition("://")
    path = rest if is_http(url) else rest.partition("::")[0]
    return before + scheme, path, rest[len(path) :] + query
