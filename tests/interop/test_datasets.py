"""Hugging Face data sets as sources. They are made in memory, so nothing asks the hub."""

import gc

import datasets
import pytest

from asyncpipe import source


@pytest.fixture
def dataset():
    yield datasets.Dataset.from_dict({"number": range(100), "text": list(map(str, range(100)))})
    gc.collect()  # a streaming data set keeps its epoch in shared memory


def test_a_dataset_is_read_a_chunk_at_a_time(dataset):
    sizes = []

    def note_size(columns):
        sizes.append(len(columns["number"]))
        return columns

    chunked = source(dataset.with_transform(note_size), chunk_size=40).shuffle(seed=0)
    assert list(chunked) == list(source(dataset).shuffle(seed=0))
    assert sizes == [40, 40, 20]


def test_a_loader_tells_a_streaming_dataset_its_epoch_and_resumes_it(dataset):
    stream = dataset.to_iterable_dataset(num_shards=4).shuffle(seed=0, buffer_size=10)
    pipe = source(stream).map(lambda row: row["number"])
    with pipe.loader() as loader:
        first, second = list(loader), []
        for number in loader:
            second.append(number)
            if len(second) == 30:
                state = loader.state_dict()
    assert first != second
    assert sorted(first) == sorted(second) == list(range(100))
    stream.set_epoch(0)
    with pipe.loader() as loader:
        loader.load_state_dict(state)
        assert list(loader) == second[30:]
