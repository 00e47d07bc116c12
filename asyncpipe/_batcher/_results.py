"""Telling one result per item from what only looks like it."""

import logging
from typing import Any

logger = logging.getLogger("asyncpipe")

_TRANSPOSE = "if those are several outputs for the whole batch, return list(zip(*outputs))"


class Splitter:
    def __init__(self, name: str) -> None:
        self._name = name
        self._has_warned = False

    def split(self, returned: Any, count: int) -> list[Any]:
        """Return the result of each of `count` items, or raise an error that says what is amiss."""
        if type(returned) is list and len(returned) == count:
            return returned
        rule = f"{self._name!r} must return one result per item"
        is_suspect = isinstance(returned, tuple) or _is_columns(returned, count)
        hint = f": {_TRANSPOSE}" if is_suspect else ""
        if not _has_rows(returned):
            kind = "None" if returned is None else f"a {type(returned).__name__}"
            if hasattr(returned, "shape"):
                kind += f" of shape {tuple(returned.shape)}"
            raise TypeError(f"{rule}, in a list, tuple, array or tensor, but returned {kind}{hint}")
        if len(results := list(returned)) != count:
            raise ValueError(f"{rule}, but returned {len(results)} for a batch of {count}{hint}")
        # A list of rows that happens to be square is too common to warn of.
        if isinstance(returned, tuple) and count > 1 and _is_columns(returned, count):
            self._warn_once(count)
        return results

    def _warn_once(self, count: int) -> None:
        if not self._has_warned:
            self._has_warned = True
            logger.warning(
                "%r returned a tuple of %d sequences for a batch of %d, and each caller got one "
                "of them: %s",
                *(self._name, count, count, _TRANSPOSE),
            )


def _has_rows(value: Any) -> bool:
    # A named tuple or a data frame iterates over its fields. If they happened to be as many as
    # the items, each caller would get a field of everybody's results.
    if isinstance(value, list | tuple):
        return not hasattr(value, "__match_args__")
    return hasattr(value, "dtype") and len(getattr(value, "shape", ())) > 0


def _is_columns(value: Any, count: int) -> bool:
    """Return whether this may be `(scores, labels)`: sequences that each have a row per item."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(_has_rows(each) and _length(each) == count for each in value)


def _length(rows: Any) -> Any:
    return len(rows) if isinstance(rows, list | tuple) else rows.shape[0]
