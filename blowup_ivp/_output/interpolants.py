"""One step of a solution, as a curve (x, y) over the parameter u that the step was taken in.

The collector locates events and the points of ``t_eval`` on these, and `dense` joins them into the dense output.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.integrate import DenseOutput

from .._common.arrays import EPS, TINY, Array, as_complex
from .._common.each import Each
from .._problem.span import Position

# SciPy locates events to 4 eps absolutely, which leaves fewer than eleven digits of an x below this.
LEAST_X_FOR_ABSOLUTE_ROOT_TOLERANCE = 1e-4


class Curve(Protocol):
    """The distance travelled in x and the real state, as functions of a parameter u."""

    def distance(self, u: Each) -> Each:
        """Return the distance travelled at u, from an origin of the curve's own."""

    def locate(self, distance: Each) -> Each:
        """Return the u at which the curve has travelled this distance."""

    def state(self, u: Each) -> Array:
        """Return the state at u: shape (n,) for a scalar u, and (n, m) for m of them."""


class Frame(NamedTuple):
    """Where a step lies in its solution."""

    start: Position
    direction: float  # of the span, 1 or -1
    xi_range: tuple[float, float]  # xi at the start and at the end of the step
    is_complex: bool  # whether the curve's real state stands for a complex one


class Interpolant(DenseOutput):
    """A curve between u = `first` and `last`, placed in a solution. Called with x, it gives y.

    The result's ``xi`` is linear in u. Distances count from the interpolant's own start, so they keep
    their digits where x has stopped changing.
    """

    def __init__(self, curve: Curve, first: float, last: float, frame: Frame) -> None:
        self.curve = curve
        self.first, self.last = first, last
        self.frame = frame
        self._distance_at_first = curve.distance(first)
        super().__init__(float(frame.start.x), float(self.x_at(last)))

    def until(self, u: float) -> "Interpolant":
        """Return the part of this step that ends at u."""
        xi_range = (self.frame.xi_range[0], float(self.xi_at(u)))
        return type(self)(self.curve, self.first, u, self.frame._replace(xi_range=xi_range))

    def distance(self, u: Each) -> Each:
        """Return the distance in x from the start of the step to u."""
        return self.curve.distance(u) - self._distance_at_first

    def locate(self, distance: Each) -> Each:
        """Return the u at this distance from the start of the step."""
        return self.curve.locate(self._distance_at_first + distance)

    def state(self, u: Each) -> Array:
        """Return the state at u, real or complex as the user's is."""
        y = self.curve.state(u)
        return as_complex(y) if self.frame.is_complex else y

    def position_at(self, u: Each) -> Position:
        return self.frame.start.moved(self.distance(u), self.frame.direction)

    def x_at(self, u: Each) -> Each:
        return self.position_at(u).x

    def u_at(self, x: Each) -> Each:
        return self.locate(self.frame.start.distance_to(x, self.frame.direction))

    def xi_at(self, u: Each) -> Each:
        first_xi, last_xi = self.frame.xi_range
        u_length = (self.last - self.first) or np.inf  # a step of no length then gives its start
        return first_xi + (u - self.first) * ((last_xi - first_xi) / u_length)

    def u_at_xi(self, xi: Each) -> Each:
        first_xi, last_xi = self.frame.xi_range
        xi_length = (last_xi - first_xi) or np.inf
        return self.first + (xi - first_xi) / xi_length * (self.last - self.first)

    def root_tolerance(self) -> float:
        """Return the absolute tolerance in u to which the zeros of events are located."""
        return max(4 * EPS * abs(self.last - self.first), TINY)

    def _call_impl(self, t: Array) -> Array:
        return self.state(self.u_at(t))


class InX(NamedTuple):
    """A step of the reference solve as a `Curve`. Its u is x itself, and `state` is the stepper's dense output."""

    state: DenseOutput
    direction: float

    def distance(self, u: Each) -> Each:
        return self.direction * u

    def locate(self, distance: Each) -> Each:
        return self.direction * distance


class ReferenceInterpolant(Interpolant):
    """The interpolant of an `InX`. It passes x and y through untouched, so that they are solve_ivp's to the bit."""

    def state(self, u: Each) -> Array:
        return self.curve.state(u)

    def position_at(self, u: Each) -> Position:
        return Position(u, 0.0)

    def u_at(self, x: Each) -> Each:
        return x

    def root_tolerance(self) -> float:
        """Return solve_ivp's tolerance for the zeros of events, unless x is too small for it."""
        if max(abs(self.first), abs(self.last)) > LEAST_X_FOR_ABSOLUTE_ROOT_TOLERANCE:
            return 4 * EPS
        return super().root_tolerance()
