import os
import resource
import sys
from pathlib import Path

import numpy as np
import pytest

from asyncpipe import ProcessExecutor, stack

from .scripts import eventually

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

SIZE = 100_000


def slots(pid="self"):
    lines = Path(f"/proc/{pid}/maps").read_text().splitlines()
    return {line.split()[4] for line in lines if "memfd:asyncpipe" in line}


def test_a_slot_is_reused_once_every_view_is_gone():
    before = slots()
    with ProcessExecutor(1) as pool:
        corner = pool.submit(np.full, SIZE, 255, "uint8").result()[:2]
        for value in range(30):
            array = pool.submit(np.full, SIZE, value, "uint8").result()
            array += 1
            assert (array == value + 1).all()
        assert 2 <= len(slots() - before) <= 5
    assert corner.tolist() == [255, 255]
    del array, corner
    assert slots() <= before


def test_slots_stay_out_of_dev_shm_where_python_has_no_memfd_create():
    def work():
        vars(os).pop("memfd_create", None)
        return np.ones(SIZE)

    before = slots()
    with ProcessExecutor(1) as pool:
        array = pool.submit(work).result()
    assert len(slots() - before) == 1 and array.sum() == SIZE


def test_thousands_of_kept_results_hold_no_descriptors():
    with ProcessExecutor(1) as pool:
        pool.submit(abs, 1).result()
        before = len(os.listdir("/proc/self/fd"))
        kept = pool.submit(lambda: [np.full(SIZE, i % 256, "u1") for i in range(1100)]).result()
        assert len(os.listdir("/proc/self/fd")) == before
    assert all(array[0] == array[-1] == i % 256 for i, array in enumerate(kept))


def test_stack_writes_straight_into_the_slot():
    def work():
        batch = stack([np.ones(SIZE)] * 4)
        return batch, batch[1]

    before = slots()
    with ProcessExecutor(1) as pool:
        batch, row = pool.submit(work).result()
    assert len(slots() - before) == 1
    assert np.shares_memory(batch, row)
    assert batch.sum() == 4 * SIZE


def test_a_batch_that_the_worker_keeps_is_not_shared():
    def work(kept=[]):  # noqa: B006
        kept[:] = kept or [stack([np.zeros(SIZE)])]
        kept[0] += 1
        return kept[0]

    with ProcessExecutor(1) as pool:
        results = [pool.submit(work).result() for _ in range(3)]
    assert [result.max() for result in results] == [1, 2, 3]


def test_arrays_of_every_layout_make_the_round_trip():
    base = np.arange(600_000).reshape(100, 200, 30)
    arrays = [base, base.T, base[::2, 1:], base[:0], base.astype("M8[s]"), base[0].astype(object)]
    with ProcessExecutor(1) as pool:
        for array, result in zip(arrays, pool.submit(list, arrays).result(), strict=True):
            np.testing.assert_array_equal(result, array, strict=True)
            assert result.flags.writeable
        assert pool.submit(bytes.upper, b"a" * 5_000_000).result() == b"A" * 5_000_000


def test_a_shortage_falls_back_to_the_pipe_with_one_warning(caplog):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (SIZE, SIZE))

    with ProcessExecutor(2, initializer=limit) as pool:
        batches = list(pool.map(lambda x: stack([np.full(SIZE, x)] * 2), range(6)))
    assert [batch.mean() for batch in batches] == list(range(6))
    assert ["shared memory is short" in record.message for record in caplog.records] == [True]


def test_a_parent_that_can_map_no_more_uses_the_pipe(monkeypatch, caplog):
    monkeypatch.setattr("asyncpipe._offload.shared_memory._MAX_SLOTS", 0)
    with ProcessExecutor(1) as pool:
        assert pool.submit(np.ones, SIZE).result().sum() == SIZE
    assert "can map no more" in caplog.text


def test_an_idle_pool_frees_its_slots():
    before = slots()
    with ProcessExecutor(1) as pool:
        pid = pool.submit(os.getpid).result()
        assert pool.submit(np.ones, SIZE).result().all()
        assert slots(pid)
        eventually(lambda: not slots(pid) and slots() <= before)
