"""What becomes of the errors of one pass: their notes, their count, and which are skipped."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

from .._coordination import uncancelled
from .._errors import add_note, as_failure, show
from .._waiting import StopToken
from ._failures import Failures
from ._plan import StageNode

logger = logging.getLogger("asyncpipe")

_MOST_IN_A_ROW = 1000


class Blame:
    """`owner` is that of the stage for whose item this pipeline was made, if it is nested."""

    _last_skipped: BaseException | None = None
    next_index: Callable[[], int]  # of the pass's outputs

    _outputs = _in_a_row = 0

    def __init__(
        self, failures: Failures, node: StageNode, life: StopToken, owner: Blame | None
    ) -> None:
        self.node = node
        self.owner = owner
        self._failures = failures
        self._life = life

    def fail(self, error: BaseException, index: int, item: Any = ...) -> BaseException:
        """Turn what user code raised into the stage's failure, which the run will not lose."""
        failure = self.annotate(error, index, item)
        (self.owner or self).node.errors += 1
        if self._life.stopped and _follows_cancellation(error):
            self._failures.add_cleanup_error(failure)
        else:
            self._failures.add(failure)
        return failure

    def annotate(self, error: BaseException, index: int, item: Any = ...) -> BaseException:
        failure = as_failure(uncancelled(error))
        outer = (self.owner or self).node
        is_its_lane = outer.inputs and not self.node.inputs and outer.name == self.node.name
        within = "" if outer is self.node or is_its_lane else f" within {outer.name!r}"
        if (part := outer.part) is not None:
            within += f" of part {part}"
        shown = "" if item is ... else f": {show(item)}"
        place = f"in stage {self.node.name!r}{within}, at item "
        if notes := getattr(failure, "__notes__", None):  # one error may be raised for many items
            notes[:] = [note for note in notes if not note.startswith(place)]
        add_note(failure, f"{place}{index}{shown}")
        return failure

    def skip(
        self,
        failure: BaseException,
        outputs: int,
        max_errors: int | None = None,
        is_reported: bool = False,
    ) -> bool:
        """Count a failure that came after so many outputs. Return false if it must be raised."""
        owner = self.owner or self
        for node in {self.node, owner.node}:
            node.errors += 1
        self._in_a_row = self._in_a_row + 1 if outputs == self._outputs else 1
        self._outputs = outputs
        if max_errors is not None and self.node.errors > max_errors:
            add_note(failure, f"that is more errors than max_errors={max_errors}")
        elif self._in_a_row >= _MOST_IN_A_ROW:
            add_note(failure, f"{self._in_a_row} items in a row have failed")
        else:
            if not is_reported:
                where = "; ".join(getattr(failure, "__notes__", ())[-1:])
                logger.warning("skipped %s: %s (%s)", type(failure).__name__, str(failure), where)
            owner._last_skipped = None if outputs or owner.next_index() else failure
            return True
        self._failures.add(failure)
        return False

    def last_skipped(self) -> BaseException | None:
        """At the end of a pass without outputs, return the last error that it skipped."""
        failure, self._last_skipped = self._last_skipped, None
        if failure is not None:
            add_note(failure, "every item of this pass was skipped")
            self._failures.add(failure)
        return failure

    def freeze(self, next_index: int) -> None:
        """The pass has stopped."""
        self._last_skipped, self.next_index = None, lambda: next_index

    @contextlib.contextmanager
    def cleaning_up(self) -> Iterator[None]:
        """Keep an error of the block, to be raised when the run is left."""
        try:
            try:
                yield
            except BaseExceptionGroup as group:  # from a generator that paused in a task group
                if (rest := group.split(GeneratorExit)[1]) is not None:
                    raise rest from rest.__cause__
        except Exception as error:
            self._failures.add_cleanup_error(self.annotate(error, self.next_index()))


def _follows_cancellation(error: BaseException) -> bool:
    """Return whether `error` was raised by a `finally` or an `except` that a cancellation ran."""
    context = error.__context__
    while isinstance(context, Exception):
        context = context.__context__
    return context is not None
