"""A PyTorch model trains from a torch `Dataset` through a pipeline."""

import torch
from torch.utils.data import IterableDataset, TensorDataset

from asyncpipe import source


async def test_a_model_trains_from_a_dataset():
    torch.manual_seed(0)
    inputs = torch.randn(512, 3)
    dataset = TensorDataset(inputs, inputs @ torch.tensor([[2.0], [-1.0], [0.5]]))
    model = torch.nn.Linear(3, 1)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    pipe = source(dataset).shuffle(seed=0).batch(32)
    assert len(pipe) == 16
    for epoch in range(5):
        async with pipe.open(epoch=epoch) as batches:
            async for x, y in batches:
                optimizer.zero_grad()
                torch.nn.functional.mse_loss(model(x), y).backward()
                optimizer.step()
    assert torch.allclose(model.weight, torch.tensor([[2.0, -1.0, 0.5]]), atol=1e-3)


async def test_an_iterable_dataset_is_iterated_though_it_has_a_length():
    class Counting(IterableDataset):
        def __len__(self):
            return 3

        def __iter__(self):
            return map(torch.tensor, range(3))

    (batch,) = await source(Counting()).batch(4).to_list()
    assert torch.equal(batch, torch.arange(3))
