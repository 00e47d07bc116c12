"""The image example, with its real model."""

import importlib.util
import io
import re
import runpy
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
import torch

from asyncpipe.formats import decode_image

from ..storage.server import Server

pytestmark = pytest.mark.timeout(300)  # the first run downloads the model

SCRIPT = Path(__file__).parents[2] / "docs/examples/train_images.py"
example = runpy.run_path(str(SCRIPT))


def accuracy(output):
    return float(re.search(r"held-out images: ([\d.]+)%", output)[1])


def test_with_no_argument_it_learns_and_reports_the_cut_file(tmp_path):
    command = [sys.executable, SCRIPT, "--epochs", "2", "--save", "head.pt"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert accuracy(ended.stdout) >= 90
    assert re.search(r"WARNING: .*flower/cut\.jpg", ended.stderr)
    head = torch.load(tmp_path / "head.pt")
    assert head["classes"] == ["flower", "temple"] and head["weight"].shape == (2, 512)


def test_it_learns_from_shards_and_reports_the_cut_sample(tmp_path, capsys, caplog):
    example["make_small_set"](tmp_path)
    for label in "temple", "flower":
        (tmp_path / "label").write_text(f"{label}\n")
        with tarfile.open(tmp_path / f"{label}.tar", "w") as shard:
            for path in sorted((tmp_path / label).iterdir()):
                shard.add(path, f"{label}/{path.name}")
                shard.add(tmp_path / "label", f"{label}/{path.stem}.cls")
    files = {path.name: path.read_bytes() for path in tmp_path.glob("*.tar")}
    with Server(files).running() as server:
        shards = example["from_shards"](f"{server.url}/*.tar", tmp_path / "cache")
        example["fine_tune"](shards, epochs=2)
    assert server.sent < 1.1 * sum(map(len, files.values()))  # though it reads them four times
    assert accuracy(capsys.readouterr().out) >= 90
    assert "flower/cut" in caplog.text


def test_shards_of_one_class_each_give_batches_of_many_classes(tmp_path):
    for label in range(40):
        with tarfile.open(tmp_path / f"{label}.tar", "w") as shard:
            for name in (f"{label}-{n}.{suffix}" for n in range(100) for suffix in ("jpg", "cls")):
                (member := tarfile.TarInfo(name)).size = 2
                shard.addfile(member, io.BytesIO(b"%02d" % label))
    samples = example["from_shards"](f"{tmp_path}/*.tar", tmp_path / "cache")
    classes = [len({label for _, label, _ in each}) for each in samples.batch(16, collate=list)]
    assert sum(classes) / len(classes) > 13  # a shuffle of all the samples gives 13.3


def test_the_backbone_is_the_pretrained_network():
    """Under its original head, it sees one of ImageNet's bell cote, monastery, palace and stupa."""
    folder = Path(importlib.util.find_spec("sklearn").origin).parent / "datasets" / "images"
    pixels = decode_image(folder / "china.jpg", size=224, crop="center")
    backbone = example["Backbone"]()
    features = backbone(torch.from_numpy(pixels)[None])
    scores = features @ backbone.weights["fc.weight"].T + backbone.weights["fc.bias"]
    assert scores.argmax() in (442, 663, 698, 832)
