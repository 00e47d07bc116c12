"""A stage that drops nearly everything lets the stages before it forget what it has dropped."""

import pytest

from asyncpipe import mix, source
from asyncpipe._engine import PositionLog

from ..pipeline.support import read

EVERY = 5000


def is_rare(n):
    return n % EVERY == 0


EARLIER = {
    "mix": lambda numbers: mix([numbers.filter(bool), source([0])], seed=0),
    "filter": lambda numbers: numbers.filter(lambda n: n % 2 == 0),
    "flat_map": lambda numbers: numbers.flat_map(lambda n: [n]),
    "batch": lambda numbers: numbers.batch(2, collate=min, cost=bool, max_cost=2),
}
DROPPING = {
    "filter": lambda pipe: pipe.filter(is_rare),
    "flat_map": lambda pipe: pipe.flat_map(lambda n: [n] * is_rare(n)),
}


def with_states(earlier, dropping, run, states):
    """Take a state as the items go by, which is what a run does by the clock."""

    def numbers():
        for n in range(12 * EVERY):
            if n % 1000 == 0 and run:
                states.append(run[0].state_dict())
            yield n

    return DROPPING[dropping](EARLIER[earlier](source(numbers))).batch(5, collate=list)


@pytest.mark.parametrize("dropping", DROPPING)
@pytest.mark.parametrize("earlier", EARLIER)
def test_notes_stay_few_and_states_exact(earlier, dropping, monkeypatch):
    logs, longest, runs, states = set(), [0], [], []
    at = PositionLog.at

    def measure_and_look_up(log, index):
        logs.add(log)
        longest[0] = max(longest[0], *(len(each._notes) for each in logs))
        return at(log, index)

    monkeypatch.setattr(PositionLog, "at", measure_and_look_up)
    pipe = with_states(earlier, dropping, runs, states)
    runs.append(pipe.open())
    with runs[0] as run:
        batches = [next(run)]
        state = run.state_dict()
        batches += run
    runs.clear()
    assert longest[0] < 2.1 * EVERY
    assert read(pipe, state=state) == batches[1:]
    late = states[-15]
    assert read(pipe, state=late) == batches[late["position"]["index"] :]
