"""Train a small model on handwritten digits, fed by an async pipeline.

The data is "Optical Recognition of Handwritten Digits" (E. Alpaydin and C. Kaynak, UCI Machine
Learning Repository), from the copy that scikit-learn installs: pip install scikit-learn
"""

import asyncio
import importlib.util
import itertools
from pathlib import Path

import numpy as np

import asyncpipe

EPOCHS = 10


def digits():
    """Return the examples to train on, and every fifth one, held out to test on."""
    if (sklearn := importlib.util.find_spec("sklearn")) is None:
        raise SystemExit("the digits come with scikit-learn: pip install scikit-learn")
    path = Path(sklearn.origin).parent / "datasets" / "data" / "digits.csv.gz"
    rows = asyncpipe.read_csv(path, header=False, types=int).zip(asyncpipe.source(itertools.count))
    train = rows.filter(lambda numbered: numbered[1] % 5 != 0)
    test = rows.filter(lambda numbered: numbered[1] % 5 == 0)
    return train.map(parse), test.map(parse)


def parse(numbered):
    (*pixels, label), _ = numbered
    return np.array(pixels) / 16, label


def predict(weights, images):
    """Softmax regression. The last row of the weights is the bias."""
    scores = images @ weights[:-1] + weights[-1]
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def train_step(weights, images, labels):
    """Update the weights in place, and return the loss."""
    chances = predict(weights, images)
    error = (chances - np.eye(10)[labels]) / len(labels)
    weights -= 0.5 * np.vstack([images.T @ error, error.sum(axis=0)])
    return -np.log(chances[np.arange(len(labels)), labels]).mean()


async def report_accuracy(weights, test):
    async with test.batch(128).open() as batches:
        hits = [predict(weights, x).argmax(axis=1) == y async for x, y in batches]
    hits = np.concatenate(hits)
    print(f"accuracy on {len(hits)} held-out digits: {hits.mean():.1%}")


async def main():
    train, test = digits()
    pipe = train.shuffle(500, seed=0).batch(32)
    weights = np.zeros((65, 10))
    for epoch in range(EPOCHS):
        async with pipe.open(epoch=epoch) as batches:
            losses = [train_step(weights, images, labels) async for images, labels in batches]
        print(f"epoch {epoch + 1:2}/{EPOCHS}  loss {np.mean(losses):.3f}")
    await report_accuracy(weights, test)


if __name__ == "__main__":
    asyncio.run(main())
