"""What a state says of a listing's files, and whether they are still the same.

Files count by name and not by whole path or time, so that a copy of the data set fits too. If the
listing gave every size, a state has one digest of all names and sizes. If servers have yet to say
some, it has a digest of the names, and the sizes that are known by then.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from .digest import digest

if TYPE_CHECKING:
    from ..._storage import ListedFile, Storage

_COUNT, _DIGEST = "the number of files", "their digest"
_NAMES, _SIZES = "the digest of their names", "their known sizes"
_MOST_NAMED = 32  # beside a digest, so that a message can say what differs


class Fingerprint:
    def __init__(self, entries: Sequence[ListedFile]) -> None:
        self._entries = entries

    @cached_property
    def _fixed(self) -> dict[str, Any]:
        entries = self._entries
        names = [_name(entry.path) for entry in entries]
        if all(entry.is_sized or not entry.is_remote for entry in entries):
            return _whole(names, [entry.size for entry in entries])
        return {_COUNT: len(entries), _NAMES: digest(names)}

    def now(self) -> dict[str, Any]:
        if _DIGEST in self._fixed:
            return dict(self._fixed)
        # As one text, which costs little to copy however many files there are.
        sizes = ",".join("" if entry.size is None else str(entry.size) for entry in self._entries)
        return {**self._fixed, _SIZES: sizes.rstrip(",")}


def changes_since(saved: Mapping[str, Any], entries: Sequence[ListedFile], storage: Storage) -> str:
    """Say how the files differ from those of a state, if they do. It blocks."""
    if saved[_COUNT] != len(entries):
        return _change(_COUNT, saved[_COUNT], len(entries))
    if _DIGEST in saved:
        return _changes_in_whole(saved, entries, storage)
    if saved[_NAMES] != digest([_name(entry.path) for entry in entries]):
        return "their names are not the same"
    sizes = zip(entries, saved[_SIZES].split(","), strict=False)
    known = {entry: int(size) for entry, size in sizes if size}
    for entry in storage.probed(known):
        if entry.size not in (None, known[entry]):
            return _change(_size_of(_name(entry.path)), known[entry], entry.size)
    return ""


def _changes_in_whole(
    saved: Mapping[str, Any], entries: Sequence[ListedFile], storage: Storage
) -> str:
    sizes = [entry.size for entry in storage.probed(entries, matches_too=False)]
    names = [_name(entry.path) for entry in entries]
    # Older states name a file by whatever follows the last slash of its URL, query and all.
    older_names = [_name(entry.url) for entry in entries]
    if saved in (now := _whole(names, sizes), _whole(older_names, sizes)):
        return ""
    keys = zip(map(_size_of, older_names), map(_size_of, names), strict=True)
    shown = {**{key: key for key in now}, **dict(keys)}
    if not any(entry.is_remote for entry in entries):
        shown |= {key: key for key in saved if "?" not in key}
    # Any other key may be part of a signature.
    then = {shown[key]: value for key, value in saved.items() if key in shown}
    changed = (key for key in {**then, **now} if then.get(key) != now.get(key))
    return "; ".join(_change(key, then.get(key), now.get(key)) for key in changed)


def _whole(names: Iterable[str], sizes: Iterable[int | None]) -> dict[str, Any]:
    pairs = list(zip(names, sizes, strict=True))
    named = {_size_of(name): size for name, size in pairs[:_MOST_NAMED]}
    return {_COUNT: len(pairs), **named, _DIGEST: digest(pairs)}


def _name(path: str) -> str:
    return path.replace("\\", "/").rpartition("/")[2]


def _size_of(name: str) -> str:
    return f"the size of {name}"


def _change(what: str, then: object, now: object) -> str:
    return f"{what} was {then!r} and is now {now!r}"
