"""What fills the gaps in ragged items, and where."""

import sys
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

Shape = tuple[int, ...]


class Padding(NamedTuple):
    value: Any
    left: bool = False
    multiple: int = 1

    def length(self, longest: int) -> int:
        return -(-longest // self.multiple) * self.multiple

    def place(self, shape: Shape, within: Shape) -> tuple[slice, ...]:
        """Say where an item of `shape` goes in a row of the batch."""
        if self.left:
            return tuple(slice(room - size, room) for size, room in zip(shape, within, strict=True))
        return tuple(map(slice, shape))


def check_fill(value: Any, name: str = "value") -> None:
    """Check a `value` argument before there are items to try it on."""
    if isinstance(value, Mapping):
        for field, each in value.items():
            check_fill(each, f"{name}[{field!r}]")
    elif not isinstance(value, int | float | complex | str | bytes):
        numpy = sys.modules.get("numpy")
        if not (numpy and isinstance(value, numpy.ndarray | numpy.generic)):
            raise TypeError(
                f"{name} must be a number or a string, or a dict of them by field, got {value!r}"
            )


def fill_by_field(value: Any, fields: Collection[Any], path: str = "") -> dict[Any, Any]:
    """Return what pads each of `fields`: `value` itself or, of a dict, its entry or else 0.

    An entry for no field is an error, since a misspelt name would leave its field with 0.
    """
    if not isinstance(value, Mapping):
        return dict.fromkeys(fields, value)
    if unknown := [field for field in value if field not in fields]:
        owner = f"field {path} has" if path else "the items have"
        known = f"the fields {list(fields)}" if fields else "no fields"
        raise ValueError(f"value names the field {unknown[0]!r}, but {owner} {known}")
    return {field: value.get(field, 0) for field in fields}
