"""What stages are called, in errors, statistics and states."""

from .._coordination import name_of


def called(kind: str, fn: object) -> str:
    """Name a stage after its function, if that has a name."""
    return kind if (name := name_of(fn)) == "<lambda>" else f"{kind}({name})"
