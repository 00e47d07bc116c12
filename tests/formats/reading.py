"""Helpers that read a format below the pipeline, where errors and cursors can be seen in order."""

import bz2
import gzip
import io
import json
import lzma
import tarfile

import pytest
import zstandard

import asyncpipe
from asyncpipe import DataError
from asyncpipe._storage import local_file
from asyncpipe.formats import TFRecordWriter

COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": zstandard.ZstdCompressor(write_checksum=True).compress,
}


def outcomes(kind, path, cursor=None):
    """Every record, with the position of each error in its place as `("error", position)`."""
    found = []
    for block in kind.read(local_file(path), cursor):
        if isinstance(block, DataError):
            assert str(path) == block.path and block.path in str(block)
            found.append(error_at(block.position))
        else:
            assert block.records
            found += block.records
    return found


def error_at(position):
    return ("error", position)


def is_error(outcome):
    return isinstance(outcome, tuple) and outcome[0] == "error"


def check_every_cursor(kind, path):
    """Each block's cursor, once through JSON, gives all the rest again."""
    whole, done = outcomes(kind, path), 0
    for block in list(kind.read(local_file(path))):
        if isinstance(block, DataError):
            done += 1
        else:
            assert outcomes(kind, path, json.loads(json.dumps(block.cursor))) == whole[done:]
            done += len(block.records)
    return whole


def until_error(pipe, match):
    """Return the records before the pipeline's `DataError`, and that error's position."""
    records = []
    with pytest.raises(asyncpipe.DataError, match=match) as caught:
        records.extend(pipe)
    return records, caught.value.position


def write_tfrecords(path, records):
    with TFRecordWriter(path) as writer:
        for record in records:
            writer.write(record)
    return path


def tar_bytes(members, **options):
    """An archive of (name, data) pairs. None for data makes a folder."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", **options) as archive:
        for name, data in members:
            info = tarfile.TarInfo(name)
            info.size, info.type = len(data or b""), tarfile.DIRTYPE if data is None else info.type
            archive.addfile(info, io.BytesIO(data or b""))
    return buffer.getvalue()
