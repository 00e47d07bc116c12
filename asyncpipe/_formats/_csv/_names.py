"""The names of a table's columns, and finding a column by one."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable


class Names:
    """Gives each column a name of its own. The first column of a name keeps it."""

    def __init__(self, header: Iterable[str]) -> None:
        self.written = [name.strip() for name in header]
        self.unique = _without_repeats(self.written)
        self._exact = {name: at for at, name in enumerate(self.unique)}

    def find(self, name: str) -> list[int]:
        """Where the header has this name: as it is, or else but for case and spacing."""
        return [self._exact[name]] if name in self._exact else self._loose.get(_loosely(name), [])

    @functools.cached_property
    def _loose(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for at, name in enumerate(self.unique):
            places.setdefault(_loosely(name), []).append(at)
        return places


def _loosely(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _without_repeats(written: list[str]) -> list[str]:
    """Name repeats as pandas does, passing over any name that the header itself has."""
    names, taken, seen, suffixes = [], set(written), set(), Counter[str]()
    for at, name in enumerate(written):
        if name in seen:
            name = stem = name or f"Unnamed: {at}"
            while name in taken:
                suffixes[stem] += 1
                name = f"{stem}.{suffixes[stem]}"
            taken.add(name)
        seen.add(name)
        names.append(name)
    return names
