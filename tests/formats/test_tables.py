"""CSV files as people save them: loose quotes, repeated names, gaps, titles and odd sizes."""

import json
import pickle
import tracemalloc

import pytest

from asyncpipe import CheckpointError, read_csv
from asyncpipe._formats import Csv

from .reading import check_every_cursor, error_at, outcomes, until_error


def texts(pipe):
    return [row["text"] for row in pipe]


def state_after(pipe, count):
    with pipe.open() as run:
        for _ in range(count):
            next(run)
        return json.loads(json.dumps(run.state_dict()))


@pytest.mark.parametrize("size", [3, 20, 1000])
@pytest.mark.parametrize("between", ["", "3\tplain\n", "\n3\t\n\n"])
def test_quotes_that_join_rows_of_tabs_ask_for_quotechar(write, read_size, size, between):
    read_size(size)
    path = write(f'id\ttext\n1\tfirst\n2\t"Go\n{between}4\thome"\n5\tlast\n')
    assert until_error(read_csv(path), "quotechar") == ([{"id": "1", "text": "first"}], 3)
    assert texts(read_csv(path, quotechar='"')) == ["first", f"Go\n{between}4\thome", "last"]
    middle = [line[2:] for line in between.split("\n") if line]
    assert texts(read_csv(path, quotechar=None)) == ["first", '"Go', *middle, 'home"', "last"]


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    "lines",
    [
        ['1\t"Go\ta', '2\tb\thome"', "3\tc\td"],
        ['"Go\ta', 'home"\tb', "c\td"],
        ['1\t"Go," he said', "2\tb", "3\tc"],
        ['1\t"Go" he said', "2\tb", "3\tc"],
        ["id\tthe text", '1\t"Go" on, he said', '2\t"No" way, she said'],
        ["id\ttext", '"Go\thome"', "2\tb"],
        ["id\ttext", '1\t"Go', "2\tb"],
    ],
)
def test_every_error_about_quotes_names_quotechar(write, lines, header):
    path, rows = write("\n".join(lines)), [tuple(line.split("\t")) for line in lines]
    expected = [dict(zip(rows[0], row, strict=True)) for row in rows[1:]] if header else rows
    found, _ = until_error(read_csv(path, header=header), "quotechar")
    assert found == expected[: len(found)]
    assert list(read_csv(path, header=header, quotechar=None)) == expected


@pytest.mark.parametrize("end", ["\n", "\t\n"])
def test_other_quoted_cells_between_tabs_may_span_lines(write, end):
    path = write(f'id\ttext{end}1\t"two\nlines"{end}2\t"a\tb"{end}')
    assert texts(read_csv(path)) == ["two\nlines", "a\tb"]


def test_only_tabs_are_suspected_of_having_no_quoting(write):
    assert texts(read_csv(write('id,text\n1,"Go\n2,home"\n'))) == ["Go\n2,home"]


@pytest.mark.parametrize("quote", "'|")
@pytest.mark.parametrize("size", [2, 1000])
def test_another_quotation_mark(write, read_size, quote, size):
    read_size(size)
    data = b"a,b\n1,'x,\n''y'''\n2,'\xff\nz'\n3,\"z\n".replace(b"'", quote.encode())
    assert check_every_cursor(Csv(quotechar=quote), write(data)) == [
        {"a": "1", "b": f"x,\n{quote}y{quote}"},
        error_at(4),
        {"a": "3", "b": '"z'},
    ]


def test_a_quote_that_is_text_in_a_bad_line_loses_no_other(write):
    found = outcomes(Csv(quotechar=None), write(b'a,b\n1,"\xff\n2,x\n'))
    assert found == [error_at(2), {"a": "2", "b": "x"}]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("id,v,v", ["id", "v", "v.1"]),
        (",,a", ["", "Unnamed: 1", "a"]),
        ("v, v ,v,v.1", ["v", "v.2", "v.3", "v.1"]),
        ("a,,,Unnamed: 2", ["a", "", "Unnamed: 2.1", "Unnamed: 2"]),
        ("a,A", ["a", "A"]),
    ],
)
def test_repeated_names_are_told_apart(write, header, names):
    path = write(f"{header}\n{','.join(map(str, range(len(names))))}\n")
    assert list(read_csv(path, types=int)) == [{name: at for at, name in enumerate(names)}]
    for at, name in enumerate(names):
        assert list(read_csv(path, columns=[name], types={name: int})) == [{name: at}]


def test_a_repeat_that_is_picked_alone_by_position_keeps_its_name(write):
    path = write("id,v,v\n0,1,2\n")
    assert list(read_csv(path, columns=[0, 2])) == [{"id": "0", "v": "2"}]
    assert list(read_csv(path, columns=[2, 1])) == [{"v.1": "2", "v": "1"}]


def test_a_name_must_pick_one_column_once(write):
    path = write("Name,NAME\nx,y\n")
    assert until_error(read_csv(path, columns=["name"]), "any of .'Name', 'NAME'") == ([], 1)
    assert until_error(read_csv(path, columns=["Name", 0]), "more than once") == ([], 1)


def test_an_unnamed_last_column_does_not_hide_a_stray_delimiter(write):
    found = outcomes(Csv(columns=["b"]), write("a,b,\n1,2,note\n3,4\n5,6,7,\n"))
    assert found == [{"b": "2"}, {"b": "4"}, error_at(4)]


