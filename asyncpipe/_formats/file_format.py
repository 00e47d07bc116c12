"""The interface of every readable format: a file's records in blocks, from any block's start."""

import abc
import dataclasses
import logging
from collections.abc import Generator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

from .._checks import integer
from .._errors import CheckpointError, DataError
from .._storage import File

logger = logging.getLogger("asyncpipe")

MAX_RECORD_BYTES = 256 * 1024 * 1024
MOST_CUTS = 1 << 16  # in one file; no job has so many parts
_MOST_NAMES_SHOWN = 50

Cursor = dict[str, Any]  # a place in a file, as JSON that only its format understands


class RecordBlock(NamedTuple):
    """One or more consecutive records, and the cursor at which `Format.read` gives them again."""

    records: list[Any]
    cursor: Cursor


RecordBlocks = Generator[RecordBlock | DataError, None, None]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Format(abc.ABC):
    """A way to read files into records, with its options, which are checked when it is made."""

    # Saved states hold these names, so they must stay as they are.
    stored_name: ClassVar[str]
    stored_options: ClassVar[tuple[str, ...]] = ()

    max_record_bytes: int = MAX_RECORD_BYTES

    def __post_init__(self) -> None:
        self._set(max_record_bytes=integer("max_record_bytes", self.max_record_bytes))

    @abc.abstractmethod
    def read(self, file: File, cursor: Cursor | None = None) -> RecordBlocks:
        """Yield blocks of about 64 kB, or of what a slow file has ready.

        Bad input is yielded as a `DataError` in its place, and reading goes on unless the framing
        is lost. Failures of I/O are raised, and so is `CheckpointError` if the file is not the
        one that `cursor` came from. Closing the generator closes the file.
        """

    def cuts(self, file: File, near: Sequence[int]) -> Sequence[int]:
        """List, in order, the offsets at which the file can be cut into parts.

        A `File.span` that starts at such an offset holds at least one record. The list must include
        an offset close to each of `near`, which ascend, if the file has any.
        """
        return [0]

    def for_run(self) -> Self:
        """Return the format through which one run reads its files, which may remember things."""
        return self

    def settings(self) -> dict[str, Any]:
        """The options that decide which records come out, as JSON, the same in every process."""
        options = {name: getattr(self, name) for name in ("max_record_bytes", *self.stored_options)}
        # Options that are None are left out, so that adding one keeps old states valid.
        given = {name: _as_json(value) for name, value in options.items() if value is not None}
        return {"format": self.stored_name, **given}

    def _warn_once(self, topic: str, message: str) -> None:
        """Log `message`, unless this reader has spoken of `topic` for any file or epoch."""
        mine = object()
        if vars(self).setdefault("_warned", {}).setdefault(topic, mine) is mine:
            logger.warning("%s", message)

    def _set(self, **options: Any) -> None:
        """Replace options by their checked values, although the dataclass is frozen."""
        vars(self).update(options)


def data_error(file: File, unit: str, position: int, cause: str) -> DataError:
    return DataError(f"{file.path}, {unit} {position}: {cause}", file.path, position)


def file_changed_error(file: File) -> CheckpointError:
    return CheckpointError(f"{file.path} has changed since the state was saved")


def abridged(names: Sequence[object]) -> str:
    """Show a list of column names in a message, without the end of a very long one."""
    more = len(names) - _MOST_NAMES_SHOWN
    return f"{list(names[:_MOST_NAMES_SHOWN])}" + f" and {more} more" * (more > 0)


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
