"""From a list of items to a batch, and back."""

from .collating import pad, stack, to_torch, unstack
from .fields import SegmentValues, allocator, check_fill, fill_by_field

__all__ = [
    "SegmentValues",
    "allocator",
    "check_fill",
    "fill_by_field",
    "pad",
    "stack",
    "to_torch",
    "unstack",
]
