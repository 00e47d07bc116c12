import codecs

import pytest

from asyncpipe import read_jsonl, read_lines

from .reading import until_error

LINES = ["José", "", "  spaced  ", "form\ffeed and \u2028 stay", "句"]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("final", [True, False])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
    ],
)
def test_ordinary_text_gives_the_same_lines(write, mark, encoding, end, final):
    path = write(mark + (end.join(LINES) + end * final).encode(encoding))
    assert list(read_lines(path)) == LINES


@pytest.mark.parametrize("content", [b"", codecs.BOM_UTF8, codecs.BOM_UTF16_LE])
@pytest.mark.parametrize("reader", [read_lines, read_jsonl])
def test_an_empty_file_has_no_records(write, reader, content):
    assert list(reader(write(content))) == []


def test_a_code_page_is_not_guessed(write):
    path = write("plain\nJosé\n".encode("cp1252"))
    assert until_error(read_lines(path), "line 2.*0xe9.*encoding=") == (["plain"], 2)
    assert list(read_lines(path, encoding="cp1252")) == ["plain", "José"]


@pytest.mark.parametrize("encoding", ["shift_jis", "iso2022_jp", "utf-16-be"])
def test_other_encodings_can_be_named(write, encoding):
    assert list(read_lines(write("表\n句\n".encode(encoding)), encoding=encoding)) == ["表", "句"]


def test_a_byte_order_mark_outranks_the_named_encoding(write):
    assert list(read_lines(write("é".encode("utf-8-sig")), encoding="cp1252")) == ["é"]


def test_broken_utf16_spoils_only_its_own_line(write):
    path = write("a\n\ud800b\nc".encode("utf-16", "surrogatepass"))
    assert until_error(read_lines(path), "not valid utf-16") == (["a"], 2)
    assert list(read_lines(path, on_error="skip")) == ["a", "c"]


def test_a_spreadsheet_is_recognised(write):
    assert until_error(read_lines(write(b"PK\x03\x04abc\n")), "spreadsheet") == ([], 1)


@pytest.mark.parametrize("length", [11, 300_000])
def test_a_line_past_the_limit_is_refused(write, length):
    path = write(f"{'a' * 10}\r\n{'b' * length}\r\nc")
    pipe = read_lines(path, max_record_bytes=10)
    assert until_error(pipe, "max_record_bytes=10") == (["a" * 10], 2)
    assert list(read_lines(path, max_record_bytes=10, on_error="skip")) == ["a" * 10, "c"]


def test_json_lines_pass_over_blank_lines_and_marks(write):
    path = write('\ufeff{"a": 1}\r\n\r\n  \n\ufeff[2]\nnull\n"\u2028"')
    assert list(read_jsonl(path)) == [{"a": 1}, [2], None, "\u2028"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"a": }', "invalid JSON in column 7"),
        ("1 2", "Extra data"),
        ("{", "one whole value on each line"),
        ("```json", "column 1: Expecting value; the line starts with '```json'"),
        ("# " + "x" * 99, r"starts with '# x{38}'\.\.\."),
        (f"https://me:{'secret' * 9}@host/a", "starts with 'https://host/a'"),
        ("[{", "not JSON Lines"),
        ("[" * 200_000, "nested too deeply"),
        ("1" * 5000, "invalid JSON"),
    ],
    ids=range(9),
)
def test_bad_json_is_reported_after_the_good(write, line, cause):
    path = write(f"1\n\n{line}\n2\n")
    assert until_error(read_jsonl(path), cause) == ([1], 3)
    assert list(read_jsonl(path, on_error="skip")) == [1, 2]


@pytest.mark.parametrize(
    "content",
    ['[\n{"a": 1}\n]', '[{"a": 1},\n{"a": 2}]', '[{\n "a": 1\n}]', '{"rows": [\n1]}', "[[1,\n2]]"],
)
def test_a_json_document_of_several_lines_is_not_json_lines(write, content):
    assert until_error(read_jsonl(write(content)), "not JSON Lines") == ([], 1)


@pytest.mark.parametrize("size", [2, 1000])
def test_a_json_array_on_one_line_is_one_record_with_a_warning(write, read_size, caplog, size):
    read_size(size)
    assert list(read_jsonl(write("[1]\n[2]\n"))) == [[1], [2]]
    assert list(read_jsonl(write('{"a": [1]}'))) == [{"a": [1]}]
    assert not caplog.messages
    pipe = read_jsonl(write('[{"a": 1}, {"a": 2}]\n'))
    assert list(pipe) == [[{"a": 1}, {"a": 2}]]
    assert list(pipe.flat_map(iter)) == [{"a": 1}, {"a": 2}]
    (message,) = caplog.messages
    assert "is one JSON array" in message


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"encoding": "klingon"}, ValueError),
        ({"encoding": "hex"}, ValueError),
        ({"encoding": 8}, TypeError),
        ({"max_record_bytes": 0}, ValueError),
    ],
)
def test_bad_options_are_refused_at_the_call(options, error):
    with pytest.raises(error, match=f"{next(iter(options))} must"):
        read_lines("unread", **options)
