import numpy as np
import pytest

from asyncpipe import FIFOQueue, PriorityQueue, RandomShuffleQueue

IMAGE = np.zeros((2, 3), np.float32)


@pytest.mark.parametrize(
    ("options", "good", "bad", "error", "message"),
    [
        ({"shapes": (2, 3)}, IMAGE, IMAGE.T, ValueError, r"shape \(2, 3\), got \(3, 2\)"),
        ({"shapes": (None, 3)}, IMAGE, IMAGE[0], ValueError, r"got \(3,\)"),
        ({"shapes": ()}, 1, [1], ValueError, r"shape \(\)"),
        ({"shapes": (2, None)}, [[1], [2]], [[1], []], ValueError, "ragged"),
        ({"shapes": [(2, 3)]}, IMAGE, 1, ValueError, r"got \(\)"),
        ({"shapes": [(2, 3), ()]}, (IMAGE, 1), (IMAGE, [1]), ValueError, "component 1"),
        ({"shapes": [(2, 3), ()]}, (IMAGE, 1), IMAGE, ValueError, "2 components"),
        ({"shapes": {"x": ()}}, {"x": 1}, {"y": 1}, ValueError, r"keys \['x'\]"),
        ({"dtypes": "float32"}, IMAGE, IMAGE.astype(float), TypeError, "float32, got float64"),
        ({"dtypes": np.float32}, 1, "1", TypeError, "got str"),
        ({"dtypes": np.uint8}, 255, 256, TypeError, "uint8"),
        ({"dtypes": int}, np.int8(1), 1.0, TypeError, "int, got float"),
        ({"dtypes": int}, [1, 2**70], [1, True], TypeError, "dtype int"),
        ({"dtypes": str}, np.array(["a"], object), b"a", TypeError, "str, got bytes"),
        ({"dtypes": [None, bytes]}, ("any", b""), ("any", ""), TypeError, "component 1"),
        ({"dtypes": {"x": bool}}, {"x": True}, {"x": 1}, TypeError, "component 'x'"),
        ({"shapes": (), "dtypes": int}, 1, [1], ValueError, "shape"),
    ],
)
def test_an_item_that_does_not_fit_is_refused(options, good, bad, error, message):
    queue = FIFOQueue(None, name="inputs", **options)
    queue.enqueue_nowait(good)
    with pytest.raises(error, match=message) as caught:
        queue.enqueue_nowait(bad)
    assert "'inputs'" in str(caught.value)
    assert queue.size() == 1
    assert queue.dequeue_nowait() is good


async def test_every_kind_checks_before_it_waits_or_stores():
    for queue in (
        FIFOQueue(1, dtypes=int),
        RandomShuffleQueue(1, 0, dtypes=int),
        PriorityQueue(1, dtypes=int),
    ):
        with pytest.raises(TypeError):
            await queue.enqueue_many([1, "2"])
        assert queue.size() == 0
        await queue.enqueue(1)
        with pytest.raises(TypeError):
            await queue.enqueue("2")


def test_threads_are_checked_too():
    queue = FIFOQueue(1, shapes=()).blocking
    with pytest.raises(ValueError, match="shape"):
        queue.enqueue([1])
    with pytest.raises(ValueError, match="shape"):
        queue.enqueue_many([[1]])


@pytest.mark.parametrize(
    "options", [{"shapes": 3}, {"shapes": "23"}, {"shapes": (-1, 2)}, {"dtypes": "no such type"}]
)
def test_a_bad_description_is_refused_at_once(options):
    with pytest.raises((TypeError, ValueError), match=r"shapes must|no such type"):
        FIFOQueue(1, **options)
