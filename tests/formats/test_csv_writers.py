"""Random tables, written by `csv`, pandas and pyarrow, come back equal or ask for an argument."""

import csv
import io
import random
import re

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest

from asyncpipe import DataError, read_csv

ROUNDS = 100
WORDS = ["a", "Ann", "é", "猫", "007", "1.5", "NA", " ", " ", "#", "'", "\\"]
MARKS = ['"', '"', ",", ";", "|", "\t", "\n", "\r\n"]


def random_table(rng):
    """Names, which may repeat or be blank, the type of each column, and rows with gaps."""
    kinds = rng.choices([str, str, int, float, bool], k=rng.randint(1, 5))
    names = [*rng.choices(["id", "v", "v", "v.1", "", "full name"], k=len(kinds) - 1), "v"]
    makers = {
        str: lambda: "".join(rng.choices(WORDS + MARKS, k=rng.randint(1, 5))),
        int: lambda: rng.randint(-5000, 5000),
        float: lambda: round(rng.uniform(-2000, 2000), rng.choice([1, 3, 9])),
        bool: lambda: rng.random() < 0.5,
    }
    rows = [
        [makers[kind]() if rng.random() < 0.9 else None for kind in kinds]
        for _ in range(rng.choice([1, 2, 5, 70]))
    ]
    # A row with nothing in it is documented to be no record.
    return names, kinds, [row for row in rows if any(map(is_filled, row))]


def is_filled(cell):
    return cell is not None and str(cell).strip(" \t\r\n,;|")


def by_csv(rng, path, delimiter):
    names, _, rows = table = random_table(rng)
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
    with path.open("w", newline="", encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16"])) as file:
        csv.writer(file, delimiter=delimiter, quoting=quoting).writerows([names, *rows])
    return table, {"quotechar": '"'}


def by_pandas(rng, path, delimiter):
    names, kinds, rows = random_table(rng)
    dtypes = {str: object, int: "Int64", float: "float64", bool: "boolean"}
    frame = pd.DataFrame(rows, columns=range(len(names)), dtype=object)
    frame = frame.astype(dict(enumerate(map(dtypes.get, kinds)))).set_axis(names, axis=1)
    decimal, index = rng.choice(".,") if delimiter == ";" else ".", rng.random() < 0.5
    end = rng.choice(["\n", "\r\n"])
    frame.to_csv(path, sep=delimiter, decimal=decimal, index=index, lineterminator=end)
    if index:
        names, kinds, rows = ["", *names], [int, *kinds], [[n, *r] for n, r in enumerate(rows)]
    return (names, kinds, rows), {"quotechar": '"', "decimal": decimal}


def by_pyarrow(rng, path, delimiter):
    names, kinds, rows = table = random_table(rng)
    columns = [pa.array([row[at] for row in rows]) for at in range(len(kinds))]
    style = rng.choice(["needed", "all_valid"])
    options = pyarrow.csv.WriteOptions(delimiter=delimiter, quoting_style=style)
    pyarrow.csv.write_csv(pa.table(columns, names), path, options)
    return table, {"quotechar": '"'}


def expected_names(names):
    """Those of pandas, but that the first blank one stays blank."""
    header = io.StringIO(",".join(f'"{name}"' for name in names))
    return [
        "" if "" in names and at == names.index("") else name
        for at, name in enumerate(pd.read_csv(header).columns)
    ]


@pytest.mark.parametrize("writer", [by_csv, by_pandas, by_pyarrow])
def test_a_table_comes_back_equal_or_the_error_names_what_settles_it(tmp_path, writer):
    rng, path, asked = random.Random(writer.__name__), tmp_path / "table.csv", 0
    for _ in range(ROUNDS):
        delimiter = rng.choice(",;\t|")
        (names, kinds, rows), truth = writer(rng, path, delimiter)
        truth |= {"delimiter": delimiter, "skip_rows": 0}
        # Nothing in a file of one column shows its delimiter, so its cells may look like a table.
        options = {"delimiter": delimiter} if len(names) == 1 else {}
        while True:
            try:
                found = list(read_csv(path, types=dict(enumerate(kinds)), missing=[""], **options))
                break
            except DataError as error:
                named = {name for name in truth if re.search(rf"\b{name}=", str(error))}
                assert named - set(options), (error, path.read_bytes())
                options |= {name: truth[name] for name in named}
                asked += 1
        keys = expected_names(names)
        assert found == [dict(zip(keys, row, strict=True)) for row in rows], path.read_bytes()
    assert asked < ROUNDS / 5


def test_tabs_without_quoting_never_lose_a_row_in_silence(tmp_path):
    rng, path = random.Random(0), tmp_path / "table.txt"
    for _ in range(ROUNDS):
        pieces = ["Go", " home", '"', ",", ";"]
        rows = [
            {"id": str(n), "text": "".join(rng.choices(pieces, k=rng.randint(1, 4))), "label": "x"}
            for n in range(rng.choice([2, 5, 70]))
        ]
        with path.open("w", newline="") as file:
            options = {"delimiter": "\t", "quoting": csv.QUOTE_NONE, "quotechar": None}
            csv.writer(file, **options).writerows([rows[0], *map(dict.values, rows)])
        assert list(read_csv(path, quotechar=None)) == rows
        try:
            assert [row["id"] for row in read_csv(path)] == [row["id"] for row in rows]
        except DataError as error:
            assert "quotechar" in str(error)
