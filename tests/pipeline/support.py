"""Taking states, and resuming from them."""

import json
from itertools import islice


def state_after(pipe, count, **options):
    with pipe.open(**options) as run:
        assert sum(1 for _ in islice(run, count)) == count
        return json.loads(json.dumps(run.state_dict()))


def read(pipe, **options):
    with pipe.open(**options) as run:
        return list(run)


def check_every_resume(pipe):
    whole = read(pipe, epoch=1)
    assert whole
    for done in range(len(whole) + 1):
        assert read(pipe, state=state_after(pipe, done, epoch=1)) == whole[done:], done


class Counting:
    """A data set that notes which items are loaded."""

    def __init__(self, length):
        self.length, self.loaded = length, []

    def __len__(self):
        return self.length

    def __getitem__(self, index):
        self.loaded.append(index)
        return index
