"""Parquet, row by row: values, bad files, and folders."""

import datetime
import os
import random
import struct
import subprocess
import sys

import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

from asyncpipe import DataError, read_lines, read_parquet
from asyncpipe._formats import Parquet
from asyncpipe._storage import local_file

from .parquet_tables import random_tables, rows_in, write_all
from .reading import until_error


@pytest.fixture(params=[None, 7], ids=["rows", "batches"])
def read(request):
    """Read rows, one by one or through batches."""

    def read(patterns, **options):
        pipe = read_parquet(patterns, batch_size=request.param, **options)
        return rows_in(pipe) if request.param else list(pipe)

    return read


def save(path, columns, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **options)
    return path


def test_parquet_rows_are_dicts(tmp_path):
    rows = [
        {"n": n, "tags": ["a"] * (n % 3), "at": datetime.date(2024, 1, 1), "s": {"x": n or None}}
        for n in range(3000)
    ]
    path = tmp_path / "data.parquet"
    pq.write_table(pa.Table.from_pylist(rows), path, row_group_size=1300)
    assert list(read_parquet(path)) == rows
    assert list(read_parquet(path, columns=["s", "n"])) == [
        {"s": r["s"], "n": r["n"]} for r in rows
    ]
    assert until_error(read_parquet(path, columns=["m"]), "no column 'm' among") == ([], 0)
    with pytest.raises(TypeError, match="columns must"):
        read_parquet(path, columns="n")


def test_a_parquet_row_past_the_limit_can_be_skipped(tmp_path):
    pq.write_table(pa.table({"s": ["a", "b" * 1000, "c"]}), path := tmp_path / "data")
    pipe = read_parquet(path, max_record_bytes=100)
    assert until_error(pipe, "max_record_bytes") == ([{"s": "a"}], 1)
    assert list(read_parquet(path, max_record_bytes=100, on_error="skip")) == [
        {"s": "a"},
        {"s": "c"},
    ]


@pytest.mark.parametrize("seed", range(12))
def test_random_tables_of_pyarrow_read_back_equal(tmp_path, read, seed):
    rng = random.Random(seed)
    tables = list(random_tables(rng, 2))
    write_all(
        tmp_path,
        tables,
        row_group_size=rng.randint(1, 30),
        compression=rng.choice(["none", "snappy", "zstd"]),
        use_dictionary=rng.random() < 0.5,
        data_page_version=rng.choice(["1.0", "2.0"]),
        use_deprecated_int96_timestamps=rng.random() < 0.5,
    )
    whole = pa.concat_tables(tables)
    assert read(tmp_path) == whole.to_pylist()
    columns = rng.sample(whole.column_names, 2)
    assert read(tmp_path, columns=columns) == whole.select(columns).to_pylist()


@pytest.mark.parametrize("seed", range(4))
def test_random_tables_of_pandas_read_back_equal(tmp_path, read, seed):
    rng = random.Random(seed)
    start = pd.Timestamp("2024-03-31", tz="Europe/Paris")
    kinds = {
        "Int64": lambda: rng.randrange(2**60),
        "boolean": lambda: rng.random() < 0.5,
        "float64": rng.random,
        "string": lambda: rng.randbytes(2).hex(),
        "category": lambda: rng.choice("xyz"),
        "datetime64[ns, Europe/Paris]": lambda: start + pd.Timedelta(rng.randrange(10**14)),
        "timedelta64[ns]": lambda: pd.Timedelta(rng.randrange(10**14)),
    }
    rows = [
        {kind: None if rng.random() < 0.1 else make() for kind, make in kinds.items()}
        for _ in range(30)
    ]
    frame = pd.DataFrame(
        {kind: pd.Series([row[kind] for row in rows], dtype=kind) for kind in kinds}
    )
    frame.index = pd.Index([f"row {n}" for n in range(30)], name="key")
    frame.to_parquet(tmp_path / "data", row_group_size=rng.randint(1, 30))
    assert read(tmp_path / "data") == [{**row, "key": f"row {n}"} for n, row in enumerate(rows)]


