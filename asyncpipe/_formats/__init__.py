"""Blocking code that turns bytes into records and back. It knows nothing of event loops."""

from ._columns import Feature, parse_examples
from ._csv import Csv
from ._example import encode_example, parse_example
from ._fixed import FixedLength, WholeFile
from ._format import Block, Blocks, Cursor, Format
from ._images import decode_image
from ._jsonl import JsonLines
from ._lines import ByteLines, Lines
from ._parquet import Columns, Parquet, ParquetColumns
from ._tar import Tar
from ._tfrecord import FRAMING_BYTES, TFRecords, TFRecordWriter

__all__ = [
    "FRAMING_BYTES",
    "Block",
    "Blocks",
    "ByteLines",
    "Columns",
    "Csv",
    "Cursor",
    "Feature",
    "FixedLength",
    "Format",
    "JsonLines",
    "Lines",
    "Parquet",
    "ParquetColumns",
    "TFRecordWriter",
    "TFRecords",
    "Tar",
    "WholeFile",
    "decode_image",
    "encode_example",
    "parse_example",
    "parse_examples",
]
