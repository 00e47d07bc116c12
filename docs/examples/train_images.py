"""Fine-tune the head of a pretrained ResNet-18 on your own images.

    pip install ".[images]" huggingface_hub safetensors scikit-learn torch
    python train_images.py photos               # photos/cat/1.jpg, photos/dog/2.png, ...
    python train_images.py 'shards/*.tar'       # 0001.jpg beside 0001.cls, which holds its class
    python train_images.py 'https://host/train-{000..127}.tar' --cache ~/.cache/shards
    python train_images.py

With no argument it cuts a small set from the two photographs that scikit-learn installs (by the
Flickr users danielbuechele and vultilion, CC BY 2.0), and spoils one file. The weights are those of
timm/resnet18.a1_in1k, 47 MB from the Hugging Face hub.
"""

import argparse
import glob
import logging
import tempfile
import zlib
from pathlib import Path

import numpy as np
import torch
from huggingface_hub import hf_hub_download
from PIL import Image
from safetensors.torch import load_file
from torch.nn import functional

import asyncpipe
from asyncpipe.formats import decode_image

SIDE, BATCH_SIZE = 224, 16
CACHE_BYTES = 10 * 2**30
SUFFIXES = ("jpg", "jpeg", "png", "webp", "bmp", "gif", "tif", "tiff")
MEAN, STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])


def from_folder(folder):
    """Give a pipeline of (name, class, path)."""
    paths = glob.glob("*/**/*.*", root_dir=folder, recursive=True)  # hidden files are left out
    paths = sorted(Path(path) for path in paths if path.lower().rpartition(".")[2] in SUFFIXES)
    samples = [(path.as_posix(), path.parts[0], folder / path) for path in paths]
    return asyncpipe.source(samples).shuffle(seed=0)


def from_shards(patterns, cache_dir):
    """Give a pipeline of (name, class, bytes). Shards on a server are fetched only once."""

    def unpack(sample):
        images = [sample[suffix] for suffix in SUFFIXES if suffix in sample]
        if not images or "cls" not in sample:
            raise ValueError(f"sample {sample['__key__']} needs an image and a .cls member")
        return sample["__key__"], sample["cls"].decode().strip(), images[0]

    # A shard often holds one class, and then a batch has no more classes than there are shards in
    # the buffer. So many are read at once, which mixes far better than a larger buffer would.
    mixing = {"shuffle_files": True, "seed": 0, "cycle_length": 4 * BATCH_SIZE}
    shards = asyncpipe.read_tar(patterns, cache_dir=cache_dir, cache_bytes=CACHE_BYTES, **mixing)
    return shards.map(unpack).shuffle(1000, seed=0)


def is_held_out(sample):
    """One in five, by name, so that no order or epoch moves an image to the other side."""
    return zlib.crc32(sample[0].encode()) % 5 == 0


def batches_of(samples, classes, crop):
    labels = {name: number for number, name in enumerate(classes)}

    def load(sample, rng):
        _, label, image = sample
        return decode_image(image, size=SIDE, crop=crop, rng=rng), labels[label]

    # A file that cannot be decoded is logged, with its name, and left out.
    loaded = samples.random_map(load, seed=0, concurrency="auto", on_error="skip")
    return loaded.batch(BATCH_SIZE).map(asyncpipe.to_torch)


class Backbone:
    """ResNet-18 without its head, frozen. Any model from timm or torchvision can stand here."""

    width = 512

    def __init__(self):
        self.weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))

    def __call__(self, images):
        x = ((images / 255 - MEAN) / STD).permute(0, 3, 1, 2)
        x = functional.max_pool2d(self.convolve(x, "conv1", "bn1", 2).relu(), 3, 2, 1)
        for block in [f"layer{layer}.{number}." for layer in (1, 2, 3, 4) for number in (0, 1)]:
            halves = f"{block}downsample.0.weight" in self.weights
            y = self.convolve(x, f"{block}conv1", f"{block}bn1", 2 if halves else 1).relu()
            if halves:
                x = self.convolve(x, f"{block}downsample.0", f"{block}downsample.1", 2)
            x = (x + self.convolve(y, f"{block}conv2", f"{block}bn2", 1)).relu()
        return x.mean((2, 3))

    def convolve(self, x, convolution, norm, stride):
        kernel = self.weights[f"{convolution}.weight"]
        x = functional.conv2d(x, kernel, stride=stride, padding=kernel.shape[-1] // 2)
        parts = ("running_mean", "running_var", "weight", "bias")
        return functional.batch_norm(x, *(self.weights[f"{norm}.{part}"] for part in parts))


def fine_tune(samples, epochs):
    classes = sorted({label for _, label, _ in samples})
    if len(classes) < 2:
        raise SystemExit(f"found the classes {classes}, and two or more are needed: see --help")
    print("classes:", ", ".join(classes))
    train = batches_of(samples.filter(lambda sample: not is_held_out(sample)), classes, "random")
    test = batches_of(samples.filter(is_held_out), classes, "center")

    torch.manual_seed(0)
    backbone = Backbone()
    head = torch.nn.Linear(backbone.width, len(classes))
    optimizer = torch.optim.Adam(head.parameters(), lr=0.01)
    for epoch in range(epochs):
        losses = []
        with train.open(epoch=epoch) as batches:
            for images, labels in batches:
                loss = functional.cross_entropy(head(backbone(images)), labels)
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
                losses.append(loss.item())
        if not losses:
            raise SystemExit("no image to train on could be decoded")
        print(f"epoch {epoch + 1}/{epochs}  loss {np.mean(losses):.3f}")

    hits = [hit for x, y in test for hit in (head(backbone(x)).argmax(1) == y).tolist()]
    if hits:
        print(f"accuracy on {len(hits)} held-out images: {np.mean(hits):.1%}")
    return {"classes": classes, **head.state_dict()}


def make_small_set(folder):
    """Views of one photograph overlap, so accuracy on this set shows only that all parts work."""
    from sklearn.datasets import load_sample_image

    rng = np.random.default_rng(0)
    for label, name in ("temple", "china.jpg"), ("flower", "flower.jpg"):
        (folder / label).mkdir()
        photo = load_sample_image(name)
        for number in range(24):
            top, left = rng.integers(0, (127, 240))
            view = Image.fromarray(photo[top : top + 300, left : left + 400])
            view.save(folder / label / f"{number}.jpg")
    (folder / "flower" / "cut.jpg").write_bytes((folder / "flower" / "0.jpg").read_bytes()[:3000])
    return folder


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", nargs="*", help="a folder of a folder for each class, or shards")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--save", metavar="FILE", help="where to keep the head and its classes")
    parser.add_argument("--cache", metavar="FOLDER", help="where to keep fetched shards for later")
    options = parser.parse_args()
    logging.basicConfig(format="%(levelname)s: %(message)s")

    with tempfile.TemporaryDirectory() as scratch:
        data = options.data or [make_small_set(Path(scratch))]
        is_folder = len(data) == 1 and Path(data[0]).is_dir()
        cache_dir = options.cache or scratch
        samples = from_folder(Path(data[0])) if is_folder else from_shards(data, cache_dir)
        trained = fine_tune(samples, options.epochs)
    if options.save:
        torch.save(trained, options.save)


if __name__ == "__main__":
    main()
