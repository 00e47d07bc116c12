"""Tasks and threads that stop together."""

from ._coordinator import Coordinator
from ._looper import Looper
from ._runner import QueueRunner

__all__ = ["Coordinator", "Looper", "QueueRunner"]
