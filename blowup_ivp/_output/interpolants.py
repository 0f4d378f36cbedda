"""One step of a solution, as a curve (x, y) over the parameter u that the step was taken in."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.integrate import DenseOutput

from .._common.arrays import EPS, TINY, Array, as_complex
from .._common.each import Each
from .._problem.span import Position

# SciPy locates events to 4 eps absolutely, which leaves fewer than eleven digits of an x below this.
SMALL_X = 1e-4


class Curve(Protocol):
    """The distance travelled and the real state, as functions of u."""

    def distance(self, u: Each) -> Each: ...

    def locate(self, distance: Each) -> Each:
        """The inverse of `distance`."""

    def state(self, u: Each) -> Array:
        """Shape (n,) for a scalar u, and (n, m) for m of them."""


class Frame(NamedTuple):
    """Where a step lies in its solution."""

    start: Position
    direction: float
    xi_range: tuple[float, float]
    is_complex: bool


class Interpolant(DenseOutput):
    """A curve between u = `first` and `last`, placed in a solution. Called with x, it gives y.

    The result's ``xi`` is linear in u. Distances count from the interpolant's own start, so they keep
    their digits where x has stopped changing.
    """

    def __init__(self, curve: Curve, first: float, last: float, frame: Frame) -> None:
        self.curve, self.first, self.last, self.frame = curve, first, last, frame
        self._before = curve.distance(first)
        super().__init__(float(frame.start.x), float(self.x_at(last)))

    def until(self, u: float) -> "Interpolant":
        xi_range = (self.frame.xi_range[0], float(self.xi_at(u)))
        return type(self)(self.curve, self.first, u, self.frame._replace(xi_range=xi_range))

    def distance(self, u: Each) -> Each:
        return self.curve.distance(u) - self._before

    def locate(self, distance: Each) -> Each:
        return self.curve.locate(self._before + distance)

    def state(self, u: Each) -> Array:
        y = self.curve.state(u)
        return as_complex(y) if self.frame.is_complex else y

    def position_at(self, u: Each) -> Position:
        return self.frame.start.moved(self.distance(u), self.frame.direction)

    def x_at(self, u: Each) -> Each:
        return self.position_at(u).x

    def u_at(self, x: Each) -> Each:
        return self.locate(self.frame.start.distance_to(x, self.frame.direction))

    def xi_at(self, u: Each) -> Each:
        first, last = self.frame.xi_range
        return first + (u - self.first) * ((last - first) / (self.last - self.first or np.inf))

    def u_at_xi(self, xi: Each) -> Each:
        first, last = self.frame.xi_range
        return self.first + (xi - first) / (last - first or np.inf) * (self.last - self.first)

    def root_tolerance(self) -> float:
        return max(4 * EPS * abs(self.last - self.first), TINY)

    def _call_impl(self, t: Array) -> Array:
        return self.state(self.u_at(t))


class InX(NamedTuple):
    """A step of the user's stepper as a curve, whose u is x itself and whose state is the user's."""

    state: DenseOutput
    direction: float

    def distance(self, u: Each) -> Each:
        return self.direction * u

    def locate(self, distance: Each) -> Each:
        return self.direction * distance


class OrdinaryInterpolant(Interpolant):
    """For an `InX`, whose values pass through untouched."""

    def state(self, u: Each) -> Array:
        return self.curve.state(u)

    def position_at(self, u: Each) -> Position:
        return Position(u, 0.0)

    def u_at(self, x: Each) -> Each:
        return x

    def root_tolerance(self) -> float:
        return 4 * EPS if max(abs(self.first), abs(self.last)) > SMALL_X else super().root_tolerance()
