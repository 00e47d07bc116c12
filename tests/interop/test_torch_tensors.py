"""Tensors through `stack`, `pad`, `to_torch` and a worker process."""

import collections
import dataclasses

import numpy as np
import pytest
import torch

from asyncpipe import ProcessExecutor, pad, stack, to_torch
from asyncpipe._collate import unstack


def test_tensors_are_stacked_as_torch_would():
    items = [{"x": torch.full((2,), i), "pair": [torch.ones(1), torch.tensor(i)]} for i in range(3)]
    torch.testing.assert_close(stack(items), torch.utils.data.default_collate(items))
    torch.testing.assert_close(unstack(stack(items)), items)


def test_tensors_are_padded_as_torch_would():
    items = [torch.arange(n) for n in (2, 0, 3)]
    expected = torch.nn.utils.rnn.pad_sequence(items, batch_first=True, padding_value=-100)
    torch.testing.assert_close(pad(items, -100), expected)


def test_tensors_are_padded_on_the_left_and_to_a_multiple():
    items = [{"x": torch.tensor(row)} for row in ([], [1], [2, 3, 4])]
    expected = torch.tensor([[9, 9, 9, 9], [9, 9, 9, 1], [9, 2, 3, 4]])
    torch.testing.assert_close(pad(items, {"x": 9}, side="left", multiple=2)["x"], expected)
    assert pad([torch.ones(3, 5)] * 2, multiple=4).shape == (2, 4, 5)


def test_to_torch_keeps_the_structure_and_shares_memory():
    Point = collections.namedtuple("Point", "x name")
    Box = dataclasses.make_dataclass("Box", ["inside"], frozen=True)
    items = [{"p": Point(i, "n"), "box": Box((0.5,)), "pair": [np.ones(2), i]} for i in range(3)]
    arrays = stack(items)
    batch = to_torch(arrays)
    assert batch["p"].name == ["n"] * 3
    torch.testing.assert_close(batch["box"].inside, (torch.full((3,), 0.5, dtype=torch.float64),))
    assert np.shares_memory(batch["p"].x.numpy(), arrays["p"].x)
    assert type(arrays["pair"][0]) is np.ndarray
    torch.testing.assert_close(unstack(batch["pair"])[2][1], torch.tensor(2))


def test_to_torch_copies_only_what_it_must():
    base = np.arange(6).reshape(2, 3)
    shared = [base.T, base[:, ::2], base > 1, np.array(1.5), base.astype("Q"), base.astype("e")]
    fields = np.ones(3, "i1,i4")
    copied = [base[::-1], base.astype(">i4"), np.broadcast_to(base, (2, 2, 3)), fields["f1"]]
    for array in shared + copied:
        tensor = to_torch(array)
        assert tensor.tolist() == array.tolist()
        assert np.shares_memory(tensor.numpy(), array) == any(array is each for each in shared)


def test_to_torch_leaves_the_rest_alone():
    arrays = [np.array(["a"]), np.array([None]), np.zeros(1, "M8[s]"), np.ma.array([1], mask=True)]
    for value in [*arrays, 1, None, ["a"], torch.ones(1), torch.Size([1])]:
        assert to_torch(value) is value


@pytest.mark.skipif(np.dtype("g").itemsize == 8, reason="a long double is a double here")
def test_to_torch_names_a_field_that_torch_cannot_hold():
    with pytest.raises(TypeError, match=r"field \['x'\]: torch has no float"):
        to_torch({"x": np.ones(1, "g")})


def test_tensors_that_do_not_fit_are_named():
    with pytest.raises(TypeError, match=r"field \[0\]: item 1 is torch.int64"):
        stack([(torch.ones(1),), (torch.arange(1),)])
    with pytest.raises(ValueError, match="of uint8 with -1"):
        pad([torch.ones(n, dtype=torch.uint8) for n in (1, 2)], -1)


def test_tensors_make_the_round_trip():
    base = torch.rand(300, 200)
    tensors = [
        base,
        base.T,
        base[5:7, :1],
        base[0, 0],
        base[:0],
        base > 0.5,
        base.bfloat16(),
        base.cfloat().conj(),
        base.clone().requires_grad_(),
    ]

    def work():
        batch = stack([torch.ones(100_000)] * 3)
        return batch, batch[1]

    with ProcessExecutor(1) as pool:
        results = pool.submit(list, tensors).result()
        batch, row = pool.submit(work).result()
    torch.testing.assert_close(results, tensors)
    assert results[-1].requires_grad
    assert batch.sum() == 300_000
    assert np.shares_memory(batch.numpy(), row.numpy())  # so neither was copied


def test_workers_draw_their_own_numbers_unless_an_initializer_seeds(tmp_path, monkeypatch, caplog):
    (tmp_path / "seeding.py").write_text("import torch\ntorch.manual_seed(0)")
    monkeypatch.syspath_prepend(tmp_path)
    default, own = torch.default_generator, torch.Generator()

    def draw():
        import seeding  # noqa: F401

        return torch.rand(2, generator=default).tolist(), own.initial_seed()

    def in_a_worker(initializer=None):
        with ProcessExecutor(1, initializer=initializer) as pool:
            return pool.submit(draw).result()[0]

    def from_seed(seed):
        return torch.rand(2, generator=torch.Generator().manual_seed(seed)).tolist()

    assert in_a_worker(lambda: __import__("seeding")) != from_seed(0)
    assert in_a_worker(lambda: torch.manual_seed(5)) == from_seed(5)
    [message] = caplog.messages
    assert "random_map" in message
