"""Jobs that version 1 of the writer's format has left half-way go on, and end exact.

writer_v1.json holds their folders as a kill leaves them: with a finished file that is not yet
renamed, and uncommitted bytes. `python -m tests.released.test_writer_v1` made it, once.
"""

import base64
import json
import tempfile
import time
from pathlib import Path

import anyio
import pytest

import asyncpipe

from ..writer.support import committed, failures_in, format_of, names_under, numbers_in, write

STORED = Path(__file__).with_name("writer_v1.json")
ENDINGS = ["jsonl.gz", "txt.zst", "tar", "tfrecord", "parquet"]
COUNT, FAILED, UNDONE = 12, [2, 9], [4, 8, 9, 10, 11]


def writer(folder, ending, asked, hangs=()):
    _, record, number_of = format_of(f".{ending}")

    async def ask(number):
        asked.append(number)
        if number in hangs:
            await anyio.sleep_forever()
        if number in FAILED:
            raise ValueError(number)
        return record(number)

    numbers = asyncpipe.source(range(COUNT))
    return numbers.map(ask, concurrency=8, ordered=False, on_error="return").writer(
        folder / f"part-*.{ending}",
        max_items=4,
        partition=(lambda each: f"odd={number_of(each) % 2}") if ending == "jsonl.gz" else None,
        commit_interval=0.2,
    )


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_stored_job_goes_on(ending, tmp_path):
    for name, content in json.loads(STORED.read_text())[ending].items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(base64.b64decode(content))
    paths = write(writer(tmp_path, ending, asked := []))
    assert sorted(asked) == UNDONE
    assert sorted(each["item"] for each in failures_in(tmp_path)) == FAILED
    numbers = [number for path in paths for number in numbers_in(path)]
    assert sorted(numbers + FAILED) == list(range(COUNT))
    assert not [name for name in names_under(tmp_path) if name.endswith(".tmp")]


def half_way(ending):
    with tempfile.TemporaryDirectory() as name:
        with writer(folder := Path(name), ending, [], hangs=UNDONE).open():
            while committed(folder)["items"] < 6:
                time.sleep(0.01)
        files = {}
        for path in (folder / name for name in names_under(folder)):
            name = path.name if path.name.startswith(".") else f".{path.name}.tmp"
            uncommitted = b"torn" if path.suffix == ".tmp" else b""
            content = base64.b64encode(path.read_bytes() + uncommitted).decode()
            files[path.with_name(name).relative_to(folder).as_posix()] = content
        return files


if __name__ == "__main__":
    with STORED.open("x") as file:
        print(json.dumps({ending: half_way(ending) for ending in ENDINGS}, indent=1), file=file)
