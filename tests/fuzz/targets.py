"""For each parser, a check that must pass on any bytes, and the inputs to start from."""

from collections.abc import Callable
from typing import NamedTuple

from . import braces, examples, files, loaders, states, writers


class Target(NamedTuple):
    check: Callable[[bytes], None]
    seeds: Callable[[], list[bytes]]


TARGETS = {
    "csv": Target(files.check_csv, files.csv_seeds),
    "tfrecord": Target(files.check_tfrecord, files.tfrecord_seeds),
    "example": Target(examples.check, examples.seeds),
    "tar": Target(files.check_tar, files.tar_seeds),
    "braces": Target(braces.check, braces.seeds),
    "state": Target(states.check, states.seeds),
    "loader": Target(loaders.check, loaders.seeds),
    "writer": Target(writers.check, writers.seeds),
}
