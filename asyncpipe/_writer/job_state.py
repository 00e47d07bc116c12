"""The hidden file in which a writer records its last commit. See docs/writing.md."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

from .._errors import CheckpointError, show
from .output_path import FAILURES, OutputPath, is_job_folder

FORMAT = "asyncpipe-writer"
VERSION = 1


@dataclass(frozen=True)
class JobState:
    """All that a job has committed, over all its runs. The defaults are those of a new job."""

    partitioned: bool
    complete: bool = False
    items: int = 0
    failures: int = 0
    finished: dict[str, int] = field(default_factory=dict)  # how many files each folder has
    # Each folder's next file, if it is begun: its committed "size", and how to "resume" encoding.
    growing: dict[str, dict[str, Any]] = field(default_factory=dict)
    encoder: Any = None  # what all files must have in common: a Parquet schema
    pipeline: dict[str, Any] | None = None  # where the input goes on

    def data_files(self, path: OutputPath) -> list[str]:
        """List the paths of the finished files, but for those of failures."""
        return [
            path.full(path.final(folder, number))
            for folder, count in sorted(self.finished.items())
            if folder != FAILURES
            for number in range(count)
        ]

    def to_bytes(self) -> bytes:
        content = {"format": FORMAT, "version": VERSION, **vars(self)}
        return json.dumps({**content, "checksum": checksum(content)}).encode() + b"\n"


def checksum(content: dict[str, Any]) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def parse_state(data: bytes) -> JobState:
    """Read the hidden file, or raise `CheckpointError` with what is wrong."""
    try:
        content = json.loads(data)
        is_ours = isinstance(content, dict) and content.get("format") == FORMAT
        is_intact = is_ours and content.pop("checksum", None) == checksum(content)
    except (ValueError, RecursionError) as error:
        raise CheckpointError(f"the state is damaged: it is not JSON ({error})") from None
    if not is_ours:
        raise CheckpointError(f"this is not a writer's state, whose 'format' is {FORMAT!r}")
    if _is_count(version := content.get("version")) and version > VERSION:
        raise CheckpointError(
            f"the state has version {show(version)}, from a newer asyncpipe: "
            f"this one reads {VERSION}"
        )
    if not is_intact:
        raise CheckpointError("the state is damaged: its content does not match its checksum")
    fields = [each.name for each in dataclasses.fields(JobState)]
    for name in ("version", *fields):
        if name not in content or not _is_sound(name, content[name], content.get("partitioned")):
            raise CheckpointError(f"the state is damaged: {name!r} is missing or wrong")
    return JobState(**{name: content[name] for name in fields})


def _is_sound(name: str, value: Any, partitioned: Any) -> bool:
    match name:
        case "version" | "items" | "failures":
            return _is_count(value)
        case "partitioned" | "complete":
            return isinstance(value, bool)
        case "pipeline":
            return isinstance(value, dict)
        case "finished" | "growing":
            is_entry = _is_count if name == "finished" else _is_growing_file
            # A folder's name becomes part of a path, so it must not lead anywhere else.
            return isinstance(value, dict) and all(
                is_job_folder(folder, partitioned) and is_entry(entry)
                for folder, entry in value.items()
            )
    return True  # the encoder checks its own


def _is_count(value: Any) -> bool:
    return type(value) is int and value >= 0


def _is_growing_file(value: Any) -> bool:
    return (
        isinstance(value, dict)
        and _is_count(value.get("size"))
        and isinstance(value.get("resume"), dict)
    )