def test_an_empty_file_is_an_error_unless_it_marks_a_finished_job(tmp_path, write, read):
    save(tmp_path / "a", {"n": [1]})
    write(b"", "_SUCCESS")
    assert read(tmp_path / "*") == [{"n": 1}]
    write(b"", "b")
    with pytest.raises(DataError, match=r"b, row 0: .*the file is empty"):
        read(tmp_path)
    assert read(tmp_path, on_error="skip") == [{"n": 1}]


def test_int96_dates_are_right_in_any_year(tmp_path, read):
    dates = [datetime.datetime(year, 6, 1) for year in (1, 1677)]
    years = (1678, 1969, 2024, 2262, 2263, 2554, 9999)
    dates += [datetime.datetime(year, 6, 1, 2, 3, 4, 567_891) for year in years]
    rows = [{"at": at, "in": {"list": [at, None], "n": 1}} for at in [*dates, None]]
    path = save(tmp_path / "a", pa.Table.from_pylist(rows), use_deprecated_int96_timestamps=True)
    assert read(path) == rows
    assert read(path, columns=["in"]) == [{"in": row["in"]} for row in rows]


def test_int96_keeps_its_nanoseconds(tmp_path, read):
    dates = [pd.Timestamp(-1), pd.Timestamp(10**18 + 1), pd.Timestamp.max]
    column = pa.array(dates, pa.timestamp("ns"))
    path = save(tmp_path / "a", {"at": column}, use_deprecated_int96_timestamps=True)
    assert read(path) == [{"at": at} for at in dates]
    save(path, {"at": column[1:]}, use_deprecated_int96_timestamps=True, store_schema=False)
    assert read(path) == [{"at": at} for at in dates[1:]]


@pytest.mark.parametrize(
    ("unit", "nanoseconds", "has_schema"),
    [("us", 1000, True), ("ns", 616, True), ("us", 1000, False), ("ns", 1, False)],
)
def test_int96_with_a_negative_time_of_day_is_before_1970(
    tmp_path, read, unit, nanoseconds, has_schema
):
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    plain["store_schema"] = has_schema
    column = pa.array([0], pa.timestamp(unit))
    path = save(tmp_path / "a", {"at": column}, use_deprecated_int96_timestamps=True, **plain)
    epoch, earlier = (struct.pack("<qi", each, 2_440_588) for each in (0, -nanoseconds))
    path.write_bytes(path.read_bytes().replace(epoch, earlier))
    assert read(path) == [{"at": pd.Timestamp(-nanoseconds)}]


WITHOUT_PANDAS = """
import sys

class NoPandas:
    def find_spec(self, name, path, target=None):
        if name == "pandas":
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, NoPandas())
import asyncpipe

for path in sys.argv[1:]:
    try:
        for row in asyncpipe.read_parquet(path):
            print(row["at"])
    except asyncpipe.DataError as error:
        print(error)
"""


def test_nanoseconds_without_pandas_say_what_is_needed(tmp_path):
    fine = save(tmp_path / "a", {"at": pa.array([1000, 1001], pa.timestamp("ns"))})
    dates = [datetime.datetime(2024, 1, 1), datetime.datetime(9999, 12, 31)]
    far = save(tmp_path / "b", {"at": dates}, use_deprecated_int96_timestamps=True)
    command = [sys.executable, "-c", WITHOUT_PANDAS, fine, far]
    first, error, *rest = subprocess.check_output(command, text=True, timeout=60).splitlines()
    assert first == "1970-01-01 00:00:00.000001" and rest == list(map(str, dates))
    assert "row 1: column 'at' has nanoseconds" in error and "install pandas" in error


