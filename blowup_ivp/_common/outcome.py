"""The ways in which a solve can end, as every result reports them in `outcome` and `status`."""

from enum import Enum
from typing import Literal


class Outcome(str, Enum):
    """How a solve ended. Each member equals its name in lower case, such as ``"blowup"``.

    Attributes
    ----------
    COMPLETED
        The end of the span was reached.
    EVENT
        A terminal event came first.
    BLOWUP
        A component of the state diverges at a finite ``x_star``.
    QUENCH
        The state stays bounded and its derivative diverges at ``x_star``.
    OVERFLOW
        Growth left the range of floats with no finite ``x_star`` in sight.
    BUDGET
        The budget of calls of ``fun`` ran out.
    FAILED
        Anything else; ``message`` gives the cause.

    Examples
    --------
    >>> from blowup_ivp import Outcome, solve_blowup_ivp
    >>> outcome = solve_blowup_ivp(lambda x, y: y**2, (0, 2), [1.0]).outcome
    >>> outcome is Outcome.BLOWUP, outcome == "blowup"
    (True, True)
    """

    COMPLETED = "completed"
    EVENT = "event"
    BLOWUP = "blowup"
    QUENCH = "quench"
    OVERFLOW = "overflow"
    BUDGET = "budget"
    FAILED = "failed"

    def __str__(self) -> str:
        return self.value


def status_of(outcome: Outcome) -> Literal[-1, 0, 1]:
    """Return solve_ivp's `status` for an outcome. A singularity counts as a terminal event."""
    if outcome is Outcome.COMPLETED:
        return 0
    return 1 if outcome in (Outcome.EVENT, Outcome.BLOWUP, Outcome.QUENCH) else -1
