"""The default change of variable: a non-local transformation fitted afresh for each step.

With a singularity expected at distance S, take g proportional to 1/s. Then x is an explicit function of
the new variable u, which runs from 0 to 1 while s shrinks by ``exp(-log_step)``. If the slope follows a
power of s, y is explicit too, and a stepper integrates only the *deviation* from that prediction. The
fit sets the cost and never the answer: with ``log_step = 0`` this is a plain step in x.

The steppers of `_stepping` step in u, and return each accepted step as a `StepCurve`.
"""

from typing import NamedTuple

import numpy as np

from .._common.arrays import Array
from .._common.each import Each, expm1, log1p

# Stands in for a = 0 in expm1(a u) / a. As a power of two it gives the limit, u, exactly.
ALMOST_ZERO = 2.0**-500


class ChangeOfVariable(NamedTuple):
    """The map from u in [0, 1] to the distance from a step's start, and the path predicted along it."""

    h: Each  # d(distance)/du at u = 0
    shrink: Each  # ln of the factor by which d(distance)/du changes over the step: minus the log step
    y: Array  # the state at u = 0
    speed: Array  # dy/du at u = 0
    growth: Array  # ln of the factor by which dy/du is predicted to change over the step

    def distance(self, u: Each) -> Each:
        """Return the distance in x from the step's start to u."""
        return expm1(self.shrink * u) / self.shrink * self.h

    def locate(self, distance: Each) -> Each:
        """Return the u that lies at this distance from the step's start."""
        return log1p(distance / self.h * self.shrink) / self.shrink

    def rate(self, u: Each) -> Each:
        """Return d(distance)/du, which is 1/g."""
        return (expm1(self.shrink * u) + 1) * self.h

    def prediction(self, u: Each) -> tuple[Array, Array]:
        """Return the predicted change of y since u = 0, and the predicted dy/du."""
        if type(self.shrink) is float and self.shrink == -ALMOST_ZERO:  # a plain step: the same bits, for less work
            return u * self.speed, self.speed
        relative_change = np.expm1(self.growth * u)
        return relative_change / self.growth * self.speed, (relative_change + 1) * self.speed


def change_of_variable(y: Array, slope: Array, h: Each, log_step: Each, power: Array) -> ChangeOfVariable:
    """Return the change of variable for a step from `y`, if each slope varies as ``s ** -power``.

    `h` is d(distance)/du at the start, and ln s is to fall by `log_step` over the step.
    """
    shrink = -ALMOST_ZERO - log_step
    growth = (power - 1) * log_step + ALMOST_ZERO
    return ChangeOfVariable(h, shrink, y, slope * h, growth)


class StepCurve(NamedTuple):
    """The solution over an accepted step: the prediction, plus a polynomial for the deviation."""

    change: ChangeOfVariable
    coefficients: Array  # of u, u**2, ..., along the first axis

    def distance(self, u: Each) -> Each:
        """Return the distance in x from the step's start to u."""
        return self.change.distance(u)

    def locate(self, distance: Each) -> Each:
        """Return the u that lies at this distance from the step's start."""
        return self.change.locate(distance)

    def state(self, u: Each) -> Array:
        """Return the state at u: shape (n,) for a scalar, and (n, m) for m points of a problem or for m members."""
        is_many_points = self.change.y.ndim == 1 and np.ndim(u) == 1
        if is_many_points:
            u = np.asarray(u)[:, None]
        deviation = self.coefficients[-1] * u
        for coefficient in self.coefficients[-2::-1]:  # Horner's rule
            deviation += coefficient
            deviation *= u
        y: Array = self.change.y + (self.change.prediction(u)[0] + deviation)
        return y.T if is_many_points else y
