"""Joining one field of every item into one array or tensor, without changing a value.

This module is imported on first use, so that `import asyncpipe` does not import numpy.
"""

import itertools
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .fields import Padding, Shape, allocator

CURE_FOR_NONE = (
    "; replace None in a map (with nan or -1, say), filter such items out, or use collate=list"
)

_NUMERIC = "biufc"
_DTYPES: dict[type, Any] = {int: np.int64, float: np.float64, bool: np.bool_}
_DTYPES |= {np.dtype(code).type: code for code in "?bhilqBHILQefdFD"}


def misfit_message(path: str, index: int, problem: str) -> str:
    return f"cannot batch {f'field {path}' if path else 'the items'}: item {index} {problem}"


def join_arrays(
    items: Sequence[Any], types: set[type], path: str, padding: Padding | None
) -> NDArray[Any]:
    """Join numbers, arrays and nested lists of numbers."""
    if types <= {np.ndarray, np.memmap} and (not padding or all(item.size for item in items)):
        return _join(items, path, padding)
    if (column := _uniform(items, types, padding)) is not None:
        return column
    parts = [_as_array(item, path, index, padding) for index, item in enumerate(items)]
    # An empty list has no dtype and no depth of its own, and numpy makes floats of one.
    blank = [
        not part.size and (isinstance(item, list) or part.dtype == float)
        for item, part in zip(items, parts, strict=True)
    ]
    if model := [part for part, empty in zip(parts, blank, strict=True) if not empty][:1]:
        for index in itertools.compress(itertools.count(), blank):
            shape = parts[index].shape + (0,) * (model[0].ndim - parts[index].ndim)
            parts[index] = np.empty(shape, model[0].dtype)
    column = _join(parts, path, padding)
    if any(cls.__name__ == "MaskedArray" for cls in types):
        masks = [
            np.ma.getmaskarray(item).reshape(part.shape)
            for item, part in zip(items, parts, strict=True)
        ]
        return np.ma.MaskedArray(
            column, _join(masks, path, padding and padding._replace(value=True))
        )
    return column


def join_tensors(items: Sequence[Any], path: str, padding: Padding | None) -> Any:
    """Join torch tensors of one dtype and device."""
    torch = sys.modules["torch"]
    if padding and (model := next((item for item in items if item.numel()), None)) is not None:
        blank = model.new_empty((0,) * max(model.ndim, 1))  # for `torch.tensor([])`, a float
        items = [blank if x.shape == (0,) and x.is_floating_point() else x for x in items]
    first = items[0]
    for index, item in enumerate(items):
        if item.dtype != first.dtype or item.device != first.device:
            problem = (
                f"is {item.dtype} on {item.device}, but item 0 is {first.dtype} on {first.device}"
            )
            raise TypeError(misfit_message(path, index, problem))
    shape, ragged = _common_shape([tuple(item.shape) for item in items], path, padding)
    shape = (len(items), *shape)
    if padding and ragged:
        fill = 0 if isinstance(padding.value, str | bytes) else padding.value
        if not (first.is_floating_point() or first.is_complex()):
            fill = _filler(fill, first.new_empty(0, device="cpu").numpy(), path).item()
        column = first.new_full(shape, fill)
        for index, item in enumerate(items):
            column[(index, *padding.place(item.shape, shape[1:]))] = item
        return column
    plain = type(first) is torch.Tensor and first.is_cpu and first.layout == torch.strided
    if plain and not first.is_quantized and not any(item.requires_grad for item in items):
        memory = allocator.get()(len(items) * first.nbytes)
        if memory is not None:
            return torch.stack(items, out=torch.frombuffer(memory, dtype=first.dtype).view(shape))
    return torch.stack(items)


