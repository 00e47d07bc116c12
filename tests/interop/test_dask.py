"""Pipelines on a Dask cluster of two worker processes."""

import os
import signal
import traceback
import uuid

import numpy as np
import pytest
from distributed import Client, LocalCluster

import asyncpipe

from ..helpers import notes


@pytest.fixture
def leak_check():
    """Dask starts threads and replaces processes as it sees fit."""


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def pipeline(executor, first=lambda x: x):
    return (
        asyncpipe.source(range(600))
        .shuffle(50, seed=1)
        .map(first, concurrency=4, executor=executor)
        .random_map(lambda x, rng: x + rng.random(3), seed=2, concurrency=4, executor=executor)
        .batch(16)
    )


def rows(batches):
    return np.concatenate(list(batches)).tolist()


async def test_the_output_is_that_of_threads(client):
    expected = await pipeline(None).to_list()
    assert rows(await pipeline(client.get_executor()).to_list()) == rows(expected)


def test_a_state_moves_between_threads_and_the_cluster(client):
    with pipeline(client.get_executor()).open() as run:
        head = [next(run) for _ in range(5)]
        state = run.state_dict()
    with pipeline(None).open(state=state) as run:
        assert rows([*head, *run]) == rows(pipeline(None))


def test_a_worker_killed_mid_run_changes_nothing(client, tmp_path):
    marker = tmp_path / "killed"

    def die_once(x):
        if x == 300 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x

    assert rows(pipeline(client.get_executor(), die_once)) == rows(pipeline(None))
    assert marker.exists()


def test_equal_calls_are_not_merged(client):
    pipe = asyncpipe.source([0] * 50)
    pipe = pipe.map(lambda _: uuid.uuid4(), concurrency=4, executor=client.get_executor())
    assert len({*pipe, *pipe}) == 100


def test_an_error_keeps_its_type_place_and_traceback(client):
    def look_up(x):
        return {}[x] if x == 30 else x

    seen = []
    pipe = asyncpipe.source(range(100)).map(look_up, concurrency=2, executor=client.get_executor())
    with pytest.raises(KeyError) as caught:
        seen.extend(pipe)
    assert seen == list(range(30))
    assert "'look_up', at item 30" in notes(caught.value)
    assert "in look_up" in "".join(traceback.format_exception(caught.value))


def test_a_large_function_is_loaded_once_by_each_worker(client):
    class Model:
        def __init__(self):
            self.weights = bytes(1 << 20)

        def __call__(self, x):
            return vars(self).setdefault("copy", uuid.uuid4())

    client.wait_for_workers(2)
    pipe = asyncpipe.source(range(2000)).map(Model(), concurrency=4, executor=client.get_executor())
    assert len(set(pipe)) <= 2


def test_quick_items_share_tasks(client):
    def task_key(_):
        from distributed import get_worker

        return get_worker().get_current_task()

    pipe = asyncpipe.source(range(20_000))
    assert len(set(pipe.map(task_key, concurrency=2, executor=client.get_executor()))) < 1000


def test_an_item_that_kills_every_worker_is_a_worker_died_error(client):
    pipe = asyncpipe.source([1]).map(os._exit, executor=client.get_executor())
    with pytest.raises(asyncpipe.WorkerDiedError):
        list(pipe)
