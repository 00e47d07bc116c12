"""Seeded properties: how reads fall changes nothing, and damage never escapes as anything else."""

import csv
import io
import random
import re

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from asyncpipe._formats import ByteLines, Csv, FixedLength, JsonLines, Lines, Parquet, Tar
from asyncpipe._formats.tfrecord import TFRecords

from .reading import (
    COMPRESSORS,
    check_every_cursor,
    error_at,
    is_error,
    outcomes,
    tar_bytes,
    write_tfrecords,
)

ROUNDS = 120


def soup(rng, pieces, most):
    return pieces[0][:0].join(rng.choices(pieces, k=rng.randrange(most)))


def damaged(rng, data):
    """Yield the data cut short, with one bit flipped, and with a stretch overwritten."""
    for _ in range(ROUNDS // 3):
        at = rng.randrange(1, len(data))
        yield data[:at]
        yield data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :]
        yield data[:at] + rng.randbytes(8) + data[at + 8 :]


def is_subsequence(some, whole):
    rest = iter(whole)
    return all(each in rest for each in some)


def test_lines_are_the_same_however_the_reads_fall(write, read_size):
    rng = random.Random(0)
    for _ in range(ROUNDS):
        data = b"x" + soup(rng, [b"ab", b"\n", b"\r", b"\r\n", "é".encode(), b"\xff", b"\f"], 25)
        path, limit = write(data), rng.choice([3, 100])
        read_size(rng.choice([1, 2, 5, 1000]))
        assert check_every_cursor(Lines(max_record_bytes=limit), path) == [
            error_at(number) if len(line) > limit or b"\xff" in line else line.decode()
            for number, line in enumerate(data.splitlines(), 1)
        ]
        assert check_every_cursor(ByteLines(), path) == re.split(
            b"\r?\n", re.sub(rb"\r?\n\Z", b"", data)
        )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_csv_reads_back_what_the_csv_module_wrote(write, read_size, encoding):
    rng = random.Random(encoding)
    pieces = ["a", "é", '"', ",", ";", "\n", "\r\n", "\r", " ", "\t", "|", "1"]
    for _ in range(ROUNDS // 3):
        rows = [
            {"id": str(index), "a": soup(rng, pieces, 6), "b": soup(rng, pieces, 6)}
            for index in range(rng.choice([1, 3, 8]))
        ]
        text = io.StringIO(newline="")
        writer = csv.DictWriter(text, ["id", "a", "b"], delimiter=rng.choice(",;\t|"))
        writer.writeheader()
        writer.writerows(rows)
        read_size(rng.choice([1, 3, 16, 1000]))
        kind = Csv(quotechar='"' if writer.writer.dialect.delimiter == "\t" else "auto")
        assert check_every_cursor(kind, write(text.getvalue().encode(encoding))) == rows


def test_long_csv_with_bad_rows_resumes_from_every_block(write, read_size):
    rng = random.Random(0)
    rows = [b"1,2\r\n"] * 6 + [b'3,"a\r\nb"\r\n', b"\n", b"4\n", b'5,"\xff\nx"\n', b'"a"b,1\n']
    for size in (7, 64, 1000):
        chosen = rng.choices(rows, k=100)
        read_size(size)
        found = check_every_cursor(Csv(), write(b"a,b\n1,2\n" + b"".join(chosen)))
        assert len(found) == 1 + sum(row != b"\n" for row in chosen)
        assert sum(map(is_error, found)) == sum(row in rows[-3:] for row in chosen)


@pytest.mark.parametrize(
    "kind", [Csv(), Csv(header=False, types=float), Csv(quotechar=None), JsonLines()], ids=repr
)
def test_any_text_gives_records_or_data_errors_however_the_reads_fall(write, read_size, kind):
    rng = random.Random(0)
    pieces = [b"a", b"1", b"1", b'"', b",", b",", b";", b"\n", b"\n", b"\r", b" ", b"\xff", b"#"]
    for _ in range(ROUNDS):
        path = write(soup(rng, pieces, 30))
        read_size(1000)
        whole = check_every_cursor(kind, path)
        read_size(rng.choice([1, 4]))
        assert check_every_cursor(kind, path) == whole


def test_fixed_length_records_match_their_definition(write, read_size):
    rng = random.Random(0)
    for _ in range(ROUNDS):
        size, hop, head, foot = (rng.randrange(least, 6) for least in (1, 1, 0, 0))
        data = rng.randbytes(head + foot + rng.randrange(30))
        body = data[head : len(data) - foot]
        expected = [body[at : at + size] for at in range(0, len(body) - size + 1, hop)]
        if hop == size and len(body) % size:
            expected.append(error_at(len(expected)))
        kind = FixedLength(record_bytes=size, hop_bytes=hop, header_bytes=head, footer_bytes=foot)
        read_size(rng.choice([1, 4, 1000]))
        assert check_every_cursor(kind, write(data)) == expected


def test_damaged_tfrecords_never_give_a_wrong_record(tmp_path, write, read_size):
    rng = random.Random(0)
    records = [rng.randbytes(rng.randrange(60)) for _ in range(8)]
    data = write_tfrecords(tmp_path / "whole", records).read_bytes()
    for bad in damaged(rng, data):
        read_size(rng.choice([5, 50, 1000]))
        found = check_every_cursor(TFRecords(), write(bad))
        good = [each for each in found if not is_error(each)]
        assert is_subsequence(good, records)
        if good == found:  # only a cut between two records cannot be seen
            assert len(bad) == sum(len(record) + 16 for record in good)


@pytest.mark.parametrize("extension", COMPRESSORS)
@pytest.mark.parametrize("kind", [Lines(), FixedLength(record_bytes=5)], ids=["text", "binary"])
def test_damaged_compression_is_an_error_or_harmless(write, extension, kind):
    rng = random.Random(extension)
    plain = b"".join(b"%04d\n" % rng.randrange(10000) for _ in range(100))
    whole, data = outcomes(kind, write(plain)), COMPRESSORS[extension](plain)
    for bad in damaged(rng, data):
        found = outcomes(kind, write(bad, f"data.{extension}"))
        assert found == whole or any(map(is_error, found))


def test_damaged_tars_are_errors_unless_only_content_changed(write, read_size):
    rng = random.Random(0)
    names = [f"{'long' * 30 * (key == 2)}{key}.{ext}" for key in range(4) for ext in ("a", "b")]
    data = tar_bytes([(name, rng.randbytes(rng.randrange(600))) for name in names])
    data = data[: -(-len(data.rstrip(b"\0")) // 512) * 512 + 1024]
    whole = outcomes(Tar(), write(data))
    for bad in damaged(rng, data):
        read_size(rng.choice([300, 2000, 100_000]))
        found = check_every_cursor(Tar(), write(bad))
        if len(bad) < len(data):
            assert found == whole or (is_error(found[-1]) and found[:-1] == whole[: len(found) - 1])
        elif not any(map(is_error, found)):
            # Tar has no checksum for data, nor for the extended header that holds a long name.
            assert len(found) >= len(whole)


def test_damaged_parquet_is_an_error_or_has_every_row(tmp_path, write):
    rng = random.Random(0)
    table = pa.table({"n": range(40), "text": [f"row {index % 7}" for index in range(40)]})
    pq.write_table(table, tmp_path / "whole", row_group_size=15, write_page_checksum=True)
    assert check_every_cursor(Parquet(), tmp_path / "whole") == table.to_pylist()
    for bad in damaged(rng, (tmp_path / "whole").read_bytes()):
        found = outcomes(Parquet(), write(bad))
        assert len(found) == 40 or any(map(is_error, found))
