"""Many parts of many files: what a resume costs beside a fresh start."""

import time

import asyncpipe

from .harness import AtMost, Figure

PARTS = 240


def write_files(files, folder):
    """Return a pipeline over so many files, a `Loader`'s state in it, and the next item there."""
    (folder := folder / str(files)).mkdir(exist_ok=True)
    for number in range(files):
        if not (path := folder / f"{number:05}.txt").exists():
            path.write_text(f"{number} a\n{number} b\n")
    pipe = asyncpipe.read_lines(folder / "*.txt").shard(1, 0, parts=PARTS)
    with pipe.loader() as loader:
        items = iter(loader)
        for _ in range(PARTS):
            next(items)
        return pipe, loader.state_dict(), next(items)


def seconds_to_first_item(pipe, state, expected):
    began = time.perf_counter()
    with pipe.loader() as loader:
        loader.load_state_dict(state)
        assert next(iter(loader)) == expected
    return time.perf_counter() - began


many_parts = Figure(
    "many-parts",
    "a Loader's resume, 240 parts of 20,000 files, up to the first item",
    unit="s",
    size=20_000,
    prepare=write_files,
    target=AtMost(3, of="a fresh start"),
)


@many_parts.ours
def resume(prepared):
    return seconds_to_first_item(*prepared)


@many_parts.reference("a fresh start")
def start_afresh(prepared):
    return seconds_to_first_item(prepared[0], {}, "0 a")
