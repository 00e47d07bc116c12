"""Records for each format, and ways to read back what a writer has left."""

import glob
import json
from pathlib import Path

import asyncpipe

# For each format: its reader, the record for a number, and the number in a record.
FORMATS = {
    "jsonl": (asyncpipe.read_jsonl, lambda n: {"n": n}, lambda record: record["n"]),
    "txt": (asyncpipe.read_lines, str, int),
    "tar": (
        asyncpipe.read_tar,
        lambda n: {"__key__": f"sample{n}", "n": b"%d" % n},
        lambda record: int(record["n"]),
    ),
    "tfrecord": (asyncpipe.read_tfrecord, lambda n: b"%d" % n, int),
    "parquet": (asyncpipe.read_parquet, lambda n: {"n": n}, lambda record: record["n"]),
}


def format_of(path):
    return FORMATS[str(path).removesuffix(".gz").removesuffix(".zst").rpartition(".")[2]]


def failure(item):
    return asyncpipe.Failure(item, ValueError(f"no {item}"), "ask")


def rows(numbers):
    return [{"n": number} for number in numbers]


def write(writer, **options):
    """Run a writer to its end without a loop, and return the paths that it gave."""
    with writer.open(**options) as run:
        return list(run)


def numbers_in(path, **options):
    """The numbers of the records in the files that `path` matches, if there are any."""
    read, _, number_of = format_of(path)
    if "://" not in str(path) and not glob.glob(str(path)):
        return []
    return [number_of(record) for record in read(path, **options)]


def numbers_by_file(path):
    folder = str(path).partition("*")[0].rpartition("/")[0] + "/"
    return {each.removeprefix(folder): numbers_in(each) for each in sorted(glob.glob(str(path)))}


def failures_in(folder):
    files = sorted(Path(folder).glob("_failures/[!.]*"))
    return [json.loads(line) for file in files for line in file.read_text().splitlines()]


def committed(folder):
    """The content of the hidden state in `folder`, or nothing before the first commit."""
    found = list(Path(folder).glob(".*.state"))
    return json.loads(found[0].read_bytes()) if found else {"items": 0, "failures": 0}


def names_under(folder):
    files = (each for each in Path(folder).rglob("*") if each.is_file())
    return sorted(each.relative_to(folder).as_posix() for each in files if each.suffix != ".lock")
