"""What `on_error="skip"` does with an error."""

import logging

from ..._errors import add_note
from .._stream import Stream

logger = logging.getLogger("asyncpipe")

_MOST_IN_A_ROW = 1000


class Skips:
    """Logs and counts the errors of one pass, until there are too many."""

    def __init__(self, here: Stream, max_errors: int | None = None) -> None:
        self._here = here
        self._max_errors = max_errors
        self._outputs = self._in_a_row = 0

    def skip(self, failure: BaseException, outputs: int) -> bool:
        """Count a failure that came after so many outputs. Return false if it must be raised."""
        here, node = self._here, self._here.node
        for each in {node, here.owner.node}:
            each.errors += 1
        self._in_a_row = self._in_a_row + 1 if outputs == self._outputs else 1
        self._outputs = outputs
        if self._max_errors is not None and node.errors > self._max_errors:
            add_note(failure, f"that is more errors than max_errors={self._max_errors}")
        elif self._in_a_row >= _MOST_IN_A_ROW:
            add_note(failure, f"{self._in_a_row} items in a row have failed")
        else:
            where = "; ".join(getattr(failure, "__notes__", ())[-1:])
            logger.warning("skipped %s: %s (%s)", type(failure).__name__, str(failure), where)
            here.owner.last_skipped = None if here.owner.made else failure
            return True
        here.engine.failures.add(failure)
        return False
