import sys

import pytest


@pytest.fixture(params=["task", "thread", "other_loop"])
def kind(request):
    """The name of each method of `Waiters`."""
    return request.param


@pytest.fixture
def jumpy_threads():
    """Switch between threads as often as Python can, to bring races out."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(interval)
