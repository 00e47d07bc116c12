"""What users hold: a Pipeline, the functions that start one, a Run and its saved state."""

from .constructors import merge, mix, paginate, source
from .loader import Loader
from .pipeline import Pipeline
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
from .run import Run
from .writer import Writer

__all__ = [
    "Loader",
    "Pipeline",
    "Run",
    "Writer",
    "list_files",
    "merge",
    "mix",
    "paginate",
    "read_csv",
    "read_fixed_length",
    "read_jsonl",
    "read_lines",
    "read_parquet",
    "read_tar",
    "read_tfrecord",
    "source",
]
