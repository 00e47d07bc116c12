"""Paths, URLs and patterns, as text. Nothing here does I/O."""

import os
import re
from collections.abc import Iterator
from typing import Any

from .._errors import redact

_URL = re.compile(r"(\w+::)*[A-Za-z][\w+.-]+://")
_RANGE = re.compile(r"([0-9]+)\.\.([0-9]+)")
_MOST_NAMES = 10_000_000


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


def expand_braces(pattern: str) -> list[str]:
    """Write out each `{a,b}` and `{00..99}`, in order. Other braces are part of the name."""
    name, query = split_query(pattern)
    try:
        return [each + query for each in _expand(name)]
    except OverflowError:
        cause = f"stands for more than {_MOST_NAMES:,} names"
        raise ValueError(f"the pattern {without_secrets(pattern)!r} {cause}") from None


def _expand(text: str) -> list[str]:
    for start, end, parts in _groups(text):
        if len(parts) > 1:
            choices = [each for part in parts for each in _expand(part)]
        elif found := _RANGE.fullmatch(parts[0]):
            choices = _numbers(found[1], found[2])
        else:
            continue
        tails = _expand(text[end:])
        if len(choices) * len(tails) > _MOST_NAMES:
            raise OverflowError
        return [text[:start] + choice + tail for choice in choices for tail in tails]
    return [text]


def _groups(text: str) -> Iterator[tuple[int, int, list[str]]]:
    """Yield where each pair of braces starts and ends, and what its own commas set apart."""
    for opening in re.finditer(r"\{", text):
        depth, parts, at = 0, [], opening.end()
        for index in range(at, len(text)):
            if text[index] in ",}" and not depth:
                parts.append(text[at:index])
                at = index + 1
                if text[index] == "}":
                    yield opening.start(), at, parts
                    break
            else:
                depth += {"{": 1, "}": -1}.get(text[index], 0)


def _numbers(first: str, last: str) -> list[str]:
    is_padded = any(len(each) > 1 and each.startswith("0") for each in (first, last))
    width = max(len(first), len(last)) if is_padded else 0
    step = 1 if int(first) <= int(last) else -1
    numbers = range(int(first), int(last) + step, step)
    if len(numbers) > _MOST_NAMES:
        raise OverflowError
    return [f"{number:0{width}d}" for number in numbers]
