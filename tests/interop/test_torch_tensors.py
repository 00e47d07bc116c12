"""Tensors through `stack`, `pad` and a worker process."""

import numpy as np
import pytest
import torch

from asyncpipe import ProcessExecutor, pad, stack
from asyncpipe._collate import unstack


def test_tensors_are_stacked_as_torch_would():
    items = [{"x": torch.full((2,), i), "pair": [torch.ones(1), torch.tensor(i)]} for i in range(3)]
    torch.testing.assert_close(stack(items), torch.utils.data.default_collate(items))
    torch.testing.assert_close(unstack(stack(items)), items)


def test_tensors_are_padded_as_torch_would():
    items = [torch.arange(n) for n in (2, 0, 3)]
    expected = torch.nn.utils.rnn.pad_sequence(items, batch_first=True, padding_value=-100)
    torch.testing.assert_close(pad(items, -100), expected)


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
