"""The embeddings example, with a model that waits for as long as the file named first exists."""

import runpy
import sys
import time
from pathlib import Path

example = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/serve_embeddings.py"))


class HeldEmbedder(example["Embedder"]):
    def __call__(self, texts):
        if hold.exists():
            print("the model is held", file=sys.stderr, flush=True)
        deadline = time.monotonic() + 60
        while hold.exists() and time.monotonic() < deadline:
            time.sleep(0.005)
        return super().__call__(texts)


if __name__ == "__main__":
    hold = Path(sys.argv.pop(1))
    example["main"](HeldEmbedder)
