"""`shard(parts=)` after a reader: how files are divided, and that a job can change its ranks."""

import gzip
import json
import random
from collections import Counter
from itertools import islice

import pytest

import asyncpipe
from asyncpipe import CheckpointError, DataError, read_jsonl, read_lines


def write(folder, *contents, suffix="txt"):
    for number, content in enumerate(contents):
        (folder / f"{number:03}.{suffix}").write_bytes(content)
    return str(folder / "*")


def lines(numbers, end="\n"):
    return "".join(f"{number}{end}" for number in numbers).encode()


def parts_of(pipe, parts, epoch=0, each=None):
    def read(number):
        with pipe.shard(parts, number, parts=parts, each=each).open(epoch=epoch) as run:
            return list(run)

    return [read(number) for number in range(parts)]


def joined(parts):
    return [item for part in parts for item in part]


def test_many_files_are_dealt_out_whole_by_their_place(tmp_path):
    pattern = write(tmp_path, *(lines([n] * (n + 1)) for n in range(8)))
    assert [sorted(set(part)) for part in parts_of(read_lines(pattern), 2)] == [
        list("0246"),
        list("1357"),
    ]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
def test_few_text_files_are_cut_into_parts_of_about_equal_size(tmp_path, end, mark):
    numbers = range(100_000, 130_000)
    pattern = write(
        tmp_path, mark + lines(numbers[:25_000], end), b"", lines(numbers[25_000:], end)
    )
    parts = parts_of(read_lines(pattern), 7)
    assert joined(parts) == list(map(str, numbers))
    assert max(map(len, parts)) - min(map(len, parts)) <= 2


@pytest.mark.parametrize("long_at", [0, 3, 5])
def test_a_line_that_is_longer_than_a_part_leaves_no_part_empty(tmp_path, long_at):
    wanted = ["x" * (50_000 if n == long_at else 1) for n in range(6)]
    pipe = read_lines(write(tmp_path, lines(wanted)))
    assert parts_of(pipe, 6) == [[line] for line in wanted]
    with pytest.raises(ValueError, match="the files allow 6 parts"):
        list(pipe.shard(7, 0, parts=7))


@pytest.mark.parametrize(("header", "footer"), [(0, 0), (5, 0), (9000, 11)])
@pytest.mark.parametrize(("count", "parts"), [(5, 5), (9000, 4)])
def test_fixed_length_records_are_cut_between_header_and_footer(
    tmp_path, header, footer, count, parts
):
    records = [number.to_bytes(3) for number in range(count)]
    pattern = write(tmp_path, b"h" * header + b"".join(records) + b"f" * footer)
    pipe = asyncpipe.read_fixed_length(pattern, 3, header_bytes=header, footer_bytes=footer)
    found = parts_of(pipe, parts)
    assert all(found)
    assert joined(found) == records


def test_a_cut_file_of_fixed_length_records_is_an_error_in_its_last_part(tmp_path):
    pipe = asyncpipe.read_fixed_length(write(tmp_path, b"abc" * 10 + b"a"), 3)
    assert list(pipe.shard(2, 0, parts=2))
    with pytest.raises(DataError, match="record 10: the last record has 1 of 3 bytes"):
        list(pipe.shard(2, 1, parts=2))


@pytest.mark.parametrize(
    ("read", "encode", "suffix"),
    [
        (read_lines, gzip.compress, "gz"),
        (read_lines, gzip.compress, "txt"),
        (read_lines, lambda data: data.decode().encode("utf-16"), "txt"),
        (read_lines, lambda data: data.decode().encode("utf-16-be"), "txt"),
        (asyncpipe.read_csv, lambda data: b"name\n" + data, "csv"),
    ],
)
def test_other_files_stay_whole_and_every_rank_learns_how_many_parts_they_allow(
    tmp_path, read, encode, suffix
):
    contents = [encode(lines(range(n, n + 100))) for n in (100, 200, 300)]
    pipe = read(write(tmp_path, *contents, b"", suffix=suffix))
    parts = parts_of(pipe, 3)
    assert (list(map(len, parts)), joined(parts)) == ([100] * 3, list(pipe))
    for rank in range(2):
        with pytest.raises(ValueError, match="parts=4 is too many: the files allow 3 parts"):
            next(iter(pipe.shard(2, rank, parts=4)))


