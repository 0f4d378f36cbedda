"""Integrate a vector that may have corners and jumps, for the adjoint's derivatives by the parameters."""

from collections.abc import Callable, Sequence

import numpy as np

from .._common.arrays import Array


def adaptive_simpson(
    integrand: Callable[[float], Array],
    panels: Sequence[tuple[float, float]],
    allowed: Array,
    may_go_on: Callable[[], bool],
) -> Array | None:
    """Return the integral over adjoining `panels`, each halved until that changes it by no more than is `allowed`.

    Return None as soon as `may_go_on` is false. Simpson's rule has nodes at the ends, so a jump shows wherever it lies.
    Gauss's would miss one beside an end.
    """
    total = np.zeros(len(allowed))
    at_end = integrand(panels[0][0])
    for start, end in panels:
        at_start = at_end
        at_middle = integrand((start + end) / 2)
        at_end = integrand(end)
        waiting = [(start, end, at_start, at_middle, at_end)]
        while waiting:
            if not may_go_on():
                return None
            left, right, first, middle, last = waiting.pop()
            centre = (left + right) / 2
            width = right - left
            early, late = integrand((left + centre) / 2), integrand((centre + right) / 2)
            whole = width / 6 * (first + 4 * middle + last)
            halves = width / 12 * (first + 4 * early + 2 * middle + 4 * late + last)
            if (abs(halves - whole) > allowed).any():
                waiting += [(centre, right, middle, late, last), (left, centre, first, early, middle)]
            else:
                total += halves + (halves - whole) / 15
    return total
