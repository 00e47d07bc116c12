"""How many bytes an item holds."""

import sys
from itertools import islice
from typing import Any

_DEEPEST = 4
_MOST_FIELDS = 64
_SAMPLED = 4  # how many elements stand for a long list


def weigh(item: Any, depth: int = _DEEPEST) -> float:
    """Estimate, in about a microsecond, the memory behind an item. It never fails."""
    kind = type(item)
    if kind is int or kind is float or item is None:
        return 32
    if kind is bytes or kind is str:
        return len(item) + 48
    try:
        return _weigh_object(item, depth - 1)
    except Exception:  # a property of the user's, or a container that changed under us
        return 64


def _weigh_object(item: Any, depth: int) -> float:
    if depth < 0:
        return 64
    if isinstance(item, list):
        sample = item[:: max(1, len(item) // _SAMPLED)]
        return 64 + len(item) * sum([weigh(each, depth) for each in sample]) / max(1, len(sample))
    if isinstance(item, dict | tuple | set):
        fields = list(islice(item.values() if isinstance(item, dict) else item, _MOST_FIELDS))
        return 64 + len(item) * sum([weigh(each, depth) for each in fields]) / max(1, len(fields))
    if isinstance(size := getattr(item, "nbytes", None), int | float):  # arrays and tensors
        return size + 128
    if hasattr(item, "getbands"):  # a Pillow image keeps its pixels out of Python's sight
        return int(item.width * item.height * len(item.getbands()))
    if (attributes := getattr(item, "__dict__", None)) is None:
        attributes = {name: getattr(item, name, None) for name in getattr(item, "__slots__", ())}
    return sys.getsizeof(item) + (_weigh_object(attributes, depth) if attributes else 0)
