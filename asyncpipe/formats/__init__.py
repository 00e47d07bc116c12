"""Blocking code that turns bytes into records and back. It knows nothing of event loops."""

from ._columns import Feature, parse_examples
from ._example import encode_example, parse_example
from ._tfrecord import TFRecordWriter

__all__ = ["Feature", "TFRecordWriter", "encode_example", "parse_example", "parse_examples"]
