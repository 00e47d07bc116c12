"""Measures a workload's contenders, each in a process of its own."""

import contextlib
import gc
import inspect
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from time import perf_counter

import anyio

from .workload import Contender, Workload, declared_in

PATIENCE = 120  # seconds, after which a contender counts as hung


def measure(
    module: str, workload: Workload, names: list[str], folder: str, *, quick: bool
) -> dict[str, float | str]:
    """Return each contender's median figure, or the reason why there is none.

    The contenders take turns, a run each, so that a slow minute of the machine hits them all.
    """
    figures: dict[str, list[float]] = {name: [] for name in names}
    reasons: dict[str, str] = {}
    with contextlib.ExitStack() as stack:
        turns = {}
        for _ in range(1 + (1 if quick else workload.runs)):
            for name in [name for name in names if name not in reasons]:
                if name not in turns:
                    request = [module, workload.name, name, folder, quick]
                    turns[name] = stack.enter_context(_process(request))
                if isinstance(answer := turns[name](), str):
                    reasons[name] = answer
                else:
                    figures[name].append(answer)
    # The first run was the warm-up.
    return {name: reasons.get(name) or statistics.median(figures[name][1:]) for name in names}


@contextlib.contextmanager
def _process(request: list[object]) -> Iterator[Callable[[], float | str]]:
    """Start a contender, and give a function that has it run once. In between it is frozen."""
    ours, theirs = Pipe()
    # Output goes to a file, as a peer's stray workers would hold a pipe open.
    with ours, tempfile.TemporaryFile("w+", errors="replace") as log:
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-m", __name__, json.dumps([theirs.fileno(), *request])],
                cwd=Path(__file__).parents[2],
                stdout=log,
                stderr=log,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )

        def send(number: signal.Signals) -> None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, number)

        def run_once() -> float | str:
            send(signal.SIGCONT)
            try:
                ours.send(True)
                return ours.recv() if ours.poll(PATIENCE) else f"failed: hung for {PATIENCE} s"
            except (EOFError, OSError):
                log.seek(0)
                print(log.read()[-4000:], file=sys.stderr)
                return f"failed: exit status {process.wait()}"
            finally:
                send(signal.SIGSTOP)

        try:
            yield run_once
        finally:
            send(signal.SIGCONT)
            with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                ours.send(False)
                process.wait(5)
            send(signal.SIGKILL)
            process.wait()


def _figures(
    workload: Workload, contender: Contender, folder: Path, quick: bool
) -> Iterator[float]:
    size = max(1, round(workload.size * contender.scale * (0.1 if quick else 1)))
    argument = size if workload.prepare is None else workload.prepare(size, folder)
    while True:
        gc.collect()
        output, seconds = _run(contender, argument)
        figure = float(workload.figure(output, argument, size, seconds))
        del output
        yield figure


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
    descriptor, module, name, contender, folder, quick = json.loads(sys.argv[1])
    workload = declared_in(module)[name]
    figures = _figures(workload, workload.contenders[contender], Path(folder), quick)
    parent = Connection(descriptor)
    while parent.recv():
        try:
            parent.send(next(figures))
        except ModuleNotFoundError as error:
            parent.send(f"missing: {error.name} is not installed")


if __name__ == "__main__":
    _main()
