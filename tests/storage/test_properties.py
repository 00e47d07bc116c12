"""Under seeded faults and resumes, the records are the local file's, or there is an error."""

import io
import itertools
import json
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import asyncpipe
from asyncpipe._storage import read_ahead

from ..formats.reading import COMPRESSORS, tar_bytes, write_tfrecords
from .support import read
from .test_servers import HABITS


def parquet(words, compression):
    names = {None: "none", "gz": "gzip", "zst": "zstd", "bz2": "snappy", "xz": "brotli"}
    table = pa.table({"word": words, "length": list(map(len, words))})
    pq.write_table(table, file := io.BytesIO(), row_group_size=20, compression=names[compression])
    return file.getvalue()


def lines(words, encoding="utf-8"):
    return "".join(f"{word}\r\n" for word in words).encode(encoding)


FORMATS = {
    "lines": (asyncpipe.read_lines, lambda words, _: lines(words)),
    "utf-16": (asyncpipe.read_lines, lambda words, _: lines(words, "utf-16-le")),
    "jsonl": (asyncpipe.read_jsonl, lambda words, _: lines(map(json.dumps, words))),
    "csv": (asyncpipe.read_csv, lambda words, _: lines(["a;b", *(f'{w};"\n"' for w in words)])),
    "fixed": (
        lambda urls, **options: asyncpipe.read_fixed_length(urls, 2, **options),
        lambda words, _: lines(words),
    ),
    "tfrecord": (
        asyncpipe.read_tfrecord,
        lambda words, path: write_tfrecords(path, map(str.encode, words)).read_bytes(),
    ),
    "tar": (
        asyncpipe.read_tar,
        lambda words, _: tar_bytes((f"{n}.txt", w.encode()) for n, w in enumerate(words[:12])),
    ),
    "parquet": (asyncpipe.read_parquet, None),
}


@pytest.fixture(autouse=True)
def tiny_pieces(monkeypatch):
    """So that small files meet every boundary."""
    monkeypatch.setattr(read_ahead, "LEAST_PIECE", 1500)


def write_files(rng, kind, compression, folder):
    files = {}
    for number in range(2):
        words = [rng.randbytes(rng.randrange(1, 60)).hex() for _ in range(rng.randrange(1, 80))]
        if kind == "parquet":
            name, data = str(number), parquet(words, compression)
        else:
            name, data = f"{number}.{compression}", FORMATS[kind][1](words, folder / "scratch")
            data = COMPRESSORS[compression](data) if compression else data
        (folder / name).write_bytes(data)
        files[name] = data
    return files


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize(
    ("compression", "is_cached"),
    [*((each, False) for each in (None, *COMPRESSORS)), (None, True), ("gz", True)],
)
def test_faults_at_random_bytes(serve, tmp_path, kind, compression, is_cached, seed=0):
    rng = random.Random(f"{kind} {compression} {seed}" + " cached" * is_cached)
    files, reader = write_files(rng, kind, compression, tmp_path), FORMATS[kind][0]
    options = {"cycle_length": rng.choice([1, 2])}
    expected = read(reader([tmp_path / name for name in files], **options))
    options["cache_dir"] = tmp_path / "cache" if is_cached else None
    server = serve(files, **HABITS[rng.choice(list(HABITS))])
    # Without a length or chunks, nothing tells a cut from the end.
    faults = ["status"] if server.framing == "close" else ["status", "cut", "cut"]
    asked, is_over = {}, False

    def meddle(request):
        """A request's fate does not depend on the order in which several arrive."""
        which = (request.method, request.name, request.start)
        asked[which] = asked.get(which, 0) + 1
        fate = random.Random(f"{kind} {compression} {seed} {which} {asked[which]}")
        if fate.random() < 0.35 and not is_over:
            at = fate.choice([-1, fate.randrange(8), *(fate.randrange(n) for n in (1500, 6000))])
            fault = fate.choice(faults)
            setattr(request, fault, at if fault == "cut" else fate.choice([429, 500, 503]))

    server.meddle = meddle
    found, state = [], None
    for stretch in itertools.count():
        is_over = stretch >= 3
        for path in sorted(tmp_path.glob("cache/*/*/*"))[stretch::3]:
            path.write_bytes(path.read_bytes()[::-1])
        urls, retries = [f"{server.url}/{name}" for name in files], rng.choice([0, 2, 50, 50])
        pipe, count = reader(urls, retries=retries, **options), rng.randrange(len(expected) + 1)
        try:
            with pipe.open(
                state=state, max_buffer_bytes=rng.choice([20_000, 200_000, None])
            ) as run:
                taken = []
                taken.extend(itertools.islice(run, None if is_over else count))
                state = json.loads(json.dumps(run.state_dict()))
            found += taken
        except (ConnectionError, asyncpipe.CheckpointError) as error:
            assert retries < 50 and not is_over and "could not read" in str(error)
        assert found == expected[: len(found)]
        if is_over:
            break
    assert found == expected
    assert not is_cached or read(pipe) == read(pipe) == expected
