"""A kill or a power cut, before and after every file operation, loses and doubles nothing."""

import functools
import itertools
import os
import random
import subprocess
import sys
import time
from pathlib import Path

import pytest

import asyncpipe
from asyncpipe._writer import destinations

from .disk import Disk, after_kill, after_power_cuts, lay_out
from .support import (
    committed,
    failure,
    failures_in,
    format_of,
    names_under,
    numbers_by_file,
    numbers_in,
    write,
)

NUMBERS, FAILED = [0, 1, 3, 4, 5, 6], [2, 7]


class Job:
    """Two batches, with files that end inside them, and a commit after each. Then a failure."""

    def __init__(self, tmp_path, monkeypatch, ending, is_partitioned):
        self.ending, self.is_partitioned, self._patch = ending, is_partitioned, monkeypatch
        self._roots = (tmp_path / str(number) for number in itertools.count())
        self._results = {}
        self._read = {}
        monkeypatch.setattr(os, "fsync", lambda descriptor: None)  # the model stands in for it

    def writer(self, root, **options):
        _, record, number_of = format_of(f".{self.ending}")
        batches = [[record(0), record(1), failure(2), record(3)], list(map(record, [4, 5, 6]))]
        return asyncpipe.source([*batches, failure(7)]).writer(
            root / "out" / f"part-*.{self.ending}",
            batches=True,
            max_items=2,
            partition=(lambda each: f"odd={number_of(each) % 2}") if self.is_partitioned else None,
            commit_interval=0,
            **options,
        )

    def moments(self, top=None, **options):
        """Run the job on a model of the disk, and return that model at every moment."""
        lay_out({} if top is None else after_kill(top), root := next(self._roots))
        with self._patch.context() as patch:
            patch.setattr(destinations, "os", disk := Disk(root, top))
            write(self.writer(root, **options))
        return disk.moments

    def check_every_crash(self, moments):
        for top in moments:
            seen = visible(after_kill(top))
            for image in after_kill(top), *after_power_cuts(top):
                in_the_end = self.after_the_next_run(image)
                assert visible(image).items() <= in_the_end.items()
                assert seen.items() <= in_the_end.items(), "a file was taken back"

    def after_the_next_run(self, image):
        if (key := frozenset(image.items())) not in self._results:
            lay_out(image, root := next(self._roots))
            write(self.writer(root))
            folder = root / "out"
            data = folder.glob(f"{'*/' * self.is_partitioned}part-*.{self.ending}")
            assert sorted(n for path in data for n in self._numbers(path)) == NUMBERS
            assert [each["item"] for each in failures_in(folder)] == FAILED
            state = committed(folder)
            assert (state["complete"], state["items"], state["failures"]) == (True, 6, 2)
            files = {name: (root / name).read_bytes() for name in names_under(root)}
            assert len(files) == len(visible(files)) + 1, "only the state is hidden"
            self._results[key] = visible(files)
        return self._results[key]

    def _numbers(self, path):
        if (content := path.read_bytes()) not in self._read:
            self._read[content] = numbers_in(path)
        return self._read[content]

    def layouts(self):
        """The different ways in which the records have ended up in files."""
        return {
            frozenset((name, *self._read.get(content, ())) for name, content in files.items())
            for files in self._results.values()
        }


def visible(image):
    return {name: data for name, data in image.items() if data is not None and "/." not in name}


@pytest.fixture
def job(tmp_path, monkeypatch):
    return functools.partial(Job, tmp_path, monkeypatch)


@pytest.mark.parametrize("is_partitioned", [False, True], ids=["flat", "partitioned"])
@pytest.mark.parametrize("ending", ["jsonl", "txt.gz", "tar", "tfrecord.zst", "parquet"])
def test_a_crash_at_any_file_operation_leaves_whole_files_and_each_item_once(
    job, ending, is_partitioned
):
    job = job(ending, is_partitioned)
    moments = job.moments()
    assert len(moments) > 40
    job.check_every_crash(moments)
    assert len(job.layouts()) == 1, "the same records land in the same files"
    # Once the run has returned, not even a power cut takes anything back.
    assert all(image == after_kill(moments[-1]) for image in after_power_cuts(moments[-1]))


def test_a_power_cut_while_the_next_run_recovers_from_a_kill(job):
    job = job("jsonl", True)
    moments = job.moments()
    for before, top in itertools.pairwise(moments):
        # What a killed run has renamed can be seen by the next, but is not yet durable.
        if after_kill(before).keys() - after_kill(top).keys():
            job.check_every_crash(job.moments(top)[:12])


def test_a_crash_during_overwrite_never_passes_a_part_of_the_old_job_off_as_all_of_it(job):
    job = job("jsonl", True)
    outcomes = set()
    for top in job.moments(job.moments()[-1], overwrite=True)[:16]:
        for image in after_kill(top), *after_power_cuts(top):
            try:
                outcomes.add(bool(job.after_the_next_run(image)))
            except FileExistsError:
                outcomes.add("refused")
    assert outcomes == {True, "refused"}


SCRIPT = """
import random, sys
import anyio, asyncpipe
from tests.writer.support import format_of, write

async def ask(number):
    await anyio.sleep(min(0.002 * random.paretovariate(1.5), 0.1))
    if number % 50 == 7:
        raise ValueError(number)
    return record(number)

path, count, partitions = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
_, record, number_of = format_of(path)
answers = asyncpipe.source(range(count)).map(ask, concurrency=8, ordered=False, on_error="return")
partition = (lambda each: f"rest={number_of(each) % partitions}") if partitions else None
write(answers.writer(path, max_items=25, partition=partition, commit_interval=0.02))
"""


@pytest.mark.parametrize(("ending", "partitions"), [("jsonl.gz", 3), ("tar", 0), ("parquet", 2)])
def test_real_kills_at_random_moments(tmp_path, ending, partitions):
    count, rng = 1200, random.Random(0)
    pattern = f"{tmp_path}/{'*/' * bool(partitions)}part-*.{ending}"
    command = [sys.executable, "-c", SCRIPT, tmp_path / f"part-*.{ending}", str(count)]
    start = functools.partial(
        subprocess.Popen, [*command, str(partitions)], cwd=Path(__file__).parents[2]
    )
    seen = {}
    for _ in range(4):
        before = committed(tmp_path)["items"]
        with start() as process:
            while committed(tmp_path)["items"] == before and process.poll() is None:
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.04))
            process.kill()
        seen |= (now := numbers_by_file(pattern))
        assert now == seen
    assert start().wait() == 0
    files = numbers_by_file(pattern)
    assert seen.items() <= files.items()
    failed = sorted(each["item"] for each in failures_in(tmp_path))
    assert failed == list(range(7, count, 50))
    assert sorted(itertools.chain(failed, *files.values())) == list(range(count))
    assert not [name for name in names_under(tmp_path) if name.endswith(".tmp")]
