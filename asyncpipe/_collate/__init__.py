"""From a list of items to a batch, and back."""

from ._allocator import allocator
from ._padding import check_fill, fill_by_field
from ._records import pad, stack, unstack
from ._torch import to_torch

__all__ = ["allocator", "check_fill", "fill_by_field", "pad", "stack", "to_torch", "unstack"]