@pytest.mark.parametrize("bad_row", ["", "x\n"])
def test_missing_cells_are_none_whether_typed_or_not(write, bad_row):
    path = write(f'a;b;c\nNA;1.250;"NA"\n{bad_row}x;;yes\n NA;-9,9;\n')
    options = {"missing": {"", "NA", "-9,9"}, "on_error": "skip"}
    assert list(read_csv(path, types={"b": float, "c": bool}, **options)) == [
        {"a": None, "b": 1.25, "c": None},
        {"a": "x", "b": None, "c": True},
        {"a": " NA", "b": None, "c": None},
    ]


def test_a_last_column_of_numbers_may_be_missing_in_all_the_first_rows(write):
    rows = read_csv(write("1,\n" * 60 + "2,3\n"), header=False, types=int, missing=[""])
    assert list(rows) == [(1, None)] * 60 + [(2, 3)]


@pytest.mark.parametrize("above", [0, 100])
@pytest.mark.parametrize(
    ("first", "value", "later"),
    [("1.250", 1.25, "3,5"), (" -1.250", -1.25, "1.250.000"), ("3,5", 3.5, "1.250")],
)
def test_a_column_cannot_change_its_decimal_mark(write, read_size, above, first, value, later):
    read_size(50)
    cells = ["7"] * above + [first] + ["7"] * 200 + [later, "7"]
    path = write("a;b\n" + "".join(f"x;{cell}\n" for cell in cells))
    rows, line = until_error(read_csv(path, types={"b": float}), "decimal=")
    assert (rows[above]["b"], line) == (value, len(cells))
    found = check_every_cursor(Csv(types={"b": float}), path)
    assert found == [*rows, error_at(line), {"a": "x", "b": 7}]


def test_points_that_cannot_group_thousands_go_with_decimal_commas(write):
    cells = ["1.25", "0.125", "1234.567", "1.2500", *["7"] * 60, "3,5"]
    path = write("a;b\n" + "".join(f"1.250;{cell}\n" for cell in cells))
    assert list(read_csv(path, types=float))[-1] == {"a": 1.25, "b": 3.5}


@pytest.mark.parametrize(
    ("content", "options", "rows"),
    [
        ("# Made today\nname\nAnn\n", {"columns": ["name"]}, [{"name": "Ann"}]),
        ("# x value\n1.5\n", {}, [{"# x value": "1.5"}]),
        ("#tag\nred\n", {}, [{"#tag": "red"}]),
        ("# a\n# b\n", {}, [{"# a": "# b"}]),
        ('"# of legs"\nfour\n', {}, [{"# of legs": "four"}]),
    ],
)
def test_one_column_under_a_hash_is_read_where_that_is_clear(write, content, options, rows):
    assert list(read_csv(write(content), **options)) == rows


def test_a_skipped_title_is_logged_once(write, caplog):
    paths = [write("full name\nDoe,Jane\nRoe,Rick\n", name) for name in "ab"]
    pipe = read_csv(paths).repeat(2)
    before = state_after(pipe, 0)["stages"]
    assert list(pipe) == [{"Doe": "Roe", "Jane": "Rick"}] * 4
    (message,) = caplog.messages
    assert "'full name'" in message and "skip_rows=0" in message
    assert state_after(pickle.loads(pickle.dumps(pipe)), 1)["stages"] == before


@pytest.mark.parametrize(
    ("content", "options", "first"),
    [
        ("full name\nDoe,Jane\n", {"skip_rows": 0, "delimiter": "\t"}, {"full name": "Doe,Jane"}),
        ("A title\na,b\n1,2\n", {"skip_rows": 1}, {"a": "1", "b": "2"}),
        ("a, b\n1, 2\n", {"delimiter": ","}, {"a": "1", "b": " 2"}),
        (',\na,b\n,\n"",\n', {}, {"a": "", "b": ""}),
    ],
)
def test_what_a_guess_would_drop_can_be_kept(write, caplog, content, options, first):
    assert list(read_csv(write(content), **options)) == [first]
    assert not caplog.messages


def test_a_wide_table(write):
    names = [f"Column {at}" for at in range(20_000)]
    path = write(f"{','.join(names)}\n{','.join(name[7:] for name in names)}\n")
    assert list(read_csv(path)) == [{name: name[7:] for name in names}]
    wanted = {f"column_{at}": at for at in range(0, 20_000, 10)}
    assert list(read_csv(path, columns=list(wanted), types=int)) == [wanted]
    until_error(read_csv(path, columns=["other"]), "'Column 49'] and 19950 more")


@pytest.mark.parametrize(
    ("top", "header"),
    [("a,b\n" * 60, True), ("a,b\n", True), ("", True), ("", False)],
    ids=["far down", "first row", "header", "no header"],
)
def test_a_quote_that_never_closes_takes_little_more_than_the_limit(write, read_size, top, header):
    read_size(4096)
    limit, path = 1_000_000, write(top + '1,"x\n' + "123,567\n" * 130_000)
    tracemalloc.start()
    try:
        until_error(read_csv(path, header=header, max_record_bytes=limit), "quotechar")
        assert tracemalloc.get_traced_memory()[1] < 4 * limit
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("option", [{"quotechar": None}, {"quotechar": '"'}, {"missing": [""]}])
def test_new_options_are_in_a_state_only_when_set(write, option):
    path, (name,) = write("a,b\n1,2\n3,4\n"), option
    state = state_after(read_csv(path), 1)
    assert name not in json.dumps(state["stages"])
    with pytest.raises(CheckpointError, match=name), read_csv(path, **option).open(state=state):
        pass
