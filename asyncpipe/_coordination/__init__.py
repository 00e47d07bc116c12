"""Tasks and threads that stop together."""

from ._coordinator import Coordinator
from ._functions import context_for_thread, is_async, name_of
from ._looper import Looper
from ._runner import QueueRunner

__all__ = ["Coordinator", "Looper", "QueueRunner", "context_for_thread", "is_async", "name_of"]
