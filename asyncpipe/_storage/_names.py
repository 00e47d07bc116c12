"""Paths, URLs and patterns, as text. Nothing here does I/O."""

import os
import re
from typing import Any

from .._errors import redact

_URL = re.compile(r"(\w+::)*[A-Za-z][\w+.-]+://")


def is_url(path: str) -> bool:
    return _URL.match(path) is not None


def is_http(path: str) -> bool:
    return path.startswith(("http://", "https://"))


def protocols(url: str) -> list[str]:
    """Name each link of a chain, the outermost first."""
    links = [url] if is_http(url) else split_query(url)[0].split("::")
    named = (re.match(r"([\w+.-]+)://|([a-z]+)$", link) for link in links)
    return [match[1] or match[2] if match else "file" for match in named]


def split_query(path: str) -> tuple[str, str]:
    """Cut a URL before its query. Outside the web, a lone question mark is a glob's."""
    if "?" in path and is_url(path):
        found = re.search(r"https?://[^?]*(\?)", path) or re.search(r"(\?)[^/?]*=", path)
        if found:
            return path[: found.start(1)], path[found.start(1) :]
    return path, ""


def without_secrets(path: str) -> str:
    if not is_url(path):
        return path
    name = split_query(path)[0]
    return redact(name) if "@" in name else name


def is_glob(pattern: str) -> bool:
    return re.search(r"[*?[]", split_query(pattern)[0]) is not None


def check_patterns(patterns: Any) -> tuple[str, ...]:
    """Return one path, glob or URL, or a list of them, as strings."""
    several = patterns if isinstance(patterns, list | tuple) else [patterns]
    if not all(isinstance(pattern, str | os.PathLike) for pattern in several):
        rule = "a path, glob or URL or a list of them"
        raise TypeError(f"patterns must be {rule}, got {redact(repr(patterns))}")
    checked = tuple(map(os.fsdecode, several))
    if not checked or not all(checked):
        raise ValueError(f"patterns must not be empty, got {redact(repr(patterns))}")
    return checked
