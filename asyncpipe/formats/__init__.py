"""Blocking code that turns bytes into records and back. It knows nothing of event loops."""

from ._tfrecord import TFRecordWriter

__all__ = ["TFRecordWriter"]
