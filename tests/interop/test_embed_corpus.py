"""The embedding example, with the real model: as two ranks of which one is killed, and alone."""

import argparse
import asyncio
import json
import os
import runpy
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

EXAMPLE = Path(__file__).parents[2] / "docs/examples/embed_corpus.py"
TEXTS = ["The cat sleeps.", "A kitten is napping.", "Taxes are due in April."]
TEXTS += [f"This is document {number}, " + "which goes on " * (number % 7) for number in range(157)]


def vectors_in(folder):
    table = pq.read_table(folder).sort_by("id")
    assert table["id"].to_pylist() == list(range(len(TEXTS)))
    return np.array(table["embedding"].to_pylist())


@pytest.fixture
def leak_check():
    """The model's libraries keep threads and files of their own."""


@pytest.mark.timeout(300)  # the first run downloads the model
def test_ranks_that_are_killed_end_with_the_vectors_of_one_process(tmp_path):
    corpus, out = tmp_path / "corpus.jsonl", tmp_path / "ranks"
    corpus.write_text("".join(json.dumps({"id": n, "text": t}) + "\n" for n, t in enumerate(TEXTS)))
    example = runpy.run_path(str(EXAMPLE))
    embed = example["Embedder"]("cpu")

    def run_here(ranks, rank, folder):
        options = argparse.Namespace(corpus=corpus, out=folder, batch_size=16, commit_interval=None)
        return asyncio.run(example["embed_corpus"](embed, ranks, rank, options))

    command = [sys.executable, EXAMPLE, corpus, out, "--batch-size", "1", "--commit-interval", "0"]
    with subprocess.Popen(command, env={**os.environ, "WORLD_SIZE": "2", "RANK": "1"}) as process:
        while not list(out.glob("*.parquet")):
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    assert 0 < pq.read_table(out).num_rows < len(TEXTS) / 2
    assert [run_here(2, rank, out).items for rank in (0, 1)] == [len(TEXTS) / 2] * 2
    assert len(run_here(1, 0, tmp_path / "alone").files) == 1

    vectors = vectors_in(out)
    np.testing.assert_allclose(vectors, vectors_in(tmp_path / "alone"), atol=1e-5)
    cat, kitten, tax = vectors[:3]
    assert vectors.shape[1] == 384 and cat @ cat == pytest.approx(1, abs=1e-5)
    assert cat @ kitten > 0.5 > cat @ tax
