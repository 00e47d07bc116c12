"""Saves what the installed release makes of the programs: python -m tests.released.save FILE

It wrote `d8ebd8a.json`. An earlier form, without loaders and ranks, wrote `b2c5d21.json`.
"""

import base64
import contextlib
import json
import pickle
import sys
import tempfile
from pathlib import Path

import cloudpickle

import asyncpipe

from . import programs_d8ebd8a as programs
from .programs import as_json


def encoded(data):
    return base64.b64encode(data).decode()


def pickled(thing):
    try:
        return {"pickle": encoded(pickle.dumps(thing)), "python": None}
    except AttributeError:  # it holds a closure, whose code only this Python can load
        return {"pickle": encoded(cloudpickle.dumps(thing)), "python": sys.version_info[:2]}


def read_and_save(items, holder):
    """Return the items, and a state from the start, a third, two thirds and the end."""
    output, states = [], []
    while True:
        with contextlib.suppress(asyncpipe.CheckpointError):  # it depends on timing
            states.append([len(output), json.loads(json.dumps(holder.state_dict()))])
        if (item := next(items, None)) is None:
            break
        output.append(as_json(item))
    kept = [states[len(states) * third // 3] for third in (0, 1, 2)] + states[-1:] if states else []
    return {"output": output, "states": kept}


def record_run(pipe):
    with pipe.open(epoch=1) as run:
        return read_and_save(run, run) | pickled(pipe)


def first_pass(pipe, state):
    with pipe.loader() as loader:
        loader.load_state_dict(state)
        return {"epoch": loader.epoch, "output": as_json(list(loader))}


def record_loader(pipe):
    with pipe.loader() as loader:
        loader.set_epoch(1)
        states = read_and_save(iter(loader), loader)["states"]
        states = [state for _, state in (*states[:2], (0, loader.state_dict()))]
        loader.load_state_dict(states[1])
        return {
            "resumes": [{"state": state, **first_pass(pipe, state)} for state in states],
            **pickled(loader),
        }


def record_ranks(make):
    """Two ranks save after three items each. Then one, two and three ranks go on from there."""
    merged = {}
    for rank in range(2):
        with make(2, rank).loader() as loader, loader.open() as run:
            for _ in range(3):
                next(run)
            merged |= loader.state_dict()
    resumes = []
    for count in (1, 2, 3):
        with contextlib.suppress(asyncpipe.CheckpointError):  # it is tied to its ranks
            resumes.append([first_pass(make(count, rank), merged) for rank in range(count)])
    return {"run": record_run(make(2, 1)), "state": merged, "resumes": resumes}


def main(path):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        programs.write_files()
        sections = {
            # Another pyarrow would write other bytes, and a state knows its files by their sizes.
            "files": {str(each): encoded(each.read_bytes()) for each in Path().rglob("*.parquet")},
            "pipelines": {name: record_run(pipe) for name, pipe in programs.pipelines().items()},
            "loaders": {name: record_loader(pipe) for name, pipe in programs.pipelines().items()},
            "ranked": {name: record_ranks(make) for name, make in programs.ranked().items()},
        }
    objects = programs.objects().items()
    sections["objects"] = {name: encoded(pickle.dumps(each)) for name, each in objects}
    texts = [
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(name)}: {json.dumps(each)}" for name, each in section.items())
        + "\n}"
        for title, section in sections.items()
    ]
    Path(path).write_text("{" + ",\n".join(texts) + "}\n")


if __name__ == "__main__":
    main(sys.argv[1])