def test_a_part_that_is_dealt_only_empty_files_is_an_error_on_every_rank(tmp_path):
    pipe = read_lines(write(tmp_path, *[b"a\n", b""] * 4))
    for rank in range(2):
        with pytest.raises(ValueError, match=r"part 1 only empty files.*allow 4 parts"):
            next(iter(pipe.shard(2, rank, parts=2)))


@pytest.mark.parametrize("files", [3, 12])
@pytest.mark.parametrize("cycle_length", [1, 2])
def test_the_cut_follows_the_runs_epoch_and_a_repeat_reads_the_same_part(
    tmp_path, files, cycle_length
):
    pattern = write(tmp_path, *(lines(range(10 * n, 10 * n + 10)) for n in range(files)))
    pipe = read_lines(pattern, shuffle_files=True, seed=0, cycle_length=cycle_length)
    firsts = set()
    for epoch in range(4):
        once = parts_of(pipe, 2, epoch)
        assert sorted(map(int, joined(once))) == list(range(10 * files))
        assert parts_of(pipe, 2, epoch, lambda part: part.repeat(2)) == [2 * part for part in once]
        firsts.add(frozenset(once[0]))
    assert len(firsts) > 1


def test_list_files_gives_whole_files(tmp_path):
    pipe = asyncpipe.list_files(write(tmp_path, b"a\n" * 99, b"b\n", b"c\n"))
    assert parts_of(pipe, 3) == [[path] for path in pipe]


def test_an_error_in_a_later_part_says_where_its_lines_are_counted_from(tmp_path):
    pipe = read_jsonl(write(tmp_path, b"1\n2\n3\n4\n5\n?\n"))
    with pytest.raises(DataError, match=r"000.txt, line 3: .*counted from byte 6"):
        list(pipe.shard(2, 1, parts=2))


def test_a_reader_in_parts_is_split_only_by_key(tmp_path):
    pipe = read_lines(write(tmp_path, lines(range(200))))
    with pytest.raises(ValueError, match="key="):
        pipe.shard(1, 0, parts=2, each=lambda part: part.split(0.5, 0.5)[0])
    with pytest.raises(ValueError, match="key="):
        pipe.split(0.5, 0.5)[0].shard(1, 0, parts=2)
    train = joined(parts_of(pipe, 3, each=lambda part: part.split(0.5, 0.5, key=str)[0]))
    assert train == list(pipe.split(0.5, 0.5, key=str)[0])
    assert train == joined(parts_of(pipe.split(0.5, 0.5, key=str)[0], 3))


def test_a_resume_notices_that_another_ranks_file_has_changed(tmp_path):
    pipe = read_lines(write(tmp_path, lines(range(50)), lines(range(50)))).shard(2, 0, parts=2)
    with pipe.loader() as loader:
        next(iter(loader))
        state = loader.state_dict()
    write(tmp_path, lines(range(50)), lines(range(90)))
    with pipe.loader() as loader, pytest.raises(CheckpointError, match=r"size of 001\.txt"):
        loader.load_state_dict(state)
        list(loader)


async def test_parts_of_files_are_read_on_any_loop(tmp_path):
    pipe = read_jsonl(write(tmp_path, lines(range(10, 22))))
    assert await pipe.shard(2, 1, parts=4).to_list() == [13, 19, 14, 20, 15, 21]


