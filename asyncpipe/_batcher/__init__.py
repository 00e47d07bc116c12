"""Dynamic batching for services."""

from ._batcher import Batcher

__all__ = ["Batcher"]
