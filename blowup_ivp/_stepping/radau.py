"""One step of Radau IIA of order 5 under the change of variable, for one problem or a batch.

The method and its simplified Newton iteration are those of SciPy's Radau, whose coefficients these are.
That class cannot advance many problems, and would have to be rebuilt for each change of variable.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._asymptotics.change_of_variable import ChangeOfVariable
from .._common.arrays import Array, Slopes, combine, largest, transform
from .._common.each import Count, Each, Mask, divide, no, some, where
from .._common.scipy_private import RADAU_COMPLEX_MU as COMPLEX_MU
from .._common.scipy_private import RADAU_DENSE, RADAU_ERROR
from .._common.scipy_private import RADAU_MU as MU
from .._common.scipy_private import RADAU_NODES as NODES
from .._common.scipy_private import RADAU_T as T
from .._common.scipy_private import RADAU_TI as TI
from .._problem.span import Position, Span
from .linear_algebra import Solver

MAX_ITERATIONS = 7
# Newton's method stops at this share of the allowed error, which the error estimate would magnify.
NEWTON_TOLERANCE = 0.03

SHIFTS = MU, COMPLEX_MU
# The shifts, as they act on the real unknown and on the two parts of the complex one.
_SHIFT_MATRIX = np.array([[MU, 0, 0], [0, COMPLEX_MU.real, -COMPLEX_MU.imag], [0, COMPLEX_MU.imag, COMPLEX_MU.real]])
_END_DERIVATIVE = RADAU_DENSE @ np.arange(1.0, 4.0)


class Trial(NamedTuple):
    """An attempted step."""

    dy: Array
    slope: Array  # of the collocation polynomial, since `fun` magnifies a stiff component's error
    error: Array
    coefficients: Array  # of the deviation, as in `StepCurve`
    converged: Mask
    finite: Mask  # whether `fun` was
    iterations: Count


def attempt(
    rhs: Slopes, span: Span, position: Position, change: ChangeOfVariable, solvers: Sequence[Solver], allowed: Array
) -> Trial:
    """Step from u = 0 to 1. Each member stops iterating on its own, so that the others do not affect it.

    `solvers` are for the `SHIFTS`, and the rate in the middle of the step.
    """
    nodes = NODES.tolist()
    xs = [span.place(position, change.distance(u)) for u in nodes]
    rates, predictions = [change.rate(u) for u in nodes], [change.prediction(u) for u in nodes]
    solve_real, solve_complex = solvers

    z, w = np.zeros((2, 3, *change.y.shape))
    f, pair = np.empty_like(z), np.empty(change.y.shape, complex)
    active: Mask = True
    converged: Mask = False
    finite: Mask = True
    iterations: Count = 0
    last_size: Each = np.nan
    for remaining in range(MAX_ITERATIONS - 1, -1, -1):
        for i, (dy, speed) in enumerate(predictions):
            np.multiply(rhs(xs[i], change.y + (dy + z[i])), rates[i], out=f[i])
            f[i] -= speed
        residual = transform(TI, f)
        if some(iterations > 0):
            residual -= transform(_SHIFT_MATRIX, w)
        pair.real, pair.imag = residual[1:]
        solved, correction = solve_complex(pair), f
        correction[0], correction[1], correction[2] = solve_real(residual[0]), solved.real, solved.imag
        w += where(active, correction, 0.0)
        z = transform(T, w)
        size = largest(np.abs(correction, out=correction).max(axis=0) / allowed)
        rate, last_size = divide(size, last_size), size
        # The corrections to come sum to size * rate / (1 - rate).
        done = (size * rate < NEWTON_TOLERANCE * (1 - rate)) | (size < NEWTON_TOLERANCE * NEWTON_TOLERANCE)
        hopeless = no(size < np.inf) | (rate >= 1) | (size * where(rate < 1, rate, 0.0) ** (remaining + 1) > 1)
        if some(no(size < np.inf)):
            finite = finite & (no(active) | (largest(abs(residual[0])) < np.inf))
        iterations, converged = iterations + active, converged | (active & done)
        active = active & no(done | hopeless)
        if not some(active):
            break
    dy, speed = predictions[-1]
    slope = (speed + combine(_END_DERIVATIVE, z)) / rates[-1]
    # SciPy damps this estimate in stiff components. Undamped, it holds the interpolant to the tolerance too.
    error = abs(combine(RADAU_ERROR / MU, z))
    return Trial(dy + z[-1], slope, error, transform(RADAU_DENSE.T, z), converged, finite, iterations)
