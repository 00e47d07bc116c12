"""From paths, globs and URLs to a list of files."""

import errno
import glob
import os
import re
import stat
from collections.abc import Mapping
from typing import Any, NamedTuple

from .._checks import require

Options = Mapping[str, Any] | None

_URL = re.compile(r"(\w+::)*[A-Za-z][\w+.-]+://")


class File(NamedTuple):
    """`path` is a local path or a whole URL. `size` is None for a pipe, or if no one says."""

    path: str
    size: int | None
    storage_options: Options = None

    def __repr__(self) -> str:
        return f"File({self.path!r}, {self.size})"  # the options may hold credentials


def is_url(path: str) -> bool:
    return _URL.match(path) is not None


def is_http(path: str) -> bool:
    return path.startswith(("http://", "https://"))


def check_patterns(patterns: Any) -> tuple[str, ...]:
    """Return one path, glob or URL, or a list of them, as strings. Does no I/O."""
    several = patterns if isinstance(patterns, list | tuple) else [patterns]
    if not all(isinstance(pattern, str | os.PathLike) for pattern in several):
        raise TypeError(f"patterns must be a path, glob or URL or a list of them, got {patterns!r}")
    checked = tuple(map(os.fsdecode, several))
    if not checked or not all(checked):
        raise ValueError(f"patterns must not be empty, got {patterns!r}")
    return checked


def find_files(patterns: Any, storage_options: Options = None) -> list[File]:
    """List the files, sorted within each glob. A path that exists is never read as a glob."""
    return [file for each in check_patterns(patterns) for file in _find(each, storage_options)]


def file_at(path: str | os.PathLike[str], storage_options: Options = None) -> File:
    """Describe the one file at `path`, which is not a glob."""
    path = os.fsdecode(path)
    if is_url(path):
        filesystem, name = locate(path, storage_options)
        try:
            info = filesystem.info(name)
        except FileNotFoundError as error:
            # Over HTTP fsspec calls every failure a missing file, even a refused connection.
            cause = error.__cause__
            if is_http(path) and cause and getattr(cause, "status", None) != 404:
                raise ConnectionError(f"could not read {path}: {cause}") from cause
            raise
        size, is_folder = info.get("size"), info["type"] == "directory"
    else:
        path = os.path.expanduser(path)
        status = os.stat(path)
        size = status.st_size if stat.S_ISREG(status.st_mode) else None
        is_folder = stat.S_ISDIR(status.st_mode)
    if is_folder:
        hint = f"Is a directory; name its files with a glob such as {os.path.join(path, '*')!r}"
        raise IsADirectoryError(errno.EISDIR, hint, path)
    return File(path, size, storage_options)


def locate(url: str, storage_options: Options) -> tuple[Any, str]:
    """Return the fsspec file system of a URL, and the file's name in it."""
    from fsspec.core import url_to_fs

    options = dict(storage_options or {})
    if is_http(url):
        # By default aiohttp allows a response five minutes in all, and a run reads for longer.
        aiohttp = require("aiohttp", needed_for="reading over HTTP")
        patience = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=300)
        options["client_kwargs"] = {"timeout": patience, **options.get("client_kwargs", {})}
    filesystem, name = url_to_fs(url, **options)
    return filesystem, name


def _find(pattern: str, options: Options) -> list[File]:
    # In a web address a question mark starts the query.
    is_glob = re.search(r"[*?[]", pattern.partition("?")[0] if is_http(pattern) else pattern)
    try:
        return [file_at(pattern, options)]
    except OSError:  # not only a missing file: Windows and some servers refuse a star in a name
        if not is_glob:
            raise
    files = _glob_url(pattern, options) if is_url(pattern) else _glob_local(pattern)
    if not files:
        raise FileNotFoundError(errno.ENOENT, "No file matches", pattern)
    return files


def _glob_local(pattern: str) -> list[File]:
    pattern = os.path.expanduser(pattern)
    # A folder that exists is meant literally, as in "photos [2024]/*.tar".
    folder = os.path.dirname(pattern)
    while folder != os.path.dirname(folder) and not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    paths = glob.glob(glob.escape(folder) + pattern[len(folder) :], recursive=True)
    return [file_at(path) for path in sorted(set(paths)) if not os.path.isdir(path)]


def _glob_url(pattern: str, options: Options) -> list[File]:
    filesystem, inner = locate(pattern, options)
    return [
        File(_url_of(name, pattern, inner, filesystem), info.get("size"), options)
        for name, info in sorted(filesystem.glob(inner, detail=True).items())
        if info["type"] != "directory"
    ]


def _url_of(name: str, pattern: str, inner: str, filesystem: Any) -> str:
    """Put a match in the place of its glob, keeping the host and the other links of a chain."""
    before, found, after = pattern.partition(inner)
    if found:
        return before + name + after
    links = pattern.split("::")
    index = next(index for index, link in enumerate(links) if "://" in link)
    links[index] = filesystem.unstrip_protocol(name)
    return "::".join(links)
