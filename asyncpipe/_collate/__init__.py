"""From a list of items to a batch, and back."""

from ._allocator import allocator
from ._records import pad, stack, unstack

__all__ = ["allocator", "pad", "stack", "unstack"]
