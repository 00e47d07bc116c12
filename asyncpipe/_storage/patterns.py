"""Paths, URLs, globs and braces, as text. Nothing here does I/O."""

import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

from .._errors import redact

WILDCARD = re.compile(r"[*?[]")

_URL = re.compile(r"(\w+::)*[A-Za-z][\w+.-]+://")
_RANGE = re.compile(r"\{([0-9]{1,100})\.\.([0-9]{1,100})\}")
_MOST_NAMES = 10_000_000
_MOST_CHARACTERS = 2_000_000_000
_MOST_DEPTH = 32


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


def is_url(path: str) -> bool:
    return _URL.match(path) is not None


def is_http(path: str) -> bool:
    return path.startswith(("http://", "https://"))


def is_glob(pattern: str) -> bool:
    return WILDCARD.search(split_query(pattern)[0]) is not None


def protocols(url: str) -> list[str]:
    """Name each link of a chain such as `zip://a::s3://b/c.zip`, the outermost first."""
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


def split_around_path(url: str) -> tuple[str, str, str]:
    """Cut out what follows the first `://`, up to a query or the next link of a chain."""
    name, query = split_query(url)
    before, scheme, rest = name.partition("://")
    path = rest if is_http(url) else rest.partition("::")[0]
    return before + scheme, path, rest[len(path) :] + query


def split_glob(pattern: str) -> tuple[str, str]:
    """Cut a glob after the last slash that comes before any wildcard."""
    cut = WILDCARD.split(pattern, maxsplit=1)[0].rfind("/") + 1
    return pattern[:cut], pattern[cut:]


def without_secrets(path: str) -> str:
    """Take the password and the query out of a URL, so that it may be shown."""
    if not is_url(path):
        return path
    name = split_query(path)[0]
    return redact(name) if "@" in name else name


def names_in(path: str) -> list[str]:
    """Split a path or URL into the names of its folders and, last, its own."""
    if not is_url(path):
        return [name for name in os.path.normpath(path).split(os.sep) if name]
    names = [name for name in split_around_path(path)[1].split("/") if name]
    return list(map(unquote, names)) if is_http(path) else names


def is_bookkeeping(name: str) -> bool:
    """Whether a file or folder is one that writers leave beside the data, such as `_SUCCESS`."""
    is_private = name.startswith(".") or (name.startswith("_") and "=" not in name)
    return is_private or name.endswith("_$folder$")


class Expansion(NamedTuple):
    """The names that a pattern with braces stands for: counted, but not yet written out."""

    number: int
    characters: int  # in all of them, at most
    names: Callable[[], Iterable[str]]


class _TooManyNamesError(Exception):
    """A part of a pattern is past a limit. The message goes on from "the pattern ..."."""


def has_braces(pattern: str) -> bool:
    return bool(_brace_groups(split_query(pattern)[0]))


def expand_braces(pattern: str) -> Expansion:
    """Expand each `{a,b}` and `{00..99}`, in order. Other braces are part of the name."""
    name, query = split_query(pattern)
    try:
        return _product([_parse(name, _brace_groups(name), 0, len(name), 0), _literal(query)])
    except _TooManyNamesError as error:
        raise ValueError(f"the pattern {without_secrets(pattern)[:200]!r} {error}") from None


def _brace_groups(text: str) -> dict[int, list[int]]:
    """By where each list or range opens: the places of its two braces and its own commas."""
    groups, unclosed = {}, list[list[int]]()
    for mark in re.finditer("[{,}]", text):
        if mark[0] == "{":
            unclosed.append([])
        if unclosed:
            unclosed[-1].append(mark.start())
            if mark[0] == "}":
                marks = unclosed.pop()
                if len(marks) > 2 or _RANGE.match(text, marks[0]):
                    groups[marks[0]] = marks
    return groups


def _parse(text: str, groups: dict[int, list[int]], start: int, end: int, depth: int) -> Expansion:
    if depth > _MOST_DEPTH:
        raise _TooManyNamesError(f"has braces more than {_MOST_DEPTH} deep")
    factors, at = [], start
    while (at := text.find("{", at, end)) >= 0:
        if not (marks := groups.get(at)):
            at += 1
            continue
        if numbers := _RANGE.match(text, at):
            choices = _numbers(numbers[1], numbers[2])
        else:
            spans = itertools.pairwise(marks)
            choices = _sum([_parse(text, groups, a + 1, b, depth + 1) for a, b in spans])
        factors += [_literal(text[start:at]), choices]
        start = at = marks[-1] + 1
    return _product([*factors, _literal(text[start:end])])


def _literal(text: str) -> Expansion:
    return Expansion(1, len(text), lambda: (text,))


def _numbers(first: str, last: str) -> Expansion:
    longest = max(len(first), len(last))
    is_padded = any(len(each) > 1 and each.startswith("0") for each in (first, last))
    step, count = 1 if int(first) <= int(last) else -1, abs(int(last) - int(first)) + 1
    numbers, width = range(int(first), int(last) + step, step), longest * is_padded
    return Expansion(count, count * longest, lambda: (str(n).zfill(width) for n in numbers))


def _sum(terms: list[Expansion]) -> Expansion:
    counts, characters, _ = zip(*terms, strict=True)
    return Expansion(sum(counts), sum(characters), lambda: (n for t in terms for n in t.names()))


def _product(factors: list[Expansion]) -> Expansion:
    """Not `itertools.product`, which writes out all its factors before it gives the first name."""
    if len(factors) == 1:
        return factors[0]
    left, right = _product(factors[: len(factors) // 2]), _product(factors[len(factors) // 2 :])
    count = left.number * right.number
    characters = left.characters * right.number + right.characters * left.number
    if count > _MOST_NAMES:
        raise _TooManyNamesError(f"stands for more than {_MOST_NAMES:,} names")
    if characters > _MOST_CHARACTERS:
        raise _TooManyNamesError(f"stands for more than {_MOST_CHARACTERS:,} characters")

    def names() -> Iterator[str]:
        return (start + end for start in left.names() for end in right.names())

    return _literal(next(names())) if count == 1 else Expansion(count, characters, names)
