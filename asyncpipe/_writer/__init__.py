"""Writes a stream of items to files, each exactly once. Every call blocks.

A `WriteJob` decides when to commit, `OutputFiles` fills the files, `commits.py` holds the order of
steps that survives a crash, and a `Destination` does each file operation.
"""

from .job_state import JobState
from .output_path import OutputPath, WriteOptions
from .write_job import ItemFeed, WriteJob

__all__ = ["ItemFeed", "JobState", "OutputPath", "WriteJob", "WriteOptions"]
