"""Round a pole on a half circle in complex x, if the solution is single-valued there."""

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
# An oscillation grows exponentially off the real axis, and errors made there return as the square of that.
MAX_SWELL = 100.0
# `fun` is differenced over this share of the state and of the radius, in a real and an imaginary direction.
# The two agree to this share for an analytic one, far above truncation and rounding.
ANALYTIC_STEP = 1e-5
ANALYTIC_MISMATCH = 1e-6


class NotComplexError(Exception):
    """`fun` refuses complex values, or drops their imaginary parts."""


class Circle(NamedTuple):
    """A circle about a singular point, by the two places where it meets the real axis."""

    departure: float
    landing: float

    @property
    def radius(self) -> float:
        return abs(self.landing - self.departure) / 2


class Landing(NamedTuple):
    y: Array  # of the user's type
    mismatch: Array  # of the two halves of the circle
    size: Array  # of each component

    @property
    def defect(self) -> float:
        return float(abs(self.mismatch / self.size).max())


def _slope(problem: Problem, x: complex, y: Array) -> Array:
    state = y[:, None] if problem.vectorized else y
    return derivatives(problem.fun(np.complex128(x), state, *problem.args), state, problem.order).ravel()


def is_analytic(runs: Runs, x: float, y: Array, radius: float) -> bool:
    """Whether `fun` meets the Cauchy-Riemann equations at a point, along one direction that moves everything."""
    problem, span = runs.rhs.problem, runs.span
    dx = span.direction * radius
    dy = (abs(y) + abs(runs.rhs.slope(x, y)) * radius) * (1.5 + np.cos(np.arange(len(y)) ** 2.0))
    values = []
    with raising_complex_warnings(problem.fun):
        for step in ANALYTIC_STEP * np.array([0, 2, 1 + 1j, 1 - 1j]):  # about a centre that is inside the span
            runs.rhs.work.spend()
            try:
                values.append(_slope(problem, x + step * dx, y + step * dy))
            except BudgetSpentError:
                raise
            except Exception as error:  # it works for real values
                raise NotComplexError(f"{type(error).__name__}: {error}") from error
    along_real, along_imaginary = values[1] - values[0], (values[2] - values[3]) / 1j
    size = np.abs(values).max(axis=0)
    return bool(
        (
            abs(along_real - along_imaginary)
            <= ANALYTIC_MISMATCH * (abs(along_real) + ANALYTIC_STEP * size) + 100 * EPS * size.max()
        ).all()
    )


def spectral_radius(runs: Runs, circle: Circle, y: Array) -> float:
    """That of the Jacobian where a circle departs."""
    real = as_real(y)
    scale = abs(real) + abs(runs.rhs(circle.departure, real)) * circle.radius
    return abs(outermost_eigenvalue(runs.rhs, circle.departure, real, np.where(scale > 0, scale, scale.max())))


def go_round(runs: Runs, circle: Circle, y: Array, tolerance: Tolerance, height: float = 1.0) -> Landing | None:
    """The state across the circle, by both halves, flattened to this `height`; None if either cannot be followed.

    For a real state the lower half is the mirror image of the upper.
    """
    upper = _arc(runs, circle, y, tolerance, height)
    if upper is None:
        return None
    end, size = upper
    if not runs.rhs.problem.is_complex:
        return Landing(end.real.copy(), 2 * end.imag, size)
    lower = _arc(runs, circle, y, tolerance, -height)
    return lower and Landing((end + lower[0]) / 2, end - lower[0], size)


def _arc(runs: Runs, circle: Circle, y: Array, tolerance: Tolerance, height: float) -> tuple[Array, Array] | None:
    """The state at the end of one half, and each component's size there."""
    problem, (low, high) = runs.rhs.problem, sorted(circle)
    centre, offset = (circle.departure + circle.landing) / 2, (circle.departure - circle.landing) / 2

    def by_angle(angle: float, state: Array) -> Array:
        along, across = offset * math.cos(angle), offset * math.sin(angle)
        x = complex(min(max(centre + along, low), high), height * across)
        return _slope(problem, x, state) * complex(-across, height * along)

    # The two parts of a component share its size: each passes through zero, and that is no reason for short steps.
    atol = (tolerance.atol if problem.is_complex else tolerance.atol.repeat(2)) + tolerance.rtol * abs(y).repeat(2) / 2
    sparsity = {name: value for name, value in runs.options.jacobian.items() if name != "jac"}
    with raising_complex_warnings(problem.fun):
        try:
            # An endless span sets no least number of steps, which only a run that gives a verdict needs.
            rhs = RightHandSide(Problem(by_angle, Span(0.0, math.inf), y.astype(complex)), runs.rhs.work, checked=False)
            tolerance = replace(tolerance, atol=atol, holds_motion=False)
            run = Runs(rhs, Jacobian(rhs, sparsity), Options(tolerance), Request()).new(tolerance)
            run.until(math.pi)
            while not (run.cause or run.trouble) and run.calls < MAX_ARC_CALLS:
                run.attempt()
        except (TypeError, ComplexWarning) as error:
            raise NotComplexError(f"{type(error).__name__}: {error}") from error
    if run.cause != Cause.ARRIVED:
        return None
    state = run.kernel.components()
    # A component that is only the rounding of others has no size of its own.
    size = np.maximum(abs(y), abs(as_complex(state.y))) + abs(as_complex(state.allowed)) / tolerance.rtol + TINY
    return None if (abs(as_complex(state.peak)) > MAX_SWELL * size).any() else (as_complex(state.y), size)
