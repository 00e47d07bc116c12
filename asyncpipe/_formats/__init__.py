"""Blocking code that turns bytes into records and back. It knows nothing of event loops."""

from ._columns import Feature, parse_examples
from ._csv import Csv
from ._example import encode_example, parse_example
from ._files import File, check_patterns, file_at, find_files
from ._fixed import FixedLength, WholeFile
from ._format import Block, Blocks, Cursor, Format
from ._jsonl import JsonLines
from ._lines import ByteLines, Lines
from ._parquet import Parquet
from ._tar import Tar
from ._tfrecord import FRAMING_BYTES, TFRecords, TFRecordWriter

__all__ = [
    "FRAMING_BYTES",
    "Block",
    "Blocks",
    "ByteLines",
    "Csv",
    "Cursor",
    "Feature",
    "File",
    "FixedLength",
    "Format",
    "JsonLines",
    "Lines",
    "Parquet",
    "TFRecordWriter",
    "TFRecords",
    "Tar",
    "WholeFile",
    "check_patterns",
    "encode_example",
    "file_at",
    "find_files",
    "parse_example",
    "parse_examples",
]
