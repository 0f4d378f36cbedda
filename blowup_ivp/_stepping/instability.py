"""Whether errors would grow in components that error control has let go."""

import numpy as np
from scipy.linalg.lapack import dgeev

from .._common.arrays import SMALL_SYSTEM, Array, Slopes, largest, total
from .._common.each import Each, Mask, divide, fmax, some
from .._problem.jacobian import dense_differences

# A rate below this share of the largest entry of the Jacobian is the error of its differences.
NEUTRAL = 1e-5


def grows(rhs: Slopes, x: Each, y: Array, blind: Array, size: Array, duration: Each) -> Mask:
    """Whether a disturbance of the `blind` components, of this `size`, grows by e within `duration`.

    It is made in the direction of motion and is not small, so it also finds the far side of a bottleneck.
    """
    slope = rhs(x, y)
    if len(y) > SMALL_SYSTEM:  # the mode of a field that grows first is a smooth one
        response = np.where(blind, (rhs(x, y + blind * size) - slope) / size, 0.0)
        return total(response) * duration > total(blind * 1.0)
    steps = np.copysign(size, slope)
    if y.ndim == 1:
        return _grows_alone(rhs, float(x), y, slope, blind.nonzero()[0].tolist(), steps.tolist(), float(duration))
    jacobian = dense_differences(rhs, x, y, slope, steps)
    jacobian = np.where(blind & blind[:, None] & np.isfinite(jacobian), jacobian * size / size[:, None], 0.0)
    diagonal = jacobian.diagonal().T
    least = np.asarray(fmax(divide(1.0, duration), NEUTRAL * largest(abs(diagonal))))
    # Gershgorin's discs settle most members, for far less than the eigenvalues.
    possible = np.asarray(largest(total(abs(jacobian).swapaxes(0, 1)) - abs(diagonal) + diagonal) > least)
    if some(possible):
        possible[possible] = np.linalg.eigvals(jacobian[:, :, possible].T).real.max(axis=1) > least[possible]
    return possible


def _grows_alone(
    rhs: Slopes, x: float, y: Array, slope: Array, blind: list[int], steps: list[float], duration: float
) -> bool:
    """The same for one problem, which needs only the columns of the blind components."""
    values, centre, columns = y.tolist(), slope.tolist(), []
    for j in blind:
        moved = y.copy()
        moved[j] = values[j] + steps[j]
        response = rhs(x, moved).tolist()
        changes = ((response[i] - centre[i]) / steps[j] for i in blind)
        columns.append([change if change - change == 0 else 0.0 for change in changes])
    if not blind:
        return False
    least = fmax(divide(1.0, duration), NEUTRAL * max(abs(column[j]) for j, column in enumerate(columns)))
    return bool((columns[0][0] if len(blind) == 1 else max(dgeev(columns, 0, 0)[0].tolist())) > least)
