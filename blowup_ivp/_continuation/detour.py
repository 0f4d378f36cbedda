"""Carry the solution round a singular point on a half circle in complex x, and measure whether it is single-valued.

`poles` chooses the circles and judges the landings, and `pole_errors` takes a second solution round the same circles.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._common.arrays import EPS, TINY, Array, as_complex, as_real
from .._common.complex_warnings import ComplexWarning, raising_complex_warnings
from .._driver.runs import Runs
from .._output.ending import Cause
from .._problem.jacobian import Jacobian
from .._problem.options import Options, Request, Tolerance
from .._problem.problem import Problem
from .._problem.rhs import BudgetSpentError, RightHandSide
from .._problem.span import Span
from .._problem.user_functions import derivatives
from .._stepping.stiffness import outermost_eigenvalue

# An arc takes a few hundred calls. One that takes this many has met something, and a smaller one may not.
MAX_ARC_CALLS = 20_000
# An oscillation grows exponentially off the real axis, and errors made there return as the square of that growth.
# So an arc is refused if a component on it exceeds its size at the ends by this factor.
MAX_GROWTH_ON_ARC = 100.0
# `fun` is differenced over this share of the state and of the radius, in a real and an imaginary direction.
ANALYTICITY_STEP_SHARE = 1e-5
# For an analytic `fun` the two differences agree to this share, which is far above truncation and rounding.
ANALYTICITY_RTOL = 1e-6


class NotComplexError(Exception):
    """`fun` refuses complex values, or drops their imaginary parts."""


class Circle(NamedTuple):
    """A circle about a singular point, given by the x at which a detour leaves the real axis and lands again."""

    departure: float
    landing: float

    @property
    def radius(self) -> float:
        return abs(self.landing - self.departure) / 2


class Landing(NamedTuple):
    """The solution at the far end of a circle."""

    y: Array  # the mean of the states that the upper and lower halves give, real or complex as the user's is
    mismatch: Array  # the difference of those two states, which is zero for a single-valued solution
    size: Array  # the scale of each component, against which its mismatch is measured

    @property
    def defect(self) -> float:
        """Return the largest relative mismatch of a component."""
        return float(abs(self.mismatch / self.size).max())


class _ArcEnd(NamedTuple):
    """The complex state at the end of one half of a circle, and the scale of each of its components."""

    y: Array
    size: Array


def _complex_slope(problem: Problem, x: complex, y: Array) -> Array:
    """Return the slope at a complex x and y, without counting the call."""
    state = y[:, None] if problem.vectorized else y
    return derivatives(problem.fun(np.complex128(x), state, *problem.args), state, problem.order).ravel()


def is_analytic(runs: Runs, x: float, y: Array, radius: float) -> bool:
    """Return whether `fun` meets the Cauchy-Riemann equations at (x, y), along a direction that moves all of them.

    Raise `NotComplexError` if it cannot take complex values.
    """
    problem = runs.rhs.problem
    dx = runs.span.direction * radius
    uneven = 1.5 + np.cos(np.arange(len(y)) ** 2.0)
    dy = (abs(y) + abs(runs.rhs.slope(x, y)) * radius) * uneven
    slopes = []
    with raising_complex_warnings(problem.fun):
        # Two central differences, about a centre that is one step inside the span.
        for step in ANALYTICITY_STEP_SHARE * np.array([0, 2, 1 + 1j, 1 - 1j]):
            runs.rhs.work.spend()
            try:
                slopes.append(_complex_slope(problem, x + step * dx, y + step * dy))
            except BudgetSpentError:
                raise
            except Exception as error:  # `fun` works for real values, so the complex ones are the cause
                raise NotComplexError(f"{type(error).__name__}: {error}") from error
    along_real = slopes[1] - slopes[0]
    along_imaginary = (slopes[2] - slopes[3]) / 1j
    size = np.abs(slopes).max(axis=0)
    rounding = 100 * EPS * size.max()
    allowed = ANALYTICITY_RTOL * (abs(along_real) + ANALYTICITY_STEP_SHARE * size) + rounding
    return bool((abs(along_real - along_imaginary) <= allowed).all())


def spectral_radius(runs: Runs, circle: Circle, y: Array) -> float:
    """Return the spectral radius of the Jacobian at the departure of a circle, where the state is y."""
    real = as_real(y)
    scale = abs(real) + abs(runs.rhs(circle.departure, real)) * circle.radius
    scale = np.where(scale > 0, scale, scale.max())
    return abs(outermost_eigenvalue(runs.rhs, circle.departure, real, scale))


def go_round(runs: Runs, circle: Circle, y: Array, tolerance: Tolerance, height: float = 1.0) -> Landing | None:
    """Carry the state y across a circle by both halves. Return None if either cannot be followed.

    A `height` under 1 flattens the circle to an ellipse with that ratio of axes.
    """
    upper = _follow_arc(runs, circle, y, tolerance, height)
    if upper is None:
        return None
    if not runs.rhs.problem.is_complex:  # the lower half is the mirror image of the upper
        return Landing(y=upper.y.real.copy(), mismatch=2 * upper.y.imag, size=upper.size)
    lower = _follow_arc(runs, circle, y, tolerance, -height)
    if lower is None:
        return None
    return Landing(y=(upper.y + lower.y) / 2, mismatch=upper.y - lower.y, size=upper.size)


def _follow_arc(runs: Runs, circle: Circle, y: Array, tolerance: Tolerance, height: float) -> _ArcEnd | None:
    """Integrate along one half of a circle, with the angle as the independent variable. Return None on failure."""
    problem = runs.rhs.problem
    low, high = sorted(circle)
    centre = (circle.departure + circle.landing) / 2
    offset = (circle.departure - circle.landing) / 2

    def slope_by_angle(angle: float, state: Array) -> Array:
        along, across = offset * math.cos(angle), offset * math.sin(angle)
        real_x = min(max(centre + along, low), high)  # rounding must not take it out of the span
        dx_by_angle = complex(-across, height * along)
        return _complex_slope(problem, complex(real_x, height * across), state) * dx_by_angle

    # The two parts of a component share its size: each passes through zero, and that is no reason for short steps.
    atol = tolerance.atol if problem.is_complex else tolerance.atol.repeat(2)
    atol = atol + tolerance.rtol * abs(y).repeat(2) / 2
    sparsity = {name: value for name, value in runs.options.jacobian.items() if name != "jac"}
    with raising_complex_warnings(problem.fun):
        try:
            # An endless span sets no least number of steps, which only a run that gives a verdict needs.
            on_arc = Problem(slope_by_angle, Span(0.0, math.inf), y.astype(complex))
            rhs = RightHandSide(on_arc, runs.rhs.work, checked=False)
            tolerance = replace(tolerance, atol=atol, limits_error_by_increment=False)
            run = Runs(rhs, Jacobian(rhs, sparsity), Options(tolerance), Request()).new(tolerance)
            run.until(math.pi)
            while not (run.cause or run.trouble) and run.calls < MAX_ARC_CALLS:
                run.attempt()
        except (TypeError, ComplexWarning) as error:
            raise NotComplexError(f"{type(error).__name__}: {error}") from error
    if run.cause != Cause.ARRIVED:
        return None

    state = run.kernel.components()
    end = as_complex(state.y)
    # A component that is only the rounding of others has no size of its own, so it takes that of its allowed error.
    size = np.maximum(abs(y), abs(end)) + abs(as_complex(state.allowed)) / tolerance.rtol + TINY
    if (abs(as_complex(state.peak)) > MAX_GROWTH_ON_ARC * size).any():
        return None
    return _ArcEnd(end, size)
