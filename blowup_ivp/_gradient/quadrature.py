"""Adaptive quadrature of a vector that may have corners and jumps."""

from collections.abc import Callable, Sequence

import numpy as np

from .._common.arrays import Array


def simpson(
    integrand: Callable[[float], Array],
    panels: Sequence[tuple[float, float]],
    allowed: Array,
    may_go_on: Callable[[], bool],
) -> Array | None:
    """Halves adjoining panels until that changes none by more than is `allowed`; None if it may not go on that long.

    The rule has nodes at the ends, so a jump shows wherever it lies. Gauss's would miss one beside an end.
    """
    total, at_end = np.zeros(len(allowed)), integrand(panels[0][0])
    for start, end in panels:
        waiting = [(start, end, at_end, integrand((start + end) / 2), at_end := integrand(end))]
        while waiting:
            if not may_go_on():
                return None
            left, right, first, middle, last = waiting.pop()
            centre, width = (left + right) / 2, right - left
            early, late = integrand((left + centre) / 2), integrand((centre + right) / 2)
            whole = width / 6 * (first + 4 * middle + last)
            halves = width / 12 * (first + 4 * early + 2 * middle + 4 * late + last)
            if (abs(halves - whole) > allowed).any():
                waiting += [(centre, right, middle, late, last), (left, centre, first, early, middle)]
            else:
                total += halves + (halves - whole) / 15
    return total
