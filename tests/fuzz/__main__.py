"""Fuzz our parsers with atheris: `python -m tests.fuzz [TARGET ...] [--seconds N]`.

An input that fails is kept in build/fuzz/TARGET, beside the corpus that later runs go on from.
Replay it with `python -m tests.fuzz TARGET --replay FILE`, and make it a test.
"""

import argparse
import logging
import subprocess
import sys
from pathlib import Path

from .targets import TARGETS

FOLDER = Path("build/fuzz")
# For one input. libFuzzer counts the memory of the whole process, which starts near 150 MB.
LIMITS = ["-max_len=8192", "-timeout=10", "-rss_limit_mb=1024"]
# libFuzzer ends the process that it runs in, and must see asyncpipe being imported.
CHILD = """
import sys, atheris
with atheris.instrument_imports(include=["asyncpipe"], enable_loader_override=False):
    from tests.fuzz.__main__ import fuzz
fuzz(atheris, *sys.argv[1:])
"""


def fuzz(atheris, name, seconds):
    check, seeds = TARGETS[name]
    corpus = FOLDER / name / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    logging.disable(logging.WARNING)
    options = [f"-max_total_time={seconds}", f"-artifact_prefix={corpus.parent}/", "-verbosity=0"]
    atheris.Setup([name, str(corpus), *options, *LIMITS, "-print_final_stats=1"], check)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"any of {', '.join(TARGETS)} (default: all)")
    parser.add_argument("--seconds", type=int, default=600, help="for each target (default: 600)")
    parser.add_argument("--replay", type=Path, help="give the targets this one input")
    options = parser.parse_args()
    if options.seconds < 1 or not set(options.targets) <= set(TARGETS):
        parser.error(f"give at least one second, and targets among {', '.join(TARGETS)}")
    failed = []
    for name in options.targets or TARGETS:
        print(f"== {name}", flush=True)
        if options.replay:
            TARGETS[name].check(options.replay.read_bytes())
        elif subprocess.call([sys.executable, "-c", CHILD, name, str(options.seconds)]):
            failed.append(name)
    print(f"failed: {', '.join(failed)}; see {FOLDER}" if failed else "nothing found")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
