"""Notice that a solution has passed through a 0/0 of `fun`, as in the third to sixth Painlevé equations.

`chain` adds the resulting note to the message of a solve through poles.
"""

import numpy as np

from .._common.arrays import SMALL_SYSTEM, Array
from .._driver.runs import Runs
from .._output.solution import Solution

# A component that dips to this share of its largest value before and of that after has touched zero.
TOUCHING_SHARE = 1e-6

_ZERO_OVER_ZERO = (
    "`fun` has no value where y[{}] = 0, which the solution reaches near x = {:.6g}. Digits are lost at such a 0/0, "
    "and the solution past it may not be unique: rewrite the equation so that it does not divide by that component."
)


def zero_over_zero_note(runs: Runs, segments: list[Solution]) -> str | None:
    """Return a sentence for the message if `fun` has no value where a component of the solution is zero.

    Only a small real system is tested, with one call of `fun` at the first zero of each component.
    """
    problem = runs.rhs.problem
    if problem.is_complex or len(problem.y0) > SMALL_SYSTEM:
        return None
    untested = set(range(len(problem.y0)))
    for segment in segments:
        if not untested:
            break
        x, _, y = segment.output.columns()
        at_zero = _steps_with_a_zero(y)
        for i in sorted(untested):
            if not at_zero[i].any():
                continue
            untested.remove(i)
            nearest = int(at_zero[i].argmax())
            if abs(y[i, nearest + 1]) < abs(y[i, nearest]):
                nearest += 1
            state_on_zero = y[:, nearest] * (np.arange(len(y)) != i)
            if not np.isfinite(runs.rhs.slope(x[nearest], state_on_zero)).all():
                return _ZERO_OVER_ZERO.format(i, x[nearest])
    return None


def _steps_with_a_zero(y: Array) -> Array:
    """Return whether each component crosses zero in each step, or touches it at the step's start: shape (n, m - 1)."""
    size = abs(y)
    largest_before = np.maximum.accumulate(size, axis=1)
    largest_after = np.maximum.accumulate(size[:, ::-1], axis=1)[:, ::-1]
    touches = size < TOUCHING_SHARE * np.minimum(largest_before, largest_after)
    crosses = y[:, :-1] * y[:, 1:] < 0
    has_zero: Array = crosses | touches[:, :-1]
    return has_zero
