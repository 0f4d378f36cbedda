"""What the runs of a solve have come to, before it is dressed as a result."""

import math
from dataclasses import replace

from scipy.integrate import OdeSolver

from .._common.records import record
from . import messages
from .collector import OutputCollector
from .ending import Cause, Ending


@record
class Solution:
    ending: Ending
    output: OutputCollector
    error: float = math.inf  # of x*
    notes: tuple[str, ...] = ()  # sentences for the message
    rtol: float = math.nan  # of a transformed run
    has_floor: bool = True
    stepper: type[OdeSolver] | None = None  # of an ordinary run
    checked_to: float | None = None  # where a transformed run stopped vouching for it, if before its end

    def noting(self, *notes: str) -> "Solution":
        return replace(self, notes=(*self.notes, *notes))

    def undecided(self, cause: Cause, x_star: float) -> "Solution":
        """The same output, with no verdict."""
        return replace(
            self, ending=self.ending._replace(cause=Cause.EXPLAINED, singular=None), notes=(messages.of(cause, x_star),)
        )
