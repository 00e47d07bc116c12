"""From a batch of arrays to a batch of tensors."""

import copy
import operator
from typing import Any

from .._checks import require
from ._trees import RECORDS, fields_of, kind_of, rebuild, step


def to_torch(batch: Any) -> Any:
    """Turn the numeric arrays in tuples, lists, dicts and dataclasses into torch tensors.

    A tensor shares its array's memory, unless the array is read-only or has a layout that torch
    lacks. All else stays as it is, as does a masked array, whose mask a tensor would lose.
    """
    return _convert(batch, "", require("torch", needed_for="to_torch"))


def _convert(value: Any, path: str, torch: Any) -> Any:
    kind = kind_of(type(value))
    if kind == "array":
        return _tensor(value, path, torch)
    if kind != "list" and kind not in RECORDS:
        return value
    fields = fields_of(value, kind)
    converted = [_convert(each, path + step(value, key), torch) for key, each in fields.items()]
    if all(map(operator.is_, converted, fields.values())):
        return value
    if kind == "list":
        value = copy.copy(value)  # of the same type, by which `unbatch` tells columns from items
        value[:] = converted
        return value
    return rebuild(value, fields, converted)


def _tensor(array: Any, path: str, torch: Any) -> Any:
    import numpy as np

    if not isinstance(array, np.ndarray) or type(array).__name__ == "MaskedArray":
        return array
    if array.dtype.kind not in "biufc":
        return array
    # In native byte order, and under the one name that torch knows of those that a type has.
    dtype = np.dtype(f"{array.dtype.kind}{array.itemsize}")
    whole_steps = all(stride >= 0 and not stride % array.itemsize for stride in array.strides)
    if not (whole_steps and array.dtype.isnative and array.flags.aligned and array.flags.writeable):
        array = array.astype(dtype, order="C")
    try:
        return torch.from_numpy(array.view(dtype))
    except TypeError:
        what = f"field {path}" if path else "the batch"
        raise TypeError(
            f"cannot make a tensor of {what}: torch has no {dtype}, so convert it with astype"
        ) from None
