"""The first few hundred scenarios of the soak. `python -m tests.soak` runs ten thousand."""

import pytest

from .harness import run_scenario


@pytest.mark.parametrize("first", range(0, 350, 50))
def test_random_workloads_survive_random_abuse(first):
    for seed in range(first, first + 50):
        if (report := run_scenario(seed)) is not None:
            pytest.fail(report, pytrace=False)
