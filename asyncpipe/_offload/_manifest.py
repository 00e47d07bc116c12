"""What a pickle is for, and what was found in it that workers had better not have copies of."""

from dataclasses import dataclass, field


@dataclass
class Manifest:
    is_local: bool = False  # whether the workers are on this machine
    is_function: bool = False  # as opposed to the arguments of one call
    generator: str | None = None
    files: list[str] = field(default_factory=list)
