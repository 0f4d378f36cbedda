"""Say so if the solution has passed through a 0/0 of `fun`, as in the third to sixth Painlevé equations."""

import numpy as np

from .._common.arrays import SMALL_SYSTEM
from .._driver.runs import Runs
from .._output.solution import Solution

# A component that dips to this share of its largest value before and of that after has touched zero.
TOUCH = 1e-6

_ZERO_OVER_ZERO = (
    "`fun` has no value where y[{}] = 0, which the solution reaches near x = {:.6g}. Digits are lost at such a 0/0, "
    "and the solution past it may not be unique: rewrite the equation so that it does not divide by that component."
)


def zero_over_zero(runs: Runs, pieces: list[Solution]) -> str | None:
    """A sentence for the message. `fun` is tried at the first zero of each component of a small system."""
    problem = runs.rhs.problem
    waiting = set() if problem.is_complex or len(problem.y0) > SMALL_SYSTEM else set(range(len(problem.y0)))
    for piece in pieces:
        if not waiting:
            break
        x, _, y = piece.output.columns()
        size = abs(y)
        around = np.minimum(np.maximum.accumulate(size, 1), np.maximum.accumulate(size[:, ::-1], 1)[:, ::-1])
        at_zero = (y[:, :-1] * y[:, 1:] < 0) | (size < TOUCH * around)[:, :-1]
        for i in sorted(waiting):
            if at_zero[i].any():
                waiting.remove(i)
                k = int(at_zero[i].argmax())
                k += bool(size[i, k + 1] < size[i, k])
                if not np.isfinite(runs.rhs.slope(x[k], y[:, k] * (np.arange(len(y)) != i))).all():
                    return _ZERO_OVER_ZERO.format(i, x[k])
    return None
