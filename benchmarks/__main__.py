"""The command line."""

import argparse
import signal
import sys
import tempfile
from pathlib import Path

from .harness import report
from .harness.contender import measure
from .harness.result import Result, hardware, short
from .harness.workload import Workload, discover

DOCS = Path(__file__).parents[1] / "docs"


def run(module: str, workload: Workload, only: list[str], quick: bool) -> Result:
    result = Result(workload)
    print(f"\n{workload.name}: {workload.about}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        names = [name for name in workload.contenders if not only or name in only]
        result.outcomes = measure(module, workload, names, folder, quick=quick)
    for name, outcome in result.outcomes.items():
        shown = outcome if isinstance(outcome, str) else f"{short(outcome):>8} {workload.unit}"
        print(f"  {name:<28}{shown}")
    print(f"  target: {result.target()}")
    for name in result.figures("ours"):
        print(f"    {name:<26}{result.verdict(name)}")
    return result


def main() -> int:
    found = discover()
    parser = argparse.ArgumentParser("python -m benchmarks")
    add = parser.add_argument
    add("workloads", nargs="*", help=f"{', '.join(found)}; 'auto' stands for every 'auto-...'")
    add("--only", action="append", default=[], metavar="CONTENDER", help="may be repeated")
    add("--quick", action="store_true", help="a tenth of the size and one run: a rough check")
    add(
        "--report",
        nargs="?",
        const=DOCS,
        type=Path,
        metavar="FOLDER",
        help="run only the workloads named, if any, then write performance.md and .svg in FOLDER "
        "(docs) from the latest full run of every workload",
    )
    options = parser.parse_args()

    chosen = [] if options.workloads or options.report else list(found)
    for word in options.workloads:
        names = [word] if word in found else [n for n in found if n.startswith(f"{word}-")]
        chosen += names or parser.error(f"no workload {word!r}: choose from {', '.join(found)}")
    entered = sorted({name for each in chosen for name in found[each][1].contenders})
    for name in set(options.only).difference(entered):
        parser.error(f"no contender {name!r}: choose from {', '.join(entered)}")

    print(hardware())
    failed = False
    for name in chosen:
        result = run(*found[name], options.only, options.quick)
        failed |= any(str(outcome).startswith("failed") for outcome in result.outcomes.values())
        if not options.only and not options.quick:
            result.save()

    if options.report:
        saved = {name: Result.load(workload) for name, (_, workload) in found.items()}
        if lacking := [name for name, result in saved.items() if result is None]:
            print(f"left out of the report, as they have had no full run: {', '.join(lacking)}")
        results = [result for result in saved.values() if result is not None]
        report.write_table(results, options.report / "performance.md")
        report.draw_chart(results, options.report / "performance.svg")
    return int(failed)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so the contender is ended too
    sys.exit(main())
