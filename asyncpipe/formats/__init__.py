"""Images, and TFRecord files and Examples without TensorFlow. Every call blocks."""

from .._formats import (
    Feature,
    TFRecordWriter,
    decode_image,
    encode_example,
    parse_example,
    parse_examples,
)

__all__ = [
    "Feature",
    "TFRecordWriter",
    "decode_image",
    "encode_example",
    "parse_example",
    "parse_examples",
]
