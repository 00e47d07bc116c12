"""The first few scenarios of each kind. `python -m tests.soak` runs ten thousand."""

import itertools

import pytest

from .harness import KINDS, WORKLOADS, kind_of, run_scenario


@pytest.mark.parametrize("kind", KINDS)
def test_random_workloads_survive_random_abuse(kind):
    seeds = (seed for seed in itertools.count() if kind_of(seed) == kind)
    for seed in itertools.islice(seeds, 1 + WORKLOADS[KINDS[kind]] // 4):
        if (report := run_scenario(seed)) is not None:
            pytest.fail(report, pytrace=False)
