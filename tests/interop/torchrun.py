"""Starts ranks under torchrun, such that nothing listens beyond 127.0.0.1.

torch's TCP store listens on every interface, so both torchrun and the ranks meet in files.
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
OFFLINE = {
    "HF_HUB_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "DO_NOT_TRACK": "1",
    "WANDB_MODE": "disabled",
}


def torchrun(ranks, module, *arguments, cwd):
    """Return the exit status and the output."""
    with tempfile.TemporaryDirectory() as meeting:
        command = [
            *(sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"),
            *("--rdzv-backend=c10d", f"--rdzv-endpoint={meeting}/agents"),
            *("--rdzv-conf=store_type=file", "--local-addr=127.0.0.1", f"--log-dir={meeting}"),
            *("-m", module, *map(str, arguments)),
        ]
        environment = {
            **os.environ,
            **OFFLINE,
            "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
            "OMP_NUM_THREADS": "1",
            "PYTHONPATH": str(ROOT),
            "RANKS_MEET_AT": f"file://{meeting}/ranks",
            "TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1",
        }
        log = cwd / f"torchrun-{ranks}.log"
        with log.open("w") as output:
            agent = subprocess.Popen(
                command, cwd=cwd, env=environment, stdout=output, stderr=output
            )
        try:
            agent.wait(timeout=240)
        finally:
            agent.terminate()  # on which it ends its ranks
            agent.wait()
    return agent.returncode, log.read_text()


def meet_in_a_file():
    """In a rank: have `init_process_group` use no TCP store."""
    import torch.distributed as dist

    dist.init_process_group = functools.partial(
        dist.init_process_group,
        init_method=os.environ["RANKS_MEET_AT"],
        world_size=int(os.environ["WORLD_SIZE"]),
        rank=int(os.environ["RANK"]),
    )
