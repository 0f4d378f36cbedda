"""Evaluate x* at inputs near the given ones, and difference it. `gradient` and `review` use these solves.

The inputs are the initial state and then the parameters. A *term* of the gradient is a derivative times the scale of
its input.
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
X_STAR_NOISE_SHARE = 0.1
# Where x alone fixes the singularity all terms vanish, so errors are judged against this share of |x* - x0| at least.
LEAST_TERM_SHARE = 1e-2
# Runs this share apart take nearly the same steps, so their errors cancel; rounding leaves the difference seven digits.
FORWARD_INPUT_STEP = 2e-7
# A central difference can be this long, and keeps two digits more.
CENTRAL_INPUT_STEP = 2e-5
# A central difference would average over a corner, unseen by any check, so its sides must agree to this share.
CENTRAL_SIDES_RTOL = 3e-4
# An input's size is no guide to its step if its term is out of proportion by this factor.
DISPROPORTION_FACTOR = 10.0
# This many tries find a step for such an input.
MAX_STEP_SCALE_TRIES = 3


class Neighbours:
    """A solver of the problems near a given one, all at one tolerance. `ending` is that of the problem's own run."""

    def __init__(self, runs: Runs, parameters: Parameters, tolerance: Tolerance, ending: Ending) -> None:
        self._runs = runs
        self._parameters = parameters
        self.tolerance = tolerance
        self.ending = ending
        self._x_star = accuracy.x_star_of(ending, runs.span)
        self.distance = float(runs.span.travelled(self._x_star))  # |x* - x0|
        # What the errors of two runs leave in their difference.
        self.noise = X_STAR_NOISE_SHARE * (tolerance.rtol * self.distance) + EPS * self.distance

    def at(self, rtol: float) -> "Neighbours":
        """Return a solver at another `rtol`, or this one if the singularity is not found at that."""
        tolerance = self.tolerance.at(rtol)
        ending = self._runs.finish(
            self._runs.new(tolerance), "tighter solution for the gradient", accuracy.most_calls(self.ending)
        )
        return Neighbours(self._runs, self._parameters, tolerance, ending) if ending.cause == Cause.SINGULAR else self

    def x_star_change(self, change: Array) -> float:
        """Return how far x* moves with this `change` of the inputs, or NaN if there is then no singularity."""
        runs, span = self._runs, self._runs.span
        # `fun` may refuse a parameter that has been moved, as a rate that must not be negative.
        with contextlib.suppress(AssertionError, *OUT_OF_RANGE):
            rhs = RightHandSide(self._parameters.moved(change), runs.rhs.work, checked=False)
            if np.isfinite(rhs.f0).all():
                jacobian = Jacobian(rhs, runs.options.jacobian, like=runs.jacobian)
                moved = Runs(rhs, jacobian, runs.options, Request())
                ending = moved.finish(moved.new(self.tolerance), "changed inputs", accuracy.most_calls(self.ending))
                x_star = accuracy.x_star_of(ending, span)
                moved_by = span.direction * float(self._x_star.distance_between(x_star, span.direction))
                return moved_by if math.isfinite(moved_by) else math.nan
        return math.nan


def largest_term(neighbours: Neighbours, gradient: Array, scale: Array) -> float:
    """Return the largest term of the `gradient`, against which its errors are judged."""
    return max(float(np.fmax.reduce(abs(gradient) * scale, initial=0.0)), LEAST_TERM_SHARE * neighbours.distance)


def step_scales(neighbours: Neighbours, gradient: Array, scale: Array) -> Array:
    """Return for each input the size that its steps are shares of.

    That is less than the `scale` for an input that x* is very sensitive to. It is more, up to 1, for one so small that
    its effect would be lost, as an early switching time's.
    """
    matching = min(largest_term(neighbours, gradient, scale), neighbours.distance) / abs(gradient)
    is_out_of_proportion = (matching > DISPROPORTION_FACTOR * scale) | (DISPROPORTION_FACTOR * matching < scale)
    return np.where(is_out_of_proportion, np.fmin(matching, np.maximum(scale, 1.0)), scale)


def quick_differences(neighbours: Neighbours, scale: Array, is_central: bool) -> Array:
    """Return the gradient by one difference for each input, repeated only where the step was out of proportion."""

    def along(change: Array) -> float:
        if is_central:
            up = neighbours.x_star_change(CENTRAL_INPUT_STEP * change)
            down = neighbours.x_star_change(-CENTRAL_INPUT_STEP * change)
            least_change = CENTRAL_INPUT_STEP * LEAST_TERM_SHARE * neighbours.distance
            is_smooth = abs(up + down) <= CENTRAL_SIDES_RTOL * max(abs(up - down), least_change)
            return (up - down) / (2 * CENTRAL_INPUT_STEP) if is_smooth else math.nan
        return neighbours.x_star_change(FORWARD_INPUT_STEP * change) / FORWARD_INPUT_STEP

    gradient = np.zeros(len(scale))
    sizes = np.zeros(len(scale))  # the step scale with which each entry was last differenced
    wanted = scale
    for _ in range(MAX_STEP_SCALE_TRIES):
        for i in np.flatnonzero((wanted > DISPROPORTION_FACTOR * sizes) | (DISPROPORTION_FACTOR * wanted < sizes)):
            sizes[i] = wanted[i]
            gradient[i] = along(sizes * (np.arange(len(scale)) == i)) / sizes[i]
        wanted = step_scales(neighbours, gradient, scale)
    return gradient
