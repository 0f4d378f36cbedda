"""The error that each x* inherits from the passages before it.

A second solution follows the first at a looser tolerance, round the same circles and through the same resets.
"""

import math

import numpy as np

from .._common.arrays import TINY, Array
from .._driver import accuracy
from .._driver.runs import Runs
from .._problem.options import Tolerance
from .detour import Circle, NotComplexError, go_round
from .track import Track

# Errors that have been through a detour scatter this much more than those of one run.
MORE_SCATTER = 3.0


class InheritedError:
    def __init__(self, runs: Runs, tolerance: Tolerance) -> None:
        self._runs, self._tolerance = runs, tolerance.at(tolerance.rtol * accuracy.LOOSER)
        self._track: Track | None = Track(runs, runs.span.start, runs.rhs.problem.y0, self._tolerance)
        self._x_star, self._y_star = math.nan, runs.rhs.problem.y0  # of the second solution
        self._largest = self._sum = 0.0

    def across(self, circle: Circle) -> Array | None:
        """The second solution's landing, if it has one."""
        y = self._state_at(circle.departure)
        try:
            landing = None if y is None else go_round(self._runs, circle, y, self._tolerance)
        except NotComplexError:
            return None
        return None if landing is None else landing.y

    def at_singularity(self, x_star: float, error: float, gap: float) -> float:
        """The whole error of this x*, whose own piece has the given one and is about `gap` long."""
        singular = None if self._track is None else self._track.singular()
        self._x_star = math.nan
        if singular is not None:
            self._x_star = float(singular.position(self._runs.span.direction).x)
            self._y_star = singular.describe(self._runs.rhs.problem.is_complex)[0]
        if self._sum:  # the first has inherited nothing
            self._note(abs(self._x_star - x_star), gap)
        self._sum += error
        return self._sum + self._largest

    def at_end(self, x: float, y: Array, gap: float) -> float:
        """The error of the last state, as a shift in x."""
        other = self._state_at(x)
        if other is None:
            singular = None if self._track is None else self._track.singular()
            self._note(math.nan if singular is None else abs(singular.position(self._runs.span.direction).x - x), gap)
        else:
            size = abs(y).max() + self._tolerance.atol.max() / self._tolerance.rtol + TINY
            self._note(abs(other - y).max() / max(abs(self._runs.rhs.slope(x, y)).max(), size / gap), gap)
        return self._largest

    def _state_at(self, x: float) -> Array | None:
        return None if self._track is None else self._track.state_at(x)

    def _note(self, difference: float, gap: float) -> None:
        compared = accuracy.Comparison(difference if difference < gap else gap, accuracy.LOOSER / MORE_SCATTER, 0.0)
        self._largest = max(self._largest, accuracy.integration_error(compared, 0.0, gap))

    def go_on(self, x: float, y: Array | None) -> None:
        self._track = None if y is None else Track(self._runs, x, y, self._tolerance)

    def go_on_from_reset(self, x_star: float, y_star: Array, y: Array) -> None:
        """`reset` may count or be random, so it is not called again: the differences are carried over as they are."""
        if not self._runs.span.direction * (self._runs.span.end - self._x_star) > 0:
            self._x_star, self._y_star = x_star, y_star
        difference = self._y_star - y_star
        self.go_on(self._x_star, y + np.where(np.isfinite(difference), difference, 0.0))
