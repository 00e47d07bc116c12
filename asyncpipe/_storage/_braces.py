"""Brace patterns. One is parsed and measured before any of its names is written out."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

from ._names import split_query, without_secrets

_RANGE = re.compile(r"\{([0-9]{1,100})\.\.([0-9]{1,100})\}")
_MOST_NAMES = 10_000_000
_MOST_CHARACTERS = 2_000_000_000
_MOST_DEPTH = 32


class _Choices(NamedTuple):
    number: int
    characters: int  # in all of them, at most
    texts: Iterable[str]  # lazy


class _TooLargeError(Exception):
    pass


def has_braces(pattern: str) -> bool:
    return bool(_groups(split_query(pattern)[0]))


def expand_braces(pattern: str) -> list[str]:
    """Write out each `{a,b}` and `{00..99}`, in order. Other braces are part of the name."""
    name, query = split_query(pattern)
    try:
        return list(_product([_parse(name, _groups(name), 0, len(name), 0), _one(query)]).texts)
    except _TooLargeError as error:
        raise ValueError(f"the pattern {without_secrets(pattern)[:200]!r} {error}") from None


def _groups(text: str) -> dict[int, list[int]]:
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


def _parse(text: str, groups: dict[int, list[int]], start: int, end: int, depth: int) -> _Choices:
    if depth > _MOST_DEPTH:
        raise _TooLargeError(f"has braces more than {_MOST_DEPTH} deep")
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
        factors += [_one(text[start:at]), choices]
        start = at = marks[-1] + 1
    return _product([*factors, _one(text[start:end])])


def _one(text: str) -> _Choices:
    return _Choices(1, len(text), [text])


def _numbers(first: str, last: str) -> _Choices:
    longest = max(len(first), len(last))
    is_padded = any(len(each) > 1 and each.startswith("0") for each in (first, last))
    step, count = 1 if int(first) <= int(last) else -1, abs(int(last) - int(first)) + 1
    numbers = range(int(first), int(last) + step, step)
    return _Choices(count, count * longest, (str(n).zfill(longest * is_padded) for n in numbers))


def _sum(terms: list[_Choices]) -> _Choices:
    counts, characters, texts = zip(*terms, strict=True)
    return _Choices(sum(counts), sum(characters), itertools.chain.from_iterable(texts))


def _product(factors: list[_Choices]) -> _Choices:
    count, characters = 1, 0
    for each in factors:
        count, characters = count * each.number, characters * each.number + count * each.characters
        if count > _MOST_NAMES:
            raise _TooLargeError(f"stands for more than {_MOST_NAMES:,} names")
        if characters > _MOST_CHARACTERS:
            raise _TooLargeError(f"stands for more than {_MOST_CHARACTERS:,} characters")

    def texts() -> Iterable[str]:  # `product` reads its arguments as soon as it is called
        yield from map("".join, itertools.product(*(each.texts for each in factors)))

    return _Choices(count, characters, texts())
