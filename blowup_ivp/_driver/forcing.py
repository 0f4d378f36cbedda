"""Whether errors could carry a solution across a threshold that moves with x.

An autonomous equation shows its thresholds, since the solution pauses near them. One that depends on x can repel
its neighbours in full motion, with no trace in the steps. A linear one has no thresholds at all.
"""

import numpy as np

from .._common.arrays import Array
from .._problem.rhs import RightHandSide
from .coefficient import EARLY

# A run of fewer calls has had no time to amplify its errors, unless a fading coefficient lengthened its steps.
# Then its last state, put back to an early x, moves this many times faster than in the last step.
BRIEF_CALLS = 48
FASTER = 3.0
# `fun` is compared at these shares of the run, which are in no ratio that a period would share. The early
# one finds a coefficient that rises from zero and fades.
PLACES = (0.0, 0.0031, 0.382)
# It is linear if it meets its own chord at this share of the way, to this share of its values.
INNER_POINT, LINEAR = 0.382, 1e-10


def could_repel(rhs: RightHandSide, y: Array, length: float, calls: float, last_speeds: list[float]) -> bool:
    """For a run of this length and cost that has ended at `y`."""
    early, *xs = (np.float64(rhs.span.start + rhs.span.direction * share * length) for share in (EARLY, *PLACES))
    # A complex solution passes beside a pole unless it is aimed at it, so a brief one is not worth even a call.
    if calls < BRIEF_CALLS and (
        rhs.problem.is_complex or (abs(rhs.slope(early, y.copy())) <= FASTER * np.array(last_speeds)).all()
    ):
        return False
    return _is_forced_and_nonlinear(rhs, y, xs)


def _is_forced_and_nonlinear(rhs: RightHandSide, y: Array, xs: list[np.float64]) -> bool:
    """Along the chord from y0 to `y`."""
    at_end = [rhs.slope(x, y.copy()) for x in xs]
    first, *others = (slope.tolist() for slope in at_end)
    if all(other == first for other in others):
        return False
    y0 = rhs.problem.y0
    for x, last in zip(xs, at_end, strict=True):
        start, inner = rhs.slope(x, y0.copy()), rhs.slope(x, y0 + INNER_POINT * (y - y0))
        if not (abs(start + INNER_POINT * (last - start) - inner) <= LINEAR * (abs(start) + abs(last))).all():
            return True
    return False
