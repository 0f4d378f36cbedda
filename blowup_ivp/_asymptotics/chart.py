"""The default change of variable: a non-local transformation fitted afresh for each step.

With a singularity expected at distance ``S``, take g proportional to 1/(distance left). Then x is
an explicit function of the new variable u, which runs from 0 to 1 while the distance left shrinks
by ``exp(-depth)``. If the slope follows a power of that distance, y is explicit too, and a stepper
only integrates the *deviation* from it. The fit sets the cost and never the answer: with
``depth = 0`` this is a plain step in x.
"""

import numpy as np

from .._common.arrays import Array, Each

# Stands in for zero in expm1(a u) / a, whose limit is u; far below rounding and above underflow.
NUDGE = 2.0**-500


class Chart:
    """The map from u in [0, 1] to distance travelled, and the path predicted along it.

    Parameters
    ----------
    y, slope : ndarray
        The state at u = 0, and its derivative along the direction of travel.
    stretch : float or ndarray
        Distance per unit of u at u = 0.
    depth : float or ndarray
        By how many factors of e the distance left shrinks over the chart.
    power : ndarray
        Each slope is predicted to vary as (distance left) ** -power.
    """

    __slots__ = ("_per_shrink", "_per_swell", "_shrink", "_speed", "_stretch", "_swell", "y")

    def __init__(self, y: Array, slope: Array, stretch: Each, depth: Each, power: Array) -> None:
        self.y, self._stretch, self._speed = y, stretch, slope * stretch
        self._shrink = -NUDGE - depth
        self._swell = (power - 1) * depth + NUDGE
        self._per_shrink, self._per_swell = 1 / self._shrink, 1 / self._swell

    def distance(self, u: Each) -> Each:
        return np.expm1(self._shrink * u) * self._per_shrink * self._stretch

    def locate(self, distance: Each) -> Each:
        """The inverse of `distance`."""
        return np.log1p(distance / self._stretch * self._shrink) * self._per_shrink

    def pace(self, u: Each) -> Each:
        """d(distance)/du, which is 1/g."""
        return np.exp(self._shrink * u) * self._stretch

    def prediction(self, u: Each) -> tuple[Array, Array]:
        """The predicted change of y since u = 0, and the predicted dy/du."""
        grown = np.expm1(self._swell * u)
        return grown * self._per_swell * self._speed, (grown + 1) * self._speed
