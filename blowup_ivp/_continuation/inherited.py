"""The error that each x* inherits from the poles before it.

A second solution follows the first at a looser tolerance, round the same circles.
"""

import math

import numpy as np

from .._common.arrays import TINY, Array
from .._driver import accuracy
from .._driver.runs import Runs
from .._problem.options import Tolerance
from .detour import Circle, NotComplexError, go_round
from .far_side import FarSide
from .track import Track

# The second solution is this much looser, and so costs under half as much.
LOOSER = 1000.0
# Errors are about in proportion to tolerances, but after a detour they scatter by up to this factor.
SCATTER = 45.0
# Solutions that differ by this share of the gap between poles are not in proportion at all.
PROPORTIONAL = 1e-3


class InheritedError:
    def __init__(self, runs: Runs, tolerance: Tolerance, x: float, y: Array) -> None:
        self._runs, self._tolerance = runs, tolerance.at(tolerance.rtol * LOOSER)
        self._track: Track | None = Track(runs, x, y, self._tolerance)
        self._landings: dict[Circle, Array] = {}
        self._shift: float | None = None  # of the pole ahead, if a circle about it has shown that
        self._largest = self._sum = 0.0

    def go_round(self, far_side: FarSide) -> None:
        circle, ours = far_side.circle, far_side.departure
        if (y := self._state_at(circle.departure)) is None or far_side.singular is None:
            return
        # So near a pole, the diverging components tell its distance.
        size = abs(self._runs.rhs.slope(circle.departure, ours)) + abs(ours) / circle.radius
        diverges = np.isinf(far_side.singular.describe(self._runs.rhs.problem.is_complex)[0])
        self._shift = float((abs(y - ours) / size)[diverges].max(initial=0.0))
        try:
            landing = go_round(self._runs, circle, y, self._tolerance)
        except NotComplexError:
            return
        if landing is not None:
            self._landings[circle] = landing.y

    def at_singularity(self, x_star: float, error: float, gap: float) -> float:
        """The whole error of this x*, whose own piece has the given one and is about `gap` long."""
        if self._sum:  # the first has inherited nothing
            self._note(self._distance_from_pole(x_star) if self._shift is None else self._shift, gap)
        self._sum += error
        return self._sum + self._largest

    def land(self, circle: Circle) -> None:
        y, self._shift = self._landings.pop(circle, None), None
        self._track = None if y is None else Track(self._runs, circle.landing, y, self._tolerance)

    def at_end(self, x: float, y: Array, gap: float) -> float:
        """The error of the last state, as a shift in x."""
        other = self._state_at(x)
        if other is None:
            self._note(self._distance_from_pole(x), gap)
        else:
            size = abs(y).max() + self._tolerance.atol.max() / self._tolerance.rtol + TINY
            self._note(abs(other - y).max() / max(abs(self._runs.rhs.slope(x, y)).max(), size / gap), gap)
        return self._largest

    def _state_at(self, x: float) -> Array | None:
        return None if self._track is None else self._track.state_at(x)

    def _distance_from_pole(self, x: float) -> float:
        singular = None if self._track is None else self._track.singular()
        return math.nan if singular is None else abs(float(singular.position(self._runs.span.direction).x) - x)

    def _note(self, difference: float, gap: float) -> None:
        difference = difference if difference < gap else gap
        share = SCATTER / LOOSER if difference < PROPORTIONAL * gap else accuracy.MARGIN
        self._largest = max(self._largest, share * difference)
