"""The default change of variable: a non-local transformation fitted afresh for each step.

With a singularity expected at distance ``S``, take g proportional to 1/(distance left). Then x is
an explicit function of the new variable u, which runs from 0 to 1 while the distance left shrinks
by ``exp(-depth)``. If the slope follows a power of that distance, y is explicit too, and a stepper
only integrates the *deviation* from it. The fit sets the cost and never the answer: with
``depth = 0`` this is a plain step in x.
"""

import numpy as np

from ._arrays import Array, Each

# Stands in for zero in expm1(a u) / a, whose limit is u; far below rounding, far above underflow.
NUDGE = 1e-150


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

    __slots__ = ("depth", "speed", "stretch", "swell", "y")

    def __init__(self, y: Array, slope: Array, stretch: Each, depth: Each, power: Array) -> None:
        self.y = y
        self.stretch = stretch
        self.depth = depth + NUDGE
        self.speed = slope * stretch
        self.swell = (power - 1) * depth + NUDGE

    def distance(self, u: Each) -> Each:
        return np.expm1(-self.depth * u) / -self.depth * self.stretch

    def locate(self, distance: Each) -> Each:
        """The inverse of `distance`."""
        return np.log1p(distance / self.stretch * -self.depth) / -self.depth

    def pace(self, u: Each) -> Each:
        """d(distance)/du, which is 1/g."""
        return np.exp(-self.depth * u) * self.stretch

    def prediction(self, u: Each) -> tuple[Array, Array]:
        """The predicted change of y since u = 0, and the predicted dy/du."""
        grown = np.expm1(self.swell * u)
        return grown / self.swell * self.speed, (grown + 1) * self.speed
