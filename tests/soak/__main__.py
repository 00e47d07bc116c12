"""Random workloads under random abuse: `python -m tests.soak [--first SEED] [--scenarios N]`.

A seed fixes the workload, the backend and the faults, but not how threads interleave. To chase a
rare failure, repeat it: `--seed SEED --scenarios 200`.
"""

import argparse
import itertools
import multiprocessing
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from .harness import KINDS, kind_of, run_and_time

PROGRESS = 30  # seconds between two lines


def parse():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--scenarios", type=int, help="how many to run (default: 10000)")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--first", type=int, default=0, help="the seed to count up from")
    which.add_argument("--seed", type=int, help="run only this one, once or --scenarios times")
    parser.add_argument("--kind", nargs="+", choices=KINDS, default=KINDS, help="run only these")
    parser.add_argument("--jobs", type=int, default=3, help="processes, as scenarios mostly wait")
    parser.add_argument("-x", "--exit-first", action="store_true", help="end at the first failure")
    return parser.parse_args()


def seeds_for(options):
    if options.seed is not None:
        return [options.seed] * (options.scenarios or 1)
    wanted = (seed for seed in itertools.count(options.first) if kind_of(seed) in options.kind)
    return list(itertools.islice(wanted, options.scenarios or 10_000))


def main():
    options = parse()
    seeds, counts, cpu, failed = seeds_for(options), Counter(), Counter(), []
    began = shown = time.monotonic()

    def show_progress():
        print(
            f"{counts.total()} of {len(seeds)} scenarios, {len(failed)} failed, in "
            f"{time.monotonic() - began:.0f} s, {1e3 * cpu.total() / counts.total():.1f} ms of CPU "
            "each",
            flush=True,
        )

    # Forked before any thread starts, which saves each process the imports.
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("fork")) as pool:
        outcomes = pool.map(run_and_time, seeds, chunksize=min(10, 1 + len(seeds) // 100))
        for seed, (report, seconds) in zip(seeds, outcomes, strict=True):
            counts[kind := kind_of(seed)] += 1
            cpu[kind] += seconds
            if report is not None:
                failed.append(seed)
                print(report, flush=True)
                if options.exit_first:
                    pool.shutdown(cancel_futures=True)
                    break
            if time.monotonic() - shown > PROGRESS:
                shown = time.monotonic()
                show_progress()
    failures = Counter(map(kind_of, failed))
    for kind, count in counts.most_common():
        print(f"{kind:28}{count:7} run{failures[kind]:5} failed{1e3 * cpu[kind] / count:7.1f} ms")
    if failed:
        print("failing seeds:", *sorted(set(failed)))
    show_progress()
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
