"""Dynamic batching for services."""

from .batcher import Batcher

__all__ = ["Batcher"]
