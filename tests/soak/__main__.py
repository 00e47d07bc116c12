"""Random workloads under random abuse: `python -m tests.soak [--scenarios N] [--seed SEED]`.

A seed fixes the workload, the backend and the faults, but not how threads interleave. To chase a
rare failure, repeat it: `--seed SEED --scenarios 200`.
"""

import argparse
import sys
import time

from .harness import run_scenario


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--scenarios", type=int, help="how many to run (default: 10000)")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--first", type=int, default=0, help="the seed to count up from")
    which.add_argument("--seed", type=int, help="run only this one, once or --scenarios times")
    options = parser.parse_args()
    if options.seed is None:
        seeds = range(options.first, options.first + (options.scenarios or 10_000))
    else:
        seeds = [options.seed] * (options.scenarios or 1)

    began, failed = time.monotonic(), []
    for seed in seeds:
        if (report := run_scenario(seed)) is not None:
            failed.append(seed)
            print(report, flush=True)
    if failed:
        print("failing seeds:", *sorted(set(failed)))
    print(f"{len(seeds)} scenarios, {len(failed)} failed, in {time.monotonic() - began:.0f} s")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
