"""Pipelines that read files. docs/files.md describes the formats and their options."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, Unpack

from .. import _checks
from .._engine import Stage
from .._stages import RETRIES, ListFiles, Read, ReadColumns, ReadInTurn, ShuffleRows
from .arguments import checked_seed
from .pipeline import Pipeline

if TYPE_CHECKING:
    from .._formats import Format

Patterns: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


class ReadOptions(TypedDict, total=False):
    """What every reader takes."""

    shuffle_files: bool
    seed: int | None
    cycle_length: int
    on_error: Literal["raise", "skip"]
    max_record_bytes: int
    retries: int
    storage_options: Mapping[str, Any] | None
    cache_dir: str | os.PathLike[str] | None
    cache_bytes: int | None


def list_files(
    patterns: Patterns,
    *,
    shuffle_files: bool = False,
    seed: int | None = None,
    retries: int = RETRIES,
    storage_options: Mapping[str, Any] | None = None,
) -> Pipeline[str]:
    """Give the files that paths, globs or URLs name, in sorted order for each glob.

    `patterns` is one of them or a list, and may hold braces: `train-{000..127}.tar`.
    `shuffle_files` gives a new order each epoch, by `seed`. Up to `retries` failures of a server in
    a row are tried again. `storage_options` go to the fsspec file system.
    """
    return Pipeline(
        _listing(patterns, shuffle_files, seed, retries, storage_options, paths_only=True)
    )


def read_lines(
    patterns: Patterns, *, encoding: str | None = None, **options: Unpack[ReadOptions]
) -> Pipeline[str]:
    """Give each line of text, without its line end.

    Text is UTF-8, unless a byte-order mark or `encoding` says otherwise.

    Every reader takes the arguments of `list_files`, and more `options`. `cycle_length=1`
    files are open at once, and give a record each in turn. Bad input is a `DataError`, which
    `on_error="skip"` logs and passes over. A record above `max_record_bytes`, by default 256 MiB,
    is bad input. What is fetched from a server is kept in the folder `cache_dir`, up to about
    `cache_bytes`, so that later epochs and runs only ask whether a file has changed.
    """
    from .._formats import Lines

    return _records("read_lines", patterns, Lines, {"encoding": encoding}, options)


def read_csv(
    patterns: Patterns,
    *,
    header: bool = True,
    columns: Sequence[str | int] | None = None,
    types: Callable[[str], Any] | Mapping[Any, Callable[[str], Any]] | None = None,
    missing: Iterable[str] = (),
    delimiter: str | None = None,
    quotechar: str | None = "auto",
    decimal: str | None = None,
    skip_rows: int | None = None,
    encoding: str | None = None,
    **options: Unpack[ReadOptions],
) -> Pipeline[Any]:
    """Give each row as a dict by header or, with `header=False`, as a tuple.

    `columns` keeps some, by name or position. Cells are text, unless `types` has a callable for all
    columns or a dict of them. A cell that is in `missing` is `None`. `quotechar=None` takes quotes
    as text. `delimiter`, the `decimal` mark and `skip_rows`, the lines above the table, are guessed
    unless given. `options` are those of `read_lines`.
    """
    from .._formats import Csv

    own: dict[str, Any] = {
        "header": header,
        "delimiter": delimiter,
        "columns": columns,
        "types": types,
        "decimal": decimal,
        "quotechar": quotechar,
        "missing": missing,
        "skip_rows": skip_rows,
        "encoding": encoding,
    }
    return _records("read_csv", patterns, Csv, own, options)


def read_jsonl(
    patterns: Patterns, *, encoding: str | None = None, **options: Unpack[ReadOptions]
) -> Pipeline[Any]:
    """Give the JSON value of each line that is not blank.

    `options` are those of `read_lines`.
    """
    from .._formats import JsonLines

    return _records("read_jsonl", patterns, JsonLines, {"encoding": encoding}, options)


def read_tfrecord(patterns: Patterns, **options: Unpack[ReadOptions]) -> Pipeline[bytes]:
    """Give each TFRecord, with its checksums verified.

    `options` are those of `read_lines`. It needs the `tfrecord` extra.
    """
    from .._formats import TFRecords

    return _records("read_tfrecord", patterns, TFRecords, {}, options)


def read_fixed_length(
    patterns: Patterns,
    record_bytes: int,
    *,
    header_bytes: int = 0,
    footer_bytes: int = 0,
    **options: Unpack[ReadOptions],
) -> Pipeline[bytes]:
    """Give each `record_bytes` bytes between a file's header and its footer.

    `options` are those of `read_lines`.
    """
    from .._formats import FixedLength

    own = {"record_bytes": record_bytes, "header_bytes": header_bytes, "footer_bytes": footer_bytes}
    return _records("read_fixed_length", patterns, FixedLength, own, options)


def read_tar(patterns: Patterns, **options: Unpack[ReadOptions]) -> Pipeline[dict[str, Any]]:
    """Give each WebDataset sample: its `__key__`, and its members' bytes by extension.

    `options` are those of `read_lines`.
    """
    from .._formats import Tar

    return _records("read_tar", patterns, Tar, {}, options)


def read_parquet(
    patterns: Patterns,
    *,
    columns: Sequence[str] | None = None,
    batch_size: int | None = None,
    shuffle_rows: int | None = None,
    shuffle_row_groups: bool = False,
    arrays: bool = False,
    **options: Unpack[ReadOptions],
) -> Pipeline[dict[str, Any]]:
    """Give each row as a dict or, with `batch_size`, so many rows as a dict of columns.

    A folder stands for the data files under it. Only `columns` are read. `shuffle_rows=n` permutes
    each `n` rows. `shuffle_row_groups` reads the row groups of all files in a new order each epoch,
    `cycle_length` of them at once. With `arrays`, each list of numbers is a numpy array. `options`
    are those of `read_lines`. It needs the `parquet` extra.
    """
    from .._formats import Parquet, ParquetColumns

    batch_size = _checks.optional_integer("batch_size", batch_size)
    shuffle_rows = _checks.optional_integer("shuffle_rows", shuffle_rows)

    make_format = ParquetColumns if batch_size else Parquet
    own = {"columns": columns, "arrays": arrays}
    read = _reader("read_parquet", patterns, make_format, own, **options)
    row_groups_of = read.format if shuffle_row_groups else None
    files = replace(read.listing, folders=True, row_groups_of=row_groups_of)
    if batch_size:
        assert isinstance(read.format, ParquetColumns)
        sizes = read.cycle_length, batch_size, shuffle_rows
        return Pipeline(
            ReadColumns((files,), read.label, read.format, read.skips, *sizes, files.seed)
        )
    rows = _without_needless_lanes(replace(read, inputs=(files,)))
    return Pipeline(ShuffleRows((rows,), shuffle_rows, files.seed) if shuffle_rows else rows)


def _records(
    name: str,
    patterns: Patterns,
    make_format: Callable[..., Format],
    format_options: Mapping[str, Any],
    options: ReadOptions,
) -> Pipeline[Any]:
    read = _reader(name, patterns, make_format, format_options, **options)
    return Pipeline(_without_needless_lanes(read))


def _without_needless_lanes(read: ReadInTurn) -> Stage:
    return read if read.cycle_length > 1 else Read(read.inputs, read.label, read.format, read.skips)


def _reader(
    name: str,
    patterns: Patterns,
    make_format: Callable[..., Format],
    format_options: Mapping[str, Any],
    /,
    *,
    shuffle_files: bool = False,
    seed: int | None = None,
    cycle_length: int = 1,
    on_error: str = "raise",
    max_record_bytes: int = 256 << 20,
    retries: int = RETRIES,
    storage_options: Mapping[str, Any] | None = None,
    cache_dir: str | os.PathLike[str] | None = None,
    cache_bytes: int | None = None,
    **unknown: object,
) -> ReadInTurn:
    """Check the `ReadOptions`, and return the stage that has them all."""
    if unknown:
        raise TypeError(f"{name}() got an unexpected keyword argument {next(iter(unknown))!r}")
    _checks.one_of("on_error", on_error, ("raise", "skip"))
    files = _listing(patterns, shuffle_files, seed, retries, storage_options, paths_only=False)
    cache_bytes = _checks.optional_integer("cache_bytes", cache_bytes)
    if cache_dir is not None:
        files = replace(files, cache_dir=_checked_folder(cache_dir), cache_bytes=cache_bytes)
    elif cache_bytes is not None:
        raise ValueError("cache_bytes limits the size of cache_dir, which is not given")
    format = make_format(max_record_bytes=max_record_bytes, **format_options)
    cycle_length = _checks.integer("cycle_length", cycle_length)
    return ReadInTurn((files,), name, format, on_error == "skip", cycle_length)


def _checked_folder(cache_dir: object) -> str:
    from .._storage import is_url

    path = os.fspath(cache_dir) if isinstance(cache_dir, os.PathLike) else cache_dir
    if not isinstance(path, str):
        raise TypeError(f"cache_dir must be the path of a folder, got {cache_dir!r}")
    if not path or is_url(path):  # which is not shown, as it may hold a secret
        raise ValueError("cache_dir must be a folder on this machine, and not empty or a URL")
    return path


def _listing(
    patterns: Patterns,
    shuffle: bool,
    seed: int | None,
    retries: int,
    storage_options: Mapping[str, Any] | None,
    paths_only: bool,
) -> ListFiles:
    from .._storage import check_patterns

    if not isinstance(storage_options, Mapping | None):
        raise TypeError(f"storage_options must be a dict, got {type(storage_options).__name__}")
    checked, seed = check_patterns(patterns), checked_seed(seed)
    retries = _checks.integer("retries", retries, least=0)
    return ListFiles((), checked, storage_options, bool(shuffle), seed, paths_only, retries)
