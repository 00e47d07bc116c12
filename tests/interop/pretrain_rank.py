"""A rank of the pretraining example that notes its steps, and is killed after so many."""

import itertools
import json
import logging
import os
import signal
import sys

import torch.distributed as dist

from docs.examples import pretrain

from .torchrun import meet_in_a_file

LOGGED = "asyncpipe logs: "


def segments_of(batch):
    """For each row, the source and the tokens of each of its segments."""
    return [
        [(source, tokens[ids == number].tolist()) for number, source in enumerate(sources, 1)]
        for sources, tokens, ids in zip(
            batch["source"], batch["tokens"], batch["segment_ids"], strict=True
        )
    ]


def main(last_step):
    train_step, steps = pretrain.train_step, itertools.count(1)

    def noted_step(model, optimizer, batch):
        loss = train_step(model, optimizer, batch)
        with open(f"rank-{dist.get_rank()}-of-{dist.get_world_size()}.jsonl", "a") as notes:
            print(json.dumps({"loss": loss, "rows": segments_of(batch)}), file=notes)
        if next(steps) == last_step:
            dist.barrier()
            os.kill(os.getpid(), signal.SIGKILL)
        return loss

    pretrain.train_step = noted_step
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter(LOGGED + "%(message)s"))
    logging.getLogger("asyncpipe").addHandler(handler)
    meet_in_a_file()
    pretrain.main()


if __name__ == "__main__":
    main(int(sys.argv.pop(1)))
