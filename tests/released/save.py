"""Saves what the installed release makes of `programs`: python -m tests.released.save FILE"""

import base64
import contextlib
import json
import pickle
import sys
import tempfile
from pathlib import Path

import cloudpickle

import asyncpipe

from . import programs


def encoded(data):
    return base64.b64encode(data).decode()


def record(pipe):
    output, states = [], []
    with pipe.open(epoch=1) as run:
        while True:
            with contextlib.suppress(asyncpipe.CheckpointError):  # it depends on timing
                states.append([len(output), json.loads(json.dumps(run.state_dict()))])
            if (item := next(run, None)) is None:
                break
            output.append(programs.as_json(item))
    kept = [states[len(states) * third // 3] for third in (0, 1, 2)] + states[-1:] if states else []
    try:
        pickled, python = pickle.dumps(pipe), None
    except AttributeError:  # it holds a closure, whose code only this Python can load
        pickled, python = cloudpickle.dumps(pipe), sys.version_info[:2]
    return {"output": output, "states": kept, "pickle": encoded(pickled), "python": python}


def main(path):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        programs.write_files()
        # Another pyarrow would write other bytes, and a state knows its files by their sizes.
        files = {each.name: encoded(each.read_bytes()) for each in Path().glob("*.parquet")}
        pipelines = {name: record(pipe) for name, pipe in programs.pipelines().items()}
    objects = {name: encoded(pickle.dumps(each)) for name, each in programs.objects().items()}
    sections = [
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(name)}: {json.dumps(each)}" for name, each in section.items())
        + "\n}"
        for title, section in {"files": files, "pipelines": pipelines, "objects": objects}.items()
    ]
    Path(path).write_text("{" + ",\n".join(sections) + "}\n")


if __name__ == "__main__":
    main(sys.argv[1])
