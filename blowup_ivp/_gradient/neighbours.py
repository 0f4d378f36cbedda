"""x* as a function of the inputs, which are the initial state and then the parameters.

A *term* of its gradient is a derivative times the scale of its input.
"""

import contextlib
import math

import numpy as np

from .._common.arrays import EPS, Array
from .._driver import accuracy
from .._driver.runs import Runs
from .._output.ending import Cause, Ending
from .._problem.jacobian import Jacobian
from .._problem.options import Request, Tolerance
from .._problem.rhs import RightHandSide
from .._problem.user_functions import OUT_OF_RANGE
from .parameters import Parameters

# The error of x* is typically this share of rtol, times its distance.
NOISE_SHARE = 0.1
# Where x alone fixes the singularity all terms vanish, so errors are judged against this share of |x* - x0| at least.
LEAST_TERM = 1e-2
# Runs this share apart take nearly the same steps, so their errors cancel; rounding leaves the difference seven digits.
QUICK_STEP = 2e-7
# A central difference can be this long, and keeps two digits more. It would average over a corner, unseen by any
# check, so its sides must agree to the second number.
CENTRAL_STEP, CORNER = 2e-5, 3e-4
# An input's size is no guide to its step if its term is out of proportion by this factor. This many tries find one.
DISPROPORTION, TRIES = 10.0, 3


class Neighbours:
    """Solves the problems near one, all at one tolerance. `ending` is that of a run of the problem itself."""

    def __init__(self, runs: Runs, parameters: Parameters, tolerance: Tolerance, ending: Ending) -> None:
        self._runs, self._parameters, self.tolerance, self.ending = runs, parameters, tolerance, ending
        self._x_star = accuracy.x_star_of(ending, runs.span)
        self.distance = float(runs.span.travelled(self._x_star))
        # What the errors of two runs leave in their difference.
        self.noise = NOISE_SHARE * (tolerance.rtol * self.distance) + EPS * self.distance

    def at(self, rtol: float) -> "Neighbours":
        """The same at another tolerance, if the singularity can be found at that."""
        tolerance = self.tolerance.at(rtol)
        ending = self._runs.finish(
            self._runs.new(tolerance), "tighter solution for the gradient", accuracy.most_calls(self.ending)
        )
        return Neighbours(self._runs, self._parameters, tolerance, ending) if ending.cause == Cause.SINGULAR else self

    def shift(self, change: Array) -> float:
        """How far x* moves with this change of the inputs; NaN if there is then none."""
        runs, span = self._runs, self._runs.span
        # `fun` may refuse a parameter that has been moved, as a rate that must not be negative.
        with contextlib.suppress(AssertionError, *OUT_OF_RANGE):
            rhs = RightHandSide(self._parameters.moved(change), runs.rhs.work, checked=False)
            if np.isfinite(rhs.f0).all():
                jacobian = Jacobian(rhs, runs.options.jacobian, like=runs.jacobian)
                moved = Runs(rhs, jacobian, runs.options, Request())
                ending = moved.finish(moved.new(self.tolerance), "changed inputs", accuracy.most_calls(self.ending))
                x_star = accuracy.x_star_of(ending, span)
                shift = span.direction * float(self._x_star.distance_between(x_star, span.direction))
                return shift if math.isfinite(shift) else math.nan
        return math.nan


def largest_term(near: Neighbours, vector: Array, scale: Array) -> float:
    return max(float(np.fmax.reduce(abs(vector) * scale, initial=0.0)), LEAST_TERM * near.distance)


def reach(near: Neighbours, vector: Array, scale: Array) -> Array:
    """The size that each input's steps are shares of.

    It is less than the scale for an input that x* is very sensitive to. It is more, up to 1, for one so small that its
    effect would be lost, as an early switching time's.
    """
    matching = min(largest_term(near, vector, scale), near.distance) / abs(vector)
    is_out_of_proportion = (matching > DISPROPORTION * scale) | (DISPROPORTION * matching < scale)
    return np.where(is_out_of_proportion, np.fmin(matching, np.maximum(scale, 1.0)), scale)


def quick_differences(near: Neighbours, scale: Array, is_central: bool) -> Array:
    def along(change: Array) -> float:
        if is_central:
            up, down = near.shift(CENTRAL_STEP * change), near.shift(-CENTRAL_STEP * change)
            is_smooth = abs(up + down) <= CORNER * max(abs(up - down), CENTRAL_STEP * LEAST_TERM * near.distance)
            return (up - down) / (2 * CENTRAL_STEP) if is_smooth else math.nan
        return near.shift(QUICK_STEP * change) / QUICK_STEP

    vector, sizes, wanted = np.zeros(len(scale)), np.zeros(len(scale)), scale
    for _ in range(TRIES):
        for i in np.flatnonzero((wanted > DISPROPORTION * sizes) | (DISPROPORTION * wanted < sizes)):
            sizes[i] = wanted[i]
            vector[i] = along(sizes * (np.arange(len(scale)) == i)) / sizes[i]
        wanted = reach(near, vector, scale)
    return vector
