"""If a library drops something undocumented that we use, that is an error, and not bad data."""

import csv
import importlib.util

import pytest
from PIL import Image

from asyncpipe import read_csv
from asyncpipe._formats import parser_internals
from asyncpipe.formats import decode_image


@pytest.fixture(autouse=True)
def look_again():
    parser_internals.pillow.cache_clear()
    parser_internals.unlimited_csv.cache_clear()


def test_the_programs_own_limit_on_csv_fields_stays(write):
    limit = csv.field_size_limit()
    assert list(read_csv(write(f'a\n"{"x" * (limit + 1)}"\n'))) == [{"a": "x" * (limit + 1)}]
    assert csv.field_size_limit() == limit


def test_a_missing_csv_parser(write, monkeypatch):
    pipe, find = read_csv(write("a,b\n1,2\n"), on_error="skip"), importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *rest: None if name == "_csv" else find(name)
    )
    with pytest.raises(RuntimeError, match="read_csv relies on Python's module _csv"):
        list(pipe)


def test_another_message_for_an_open_quote(write, monkeypatch):
    monkeypatch.setattr(parser_internals, "CSV_UNFINISHED", "what it used to say")
    with pytest.raises(RuntimeError, match="read_csv relies on the message"):
        list(read_csv(write("a,b\n1,2\n"), on_error="skip"))


@pytest.mark.parametrize("name", ["ID", "OPEN"])
def test_a_missing_registry_of_pillow(name, monkeypatch):
    monkeypatch.delattr(Image, name)
    with pytest.raises(RuntimeError, match=f"decode_image relies on PIL.Image.{name}"):
        decode_image(b"GIF89a")
