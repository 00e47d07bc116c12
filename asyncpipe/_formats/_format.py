"""What every format offers: the records of a file in blocks, from any block's start."""

import abc
import dataclasses
import logging
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

from .._checks import integer
from .._errors import DataError
from .._storage import File

logger = logging.getLogger("asyncpipe")

MAX_RECORD_BYTES = 256 * 1024 * 1024
MOST_CUTS = 1 << 16  # of one file, and more than anybody has parts

Cursor = dict[str, Any]


class Block(NamedTuple):
    """At least one record, and the JSON from which `Format.read` starts at the first of them."""

    records: list[Any]
    cursor: Cursor


Blocks = Generator[Block | DataError, None, None]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Format(abc.ABC):
    """A format and its options, which are checked when it is made."""

    max_record_bytes: int = MAX_RECORD_BYTES

    def __post_init__(self) -> None:
        self._set(max_record_bytes=integer("max_record_bytes", self.max_record_bytes))

    @abc.abstractmethod
    def read(self, file: File, cursor: Cursor | None = None) -> Blocks:
        """Yield blocks of about 64 kB, or of what a slow file has ready.

        Bad input is yielded as a `DataError` in its place, and reading goes on unless the framing
        is lost. Failures of I/O are raised, and so is `CheckpointError` if the file is not the
        one that `cursor` came from. Closing the generator closes the file.
        """

    def cuts(self, file: File, near: Sequence[int]) -> Sequence[int]:
        """List, in order, offsets at which a `File.span` that holds a record can start.

        They must include one close to each of `near`, which ascend, if the file has any.
        """
        return [0]

    def settings(self) -> dict[str, Any]:
        """The options that decide which records come out, as JSON, the same in every process."""
        # Options that are not set are left out, so that adding one keeps old states valid.
        options = vars(self) | {"_warned": None}
        given = {name: _as_json(value) for name, value in options.items() if value is not None}
        return {"format": type(self).__name__, **given}

    def _warn_once(self, topic: str, message: str) -> None:
        """Log `message`, unless this reader has spoken of `topic` for any file or epoch."""
        mine = object()
        if vars(self).setdefault("_warned", {}).setdefault(topic, mine) is mine:
            logger.warning("%s", message)

    def _set(self, **options: Any) -> None:
        vars(self).update(options)


def too_large(limit: int, size: int | None = None) -> str:
    record = "the record" if size is None else f"the record of {size} bytes"
    return f"{record} is larger than max_record_bytes={limit}"


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _as_json(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return list(value)
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return value
