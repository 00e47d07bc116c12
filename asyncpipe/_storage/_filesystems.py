"""fsspec's file systems: finding the one for a URL, and reading what it says of its files."""

import importlib.util
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from .._checks import require
from ._failures import Options
from ._file import ListedFile
from ._local import is_a_folder
from ._names import is_http, protocols

# For each protocol: the package that it needs, and the extra that has it.
_NEEDS = {
    **dict.fromkeys(("http", "https"), ("aiohttp", "http")),
    **dict.fromkeys(("s3", "s3a"), ("s3fs", "s3")),
    **dict.fromkeys(("gs", "gcs"), ("gcsfs", "gcs")),
    "hf": ("huggingface_hub", "hf"),
}
_TAGS = ("ETag", "etag", "generation", "blob_id", "CRC")
_DATES = ("LastModified", "last_modified", "updated", "mtime")


class Listing(NamedTuple):
    fs: Any
    inner: str  # the pattern as `fs` names it
    matches: Mapping[str, Mapping[str, Any]]

    @classmethod
    def of(cls, fs: Any, pattern: str, inner: str | None = None) -> Self:
        """List afresh, in this thread."""
        inner = fs._strip_protocol(pattern) if inner is None else inner
        fs.invalidate_cache()
        return cls(fs, inner, fs.glob(inner, detail=True))

    def entries(self, pattern: str) -> list[ListedFile]:
        return [
            ListedFile(self._url_of(name, pattern), info.get("size"), is_matched=True)
            for name, info in sorted(self.matches.items())
            if info["type"] != "directory"
        ]

    def _url_of(self, name: str, pattern: str) -> str:
        """Put a match in the place of its glob, keeping the host and the other links of a chain."""
        before, found, after = pattern.partition(self.inner)
        if found:
            return before + name + after
        links = pattern.split("::")
        index = next(index for index, link in enumerate(links) if "://" in link)
        links[index] = self.fs.unstrip_protocol(name)
        return "::".join(links)


def locate(url: str, options: Options) -> tuple[Any, str]:
    """Return the file system of a URL, and the file's name in it."""
    from fsspec.core import url_to_fs

    options = dict(options or {})
    if is_http(url):
        from ._web import TIMEOUT

        options["client_kwargs"] = {"timeout": TIMEOUT, **options.get("client_kwargs", {})}
        # An address is never a chain, whatever colons it holds.
        return url_to_fs(url.partition("://")[0] + "://", **options)[0], url
    filesystem, name = url_to_fs(url, **options)
    return filesystem, name


def require_packages(url: str) -> None:
    """Name the extra that a URL needs, unless the program has a file system of its own for it."""
    from fsspec import registry

    for protocol in protocols(url):
        if protocol in _NEEDS:
            package, extra = _NEEDS[protocol]
            home = registry[protocol].__module__ if protocol in registry else package
            if home.startswith((package, "fsspec.implementations.http")):
                require(package, needed_for=f"{protocol}://", extra=extra)


def is_installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def check_is_file(info: Mapping[str, Any], path: str) -> None:
    if info["type"] == "directory":
        raise is_a_folder(path)


def version_in(info: Mapping[str, Any]) -> tuple[object, object]:
    """Return a file's tag and date, each under whichever name its file system has for it."""
    tag, date = (next(filter(None, map(info.get, names)), None) for names in (_TAGS, _DATES))
    return tag, date