@pytest.mark.parametrize(
    "column",
    [
        pa.array([b"\xff" if n == 5000 else b"a" for n in range(6000)]).view(pa.string()),
        pa.array([10**9 * (n == 5000) for n in range(6000)], pa.date32()),
    ],
    ids=["text", "date"],
)
def test_a_bad_value_costs_its_own_row(tmp_path, read, column):
    path = save(tmp_path / "a", {"n": range(6000), "bad": column})
    rows, position = until_error(read_parquet(path), "row 5000: column 'bad' has a value")
    assert len(rows) == position == 5000
    assert [row["n"] for row in read(path, on_error="skip")] == [*range(5000), *range(5001, 6000)]


def test_a_wide_table_is_not_decoded_a_few_rows_at_a_time(tmp_path):
    path = save(tmp_path / "a", {f"c{n}": pa.array(range(n, n + 100)) for n in range(500)})
    assert len(list(Parquet().read(local_file(path)))) <= 3


def test_a_folder_is_its_data_files_with_their_partitions(tmp_path, write, read):
    root = tmp_path / "run=7" / "table [new].parquet"
    save(root / "year=2024" / "_kind=a%2Fb" / "000000_0", {"n": [2]})
    save(root / "year=2023" / "_kind=" / "old" / "part.parquet", {"n": [1]})
    for name in ("_SUCCESS", "_metadata", "year=2024/.a.crc", "_temporary/0/a", "a_$folder$"):
        write("not Parquet", root / name)
    rows = [{"n": 1, "year": "2023", "_kind": ""}, {"n": 2, "year": "2024", "_kind": "a/b"}]
    assert read(root) == read(f"{root}{os.sep}") == rows
    assert read(root / "year=2024") == [{"n": 2, "_kind": "a/b"}]
    assert read(root / "year={2024,2023}", columns=["n"]) == [{"n": 2}, {"n": 1}]
    assert read(root, columns=["year"]) == [{"year": "2023"}, {"year": "2024"}]
    with pytest.raises(IsADirectoryError):
        list(read_lines(tmp_path))


def test_a_glob_gives_only_the_partitions_that_are_asked_for(tmp_path, read):
    save(tmp_path / "year=2024" / "a", {"n": [1]})
    assert read(tmp_path / "*" / "*") == [{"n": 1}]
    (row,) = read(tmp_path / "*" / "*", columns=["year", "n"])
    assert list(row.items()) == [("year", "2024"), ("n", 1)]


def test_a_file_outranks_its_folder(tmp_path, read):
    save(tmp_path / "year=2024" / "a", {"year": [1999]})
    assert read(tmp_path) == read(tmp_path, columns=["year"]) == [{"year": 1999}]


def test_a_folder_without_data_is_an_error(tmp_path, write):
    write(b"", "_SUCCESS")
    with pytest.raises(FileNotFoundError, match="No data files"):
        list(read_parquet(tmp_path))


@pytest.mark.parametrize("seed", range(6))
def test_partitioned_folders_are_read_as_pyarrow_reads_them(tmp_path, read, seed):
    rng = random.Random(seed)
    (table,) = random_tables(rng, 1)
    values = [None, "007", "a b", "a/b", "a=b", "50%", "%2F", "a+b", "é字", "x:y?*[", ".", "_"]
    keys = rng.sample(["year", "the place", "c"], rng.randint(1, 2))
    for key in keys:
        table = table.append_column(key, pa.array(rng.choices(values, k=len(table)), pa.string()))
    hive = ds.partitioning(pa.schema(dict.fromkeys(keys, pa.string())), flavor="hive")
    ds.write_dataset(table, tmp_path, format="parquet", partitioning=hive)
    theirs = ds.dataset(tmp_path, partitioning=hive).to_table().to_pylist()
    assert sorted(theirs, key=lambda row: row["id"]) == table.to_pylist()
    assert read(tmp_path) == theirs
    assert read(tmp_path / "**", columns=table.column_names) == theirs
    memory = fsspec.filesystem("memory")
    try:
        for path in tmp_path.rglob("*.parquet"):
            memory.pipe(f"/table/{path.relative_to(tmp_path).as_posix()}", path.read_bytes())
        assert read("memory://table") == theirs
    finally:
        memory.rm("/table", recursive=True)
