"""Data-parallel training hangs if one rank has a batch more than another."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

RANK = """
import datetime, json, sys
import torch, torch.distributed as dist
import asyncpipe

rank, remainder, store = int(sys.argv[1]), sys.argv[2], sys.argv[3]
patience = datetime.timedelta(seconds=40)
dist.init_process_group("gloo", f"file://{store}", patience, world_size=2, rank=rank)
model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(1, 1))
optimizer = torch.optim.SGD(model.parameters(), lr=0.3)

# Unevenly split, 101 items would give one rank eleven batches and the other ten.
pipe = (
    asyncpipe.source(range(101))
    .shuffle(seed=0)
    .shard(2, rank, remainder=remainder)
    .map(lambda i: (i, [i / 50 - 1], [3 * (i / 50 - 1) + 1]), concurrency=2, executor="process")
    .batch(5)
)
epochs = []
for epoch in range(3):
    epochs.append([])
    with pipe.open(epoch=epoch) as batches:
        for ids, x, y in batches:
            x, y = torch.from_numpy(x).float(), torch.from_numpy(y).float()
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(model(x), y).backward()
            optimizer.step()
            epochs[-1] += ids.tolist()
print(json.dumps({"epochs": epochs, "weights": [p.item() for p in model.parameters()]}))
dist.destroy_process_group()
"""


@pytest.mark.parametrize(("remainder", "each", "distinct"), [("pad", 51, 101), ("drop", 50, 100)])
def test_two_ranks_train_in_step_over_an_uneven_data_set(tmp_path, remainder, each, distinct):
    def start(rank):
        return subprocess.Popen(
            [sys.executable, "-c", RANK, str(rank), remainder, tmp_path / "store"],
            stdout=subprocess.PIPE,
            cwd=Path(__file__).parents[2],
            env={**os.environ, "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"},
        )

    with start(0) as zero, start(1) as one:
        try:
            first, second = (json.loads(rank.communicate(timeout=50)[0]) for rank in (zero, one))
        finally:
            zero.kill()
            one.kill()

    assert first["weights"] == second["weights"] == pytest.approx([3, 1], abs=0.5)
    assert first["epochs"][0] != first["epochs"][1]
    for ours, theirs in zip(first["epochs"], second["epochs"], strict=True):
        assert len(ours) == len(theirs) == each
        assert len({*ours, *theirs}) == distinct
