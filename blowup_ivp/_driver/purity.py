"""Whether `fun` is a function of x and y alone. If it is not, no second run solves the same equation."""

import numpy as np

from .._common.arrays import as_real
from .._output import messages
from .._problem.user_functions import derivatives
from .runs import Runs

# A repeated call may differ by this share of the largest slope until then, as one with an inner iteration does.
REPEATABLE = 1e-6


def writes(runs: Runs) -> bool:
    """Whether `fun` has been seen to change its argument by more than `atol`."""
    written = runs.rhs.written
    return written is not None and bool((abs(as_real(written.ravel())) > runs.options.tolerance.atol).any())


def impurity(runs: Runs) -> str | None:
    """What is wrong with `fun`, as the start of a sentence. This repeats the calls that were kept."""
    if writes(runs):
        return messages.WRITES
    rhs, samples = runs.rhs, runs.rhs.samples[:]
    for i, now in rhs.changes(samples):
        y = samples[i][1]
        slopes = [derivatives(f, y, rhs.problem.order) for f in (now, *(f for _, _, f in samples[: i + 1]))]
        scale = np.fmax.reduce(np.abs(slopes[1:]))
        differs = abs(slopes[0] - slopes[-1]) > REPEATABLE * scale
        if (differs | (np.isnan(slopes[0]) != np.isnan(slopes[-1]))).any():
            return messages.HAS_MEMORY
    return None