def random_corpus(rng, folder, parts):
    """Write documents that are lists of tokens. No token comes twice, and none is 0."""
    documents, count = [], 0
    for number in range(rng.choice([parts, parts + 2, 4 * parts + 1])):
        own = []
        for _ in range(rng.choice([1, 2, 9, 40])):
            size = rng.choice([1, 3, 8, 8, 900])
            own.append(list(range(count + 1, count + size + 1)))
            count += size
        end = rng.choice(["\n", "\r\n"])
        data = (end.join(map(json.dumps, own)) + rng.choice(["", end, end * 2])).encode()
        if rng.random() < 0.3:
            (folder / f"{number}.jsonl.gz").write_bytes(gzip.compress(data))
        else:
            (folder / f"{number}.jsonl").write_bytes(data)
        if rng.random() < 0.15:
            (folder / f"{number}.nothing.jsonl").touch()
        documents += own
    return documents


def is_good(document):
    return document[0] % 4 != 2


def random_each(rng):
    """Return a pipeline for a part, whether it filters, and how often it repeats."""
    filters, maps, packs = (rng.random() < 0.6 for _ in range(3))
    concurrency, buffer, length = rng.choice([1, 3]), rng.choice([0, 2, 20]), rng.choice([64, 999])
    repeats, seed, split = rng.choice([1, 1, 2]), rng.choice([0, None]), rng.random() < 0.7

    def each(part):
        part = part.filter(is_good) if filters else part
        part = part.map(list, concurrency=concurrency) if maps else part
        part = part.shuffle(buffer, seed=seed) if buffer else part
        if packs:
            part = part.pack(length if split else 999, split=split, window=5)
            part = part.map(lambda row: row["tokens"][row["segment_ids"] > 0].tolist())
        return part.repeat(repeats) if repeats > 1 else part

    return each, filters, repeats


@pytest.mark.parametrize("seed", range(40))
def test_every_token_arrives_once_over_any_series_of_ranks(tmp_path, seed):
    rng = random.Random(seed)
    parts = rng.randint(1, 6)
    documents = random_corpus(rng, tmp_path, parts)
    each, filters, repeats = random_each(rng)
    options = {"shuffle_files": rng.random() < 0.5, "cycle_length": rng.choice([1, 1, 3])}
    reader = read_jsonl(str(tmp_path / "*"), seed=seed, **options)

    tokens, saved, epoch = Counter(), {}, rng.randrange(3)
    for is_last in [False] * rng.randint(1, 4) + [True]:
        ranks, size, merged = rng.randint(1, parts), rng.randint(1, 4), {}
        for rank in range(ranks):
            pipe = reader.shard(ranks, rank, parts=parts, each=each).batch(size, collate=list)
            with pipe.loader() as loader:
                loader.load_state_dict(saved)
                loader.set_epoch(epoch)
                for batch in islice(loader, None if is_last else rng.choice([0, 1, 3, 10])):
                    tokens.update(joined(batch))
                merged |= loader.state_dict()
        saved = merged
    wanted = joined(each for each in documents if is_good(each) or not filters)
    assert tokens == dict.fromkeys(wanted, repeats)


def test_behind_a_heavy_filter_neither_a_state_nor_a_resume_grows_with_the_position(tmp_path):
    pattern, seen = write(tmp_path, lines(range(100_000, 400_000))), []

    def is_rare(number):
        seen.append(number)
        return number % 100 == 0

    def each(part):
        return part.filter(is_rare).map(lambda n: [n] * 3).shuffle(5, seed=0).pack(8).repeat()

    def resumed_after(steps):
        pipe = read_jsonl(pattern).shard(1, 0, parts=2, each=each)
        with pipe.loader() as loader:
            assert sum(1 for _ in islice(loader, steps)) == steps
            state = loader.state_dict()
        seen.clear()
        with pipe.loader() as loader:
            loader.load_state_dict(state)
            next(iter(loader))
        # Of the first part's documents: how far the first that is read again lies behind.
        return len(json.dumps(state)), steps // 2 * 8 // 3 * 100 - (min(seen) - 100_000)

    (early_size, _), (late_size, read_again) = resumed_after(20), resumed_after(1000)
    assert late_size < 1.1 * early_size
    assert read_again < 5000
