"""Blocking code that turns bytes into records and back. It knows nothing of event loops."""

from .csv_format import Csv
from .encoder_interface import ByteSink, EncodedRecords, Encoder, FileEncoder, rows_of
from .encoders import encoder_for
from .file_format import Cursor, Format, RecordBlock, RecordBlocks
from .images import decode_image
from .line_formats import ByteLines, JsonLines, Lines
from .parquet_format import Parquet, ParquetColumns
from .parquet_values import ColumnBlock
from .tar import Tar
from .tf_example import Feature, encode_example, parse_example, parse_examples
from .tfrecord import FRAMING_BYTES, TFRecords, TFRecordWriter
from .unframed import FixedLength, WholeFile

__all__ = [
    "FRAMING_BYTES",
    "ByteLines",
    "ByteSink",
    "ColumnBlock",
    "Csv",
    "Cursor",
    "EncodedRecords",
    "Encoder",
    "Feature",
    "FileEncoder",
    "FixedLength",
    "Format",
    "JsonLines",
    "Lines",
    "Parquet",
    "ParquetColumns",
    "RecordBlock",
    "RecordBlocks",
    "TFRecordWriter",
    "TFRecords",
    "Tar",
    "WholeFile",
    "decode_image",
    "encode_example",
    "encoder_for",
    "parse_example",
    "parse_examples",
    "rows_of",
]
