"""What a state holds of a format does not depend on how its class or its fields are named."""

import dataclasses

import pytest

from asyncpipe import _formats

FORMATS = {
    "ByteLines": _formats.ByteLines(),
    "Csv": _formats.Csv(),
    "FixedLength": _formats.FixedLength(record_bytes=1),
    "JsonLines": _formats.JsonLines(),
    "Lines": _formats.Lines(),
    "Parquet": _formats.Parquet(),
    "ParquetColumns": _formats.ParquetColumns(),
    "TFRecords": _formats.TFRecords(),
    "Tar": _formats.Tar(),
    "WholeFile": _formats.WholeFile(),
}


@pytest.mark.parametrize(("stored", "format"), FORMATS.items())
def test_a_format_keeps_its_stored_name(stored, format):
    assert format.settings()["format"] == stored


@pytest.mark.parametrize("format", FORMATS.values(), ids=FORMATS)
def test_every_option_is_stored(format):
    options = [field.name for field in dataclasses.fields(format)]
    assert options == ["max_record_bytes", *format.stored_options]
