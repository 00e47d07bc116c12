"""The light suite runs each fuzzer's check on its seeds, so that neither goes stale."""

import pytest

from .targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_the_seeds_pass(name):
    check, seeds = TARGETS[name]
    inputs = seeds()
    assert inputs
    for data in inputs:
        check(data)
