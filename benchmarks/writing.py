"""Writing: labelling through an API, rewriting a corpus, a table, and the memory that it takes."""

import gzip
import itertools
import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import anyio

import asyncpipe

from .files import write_corpus
from .harness import AtLeast, AtMost, Figure, Rate
from .tables import BATCH, write_table

AT_ONCE = 256
ANSWER = "x" * 478  # which makes a line of about 500 bytes


def new_folder(beside):
    return Path(tempfile.mkdtemp(dir=beside))


def taken_ids(folder):
    """Read the ids in a folder's JSON Lines, and free the disk for the next run."""
    ids = []
    for path in sorted(folder.glob("*.jsonl")):
        with path.open("rb") as file:
            ids += [int(json.loads(line)["id"]) for line in file]
        path.unlink()
    return ids


def draw_delays(n, folder):
    """Half of the calls take under 14 ms, their mean is 20 ms, and the slowest take 250 ms."""
    rng = random.Random(0)
    return [min(0.01 * rng.paretovariate(2), 0.25) for _ in range(n)], folder


def sleep_of_this_loop():
    """The loop's own function, as an API's client would use, since anyio's costs more."""
    import asyncio

    try:
        asyncio.get_running_loop()
    except RuntimeError:
        import trio

        return trio.sleep
    return asyncio.sleep


def api(delays, on_call=None):
    sleep = sleep_of_this_loop()

    async def ask(number):
        if on_call is not None:
            on_call(number)
        await sleep(delays[number])
        return {"id": number, "label": ANSWER}

    return ask


async def label_into(folder, delays, on_call=None):
    rows = asyncpipe.source(range(len(delays)))
    answers = rows.map(api(delays, on_call), concurrency=AT_ONCE, ordered=False)
    await answers.writer(folder / "part-*.jsonl").run()
    return folder


def each_answer_once(output, job):
    ids = taken_ids(output) if isinstance(output, Path) else output
    assert sorted(ids) == list(range(len(job[0])))


label = Rate(
    "label",
    f"calls of about 20 ms with a Pareto tail, {AT_ONCE} at once, 500 bytes each to JSON Lines",
    size=20_000,
    prepare=draw_delays,
    check=each_answer_once,
    target=AtLeast(0.9, of="bare tasks that write nothing"),
)


@label.ours
async def our_labels(job):
    return await label_into(new_folder(job[1]), job[0])


@label.reference("bare tasks that write nothing", every_loop=True)
async def bare_labels(job):
    ask, numbers, ids = api(job[0]), iter(range(len(job[0]))), []

    async def work():
        for number in numbers:
            ids.append((await ask(number))["id"])

    async with anyio.create_task_group() as group:
        for _ in range(AT_ONCE):
            group.start_soon(work)
    return ids


label_kill = Figure(
    "label-kill",
    "the same, killed just before a commit: the calls that are repeated, beside those under way",
    size=20_000,
    runs=3,
    prepare=draw_delays,
    unit="s of answers",
    target=AtMost(1.5),
)


async def label_and_log(folder, n):
    """What the killed process does. It says which call it makes, and when, before it makes it."""
    with (folder / "calls").open("ab", buffering=0) as log:

        def on_call(number):
            log.write(b"%d %f\n" % (number, time.monotonic()))

        await label_into(folder, draw_delays(n, folder)[0], on_call)


@label_kill.ours
def our_kill(job):
    n, folder = len(job[0]), new_folder(job[1])
    (log := folder / "calls").touch()
    command = [sys.executable, "-m", __name__, folder, str(n)]
    with subprocess.Popen(command) as process:
        while not log.stat().st_size and process.poll() is None:
            time.sleep(0.001)
        time.sleep(0.95 * n / 20_000)  # the first commit comes a second after the first answer
        process.kill()
    before = [line.split() for line in log.read_bytes().splitlines()]
    log.unlink()
    subprocess.run(command, check=True)
    each_answer_once(folder, job)
    again = {line.split()[0] for line in log.read_bytes().splitlines()}
    repeated = sum(number in again for number, _ in before)
    per_second = len(before) / (float(before[-1][1]) - float(before[0][1]))
    return max(0, repeated - AT_ONCE) / per_second


def is_kept(document):
    return document["id"] % 4 != 0


def kept_in_order(folder, corpus):
    assert taken_ids(folder) == [number for number in range(corpus[1]) if number % 4]


async def our_rewrite(corpus):
    folder = new_folder(corpus[0].parent)
    await asyncpipe.read_jsonl(corpus[0]).filter(is_kept).writer(folder / "part-*.jsonl").run()
    return folder


