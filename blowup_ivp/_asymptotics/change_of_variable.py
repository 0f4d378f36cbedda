"""The default change of variable: a non-local transformation fitted afresh for each step.

With a singularity expected at distance S, take g proportional to 1/s. Then x is an explicit function of
the new variable u, which runs from 0 to 1 while s shrinks by ``exp(-depth)``. If the slope follows a
power of s, y is explicit too, and a stepper integrates only the *deviation* from that prediction. The
fit sets the cost and never the answer: with ``depth = 0`` this is a plain step in x.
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
    shrink: Each  # the logarithm of the factor by which that changes over the step
    y: Array  # at u = 0
    speed: Array  # dy/du at u = 0
    growth: Array  # the logarithm of the factor by which that is predicted to change

    def distance(self, u: Each) -> Each:
        return expm1(self.shrink * u) / self.shrink * self.h

    def locate(self, distance: Each) -> Each:
        """The inverse of `distance`."""
        return log1p(distance / self.h * self.shrink) / self.shrink

    def rate(self, u: Each) -> Each:
        """d(distance)/du, which is 1/g."""
        return (expm1(self.shrink * u) + 1) * self.h

    def prediction(self, u: Each) -> tuple[Array, Array]:
        """The predicted change of y since u = 0, and the predicted dy/du."""
        if type(self.shrink) is float and self.shrink == -ALMOST_ZERO:  # a plain step: the same bits, for less work
            return u * self.speed, self.speed
        grown = np.expm1(self.growth * u)
        return grown / self.growth * self.speed, (grown + 1) * self.speed


def change_of_variable(y: Array, slope: Array, h: Each, depth: Each, power: Array) -> ChangeOfVariable:
    """For slopes that vary as ``s ** -power``."""
    return ChangeOfVariable(h, -ALMOST_ZERO - depth, y, slope * h, (power - 1) * depth + ALMOST_ZERO)


class StepCurve(NamedTuple):
    """The solution over an accepted step: the prediction, plus a polynomial for the deviation."""

    change: ChangeOfVariable
    coefficients: Array  # of u, u**2, ..., along the first axis

    def distance(self, u: Each) -> Each:
        return self.change.distance(u)

    def locate(self, distance: Each) -> Each:
        return self.change.locate(distance)

    def state(self, u: Each) -> Array:
        """Shape (n,) for a scalar u; and (n, m) for m points of one problem, or one for each member."""
        many = self.change.y.ndim == 1 and np.ndim(u) == 1
        u = np.asarray(u)[:, None] if many else u
        deviation = self.coefficients[-1] * u
        for coefficient in self.coefficients[-2::-1]:
            deviation += coefficient
            deviation *= u
        y: Array = self.change.y + (self.change.prediction(u)[0] + deviation)
        return y.T if many else y
