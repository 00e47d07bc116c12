"""The limits of `bucket`, and what its resume has to make again."""

import json
import random

import pytest

from asyncpipe import CheckpointError, source
from asyncpipe._pipeline.state import sealed

from ..pipeline.support import check_every_resume, read, state_after


def bucketed(lengths, size=4, **options):
    return source(lengths).bucket(int, [10], size, collate=list, **options)


def test_a_batch_ends_before_its_padded_size_passes_max_cost():
    pipe = bucketed([2, 2, 2, 9, 15, 1, 1, 11, 3], max_cost=20)
    assert read(pipe) == [[2, 2, 2], [15], [9, 1], [11], [1, 3]]
    with pytest.raises(ValueError, match=r"length 21 is above max_cost \(20\)"):
        read(bucketed([21], max_cost=20))


def test_a_bucket_is_sent_once_its_oldest_item_has_waited_for_max_age_inputs():
    pipe = bucketed([10, 1, 2, 3, 4, 11, 5], size=3, max_age=2)
    assert read(pipe) == [[10], [1, 2, 3], [4, 5], [11]]


def test_drop_remainder_drops_only_what_is_left_at_the_end():
    pipe = bucketed([10, 1, 2, 3, 4, 11], size=3, max_age=2, drop_remainder=True)
    assert read(pipe) == [[10], [1, 2, 3]]


@pytest.mark.parametrize("seed", range(8))
def test_every_limit_holds_and_resumes(seed):
    rng = random.Random(seed)
    items = [(index, rng.randint(0, 30)) for index in range(50)]
    max_cost, max_age = rng.choice([None, 40, 70]), rng.choice([None, 1, 7])
    pipe = source(items).bucket(
        lambda item: item[1], [5, 20], [6, 4, 3], collate=list, max_cost=max_cost, max_age=max_age
    )
    batches = read(pipe)
    assert sorted(item for batch in batches for item in batch) == items
    for batch in batches:
        assert len(batch) * max(length for _, length in batch) <= (max_cost or 999)
        assert batch[-1][0] - batch[0][0] <= (max_age or 999)
    check_every_resume(pipe)


@pytest.mark.parametrize("options", [{"max_cost": 0}, {"max_age": 0}])
def test_bad_limits_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        bucketed([], **options)


def test_a_state_fits_only_the_same_limits():
    with pytest.raises(CheckpointError, match="max_age was None and is now 5"):
        bucketed([1] * 9, max_age=5).open(state=state_after(bucketed([1] * 9), 1))


def test_a_resume_maps_only_the_items_that_were_held():
    calls = []

    def load(n):
        calls.append(n)
        return n

    pipe = source(range(4003)).map(load).bucket(lambda n: n == 3, [1], 8, collate=list)
    state = state_after(pipe, 500)
    calls.clear()
    assert read(pipe, state=state) == [[4001, 4002], [3]]
    assert calls == [3, 4001, 4002]
    del state["position"]["ages"]  # as earlier releases saved it
    assert read(pipe, state=json.loads(json.dumps(sealed(state)))) == [[4001, 4002], [3]]