def pad_texts(items: Sequence[Any], padding: Padding) -> list[Any]:
    """Pad nested lists of strings or bytes, which stay lists."""
    widths, level = [], items
    while level and all(isinstance(row, list | tuple) for row in level):
        widths.append(max(map(len, level)))
        level = list(itertools.chain.from_iterable(level))
    widths[0] = padding.length(widths[0])
    blank = _blank(padding.value, isinstance(level[0], bytes))

    def padded(row: Sequence[Any], widths: list[int]) -> list[Any]:
        gap = [blank if len(widths) == 1 else ()] * (widths[0] - len(row))
        full = [*gap, *row] if padding.left else [*row, *gap]
        return full if len(widths) == 1 else [padded(inner, widths[1:]) for inner in full]

    return [padded(item, widths) for item in items]


def _uniform(
    items: Sequence[Any], types: set[type], padding: Padding | None
) -> NDArray[Any] | None:
    """The fast path, for numbers or flat lists of numbers that are all of one type."""
    values, lengths = items, None
    if types == {list}:
        lengths = list(map(len, items))
        values = list(itertools.chain.from_iterable(items))
        types = set(map(type, values)) or {int}
    cls = next(iter(types))
    if len(types) > 1 or cls not in _DTYPES:
        return None
    try:
        flat = np.fromiter(values, _DTYPES[cls], len(values))
    except OverflowError:
        return None
    if lengths is None:
        return flat
    width = padding.length(max(lengths)) if padding else max(lengths)
    if min(lengths) == width:
        return flat.reshape(len(items), width)
    if not padding or cls not in (int, float):
        return None
    if type(fill := padding.value) is not int or abs(fill) > 2**53:
        return None
    column = np.full((len(items), width), fill, flat.dtype)
    taken = np.arange(width) < np.array(lengths)[:, None]
    column[taken[:, ::-1] if padding.left else taken] = flat
    return column


def _as_array(item: Any, path: str, index: int, padding: Padding | None) -> NDArray[Any]:
    if isinstance(item, list | tuple):
        inner = padding and padding._replace(multiple=1)
        try:
            return (
                join_arrays(item, set(map(type, item)), "", inner)
                if item
                else np.empty(0, np.int64)
            )
        except (TypeError, ValueError) as error:
            reason = str(error).partition(": ")[2]
            raise type(error)(misfit_message(path, index, f"is a list in which {reason}")) from None
    if not isinstance(item, int | float | complex | np.ndarray | np.generic):
        cure = CURE_FOR_NONE if item is None else ""
        raise TypeError(misfit_message(path, index, f"is {item!r:.60}, not a number{cure}"))
    if isinstance(item, int) and not -(2**63) <= item < 2**64:
        raise ValueError(misfit_message(path, index, "is an integer of more than 64 bits"))
    return np.asarray(item)


def _join(parts: Sequence[NDArray[Any]], path: str, padding: Padding | None) -> NDArray[Any]:
    shape, ragged = _common_shape([part.shape for part in parts], path, padding)
    dtype, fill = parts[0].dtype, padding and padding.value
    if isinstance(fill, str | bytes) and dtype.kind in "SU":
        parts = [parts[0].astype(np.result_type(dtype, f"{dtype.kind}{len(fill)}")), *parts[1:]]
        dtype = parts[0].dtype
    if len({part.dtype for part in parts}) > 1:
        dtype = _common_dtype(parts, path)
    column = _empty((len(parts), *shape), dtype)
    if padding and ragged:
        sample = next(filter(np.size, parts), parts[0]).flat[:1]
        column[...] = _filler(fill, sample.astype(dtype), path)
        for index, part in enumerate(parts):
            column[index][padding.place(part.shape, shape)] = part
    elif _is_quick_to_copy(parts, column):
        column.reshape(-1).view(np.uint8).data[:] = b"".join(parts)  # type: ignore[arg-type]
    elif shape:
        rows = column.reshape(len(parts) * shape[0], *shape[1:])
        np.concatenate(parts, out=rows, casting="unsafe")
    else:
        for index, part in enumerate(parts):
            column[index, ...] = part
    return column


