"""Helpers that write files through an encoder, and read them back through a reader."""

import pytest

import asyncpipe
from asyncpipe._formats import encoder_for

READERS = {
    "jsonl": asyncpipe.read_jsonl,
    "txt": asyncpipe.read_lines,
    "tar": asyncpipe.read_tar,
    "tfrecord": asyncpipe.read_tfrecord,
    "parquet": asyncpipe.read_parquet,
}


def write_file(path, *groups, **options):
    """Write each group of records with one call, and return the path."""
    encoder = encoder_for(path.name, **options)
    with path.open("wb") as sink:
        file = encoder.open(sink)
        for records in groups:
            file.write(encoder.encode(records))
        file.finish()
    return path


def read_back(path):
    return list(READERS[path.name.split(".")[1]](path))


def round_trip(path, *groups, **options):
    return read_back(write_file(path, *groups, **options))


def refusal(name, records, match, **options):
    """Return the index of the record that the encoder refuses."""
    with pytest.raises(asyncpipe.DataError, match=match) as caught:
        encoder_for(name, **options).encode(records)
    return caught.value.position
