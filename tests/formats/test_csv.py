import csv
import decimal
from importlib import resources

import numpy as np
import pytest

from asyncpipe import read_csv

from .reading import until_error

CLEAN = "id,name,price\n007,José,1.5\n008,Ann Lee,-2\n"
ROWS = [
    {"id": "007", "name": "José", "price": "1.5"},
    {"id": "008", "name": "Ann Lee", "price": "-2"},
]
VARIANTS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs in UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "bars": CLEAN.replace(",", "|"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "a sep line": "\ufeffsep=:\r\n" + CLEAN.replace(",", ":"),
    "CR": CLEAN.replace("\n", "\r"),
    "doubled CR": CLEAN.replace("\n", "\r\r\n"),
    "no final newline": CLEAN.rstrip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n  \n"),
    "rows of bare commas": CLEAN + ",,\n,,\n",
    "empty trailing columns": CLEAN.replace("\n", ",,\n"),
    "a trailing comma on one row": CLEAN.replace("-2", "-2,"),
    "quotes": '"id","name","price"\n"007","José","1.5"\n"008","Ann Lee","-2"\n',
    "spaces in the header": CLEAN.replace("id,name", " id ,name "),
    "a title": "Prices\n" + CLEAN,
    "a title with a comma": "Prices, 2024\n\n" + CLEAN,
    "a padded title": "Prices,,\n,,\n" + CLEAN,
    "a title above semicolons": "Prices, 2024\n" + CLEAN.replace(",", ";"),
    "comments": "# Source: a, b, c, d\n# Exported today\n" + CLEAN,
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_ordinary_files_give_the_same_rows(write, variant):
    assert list(read_csv(write(VARIANTS[variant]))) == ROWS


@pytest.mark.parametrize("content", ["", "\n\n", "a,b", "sep=;\n"])
def test_a_file_without_rows_has_no_records(write, content):
    assert list(read_csv(write(content))) == []


def test_a_header_may_start_like_a_comment(write):
    path = write("# Exported today\n#id,name\nx,Ann\n")
    assert list(read_csv(path)) == [{"#id": "x", "name": "Ann"}]


def test_one_column_is_not_split_at_other_delimiters(write):
    path = write('text\nplain\na;b\n""\n"c, d"\ne|f\n')
    assert [row["text"] for row in read_csv(path)] == ["plain", "a;b", "", "c, d", "e|f"]


@pytest.mark.parametrize("header", [True, False])
def test_long_fields_leave_the_limit_of_the_csv_module_alone(write, header):
    field = 'say "this",\r\n' * 100_000
    path = write("a,b\n" * header + '1,"' + field.replace('"', '""') + '"\n2,x\n')
    rows = read_csv(path, header=header, columns=["a", "b"])
    assert list(rows) == [{"a": "1", "b": field}, {"a": "2", "b": "x"}]
    assert csv.field_size_limit() == 131072


def test_names_match_loosely_and_keep_the_spelling_asked_for(write):
    path = write("ID, First Name ,Age\n1,Ann,30\n")
    pipe = read_csv(path, columns=["age", "first_name"], types={"AGE": int})
    assert list(pipe) == [{"age": 30, "first_name": "Ann"}]
    assert list(read_csv(path, types={"age": int})) == [{"ID": "1", "First Name": "Ann", "age": 30}]


def test_without_a_header_rows_are_tuples_unless_named(write):
    path = write("1,a,x\n2,b,\n")
    assert list(read_csv(path, header=False)) == [("1", "a", "x"), ("2", "b", "")]
    assert list(read_csv(path, header=False, columns=[1, 0], types={0: int})) == [
        ("a", 1),
        ("b", 2),
    ]
    named = read_csv(path, header=False, columns=["n", "s", "t"], types={"n": int}, skip_rows=1)
    assert list(named) == [{"n": 2, "s": "b", "t": ""}]


def test_the_digits_of_scikit_learn():
    from sklearn.datasets import load_digits

    path = resources.files("sklearn.datasets.data") / "digits.csv.gz"
    rows, digits = list(read_csv(path, header=False, types=int)), load_digits()
    assert [list(row[:64]) for row in rows] == digits.data.tolist()
    assert [row[64] for row in rows] == digits.target.tolist()


@pytest.mark.parametrize(
    ("cell", "kind", "mark", "value"),
    [
        ("1,5", float, None, 1.5),
        ("0,125", float, None, 0.125),
        ("1.234", float, None, 1.234),
        ("1.234,5", float, None, 1234.5),
        ("1,234.5", float, None, 1234.5),
        ("\u22121\xa0234,5", float, None, -1234.5),
        ("1,234", float, ",", 1.234),
        ("1,234", float, ".", 1234),
        ("1.234", float, ",", 1234),
        ("1.234", int, ",", 1234),
        ("1,234,567", int, None, 1234567),
        (" 12.0", int, None, 12),
        ("0,1", decimal.Decimal, None, decimal.Decimal("0.1")),
        ("FALSE", bool, None, False),
        ("False", np.bool_, None, False),
        ("yes", np.bool_, None, True),
        ("1,5", str, ",", "1,5"),
    ],
)
def test_typed_cells(write, cell, kind, mark, value):
    (row,) = read_csv(write(f"a;b\nx;{cell}\n"), types={"b": kind}, decimal=mark)
    assert (row["b"], type(row["b"])) == (value, kind)


@pytest.mark.parametrize(
    ("content", "options", "argument", "settled", "first"),
    [
        ("a;b\n1,234;1\n", {"types": float}, "decimal=", {"decimal": ","}, {"a": 1.234, "b": 1}),
        ("a;b\n1.234;1,5\n", {"types": float}, "decimal=", {"decimal": ","}, {"a": 1234, "b": 1.5}),
        ("a\n1.000\n", {"types": int}, "decimal=", {"decimal": "."}, {"a": 1}),
        (
            "a,b\n1,n/a\n",
            {"types": int},
            "missing=.'n/a'",
            {"missing": ["n/a"]},
            {"a": 1, "b": None},
        ),
        ("a,b,\n1,2,3\n", {}, "no name.*columns=", {"columns": ["b"]}, {"b": "2"}),
        ("a,b,\n1,2,3\n", {}, "its position", {"columns": [0, 2]}, {"a": "1", "": "3"}),
        ("# Made today\nname\nAnn\n", {}, "skip_rows=1", {"skip_rows": 1}, {"name": "Ann"}),
        ("#today\nage\n31\n", {}, "skip_rows=1", {"skip_rows": 1}, {"age": "31"}),
        ("# a, b\n# c\n\nname\nAnn\n", {}, "skip_rows=3", {"skip_rows": 3}, {"name": "Ann"}),
        ("# of legs\nfour\n", {}, "skip_rows=0", {"skip_rows": 0}, {"# of legs": "four"}),
        ("a,b;c\n1,2;3\n", {}, "delimiter=", {"delimiter": ";"}, {"a,b": "1,2", "c": "3"}),
        ("1,5;2,5\n", {"header": False}, "delimiter=", {"decimal": ","}, ("1,5", "2,5")),
        ("tags\na|b\nc|d\n", {}, "skip_rows=0", {"skip_rows": 0}, {"tags": "a|b"}),
        ("tags\na|b\nc|d\n", {}, "skip_rows=1", {"skip_rows": 1}, {"a": "c", "b": "d"}),
        (
            "é,b\n1,2\n".encode("cp1252"),
            {},
            "encoding=",
            {"encoding": "cp1252"},
            {"é": "1", "b": "2"},
        ),
    ],
)
def test_what_is_ambiguous_names_the_argument_that_settles_it(
    write, content, options, argument, settled, first
):
    path = write(content)
    assert until_error(read_csv(path, **options), argument)[0] == []
    assert list(read_csv(path, **options, **settled).take(1)) == [first]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (b"3", "1 fields, but the header has 2"),
        (b"3,4,5", "3 fields, but the header has 2"),
        (b'3,"x"y', "quotation mark is out of place"),
        (b"three,4", "'three' in column 'a'"),
        (b",4", "'' in column 'a'"),
        (b'3,"\xff\nmore"', "not valid utf-8"),
        (b"3," + b"x" * 200_000, "max_record_bytes"),
        (b'3,"' + b"x\n" * 100 + b'"', "max_record_bytes"),
        (b'3,"' + b"x\n" * 100_000 + b'"', "max_record_bytes"),
    ],
    ids=range(9),
)
def test_a_bad_row_is_reported_after_the_good_and_can_be_skipped(write, row, cause):
    path = write(b'a,b\n1,"x\ny"\n' + row + b"\n2,z\n")
    options = {"types": {"a": int}, "max_record_bytes": 100}
    first, last = {"a": 1, "b": "x\ny"}, {"a": 2, "b": "z"}
    assert until_error(read_csv(path, **options), cause) == ([first], 4)
    assert list(read_csv(path, **options, on_error="skip")) == [first, last]


