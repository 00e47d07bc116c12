"""Checks a queue's items against its `shapes=` and `dtypes=`.

Each describes the whole item, or is a list or dict with an entry for each of its components.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

Check = Callable[[Any], None]

# Python's own types, and plain Python values, have no width: they are matched by kind.
_KINDS: dict[type, str] = {bool: "b", int: "iu", float: "f", complex: "c", str: "U", bytes: "S"}


def item_checker(queue_name: str, shapes: Any, dtypes: Any) -> Check | None:
    if shapes is None and dtypes is None:
        return None
    where = f"an item for queue {queue_name!r}"
    checks = []
    if shapes is not None:
        checks.append(_checker(shapes, where, _is_shape, _shape_checker))
    if dtypes is not None:
        checks.append(_checker(dtypes, where, _is_dtype, _dtype_checker))

    def check_item(item: Any) -> None:
        for check in checks:
            check(item)

    return check_item


def _checker(
    spec: Any, where: str, is_leaf: Callable[[Any], bool], leaf: Callable[[Any, str], Check]
) -> Check:
    if is_leaf(spec):
        return leaf(spec, where)
    named = isinstance(spec, Mapping)
    parts = {
        key: _checker(part, f"component {key!r} of {where}", is_leaf, leaf)
        for key, part in (spec.items() if named else enumerate(spec))
    }
    # As in TensorFlow, a list of one entry may describe a bare value.
    bare = _checker(spec[0], where, is_leaf, leaf) if not named and len(parts) == 1 else None

    def check(item: Any) -> None:
        if bare is not None and not (isinstance(item, tuple) and len(item) == 1):
            return bare(item)
        if named and not (isinstance(item, Mapping) and item.keys() == parts.keys()):
            raise ValueError(f"{where} must be a dict with the keys {list(parts)}")
        if not named and not (isinstance(item, tuple | list) and len(item) == len(parts)):
            raise ValueError(f"{where} must be a tuple of {len(parts)} components")
        for key, check_part in parts.items():
            check_part(item[key])
        return None

    return check


def _is_shape(spec: Any) -> bool:
    if isinstance(spec, Mapping):
        return False
    if isinstance(spec, str | bytes) or not isinstance(spec, Sequence):
        raise TypeError(f"shapes must be a shape such as (2, None), or a list of them: {spec!r}")
    return all(size is None or hasattr(size, "__index__") for size in spec)


def _is_dtype(spec: Any) -> bool:
    return not isinstance(spec, Mapping | list | tuple)


def _shape_checker(shape: Sequence[int | None], where: str) -> Check:
    import numpy as np

    if any(size is not None and size < 0 for size in shape):
        raise ValueError(f"shapes must hold sizes of at least 0, or None for any, got {shape!r}")

    def check(value: Any) -> None:
        try:
            found = tuple(np.shape(value))
        except ValueError:
            raise ValueError(f"{where} must have shape {tuple(shape)}, but is ragged") from None
        if len(found) != len(shape) or any(
            size not in (None, actual) for size, actual in zip(shape, found, strict=True)
        ):
            raise ValueError(f"{where} must have shape {tuple(shape)}, got {found}")

    return check


def _dtype_checker(spec: Any, where: str) -> Check:
    import numpy as np

    wanted: Any = np.dtype(object if spec is None else spec)  # numpy would read None as float64
    text = wanted.kind in "US"
    kinds = wanted.kind if text else _KINDS.get(spec)
    label = spec.__name__ if spec in _KINDS else wanted.name

    def fits(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return all(map(fits, value))
        if type(value) is int and wanted.kind in "iu":
            return spec is int or np.iinfo(wanted).min <= value <= np.iinfo(wanted).max
        if type(value) in (int, float) and wanted.kind in "fc":
            return True
        found = np.asarray(value).dtype
        if text and isinstance(value, np.ndarray) and found.kind == "O":
            return fits(value.tolist())
        return found.kind in kinds if kinds else found == wanted

    def check(value: Any) -> None:
        if wanted.kind != "O" and not fits(value):
            found = getattr(value, "dtype", type(value).__name__)
            raise TypeError(f"{where} must have dtype {label}, got {found}")

    return check
