"""How the buffers of a run share `max_buffer_bytes`."""


class Budget:
    """A number of bytes. If the claims on it add up to more, each gets the same fraction."""

    def __init__(self, total: float) -> None:
        self._total = total
        self._claims: dict[object, float] = {}

    def claim(self, owner: object, size: float) -> float:
        """Replace `owner`'s claim, and return the fraction of it that is granted."""
        self._claims[owner] = size
        claimed = sum(self._claims.values())
        return 1.0 if claimed <= self._total else self._total / claimed

    def release(self, owner: object) -> None:
        self._claims.pop(owner, None)