def _is_quick_to_copy(parts: Sequence[NDArray[Any]], column: NDArray[Any]) -> bool:
    """Whether to copy with `bytes.join`, which keeps the GIL.

    numpy releases the GIL for each part of over 500 values, which costs more than a small copy.
    """
    return (
        parts[0].size > 500
        and column.nbytes <= 1 << 18
        and column.dtype.kind in _NUMERIC
        and all(part.dtype == column.dtype and part.flags.c_contiguous for part in parts)
    )


def _empty(shape: Shape, dtype: np.dtype[Any]) -> NDArray[Any]:
    memory = None if dtype.hasobject else allocator.get()(math.prod(shape) * dtype.itemsize)
    return np.empty(shape, dtype) if memory is None else np.frombuffer(memory, dtype).reshape(shape)


def _common_shape(shapes: list[Shape], path: str, padding: Padding | None) -> tuple[Shape, bool]:
    """Return the shape that holds each of `shapes`, and whether any of them needs padding."""
    first = shapes[0]
    is_rounded = not (padding and first and first[0] % padding.multiple)
    if is_rounded and shapes.count(first) == len(shapes):
        return first, False
    for index, shape in enumerate(shapes):
        if len(shape) != len(first) or (not padding and shape != first):
            hint = "; collate=asyncpipe.pad pads ragged items" if len(shape) == len(first) else ""
            problem = f"has shape {shape}, but item 0 has shape {first}{hint}"
            raise ValueError(misfit_message(path, index, problem))
    longest, *rest = map(max, zip(*shapes, strict=True))
    return (padding.length(longest) if padding else longest, *rest), True


def _common_dtype(parts: Sequence[NDArray[Any]], path: str) -> np.dtype[Any]:
    first = parts[0].dtype
    for index, part in enumerate(parts):
        kinds = {part.dtype.kind, first.kind}
        if part.dtype != first and (kinds == {"V"} or (len(kinds) > 1 and kinds - set(_NUMERIC))):
            problem = f"has dtype {part.dtype}, but item 0 has dtype {first}"
            raise TypeError(misfit_message(path, index, problem))
    dtypes = {part.dtype for part in parts}
    dtype: np.dtype[Any] = np.result_type(*dtypes)
    if dtype.kind == "f" and all(each.kind in "biu" for each in dtypes):
        # numpy's answer to signed with unsigned integers is floats.
        dtype = np.dtype(np.int64 if any((part < 0).any() for part in parts) else np.uint64)
    for index, part in enumerate(parts):
        if part.dtype != dtype and part.dtype.kind in "iumM" and not _survives(part, dtype):
            problem = f"has a value that would change as {dtype}, which the other items need"
            raise ValueError(misfit_message(path, index, problem))
    return dtype


def _survives(array: NDArray[Any], dtype: np.dtype[Any]) -> bool:
    """Whether every value stays the same when it is converted to `dtype`."""
    with np.errstate(all="ignore"):
        converted = array.astype(dtype)
    if array.dtype.kind in "mM":
        return converted.astype(array.dtype).tobytes() == array.tobytes()
    # Python compares an int with a float exactly, and numpy does not.
    return bool(converted.tolist() == array.tolist())


def _filler(fill: Any, sample: NDArray[Any], path: str) -> NDArray[Any]:
    """Return the value that pads arrays like `sample`."""
    dtype = sample.dtype
    example = sample.flat[0] if sample.size else np.zeros((), dtype)[()]
    if isinstance(example, str | bytes):
        fill = _blank(fill, isinstance(example, bytes))
    elif isinstance(fill, str | bytes):
        fill = 0
    value = np.asarray(fill)
    if dtype.kind in "biuSU" and not _survives(value, dtype):
        raise ValueError(
            f"cannot pad {f'field {path}' if path else 'items'} of {dtype} with {fill!r}"
        )
    return value.astype(dtype)


def _blank(fill: Any, as_bytes: bool) -> str | bytes:
    if isinstance(fill, bytes):
        return fill if as_bytes else fill.decode()
    text = fill if isinstance(fill, str) else ""
    return text.encode() if as_bytes else text