def rewriting(name, target):
    workload = Rate(
        name,
        "the corpus workload, a quarter filtered out, to plain JSON Lines; in documents read",
        size=30_000,
        prepare=write_corpus,
        check=kept_in_order,
        target=target,
    )
    workload.ours(our_rewrite)
    return workload


rewrite = rewriting("rewrite", AtLeast(1.7, of="gzip and json"))
rewrite_beside_datatrove = rewriting("rewrite-datatrove", AtLeast(2, of="datatrove"))


@rewrite.peer("gzip and json")
def plain_rewrite(corpus):
    """It neither syncs its file, nor can go on after a kill."""
    folder = new_folder(corpus[0].parent)
    with gzip.open(corpus[0], "rb") as lines, (folder / "all.jsonl").open("w") as file:
        for document in filter(is_kept, map(json.loads, lines)):
            file.write(json.dumps(document) + "\n")
    return folder


@rewrite_beside_datatrove.peer("datatrove")
def with_datatrove(corpus):
    """It gives a file to one task, so a second would idle. One task runs in this process."""
    from datatrove.executor import LocalPipelineExecutor
    from datatrove.pipeline.filters import LambdaFilter
    from datatrove.pipeline.readers import JsonlReader
    from datatrove.pipeline.writers import JsonlWriter

    path, folder = corpus[0], new_folder(corpus[0].parent)
    steps = [
        JsonlReader(str(path.parent), glob_pattern=path.name, recursive=False, add_file_path=False),
        LambdaFilter(lambda document: int(document.id) % 4 != 0),
        JsonlWriter(str(folder), compression=None),
    ]
    LocalPipelineExecutor(steps, tasks=1, workers=1, logging_dir=str(folder / "logs")).run()
    return folder


def batches_in_memory(rows, folder):
    path, _ = write_table(rows, folder)
    return list(asyncpipe.read_parquet(path, batch_size=BATCH)), path


def same_table(folder, table):
    import pyarrow.parquet as pq

    paths = sorted(folder.glob("*.parquet"))
    assert pq.read_table(paths).equals(pq.read_table(table[1]))
    for path in paths:
        path.unlink()


table = Rate(
    "write-table",
    "the table workload's batches, to Parquet; in rows",
    size=3_000_000,
    runs=3,
    prepare=batches_in_memory,
    check=same_table,
    target=AtLeast(0.9, of="pyarrow"),
)


@table.ours
async def our_table(table):
    folder = new_folder(table[1].parent)
    await asyncpipe.source(table[0]).writer(folder / "part-*.parquet", batches=True).run()
    return folder


@table.peer("pyarrow")
def with_pyarrow(table):
    """Row groups of a million rows, its default, are its fastest. It does not sync its file."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    folder, batches = new_folder(table[1].parent), map(pa.record_batch, table[0])
    with pq.ParquetWriter(folder / "all.parquet", pa.record_batch(table[0][0]).schema) as writer:
        while group := list(itertools.islice(batches, 1024 * 1024 // BATCH)):
            writer.write_table(pa.Table.from_batches(group))
    return folder


def peak_megabytes(items, partitions, ending):
    """Write in a process of its own, whose peak no earlier run has raised."""
    script = f"""if True:
        import asyncio, asyncpipe, sys
        rows = asyncpipe.source(range({items})).map(lambda n: {{"id": n, "label": "%0478d" % n}})
        partition = (lambda row: "p=%d" % (row["id"] % {partitions})) if {partitions} else None
        writer = rows.writer(sys.argv[1] + "/part-*.{ending}", partition=partition)
        assert asyncio.run(writer.run()).items == {items}
        print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    """
    with tempfile.TemporaryDirectory() as folder:
        return int(subprocess.check_output([sys.executable, "-c", script, folder])) / 1000


def flat_memory(name, about, size, measure):
    workload = Figure(
        name, about, size=size, runs=1, unit="MB at the peak", target=AtMost(1.1, of="a tenth")
    )
    workload.ours(measure)
    workload.reference("a tenth", scale=0.1)(measure)
    return workload


memory = flat_memory(
    "write-memory",
    "a writer's memory for two million records of 500 bytes, to gzipped JSON Lines",
    2_000_000,
    lambda items: peak_megabytes(items, 0, "jsonl.gz"),
)
partitions_memory = flat_memory(
    "write-partitions",
    "a writer's memory for 400,000 such records, dealt out to 2,000 partitions",
    2000,
    lambda partitions: peak_megabytes(400_000, partitions, "jsonl.gz"),
)

if __name__ == "__main__":
    anyio.run(label_and_log, Path(sys.argv[1]), int(sys.argv[2]))
