"""Whether errors would grow in components that error control has let go."""

import numpy as np

from .._common.arrays import SMALL_SYSTEM, Array, Slopes, largest, total
from .._common.each import Each, divide, some, where
from .._problem.jacobian import dense_differences

# A rate below this share of the largest entry of the Jacobian is the error of its differences.
NEUTRAL = 1e-5


def grows(rhs: Slopes, x: Each, y: Array, blind: Array, size: Array, duration: Each) -> Each:
    """Whether a disturbance of the `blind` components, of this `size`, grows by e within `duration`.

    It is made in the direction of motion and is not small, so it also finds the far side of a bottleneck.
    """
    slope = rhs(x, y)
    if len(y) > SMALL_SYSTEM:  # the mode of a field that grows first is a smooth one
        push = blind * size
        response = np.where(blind, (rhs(x, y + push) - slope) / size, 0.0)
        return total(response) * duration > total(blind * 1.0)
    jacobian = dense_differences(rhs, x, y, slope, np.copysign(size, slope))
    jacobian = np.where(blind & blind[:, None] & np.isfinite(jacobian), jacobian * size / size[:, None], 0.0)
    entries, diagonal = abs(jacobian), jacobian.diagonal().T
    least = np.maximum(divide(1.0, duration), NEUTRAL * largest(abs(diagonal)))
    # Gershgorin's discs settle most cases, for far less than the eigenvalues.
    possible = largest(sum(entries.swapaxes(0, 1)) - abs(diagonal) + diagonal) > least
    if not some(possible):
        return False
    return where(possible, largest(np.linalg.eigvals(jacobian.T).real.T) > least, False)
