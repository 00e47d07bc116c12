"""What a writer is told: its options, and the name of every file that it owns. No I/O here."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from .._errors import add_note, redact, show
from .._formats import Encoder, encoder_for
from .._storage import is_bookkeeping, is_url, without_secrets

FAILURES = "_failures"  # the folder of the failure files
# No writer's path has this ending, so no glob such as "out/*/*.jsonl" matches a failure file.
_FAILURE_ENDING = ".ndjson"
_LONGEST_NAME = 255  # bytes, on all common file systems


class OutputPath:
    """A writer's `path`, such as "out/part-*.jsonl", and the names that follow from it.

    A name is relative to the path's folder, with "/" on every system. Files are numbered within
    each `folder`, which is a partition, `FAILURES`, or "" for the path's own folder.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be a path or a URL, got {show(path)}")
        self.given = path = os.fsdecode(path)
        shown = without_secrets(path)
        self.pattern = shown.rpartition("/")[2] if is_url(path) else os.path.basename(path)
        if shown.count("*") != 1 or "*" not in self.pattern or re.search(r"[?[]", self.pattern):
            raise ValueError(
                "path must have one * in the file's name, and no other wildcard, as in "
                f"'out/part-*.jsonl', got {redact(shown)!r}"
            )
        if path.startswith(("http://", "https://")):
            raise ValueError(f"path must be on a disk or in a store, not on the web, got {shown!r}")
        self._before, _, self._after = path.partition(self.pattern)
        self._prefix, _, self._suffix = self.pattern.partition("*")
        hidden = f".{self._prefix}NNNNN{self._suffix}"
        self.state, self.lock = f"{hidden}.state", f"{hidden}.lock"
        self.next_state = f"{self.state}.tmp"

    def __str__(self) -> str:
        return without_secrets(self.given)

    def final(self, folder: str, number: int) -> str:
        """Name a file as readers will see it."""
        return join(folder, f"{self._prefix}{number:05d}{self._ending(folder)}")

    def temporary(self, folder: str, number: int) -> str:
        """Name a file while it is being written. fsspec's globs match a leading dot too."""
        return join(folder, f".{self._prefix}{number:05d}{self._ending(folder)}.tmp")

    def number_of(self, folder: str, file: str) -> int | None:
        """Return the number of a final or temporary file in `folder`, if it is one of ours."""
        prefix, ending = re.escape(self._prefix), re.escape(self._ending(folder))
        if match := re.fullmatch(rf"\.?{prefix}([0-9]+){ending}(\.tmp)?", file):
            number = int(match[1])
            if join(folder, file) in (self.final(folder, number), self.temporary(folder, number)):
                return number
        return None

    def full(self, name: str) -> str:
        """Return the path or URL of a name, in the form in which `path` was given."""
        return self._before + (name if is_url(self.given) else os.path.normpath(name)) + self._after

    def shown(self, name: str) -> str:
        return without_secrets(self.full(name))

    @contextlib.contextmanager
    def naming_errors(self, name: str) -> Iterator[None]:
        """Have an error name the file, which that of a full disk does not do by itself."""
        try:
            yield
        except OSError as error:
            if error.errno is not None and error.filename is None:
                error.filename = self.shown(name)
            add_note(error, f"while writing {self.shown(name)}")
            raise

    def _ending(self, folder: str) -> str:
        return self._suffix + _FAILURE_ENDING if folder == FAILURES else self._suffix


@dataclass(frozen=True)
class WriteOptions:
    """The checked arguments of `Pipeline.writer`."""

    path: OutputPath
    max_items: int | None
    max_bytes: int | None
    partition: Callable[[Any], str] | None
    batches: bool
    schema: Any
    commit_interval: float | None
    overwrite: bool
    storage_options: Mapping[str, Any] | None = field(repr=False)

    def new_encoder(self, state: Any = None) -> Encoder:
        """Make the encoder of the path's format. `state` is that of an earlier run's."""
        return encoder_for(
            self.path.pattern,
            schema=self.schema,
            max_items=self.max_items,
            max_bytes=self.max_bytes,
            state=state,
        )


def join(folder: str, file: str) -> str:
    return f"{folder}/{file}" if folder else file


def is_partition(name: str) -> bool:
    """Whether `name` is that of a single folder, which a reader would not pass over as hidden."""
    if not name or is_bookkeeping(name) or re.search(r"[/\\\0\ud800-\udfff]", name):
        return False
    # On Windows, "C:x" would leave the folder.
    return len(name.encode()) <= _LONGEST_NAME and not os.path.splitdrive(name)[0]


def is_job_folder(folder: str, partitioned: bool) -> bool:
    """Whether a job may have files in `folder`."""
    return folder == FAILURES or (is_partition(folder) if partitioned else folder == "")
