"""TensorFlow 1's input vocabulary. An op, a function without arguments, stands for a tensor."""

from ._graph import Graph, MonitoredSession, add_queue_runner, start_queue_runners
from ._input_ops import (
    batch,
    batch_join,
    input_producer,
    range_input_producer,
    shuffle_batch,
    shuffle_batch_join,
    slice_input_producer,
    string_input_producer,
)
from ._record_readers import (
    FixedLengthRecordReader,
    TextLineReader,
    TFRecordReader,
    WholeFileReader,
)

__all__ = [
    "FixedLengthRecordReader",
    "Graph",
    "MonitoredSession",
    "TFRecordReader",
    "TextLineReader",
    "WholeFileReader",
    "add_queue_runner",
    "batch",
    "batch_join",
    "input_producer",
    "range_input_producer",
    "shuffle_batch",
    "shuffle_batch_join",
    "slice_input_producer",
    "start_queue_runners",
    "string_input_producer",
]
