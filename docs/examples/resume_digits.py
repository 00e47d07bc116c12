"""The digits training, able to survive a kill at any moment.

    python resume_digits.py checkpoint.json

Kill it and start it again: it ends with the same weights as a run that was left alone.
"""

import asyncio
import hashlib
import json
import os
import sys
from pathlib import Path

import numpy as np
from train_digits import EPOCHS, digits, report_accuracy, train_step


def save(path, checkpoint):
    """Write the weights and the pipeline's state together, and all or nothing."""
    with open(draft := f"{path}.part", "w") as file:
        json.dump(checkpoint, file)
        file.flush()
        os.fsync(file.fileno())
    os.replace(draft, path)


def load(path):
    if path.exists():
        return json.loads(path.read_text())
    return {"step": 0, "weights": np.zeros((65, 10)), "pipeline": None}


async def main(path):
    train, test = digits()
    pipe = train.shuffle(500, seed=0).batch(32).repeat(EPOCHS)
    saved = load(path)
    step, weights = saved["step"], np.array(saved["weights"])
    print(f"starting at step {step}", flush=True)
    async with pipe.open(state=saved["pipeline"]) as batches:
        async for images, labels in batches:
            loss = train_step(weights, images, labels)
            if (step := step + 1) % 20 == 0:
                state = batches.state_dict()
                checkpoint = {"step": step, "weights": weights.tolist(), "pipeline": state}
                await asyncio.to_thread(save, path, checkpoint)
                print(f"step {step:3}  loss {loss:.3f}", flush=True)
    await report_accuracy(weights, test)
    print("weights:", hashlib.sha256(weights.tobytes()).hexdigest()[:16])


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1] if len(sys.argv) > 1 else "checkpoint.json")))
