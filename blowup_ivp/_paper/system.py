"""Evaluate the paper's system, which `run` integrates: y and the distance travelled, as functions of u = |xi - xi0|."""

import math

import numpy as np

from .._common.arrays import Array
from .._common.each import INF, NAN, Each
from .._common.raw_arrays import Floats
from .._problem.rhs import FloatSlopes, RightHandSide
from .._problem.span import Position, Span
from .g import NormRatio
from .transformation import Transformation


def _norm(values: Floats, start: int, stop: int, constant: float, s: float) -> float:
    """Return the s-norm of ``values[start:stop]`` and a `constant`, without overflow."""
    largest = constant
    for i in range(start, stop):
        largest = max(largest, abs(values[i]))
    if not 0 < largest < INF:
        return largest
    total = math.pow(constant / largest, s)
    for i in range(start, stop):
        share = abs(values[i]) / largest
        total += share * share if s == 2 else math.pow(share, s)
    # The bound on the exponent keeps math.exp from raising for a tiny s.
    return largest * (math.sqrt(total) if s == 2 else math.exp(min(math.log(total) / s, 700.0)))


class ParametricSystem(FloatSlopes):
    """The right-hand side in u, whose state z is the real y and, last, the distance from the origin of the segment.

    The derivative is NaN where the paper's conditions fail, so that a stepper rejects the step.
    """

    def __init__(self, rhs: RightHandSide, transformation: Transformation) -> None:
        self._rhs = rhs
        self._transformation = transformation
        self._direction = rhs.span.direction
        self._n = len(rhs.problem.y0) * rhs.problem.parts
        FloatSlopes.__init__(self, self._n + 1)
        self.span = Span(0.0, INF)
        self.last_rate = NAN
        self.met_wrong_rate = False  # whether a call since the last restart broke the conditions
        self._x, self._beyond = 0.0, 0.0  # the `Position` from which the distance is measured
        g = transformation.rate
        self._has_named_g = False  # whether `fill` can compute g on plain floats
        if isinstance(g, NormRatio) and not rhs.problem.is_complex:
            self._has_named_g = True
            self._numerator_start, self._numerator_stop = g.derivatives.start, g.derivatives.stop
            self._denominator_start, self._denominator_stop = g.components.start, g.components.stop
            self._constant, self._s = g.constant, g.s

    def restart(self, origin: Position) -> None:
        """Begin a segment, whose distance is measured from `origin`."""
        self._x, self._beyond = float(origin.x), float(origin.beyond)
        self.met_wrong_rate = False

    def x_at(self, distance: float) -> np.float64:
        """Return the x at this `distance` from the origin, held within the span."""
        low, high = self._rhs.span.bounds
        return np.float64(min(max(self._x + self._direction * (self._beyond + distance), low), high))

    def rate(self, x: float, y: Array, slope: Array) -> float:
        """Return du/d(distance), or NaN unless it is positive and finite, as the paper's conditions require."""
        if np.count_nonzero(slope * 0):  # some slope is not finite
            return NAN
        problem, transformation = self._rhs.problem, self._transformation
        return self._checked_rate(
            transformation.sign * transformation.rate(x, problem.native(y), self._direction * problem.native(slope))
        )

    def _checked_rate(self, rate: float) -> float:
        """Record the `rate`, and return it if it is positive and finite, or else NaN."""
        self.last_rate = rate
        self.met_wrong_rate = self.met_wrong_rate or rate <= 0
        return float(rate) if 0 < rate < INF else NAN

    def __call__(self, u: Each, z: Array, /) -> Array:
        """Return dz/du as an array, for SciPy's steppers and the user's."""
        if not math.isfinite(z[-1]):
            return np.full_like(z, NAN)
        x, y = self.x_at(z[-1]), z[:-1]
        slope = self._rhs(x, y)
        derivative: Array = np.append(slope, 1.0) / self.rate(x, y, slope)
        return derivative

    def fill(self, x: float, y: Floats, slope: Floats) -> None:
        """Write dz/du at the state `y` into `slope`, for the scalar kernel. Its `x` is u, which is not needed."""
        n, rate = self._n, NAN
        if y[n] == y[n]:  # the distance is not NaN
            self._rhs.fill(self._x + self._direction * (self._beyond + y[n]), y, slope)
            if self._has_named_g:
                numerator = _norm(slope, self._numerator_start, self._numerator_stop, self._constant, self._s)
                denominator = (
                    _norm(y, self._denominator_start, self._denominator_stop, 0.0, 2.0)
                    if self._denominator_stop
                    else 1.0
                )
                rate = self._checked_rate(numerator / denominator if denominator else INF)
            else:
                state, derivatives = np.array([y[i] for i in range(n)]), np.array([slope[i] for i in range(n)])
                rate = self.rate(self.x_at(y[n]), state, derivatives)
        for i in range(n):
            slope[i] /= rate
        slope[n] = 1 / rate
