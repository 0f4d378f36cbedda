"""The paper's system: y and the distance travelled, as functions of u = |xi - xi0|."""

import math
from typing import Any

import numpy as np

from .._common.arrays import Array
from .._common.each import INF, NAN, Each
from .._problem.rhs import Floats, FloatSlopes, RightHandSide
from .._problem.span import Position, Span
from .g import NormRatio
from .transformation import Transformation


def _norm(values: Floats, start: int, stop: int, constant: float, s: float) -> float:
    """The s-norm of some values and a constant, without overflow."""
    top = constant
    for i in range(start, stop):
        top = max(top, abs(values[i]))
    if not 0 < top < INF:
        return top
    total = math.pow(constant / top, s)
    for i in range(start, stop):
        share = abs(values[i]) / top
        total += share * share if s == 2 else math.pow(share, s)
    return top * (math.sqrt(total) if s == 2 else math.exp(min(math.log(total) / s, 700.0)))


class ParametricSystem(FloatSlopes):
    """Its state is the real y and, last, the distance from `origin`. It is NaN where the paper's conditions fail."""

    def __init__(self, rhs: RightHandSide, transformation: Transformation) -> None:
        self._rhs, self._transformation, self._direction = rhs, transformation, rhs.span.direction
        self._n = len(rhs.problem.y0) * rhs.problem.parts
        FloatSlopes.__init__(self, self._n + 1)
        self.span = Span(0.0, INF)
        self.last_rate = NAN
        self.met_wrong_rate = False  # whether a call since the last restart broke the conditions
        self._x, self._beyond = 0.0, 0.0
        g: Any = transformation.rate
        self._is_named = isinstance(g, NormRatio) and not rhs.problem.is_complex
        if self._is_named:
            self._top_start, self._top_stop = g.derivatives.start, g.derivatives.stop
            self._bottom_start, self._bottom_stop = g.components.start, g.components.stop
            self._constant, self._s = g.constant, g.s

    def restart(self, origin: Position) -> None:
        self._x, self._beyond = float(origin.x), float(origin.beyond)
        self.met_wrong_rate = False

    def place(self, distance: float) -> np.float64:
        low, high = self._rhs.span.bounds
        return np.float64(min(max(self._x + self._direction * (self._beyond + distance), low), high))

    def rate(self, x: float, y: Array, slope: Array) -> float:
        """du/d(distance), which the paper's conditions keep positive."""
        if np.count_nonzero(slope * 0):
            return NAN
        problem, transformation = self._rhs.problem, self._transformation
        return self._checked(
            transformation.sign * transformation.rate(x, problem.native(y), self._direction * problem.native(slope))
        )

    def _checked(self, rate: float) -> float:
        self.last_rate = rate
        self.met_wrong_rate = self.met_wrong_rate or rate <= 0
        return float(rate) if 0 < rate < INF else NAN

    def __call__(self, u: Each, z: Array, /) -> Array:
        if not math.isfinite(z[-1]):
            return np.full_like(z, NAN)
        x, y = self.place(z[-1]), z[:-1]
        slope = self._rhs(x, y)
        derivative: Array = np.append(slope, 1.0) / self.rate(x, y, slope)
        return derivative

    def fill(self, x: float, y: Floats, slope: Floats) -> None:
        n, rate = self._n, NAN
        if y[n] == y[n]:
            self._rhs.fill(self._x + self._direction * (self._beyond + y[n]), y, slope)
            if self._is_named:
                top = _norm(slope, self._top_start, self._top_stop, self._constant, self._s)
                bottom = _norm(y, self._bottom_start, self._bottom_stop, 0.0, 2.0) if self._bottom_stop else 1.0
                rate = self._checked(top / bottom if bottom else INF)
            else:
                state, derivatives = np.array([y[i] for i in range(n)]), np.array([slope[i] for i in range(n)])
                rate = self.rate(self.place(y[n]), state, derivatives)
        for i in range(n):
            slope[i] /= rate
        slope[n] = 1 / rate
