"""Matching a glob against a server's folders, so that the result is complete or an error.

fsspec's own glob takes a folder that fails to list for an empty one, so it is not used here.
"""

import datetime
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from .listed_file import UNKNOWN_VERSION, Version
from .patterns import WILDCARD, protocols, split_glob

# A file's tag and date, under each name that some file system has for them. GCS changes an
# object's ETag with its metadata, but its generation only with its bytes.
_TAGS = ("generation", "ETag", "etag", "blob_id", "CRC")
_DATES = ("LastModified", "last_modified", "updated", "mtime", "modify", "modificationTime")

Matches = dict[str, Version]  # by name, or by URL


class FolderQuery(NamedTuple):
    """Asks a store for a folder's children, by their names in it. A folder's ends in a slash."""

    folder: str  # empty, or ending in a slash
    prefix: str  # children that start otherwise may be left out
    is_deep: bool  # the files at every depth may be given in place of the folders


ListFolder = Callable[[FolderQuery], Iterable[tuple[str, Version]]]


def walk_glob(
    pattern: str,
    list_folder: ListFolder,
    spellings: Callable[[str], Iterable[str]] = lambda name: (name,),
) -> Matches:
    """Return the files of which one of the `spellings` matches. No folder is listed in vain."""
    from fsspec.utils import glob_translate

    root, rest = split_glob(pattern)
    segments = rest.split("/")
    is_deep = "**" in segments
    fixed = segments.index("**") if is_deep else len(segments) - 1  # the levels of folders
    file_test = re.compile(glob_translate(rest))
    folder_tests = [re.compile(glob_translate(each)) for each in segments[:fixed]]

    def may_hold_matches(folder: str) -> bool:
        names = folder.split("/")[:-1]
        pairs = zip(folder_tests, names, strict=False)
        return (is_deep or len(names) <= fixed) and all(test.match(name) for test, name in pairs)

    files: Matches = {}
    unlisted, folders = [""], {""}
    while unlisted:
        folder = unlisted.pop()
        segment = segments[min(folder.count("/"), fixed)]
        query = FolderQuery(root + folder, WILDCARD.split(segment, maxsplit=1)[0], is_deep)
        try:
            children = list(list_folder(query))
        except (FileNotFoundError, NotADirectoryError):  # an answer, and not a failure
            continue
        for child, version in children:
            name = folder + child
            if not name.endswith("/"):
                files[name] = version
            elif name not in folders:
                folders.add(name)
                if any(map(may_hold_matches, spellings(name))):
                    unlisted.append(name)
    # Some tools mark a folder with an empty object of the same name.
    if any(version.size == 0 for version in files.values()):
        folders.update(each for name in files for each in _folders_above(name))
    return {
        root + name: version
        for name, version in files.items()
        if any(map(file_test.match, spellings(name)))
        if version.size != 0 or f"{name}/" not in folders
    }


def _folders_above(name: str) -> Iterator[str]:
    return itertools.accumulate(f"{each}/" for each in name.split("/")[:-1])


def ls_name(query: FolderQuery) -> str:
    """The folder as an fsspec file system's `ls` wants it."""
    return query.folder.rstrip("/") or query.folder


def children_in(
    infos: Iterable[Mapping[str, Any]], query: FolderQuery
) -> Iterator[tuple[str, Version]]:
    """Turn what `ls` gave into the answer to a `FolderQuery`."""
    for info in infos:
        name = info["name"].rstrip("/")
        if name.strip("/") != query.folder.strip("/"):  # a folder's marker, or a file of its name
            is_folder = info["type"] == "directory" or info["name"].endswith("/")
            yield name.rpartition("/")[2] + "/" * is_folder, _listed_version(info)


def files_among(infos: Mapping[str, Mapping[str, Any]]) -> Matches:
    """Keep the files of what a file system's own `glob` gave. Consoles make folder markers."""
    return {
        name: _listed_version(info)
        for name, info in infos.items()
        if info["type"] != "directory" and not name.endswith("/")
    }


def _listed_version(info: Mapping[str, Any]) -> Version:
    """A listing describes a link, and not the file that it leads to."""
    if info["type"] == "link":
        return UNKNOWN_VERSION
    return Version(info.get("size")) if info.get("islink") else version_in(info)


def version_in(info: Mapping[str, Any]) -> Version:
    """Read the version out of what an fsspec file system says of a file."""
    issuer = next((name for name in _TAGS if info.get(name)), "")
    tag = str(info.get(issuer, ""))
    date = next(filter(None, map(info.get, _DATES)), None)
    if isinstance(date, datetime.datetime):
        date = date.replace(microsecond=0)  # a listing has them, and a header does not
    return Version(
        info.get("size"),
        tag.removeprefix("W/").strip('"') or None,
        date,
        is_weak=tag.startswith("W/"),
        issuer=issuer,
        is_gzip_encoded=info.get("contentEncoding") == "gzip",
    )


def by_url(matches: Matches, pattern: str, inner: str, fs: Any) -> Matches:
    """Put each match in the place of its glob, keeping the host and the other links of a chain.

    `inner` is the glob as `fs` names it, and so are the `matches`.
    """
    root, rest = split_glob(inner)
    # A file system may rearrange what comes before the glob, as Azure's does with an account.
    is_local = protocols(pattern)[-1] in ("file", "local")
    for glob, skipped in [(inner, 0)] + [(rest, len(root))] * (not is_local):
        before, found, after = pattern.partition(glob)
        if found:
            return {before + name[skipped:] + after: each for name, each in matches.items()}
    links = pattern.split("::")
    index = next(index for index, link in enumerate(links) if "://" in link)
    return {
        "::".join([*links[:index], fs.unstrip_protocol(name), *links[index + 1 :]]): version
        for name, version in matches.items()
    }
