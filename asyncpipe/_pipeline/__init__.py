"""What users hold: a Pipeline, the functions that start one, a Run and its saved state."""

from ._loader import Loader
from ._pipeline import Pipeline
from ._run import Run
from ._starts import merge, mix, source
from .readers import (
    list_files,
    read_csv,
    read_fixed_length,
    read_jsonl,
    read_lines,
    read_parquet,
    read_tar,
    read_tfrecord,
)

__all__ = [
    "Loader",
    "Pipeline",
    "Run",
    "list_files",
    "merge",
    "mix",
    "read_csv",
    "read_fixed_length",
    "read_jsonl",
    "read_lines",
    "read_parquet",
    "read_tar",
    "read_tfrecord",
    "source",
]
