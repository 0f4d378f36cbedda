"""Estimate the error that each x* inherits from the poles before it, in a chain with no resets.

A second solution follows the first at a looser tolerance, round the same circles. The difference of the two, as a
distance in x, is scaled down by the ratio of their tolerances. `segment_loop` puts the result into the error bars.
"""

import math

import numpy as np

from .._common.arrays import TINY, Array
from .._driver import accuracy
from .._driver.runs import Runs
from .._problem.options import Tolerance
from .detour import Circle, NotComplexError, go_round
from .pole_sides import FarSide
from .restart import Trajectory

# The second solution has this many times the tolerance, and so costs under half as much.
SECOND_SOLUTION_RTOL_FACTOR = 1000.0
# Errors are about in proportion to tolerances, but after a detour they scatter by up to this factor.
ERROR_SCATTER_AFTER_DETOUR = 45.0
# Solutions that differ by this share of the gap between poles have errors that are not in proportion at all.
LARGEST_PROPORTIONAL_SHARE = 1e-3


class PoleErrors:
    """The second solution, from the state y at x, and the errors that it has shown so far.

    At each pole the chain calls `go_round` for each new circle, then `at_singularity`, and then `land`.
    """

    def __init__(self, runs: Runs, tolerance: Tolerance, x: float, y: Array) -> None:
        self._runs = runs
        self._tolerance = tolerance.at(tolerance.rtol * SECOND_SOLUTION_RTOL_FACTOR)
        self._trajectory: Trajectory | None = Trajectory(runs, x, y, self._tolerance)  # None once it is lost
        self._landings: dict[Circle, Array] = {}
        # The distance between the two solutions' next poles, if a circle about that pole has shown it.
        self._pole_difference: float | None = None
        self._largest_inherited = 0.0
        self._sum_of_own_errors = 0.0

    def go_round(self, far_side: FarSide) -> None:
        """Take the second solution round the circle of this far side, and compare the two at its departure."""
        circle, first_y = far_side.circle, far_side.departure_y
        second_y = self._state_at(circle.departure)
        if second_y is None or far_side.singular is None:
            return
        # So near a pole, the diverging components tell its distance.
        rate = abs(self._runs.rhs.slope(circle.departure, first_y)) + abs(first_y) / circle.radius
        y_star, _, _ = far_side.singular.describe(self._runs.rhs.problem.is_complex)
        self._pole_difference = float((abs(second_y - first_y) / rate)[np.isinf(y_star)].max(initial=0.0))
        try:
            landing = go_round(self._runs, circle, second_y, self._tolerance)
        except NotComplexError:
            return
        if landing is not None:
            self._landings[circle] = landing.y

    def at_singularity(self, x_star: float, own_error: float, gap: float) -> float:
        """Return the whole error of this x*, whose own segment has `own_error` and is about `gap` long."""
        if self._sum_of_own_errors:  # the first pole has inherited nothing
            difference = self._pole_difference
            if difference is None:
                difference = self._distance_to_second_pole(x_star)
            self._record_difference(difference, gap)
        self._sum_of_own_errors += own_error
        return self._sum_of_own_errors + self._largest_inherited

    def land(self, circle: Circle) -> None:
        """Restart the second solution at the landing of this circle, if it got there."""
        y = self._landings.pop(circle, None)
        self._pole_difference = None
        self._trajectory = None if y is None else Trajectory(self._runs, circle.landing, y, self._tolerance)

    def at_end(self, x: float, y: Array, gap: float) -> float:
        """Return the inherited error of the last state y, as a distance in x. The last pole lies `gap` before x."""
        second_y = self._state_at(x)
        if second_y is None:
            self._record_difference(self._distance_to_second_pole(x), gap)
        else:
            size = abs(y).max() + self._tolerance.atol.max() / self._tolerance.rtol + TINY
            rate = max(abs(self._runs.rhs.slope(x, y)).max(), size / gap)
            self._record_difference(abs(second_y - y).max() / rate, gap)
        return self._largest_inherited

    def _state_at(self, x: float) -> Array | None:
        return None if self._trajectory is None else self._trajectory.state_at(x)

    def _distance_to_second_pole(self, x: float) -> float:
        """Return the distance from x to the next singularity of the second solution, or NaN if it has none."""
        singular = None if self._trajectory is None else self._trajectory.next_singularity()
        if singular is None:
            return math.nan
        return abs(float(singular.position(self._runs.span.direction).x) - x)

    def _record_difference(self, difference: float, gap: float) -> None:
        """Turn a difference in x between the two solutions into an error of the first, and keep the largest."""
        if not difference < gap:  # NaN too: the second solution is lost
            difference = gap
        if difference < LARGEST_PROPORTIONAL_SHARE * gap:
            factor = ERROR_SCATTER_AFTER_DETOUR / SECOND_SOLUTION_RTOL_FACTOR
        else:
            factor = accuracy.ERROR_BAR_MARGIN
        self._largest_inherited = max(self._largest_inherited, factor * difference)
