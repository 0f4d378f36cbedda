"""The record in which the driver hands one segment of a solution to `assembly`, which makes the result of it.

What a single run learns is in its `Ending`. What takes several runs to know, such as the error of x*, is a field of
`Solution`. Give a new field a default: `_starts`, `_paper` and `_continuation` make solutions of their own, and the
last makes some that no run stands behind. `result` lists the other steps for a new field of the result.
"""

import math
from dataclasses import replace

from scipy.integrate import OdeSolver

from .._common.arrays import Array
from .._common.records import record
from . import messages
from .collector import OutputCollector
from .ending import Cause, Ending


@record
class Solution:
    """The answer from one start up to the first singularity, reset or other ending.

    Attributes
    ----------
    ending
        Why and where the segment ends.
    output
        Its points, events and interpolants.
    error
        The error bar of x*, or inf if there is none.
    notes
        Sentences that follow that of the ending's cause in the message. In a chain, only the last segment's are shown.
    rtol, has_adaptive_atol
        The tolerance of the transformed run that gave the output. `rtol` is NaN for a reference solve, and for an
        answer that is undecided, unchecked or unfinished.
    stepper
        The class of the stepper, if the output is that of a reference solve.
    checked_to
        The x at which the check for singularities stopped, if that is before the end of the segment.
    y_error
        The estimated error of a reference solve's state at the end of its check, if there is an estimate.
    """

    ending: Ending
    output: OutputCollector
    error: float = math.inf
    notes: tuple[str, ...] = ()
    rtol: float = math.nan
    has_adaptive_atol: bool = True
    stepper: type[OdeSolver] | None = None
    checked_to: float | None = None
    y_error: Array | None = None

    def noting(self, *notes: str) -> "Solution":
        """Return a copy with these sentences added to its message."""
        return replace(self, notes=(*self.notes, *notes)) if notes else self

    def undecided(self, cause: Cause, x_star: float) -> "Solution":
        """Return the same output as a failure, whose message is that of `cause` about the doubtful point `x_star`."""
        ending = self.ending._replace(cause=Cause.EXPLAINED, singular=None)
        return replace(self, ending=ending, notes=(messages.of(cause, x_star),))
