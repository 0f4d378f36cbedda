"""One step of Radau IIA of order 5 under the change of variable, which `ArrayKernel` takes while a problem is stiff.

The method and its simplified Newton iteration are those of SciPy's Radau, whose coefficients these are.
That class cannot advance many problems, and would have to be rebuilt for each change of variable.
`scalar_radau` has the step for a small system, and takes its constants from here.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._asymptotics.change_of_variable import ChangeOfVariable
from .._common.arrays import Array, Slopes, combine, largest, transform
from .._common.each import Count, Each, Mask, divide, log, no, some, where
from .._common.scipy_private import RADAU_COMPLEX_MU, RADAU_DENSE, RADAU_ERROR, RADAU_MU, RADAU_NODES, RADAU_T, RADAU_TI
from .._problem.span import Position, Span
from .linear_algebra import Solver

# If Newton's method needs more iterations than this, a shorter step is cheaper.
MAX_NEWTON_ITERATIONS = 7
# Newton's method stops at this share of the allowed error, which the error estimate would magnify.
NEWTON_ERROR_SHARE = 0.03

# The error estimate is of order 3 and the error of order 5, so the estimate may be this many tolerances at
# `SLACK_RTOL`.
IMPLICIT_SLACK = 10.0
SLACK_RTOL = 1e-6
# At tighter tolerances the slack grows as this power of 1 / rtol.
SLACK_POWER = 1 / 6
# The true error is at most this share of the estimate.
MAX_TRUE_ERROR_SHARE = 0.1
# Being of higher order, that share is also at most this many times sqrt(estimate / step increment).
TRUE_ERROR_ROOT_FACTOR = 10.0
# The error ratio given to a step on which Newton's method failed: it halves the step.
HALVING_ERROR_RATIO = 110.0
# The error ratio given to a step which is to be tried again, much as it was, with a new Jacobian.
RETRY_ERROR_RATIO = 1.01
# In an approach, the few stages can stride past the first sign of rounding, to where it is too coarse to be
# measured. So it is looked for whenever s has fallen by this many factors of e.
ROUND_OFF_SPACING = 2.5
# With a Jacobian from where it was much larger, Newton's method seems to converge at once. So no step
# may see a stiff component's rate fall by more than this factor.
MAX_STIFFNESS_FALL = 4.0

# The real eigenvalue of the inverse of Radau's matrix, and one of its complex pair.
RADAU_EIGENVALUES = RADAU_MU, RADAU_COMPLEX_MU
# The eigenvalues, as they act on the real unknown and on the two parts of the complex one.
_EIGENVALUE_MATRIX = np.array(
    [
        [RADAU_MU, 0, 0],
        [0, RADAU_COMPLEX_MU.real, -RADAU_COMPLEX_MU.imag],
        [0, RADAU_COMPLEX_MU.imag, RADAU_COMPLEX_MU.real],
    ]
)
# These map the three stages to the collocation polynomial's coefficients, and to its derivatives at the nodes.
COLLOCATION_MATRIX = RADAU_DENSE.T
STAGE_DERIVATIVES = (np.arange(1, 4) * RADAU_NODES[:, None] ** np.arange(3)) @ COLLOCATION_MATRIX
# These weights give the error estimate from the stages. SciPy damps it in stiff components. Undamped, it holds the
# interpolant to the tolerance too.
STAGE_ERROR_WEIGHTS = RADAU_ERROR / RADAU_MU


def error_slack(rtol: float) -> float:
    """Return how many times the allowed error the estimate of a step may be.

    The allowance for noise is not multiplied, since that is already what noise makes of an estimate.
    """
    return IMPLICIT_SLACK * math.pow(SLACK_RTOL / rtol, SLACK_POWER)


def is_round_off_due(s_end: Each, log_step: Each) -> Mask:
    """Return whether rounding is to be looked for after a step of an approach that ends `s_end` from x*."""
    return log(s_end) % ROUND_OFF_SPACING + log_step >= ROUND_OFF_SPACING


class Trial(NamedTuple):
    """The result of an attempted step of Radau."""

    dy: Array  # the change of y
    slope: Array  # at the end, from the collocation polynomial, since `fun` magnifies a stiff component's error
    error: Array  # the size of the error estimate
    coefficients: Array  # of the deviation from the prediction, as in `StepCurve`
    converged: Mask  # whether Newton's method converged
    finite: Mask  # whether every value of `fun` was finite
    iterations: Count  # of Newton's method, at three calls of `fun` each


def attempt(
    rhs: Slopes, span: Span, position: Position, change: ChangeOfVariable, solvers: Sequence[Solver], allowed: Array
) -> Trial:
    """Take a step from u = 0 to 1 by solving the collocation equations for the deviation from the predicted path.

    `solvers` solve the linear systems for the two `RADAU_EIGENVALUES`, with d(distance)/du taken in the middle of the
    step. Newton's corrections are measured against `allowed`. Each member of a batch stops iterating on its own, so
    that the others do not affect it.
    """
    nodes = RADAU_NODES.tolist()
    xs = [span.place(position, change.distance(u)) for u in nodes]
    rates = [change.rate(u) for u in nodes]
    predictions = [change.prediction(u) for u in nodes]
    solve_real, solve_complex = solvers

    # As in SciPy, z holds the deviations at the three stages, and w the same in the basis that decouples them.
    z, w = np.zeros((2, 3, *change.y.shape))
    derivatives = np.empty_like(z)
    complex_residual = np.empty(change.y.shape, complex)
    active: Mask = True
    converged: Mask = False
    finite: Mask = True
    iterations: Count = 0
    last_size: Each = np.nan
    for remaining in range(MAX_NEWTON_ITERATIONS - 1, -1, -1):
        for i, (dy, speed) in enumerate(predictions):
            np.multiply(rhs(xs[i], change.y + (dy + z[i])), rates[i], out=derivatives[i])
            derivatives[i] -= speed
        residual = transform(RADAU_TI, derivatives)
        if some(iterations > 0):
            residual -= transform(_EIGENVALUE_MATRIX, w)

        complex_residual.real, complex_residual.imag = residual[1:]
        solved = solve_complex(complex_residual)
        correction = derivatives  # whose storage is free again
        correction[0] = solve_real(residual[0])
        correction[1] = solved.real
        correction[2] = solved.imag
        w += where(active, correction, 0.0)
        z = transform(RADAU_T, w)

        size = largest(np.abs(correction, out=correction).max(axis=0) / allowed)
        rate = divide(size, last_size)
        last_size = size
        # The corrections to come sum to size * rate / (1 - rate).
        done = (size * rate < NEWTON_ERROR_SHARE * (1 - rate)) | (size < NEWTON_ERROR_SHARE * NEWTON_ERROR_SHARE)
        misses_tolerance = size * where(rate < 1, rate, 0.0) ** (remaining + 1) > 1  # even after the last iteration
        hopeless = no(size < np.inf) | (rate >= 1) | misses_tolerance
        if some(no(size < np.inf)):
            finite = finite & (no(active) | (largest(abs(residual[0])) < np.inf))
        iterations = iterations + active
        converged = converged | (active & done)
        active = active & no(done | hopeless)
        if not some(active):
            break
    dy, speed = predictions[-1]
    slope = (speed + combine(STAGE_DERIVATIVES[-1], z)) / rates[-1]
    return Trial(
        dy=dy + z[-1],
        slope=slope,
        error=abs(combine(STAGE_ERROR_WEIGHTS, z)),
        coefficients=transform(COLLOCATION_MATRIX, z),
        converged=converged,
        finite=finite,
        iterations=iterations,
    )
