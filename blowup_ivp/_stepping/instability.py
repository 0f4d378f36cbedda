"""Test whether errors would grow in components that have fallen below their tolerance.

Error control no longer follows such components, so `_integrator` asks this before it trusts what they did.
"""

import math

import numpy as np
from scipy.linalg.lapack import dgeev

from .._common.arrays import SMALL_SYSTEM, Array, Slopes, largest, total
from .._common.each import Each, Mask, divide, fmax, some
from .._problem.jacobian import dense_differences

# A rate below this share of the largest diagonal entry of the Jacobian is the error of its differences.
NEUTRAL_RATE_SHARE = 1e-5


def grows(rhs: Slopes, x: Each, y: Array, below_tolerance: Array, size: Array, duration: Each) -> Mask:
    """Return whether a disturbance of the `below_tolerance` components grows by a factor of e within `duration`.

    The disturbance has this `size` in each component. It is made in the direction of the slope and is not small, so it
    also finds the far side of a bottleneck.
    """
    slope = rhs(x, y)
    if len(y) > SMALL_SYSTEM:  # the mode of a field that grows first is a smooth one
        response = np.where(below_tolerance, (rhs(x, y + below_tolerance * size) - slope) / size, 0.0)
        return total(response) * duration > total(below_tolerance * 1.0)
    steps = np.copysign(size, slope)
    if y.ndim == 1:
        return _grows_in_one_problem(
            rhs, float(x), y, slope, below_tolerance.nonzero()[0].tolist(), steps.tolist(), float(duration)
        )
    jacobian = dense_differences(rhs, x, y, slope, steps)
    jacobian = np.where(
        below_tolerance & below_tolerance[:, None] & np.isfinite(jacobian), jacobian * size / size[:, None], 0.0
    )
    diagonal = jacobian.diagonal().T
    least_rate = np.asarray(fmax(divide(1.0, duration), NEUTRAL_RATE_SHARE * largest(abs(diagonal))))
    # Gershgorin's discs settle most members, for far less than the eigenvalues.
    row_sums = total(abs(jacobian).swapaxes(0, 1))
    may_grow = np.asarray(largest(row_sums - abs(diagonal) + diagonal) > least_rate)
    if some(may_grow):
        may_grow[may_grow] = np.linalg.eigvals(jacobian[:, :, may_grow].T).real.max(axis=1) > least_rate[may_grow]
    return may_grow


def _grows_in_one_problem(
    rhs: Slopes, x: float, y: Array, slope: Array, indices: list[int], steps: list[float], duration: float
) -> bool:
    """Return what `grows` does for one problem, which needs only the Jacobian of the components at `indices`."""
    if not indices:
        return False
    values = y.tolist()
    centre = slope.tolist()
    columns = []
    for j in indices:
        moved = y.copy()
        moved[j] = values[j] + steps[j]
        response = rhs(x, moved).tolist()
        entries = ((response[i] - centre[i]) / steps[j] for i in indices)
        columns.append([entry if math.isfinite(entry) else 0.0 for entry in entries])
    largest_diagonal = max(abs(column[j]) for j, column in enumerate(columns))
    least_rate = fmax(divide(1.0, duration), NEUTRAL_RATE_SHARE * largest_diagonal)
    if len(indices) == 1:
        return bool(columns[0][0] > least_rate)
    real_parts = dgeev(columns, 0, 0)[0]
    return bool(max(real_parts.tolist()) > least_rate)
