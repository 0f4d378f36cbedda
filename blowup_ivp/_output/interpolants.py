"""One step of a solution, as a curve (x, y) over the parameter that the step was taken in."""

import numpy as np
from scipy.integrate import DenseOutput
from scipy.optimize import brentq

from .._asymptotics.chart import Chart
from .._asymptotics.law import Singularity
from .._common.arrays import EPS, TINY, Array, Each, as_complex
from .._problem.problem import Position

# SciPy locates events to 4 eps absolutely, which leaves fewer than eleven digits of an x below this.
SMALL_X = 1e-4


class Interpolant(DenseOutput):
    """Called with x, gives y. Subclasses define the curve over u, between `first` and `last`.

    The result's ``xi`` is linear in u. Distances count from the piece's own start, so they keep
    their digits where x has stopped changing.
    """

    start: Position
    direction: float
    xi_range: tuple[float, float]
    is_complex = False

    def __init__(self, first: float, last: float) -> None:
        self.first, self.last = first, last

    def place(
        self, start: Position, direction: float, xi_range: tuple[float, float], is_complex: bool
    ) -> None:
        self.start, self.direction, self.xi_range, self.is_complex = start, direction, xi_range, is_complex
        super().__init__(start.x, self.x_at(self.last))

    def distance(self, u: Each) -> Each:
        raise NotImplementedError

    def locate(self, distance: Each) -> Each:
        """The inverse of `distance`."""
        raise NotImplementedError

    def real_state(self, u: Each) -> Array:
        """Shape (n,) for a scalar u and (n, m) for m of them."""
        raise NotImplementedError

    def state(self, u: Each) -> Array:
        y = self.real_state(u)
        return as_complex(y) if self.is_complex else y

    def position_at(self, u: Each) -> Position:
        return self.start.moved(self.distance(u), self.direction)

    def x_at(self, u: Each) -> Each:
        return self.position_at(u).x

    def u_at(self, x: Each) -> Each:
        return self.locate(self.start.distance_to(x, self.direction))

    def xi_at(self, u: Each) -> Each:
        share = (u - self.first) / (self.last - self.first) if self.last != self.first else 0 * u
        return self.xi_range[0] + share * (self.xi_range[1] - self.xi_range[0])

    def u_at_xi(self, xi: Each) -> Each:
        extent = self.xi_range[1] - self.xi_range[0]
        share = (xi - self.xi_range[0]) / extent if extent else 0 * xi
        return self.first + share * (self.last - self.first)

    def root_tolerance(self) -> float:
        return max(4 * EPS * abs(self.last - self.first), TINY)

    def _call_impl(self, t: Array) -> Array:
        return self.state(self.u_at(t))


class PlainInterpolant(Interpolant):
    """A step of the user's stepper in x itself, whose values pass through untouched."""

    def __init__(self, interpolant: DenseOutput, first: float, last: float) -> None:
        super().__init__(first, last)
        self._interpolant = interpolant

    def distance(self, u: Each) -> Each:
        return self.direction * (u - self.first)

    def locate(self, distance: Each) -> Each:
        return self.first + self.direction * distance

    def state(self, u: Each) -> Array:
        return self._interpolant(u)

    def position_at(self, u: Each) -> Position:
        return Position(u, 0.0)

    def u_at(self, x: Each) -> Each:
        return x

    def root_tolerance(self) -> float:
        return 4 * EPS if max(abs(self.first), abs(self.last)) > SMALL_X else super().root_tolerance()


class OffsetInterpolant(Interpolant):
    """A step in the distance from a recent point."""

    def __init__(self, interpolant: DenseOutput, first: float, last: float) -> None:
        super().__init__(first, last)
        self._interpolant = interpolant

    def distance(self, u: Each) -> Each:
        return u - self.first

    def locate(self, distance: Each) -> Each:
        return self.first + distance

    def real_state(self, u: Each) -> Array:
        return self._interpolant(u)


class ChartInterpolant(Interpolant):
    """A step on a chart; the interpolant gives the deviation from its prediction, plus `bias`."""

    def __init__(self, chart: Chart, interpolant: DenseOutput, first: float, last: float, bias: Each = 0.0):
        super().__init__(first, last)
        self._chart, self._interpolant, self._bias = chart, interpolant, bias
        self._before = chart.distance(first)

    def distance(self, u: Each) -> Each:
        return self._chart.distance(u) - self._before

    def locate(self, distance: Each) -> Each:
        return self._chart.locate(self._before + distance)

    def real_state(self, u: Each) -> Array:
        rise, _ = self._chart.prediction(np.asarray(u)[..., None])
        state: Array = self._chart.y + (rise + (self._interpolant(u).T - self._bias))
        return state.T


class ParametricInterpolant(Interpolant):
    """A step of the paper's system; the interpolant gives y and, last, the distance."""

    def __init__(self, interpolant: DenseOutput, first: float, last: float) -> None:
        super().__init__(first, last)
        self._interpolant = interpolant
        self._before = interpolant(first)[-1]

    def distance(self, u: Each) -> Each:
        return self._interpolant(u)[-1] - self._before

    def locate(self, distance: Each) -> Each:
        if np.ndim(distance):
            return np.array([self.locate(one) for one in distance])
        length = self.distance(self.last)
        if not 0 < distance < length:  # extrapolate, as SciPy's interpolants do
            return self.first + (self.last - self.first) * (distance / length if length else 0.0)
        return brentq(
            lambda u: self.distance(u) - distance, self.first, self.last, xtol=self.root_tolerance()
        )

    def real_state(self, u: Each) -> Array:
        return self._interpolant(u)[:-1]


class LawInterpolant(Interpolant):
    """Part of the way to x* that was not integrated; u counts factors of e in the distance left."""

    def __init__(self, singularity: Singularity, first: float, last: float) -> None:
        super().__init__(first, last)
        self._singularity = singularity
        self._left = singularity.left * np.exp(-first)

    def distance(self, u: Each) -> Each:
        return -self._left * np.expm1(self.first - u)

    def locate(self, distance: Each) -> Each:
        return self.first - np.log1p(-distance / self._left)

    def real_state(self, u: Each) -> Array:
        return self._singularity.state(u)