@pytest.mark.parametrize(
    "content", ["a,b\n1,2,3\n4,5,6\n", "a\n1,2\n3,4\n", "a,b\n\n1,2,3\n4,5,6\n"]
)
def test_a_short_header_is_not_taken_for_a_title(write, content):
    assert until_error(read_csv(write(content)), "fields, but the header has")[0] == []


def test_an_unclosed_quote_is_an_error(write):
    path = write('a,b\n1,2\n3,"four\n5,6\n')
    assert until_error(read_csv(path), "never closed") == ([{"a": "1", "b": "2"}], 3)


def test_a_missing_column_lists_those_there_are(write):
    assert until_error(read_csv(write("a,b\n1,2\n"), columns=["c"]), r"'c' among \['a', 'b'\]")


def test_a_converter_cannot_end_the_file(write):
    def stop(cell):
        raise StopIteration

    assert until_error(read_csv(write("a\n1\n"), types=stop), "StopIteration") == ([], 2)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"header": 0}, TypeError),
        ({"columns": "a"}, TypeError),
        ({"columns": []}, ValueError),
        ({"columns": ["a", 1], "header": False}, ValueError),
        ({"types": [int]}, TypeError),
        ({"types": {"a": "int"}}, TypeError),
        ({"types": {"a": int}, "header": False}, ValueError),
        ({"delimiter": "::"}, ValueError),
        ({"decimal": ";"}, ValueError),
        ({"quotechar": ""}, ValueError),
        ({"quotechar": False}, TypeError),
        ({"quotechar": "|", "delimiter": "|"}, ValueError),
        ({"missing": "NA"}, TypeError),
        ({"missing": [-999]}, TypeError),
        ({"skip_rows": -1}, ValueError),
    ],
)
def test_bad_options_are_refused_at_the_call(options, error):
    with pytest.raises(error, match=f"{next(iter(options))}.* must"):
        read_csv("unread", **options)
