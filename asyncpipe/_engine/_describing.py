"""How a stage declares its fields."""

from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def stage_dataclass(cls: type[T]) -> type[T]:
    """Make a dataclass that is equal only to itself, and that the type checker keeps frozen.

    Frozen at run time too, it would take four times as long to make, for each request of a service.
    """
    return dataclass(cls, eq=False, repr=False)
