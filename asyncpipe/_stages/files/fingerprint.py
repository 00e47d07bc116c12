"""What a state says of a reader's files, and the check that they are still the same.

Files count by name and not by whole path or time, so that a copy of the data set fits too. If the
listing gave every size, a state has one digest of all names and sizes. If servers have yet to say
some, it has a digest of the names, and the sizes that are known by then.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..._storage import ListedFile, Storage

_COUNT, _DIGEST = "the number of files", "their digest"
_NAMES, _SIZES = "the digest of their names", "their known sizes"
_GUESSED = "the ranges of those that count as average"
_MOST_NAMED = 32  # beside a digest, so that a message can say what differs


def digest(value: object) -> str:
    """Return a short hash of JSON, for what a state cannot hold whole."""
    text = json.dumps(value, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Fingerprint:
    """Describes a listing for a state, and compares it with the description in a saved one.

    All the parts of a reader share one, since each step here takes time for every file.
    `guessed` has the places of the files whose sizes an even cut did not know.
    """

    def __init__(self, entries: Sequence[ListedFile], guessed: Iterable[int] = ()) -> None:
        self._entries = entries
        self._guessed = _as_ranges(guessed)
        self._fitting: list[Mapping[str, Any]] = []  # saved descriptions that have been checked

    def describe(self) -> dict[str, Any]:
        """Return the listing's entry in a state's "files"."""
        described = dict(self._fixed)
        if _NAMES in described:
            # As one text, which costs little to copy however many files there are.
            sizes = ("" if entry.size is None else str(entry.size) for entry in self._entries)
            described[_SIZES] = ",".join(sizes).rstrip(",")
        if self._guessed:
            described[_GUESSED] = [list(each) for each in self._guessed]
        return described

    def changes_since(self, saved: Mapping[str, Any], storage: Storage) -> str:
        """Say how the files differ from those of a state, if they do. It blocks."""
        if saved in self._fitting:
            return ""
        if saved[_COUNT] != len(self._entries):
            return _change(_COUNT, saved[_COUNT], len(self._entries))
        compare = self._changes_in_digest if _DIGEST in saved else self._changes_in_known_sizes
        changes = compare({key: saved[key] for key in saved if key != _GUESSED}, storage)
        if not changes:
            self._fitting.append(saved)
        return changes

    @cached_property
    def _names(self) -> list[str]:
        return [_name(entry.path) for entry in self._entries]

    @cached_property
    def _names_digest(self) -> str:
        return digest(self._names)

    @cached_property
    def _fixed(self) -> dict[str, Any]:
        """The part of the description that no later answer of a server changes."""
        if all(entry.is_sized or not entry.is_remote for entry in self._entries):
            return _with_all_sizes(self._names, [entry.size for entry in self._entries])
        return {_COUNT: len(self._entries), _NAMES: self._names_digest}

    def _changes_in_known_sizes(self, saved: Mapping[str, Any], storage: Storage) -> str:
        if saved[_NAMES] != self._names_digest:
            return "their names are not the same"
        sizes = zip(self._entries, saved[_SIZES].split(","), strict=False)
        known = {entry: int(size) for entry, size in sizes if size}
        for entry in storage.probed(known):
            if entry.size not in (None, known[entry]):
                return _change(_size_of(_name(entry.path)), known[entry], entry.size)
        return ""

    def _changes_in_digest(self, saved: Mapping[str, Any], storage: Storage) -> str:
        if saved == self._fixed:
            return ""
        entries, names = self._entries, self._names
        sizes = [entry.size for entry in storage.probed(entries, matches_too=False)]
        # Older states name a file by whatever follows the last slash of its URL, query and all.
        older_names = [_name(entry.url) for entry in entries]
        now = _with_all_sizes(names, sizes)
        if saved in (now, _with_all_sizes(older_names, sizes)):
            return ""
        keys = zip(map(_size_of, older_names), map(_size_of, names), strict=True)
        shown = {**{key: key for key in now}, **dict(keys)}
        if not any(entry.is_remote for entry in entries):
            shown |= {key: key for key in saved if "?" not in key}
        # Any other key may be part of a signature.
        then = {shown[key]: value for key, value in saved.items() if key in shown}
        changed = (key for key in {**then, **now} if then.get(key) != now.get(key))
        return "; ".join(_change(key, then.get(key), now.get(key)) for key in changed)


def guessed_in(saved: Mapping[str, Any]) -> set[int]:
    """Return the `guessed` of the `Fingerprint` that wrote this description."""
    return {place for start, stop in saved.get(_GUESSED, ()) for place in range(start, stop)}


def _as_ranges(places: Iterable[int]) -> list[tuple[int, int]]:
    ranges: list[tuple[int, int]] = []
    for place in sorted(places):
        start = ranges.pop()[0] if ranges and ranges[-1][1] == place else place
        ranges.append((start, place + 1))
    return ranges


def _with_all_sizes(names: Iterable[str], sizes: Iterable[int | None]) -> dict[str, Any]:
    pairs = list(zip(names, sizes, strict=True))
    named = {_size_of(name): size for name, size in pairs[:_MOST_NAMED]}
    return {_COUNT: len(pairs), **named, _DIGEST: digest(pairs)}


def _name(path: str) -> str:
    return path.replace("\\", "/").rpartition("/")[2]


def _size_of(name: str) -> str:
    return f"the size of {name}"


def _change(what: str, then: object, now: object) -> str:
    return f"{what} was {then!r} and is now {now!r}"
