"""Work that fills two cores: decoding photographs, and pure Python that makes large arrays."""

import functools
import importlib.util
import io
import math
import random
import statistics
import tarfile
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
    runs=11,
    prepare=photo_dataset,
    check=check_photos,
    target=AtLeast(0.95, of=BEST_PEER),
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


SHARDS = 4
SIDE = 224
IMAGE_BATCH = 64


def write_shards(size, folder):
    """Write tar shards of 500x375 JPEGs, each with its number, once for all contenders."""
    from PIL import Image

    paths = [folder / f"photos-{size}-{shard}.tar" for shard in range(SHARDS)]
    if not paths[-1].exists():
        jpegs = []
        for index in range(32):
            with Image.open(io.BytesIO(photographs()[index % 2])) as photo:
                view = photo.crop((4 * index, index, 4 * index + 500, index + 375))
            view.save(file := io.BytesIO(), "JPEG", quality=90)
            jpegs.append(file.getvalue())
        for path, numbers in zip(paths, np.array_split(range(size), SHARDS), strict=True):
            with tarfile.open(path, "w") as archive:
                for number in numbers:
                    for suffix, content in ("cls", b"%d" % number), ("jpg", jpegs[number % 32]):
                        member = tarfile.TarInfo(f"{number:06}.{suffix}")
                        member.size = len(content)
                        archive.addfile(member, io.BytesIO(content))
    return [str(path) for path in paths], size


def summary(pixels, numbers):
    """Give each image's number, and a few of its pixels."""
    pixels = np.asarray(pixels)
    assert pixels.dtype == np.uint8 and pixels.shape == (len(numbers), SIDE, SIDE, 3)
    assert len(numbers) <= IMAGE_BATCH
    return np.array(numbers), pixels[:, ::56, ::56].copy()


def check_crops(batches, shards):
    numbers, pixels = map(np.concatenate, zip(*batches, strict=True))
    assert sorted(numbers) == list(range(shards[1]))
    assert len({each.tobytes() for each in pixels}) > 0.95 * len(numbers)
    # The temple is brighter than the flower.
    assert pixels[numbers % 2 == 0].mean() > pixels[numbers % 2 == 1].mean() + 20


images = Rate(
    "images",
    "four tar shards of 500x375 JPEGs, a random crop to 224x224, two workers, stacked by 64",
    size=2048,
    runs=11,
    prepare=write_shards,
    check=check_crops,
    target=AtLeast(0.9, of="tf.data"),
)


def crop_with_decode_image(sample, rng=None):
    pixels = asyncpipe.formats.decode_image(sample["jpg"], size=SIDE, crop="random", rng=rng)
    return pixels, int(sample["cls"])


def crop_with_pillow(sample):
    from PIL import Image

    with Image.open(io.BytesIO(sample["jpg"])) as image:
        width = height = math.inf
        while width > image.width or height > image.height:
            area = image.width * image.height * random.uniform(0.08, 1)
            aspect = (4 / 3) ** random.uniform(-1, 1)
            width, height = int(math.sqrt(area * aspect)), int(math.sqrt(area / aspect))
        left, top = random.randint(0, image.width - width), random.randint(0, image.height - height)
        box = (left, top, left + width, top + height)
        pixels = np.array(image.resize((SIDE, SIDE), Image.Resampling.BILINEAR, box))
    return pixels, int(sample["cls"])


@images.ours
async def our_crops(shards):
    pipe = (
        asyncpipe.read_tar(shards[0])
        .random_map(crop_with_decode_image, seed=0, concurrency=WORKERS)
        .batch(IMAGE_BATCH)
    )
    async with pipe.open() as batches:
        return [summary(*batch) async for batch in batches]


def with_webdataset(shards, crop):
    import webdataset
    from torch.utils.data import DataLoader

    with warnings.catch_warnings(action="ignore"):
        samples = webdataset.WebDataset(shards[0], shardshuffle=False).map(crop)
        return [summary(*batch) for batch in DataLoader(samples, IMAGE_BATCH, num_workers=WORKERS)]


@images.peer("webdataset")
def webdataset_with_pillow(shards):
    from PIL import Image

    Image.preinit()  # here, so that each forked worker need not
    return with_webdataset(shards, crop_with_pillow)


@images.peer("DataLoader with decode_image")
def webdataset_with_decode_image(shards):
    asyncpipe.formats.decode_image(photographs()[0], size=SIDE)  # its imports, likewise
    return with_webdataset(shards, functools.partial(crop_with_decode_image, rng=random))


@functools.cache
def as_tfrecords(path):
    """tf.data reads no tar, so its warm-up copies each shard to a TFRecord file."""
    from asyncpipe.formats import TFRecordWriter, encode_example

    with TFRecordWriter(copy := f"{path}.tfrecord") as writer:
        for sample in asyncpipe.read_tar(path):
            writer.write(encode_example({"jpg": sample["jpg"], "cls": int(sample["cls"])}))
    return copy


@images.peer("tf.data")
def crops_with_tensorflow(shards):
    """This one decodes only the crop, and does not antialias."""
    import tensorflow as tf

    def crop(record):
        kinds = {"jpg": tf.string, "cls": tf.int64}
        features = {name: tf.io.FixedLenFeature((), kind) for name, kind in kinds.items()}
        sample = tf.io.parse_single_example(record, features)
        start, extent, _ = tf.image.sample_distorted_bounding_box(
            tf.io.extract_jpeg_shape(sample["jpg"]),
            tf.zeros((1, 0, 4)),
            min_object_covered=0,
            area_range=(0.08, 1),
            use_image_if_no_bounding_boxes=True,
        )
        window = tf.concat([start[:2], extent[:2]], 0)
        pixels = tf.io.decode_and_crop_jpeg(sample["jpg"], window, channels=3)
        return tf.cast(tf.image.resize(pixels, (SIDE, SIDE)), tf.uint8), sample["cls"]

    options = tf.data.Options()
    options.autotune.enabled = False  # the varied workload shows what it can cost a short run
    batches = (
        tf.data.TFRecordDataset(list(map(as_tfrecords, shards[0])), buffer_size=1 << 20)
        .map(crop, WORKERS)
        .batch(IMAGE_BATCH)
        .prefetch(4)
        .with_options(options)
    )
    return [summary(*batch) for batch in batches.as_numpy_iterator()]


cpu = Rate(
    "cpu",
    "1 ms of Python, then a 600 kB array; two processes, stacked by 32",
    size=3072,
    runs=11,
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
