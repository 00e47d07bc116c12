"""Work that fills two cores: decoding photographs, and pure Python that makes large arrays."""

import functools
import importlib.util
import io
import statistics
import time
import warnings
from pathlib import Path

import anyio
import numpy as np

import asyncpipe

from .harness import BEST_PEER, AtLeast, AtMost, Figure, Rate

WORKERS = 2
BATCH = 32


@functools.cache
def photographs():
    # Importing scikit-learn would take longer than a run does.
    if (spec := importlib.util.find_spec("sklearn")) is None:
        raise ModuleNotFoundError(name="sklearn")
    folder = Path(spec.origin).parent / "datasets" / "images"
    return [(folder / name).read_bytes() for name in ("china.jpg", "flower.jpg")]


def decode(index):
    from PIL import Image

    with Image.open(io.BytesIO(photographs()[index % 2])) as image:
        return np.array(image.resize((224, 224), Image.Resampling.BILINEAR))


def spin(steps):
    total = 0
    for step in range(steps):
        total += step * step
    return total


def compute(steps, index):
    spin(steps)
    return np.full((3, 224, 224), index, np.float32)


class Dataset:
    def __init__(self, load, size):
        self.load, self.size = load, size

    def __len__(self):
        return self.size

    def __getitem__(self, index):
        return self.load(index)


def photo_dataset(size, folder):
    return Dataset(decode, size)


def computed_dataset(size, folder):
    """Find, once for all contenders, how many steps take a millisecond on this machine."""
    saved = folder / "steps"
    if not saved.exists():
        times = []
        for _ in range(200):
            began = time.perf_counter()
            spin(20_000)
            times.append(time.perf_counter() - began)
        saved.write_text(str(round(20_000 * 0.001 / statistics.median(times))))
    return Dataset(functools.partial(compute, int(saved.read_text())), size)


def centres(batch):
    """Read one value of each item: enough to show that all came, and in order."""
    batch = np.asarray(batch)
    assert batch.ndim == 4 and len(batch) <= BATCH
    return batch.reshape(len(batch), -1)[:, batch[0].size // 2].tolist()


def check_photos(values, dataset):
    assert values == (centres([decode(0), decode(1)]) * len(dataset))[: len(dataset)]


def check_computed(values, dataset):
    assert values == list(range(len(dataset)))


def consume(batches):
    return [value for batch in batches for value in centres(batch)]


async def with_asyncpipe(dataset, executor=None):
    pipe = (
        asyncpipe.source(range(len(dataset)))
        .map(dataset.load, concurrency=WORKERS, executor=executor)
        .batch(BATCH)
    )
    async with pipe.open() as batches:
        return [value async for batch in batches for value in centres(batch)]


def with_dataloader(dataset):
    from torch.utils.data import DataLoader

    with warnings.catch_warnings(action="ignore"):
        return consume(DataLoader(dataset, BATCH, num_workers=WORKERS))


def on_one_core(dataset):
    starts = range(0, len(dataset), BATCH)
    indices = (range(start, min(start + BATCH, len(dataset))) for start in starts)
    return consume(np.stack([dataset[index] for index in batch]) for batch in indices)


jpeg = Rate(
    "jpeg",
    "two photographs to 224x224 with Pillow, two workers, stacked by 32",
    size=512,
    prepare=photo_dataset,
    check=check_photos,
    target=AtLeast(1.0, of=BEST_PEER),
)
jpeg.ours(with_asyncpipe)
jpeg.peer("DataLoader")(with_dataloader)
jpeg.reference("one core", scale=0.25)(on_one_core)


@jpeg.peer("grain")
def with_grain(dataset):
    import grain

    batches = grain.MapDataset.source(dataset).batch(BATCH)
    options = grain.ReadOptions(num_threads=WORKERS, prefetch_buffer_size=2 * WORKERS)
    return consume(batches.to_iter_dataset(options))


@jpeg.peer("SPDL")
def with_spdl(dataset):
    from spdl.pipeline import PipelineBuilder

    # A call for each batch is quicker than a call for each item.
    pipeline = (
        PipelineBuilder()
        .add_source(range(len(dataset)))
        .aggregate(BATCH)
        .pipe(
            lambda indices: np.stack([dataset[index] for index in indices]),
            concurrency=WORKERS,
            output_order="input",
        )
        .add_sink(4)
        .build(num_threads=WORKERS)
    )
    with pipeline.auto_stop():
        return consume(pipeline)


cpu = Rate(
    "cpu",
    "1 ms of Python, then a 600 kB array; two processes, stacked by 32",
    size=3072,
    prepare=computed_dataset,
    check=check_computed,
    target=AtLeast(1.3, of="DataLoader"),
)
cpu.peer("DataLoader")(with_dataloader)
cpu.reference("one core", scale=0.125)(on_one_core)


@cpu.ours
async def in_processes(dataset):
    return await with_asyncpipe(dataset, "process")


lag = Figure(
    "lag",
    "the 99th percentile of a 1 ms heartbeat's delay, beside the jpeg workload",
    size=512,
    prepare=photo_dataset,
    unit="ms",
    target=AtMost(10),
)


@lag.ours
async def heartbeat_delay(dataset):
    delays = []

    async def beat():
        while True:
            due = time.perf_counter() + 0.001
            await anyio.sleep(0.001)
            delays.append(time.perf_counter() - due)

    async with anyio.create_task_group() as group:
        group.start_soon(beat)
        values = await with_asyncpipe(dataset)
        group.cancel_scope.cancel()
    check_photos(values, dataset)
    return 1000 * statistics.quantiles(delays, n=100)[-1]
