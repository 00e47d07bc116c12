"""From a list of items to a batch, and back."""

from .collating import pad, stack, to_torch, unstack
from .fields import allocator, check_fill, fill_by_field

__all__ = ["allocator", "check_fill", "fill_by_field", "pad", "stack", "to_torch", "unstack"]
