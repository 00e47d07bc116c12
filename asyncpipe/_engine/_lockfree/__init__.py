"""The parts that threads share without a lock, as one would cost too much for each item.

They are safe only under the GIL: they count on threads seeing each other's writes in order, on
`+=` of a number not being interrupted, and on a call into C being one step. Nothing outside this
package may.
"""

from ._budget import Budget
from ._handoff import Handoff, Tap
from ._meter import Meter, waits
from ._stopwatch import Stopwatch
from ._trail import PositionLog
from ._turnstile import Attempt, NoOutput, Turnstile

__all__ = [
    "Attempt",
    "Budget",
    "Handoff",
    "Meter",
    "NoOutput",
    "PositionLog",
    "Stopwatch",
    "Tap",
    "Turnstile",
    "waits",
]
