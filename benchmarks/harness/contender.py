"""Measures one contender, in a process of its own."""

import gc
import inspect
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import anyio

from .workload import Contender, Workload, declared_in

PATIENCE = 120  # seconds, after which a contender counts as hung


def measure(module: str, workload: str, contender: str, folder: str, *, quick: bool) -> float | str:
    """Return the contender's median figure, or the reason why there is none."""
    answer = Path(folder, "answer.json")
    answer.unlink(missing_ok=True)
    request = json.dumps([module, workload, contender, folder, quick])
    # Output goes to a file, as a peer's stray workers would hold a pipe open.
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", __name__, request],
            cwd=Path(__file__).parents[2],
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            process.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            return f"failed: still running after {PATIENCE} s"
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        if answer.exists():
            return json.loads(answer.read_text())
        log.seek(0)
        print(log.read()[-4000:], file=sys.stderr)
        return f"failed: exit status {process.returncode}"


def _median(workload: Workload, contender: Contender, folder: Path, quick: bool) -> float:
    size = max(1, round(workload.size * contender.scale * (0.1 if quick else 1)))
    argument = size if workload.prepare is None else workload.prepare(size, folder)
    figures = []
    for _ in range(1 + (1 if quick else workload.runs)):
        gc.collect()
        output, seconds = _run(contender, argument)
        figures.append(workload.figure(output, argument, size, seconds))
        del output
    return statistics.median(figures[1:])  # the first was the warm-up


def _run(contender: Contender, argument: object) -> tuple[object, float]:
    if not inspect.iscoroutinefunction(contender.function):
        began = perf_counter()
        return contender.function(argument), perf_counter() - began

    results = []  # not returned, since asyncio takes the repr of its main task's result

    async def timed():
        began = perf_counter()
        results.extend([await contender.function(argument), perf_counter() - began])

    if contender.loop == "trio":
        import trio

        trio.run(timed)
    else:
        anyio.run(timed, backend_options={"use_uvloop": contender.loop == "uvloop"})
    return results[0], results[1]


def _main() -> None:
    module, name, contender, folder, quick = json.loads(sys.argv[1])
    workload = declared_in(module)[name]
    try:
        answer = _median(workload, workload.contenders[contender], Path(folder), quick)
    except ModuleNotFoundError as error:
        answer = f"missing: {error.name} is not installed"
    Path(folder, "answer.json").write_text(json.dumps(answer))


if __name__ == "__main__":
    _main()
