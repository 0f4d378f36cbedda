"""Compute the differential transformation's variable t and its rate dt/dx, for `transformation`."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._common.arrays import EPS, HUGE, Array
from .._problem.jacobian import Jacobian
from .._problem.rhs import RightHandSide
from .._problem.user_functions import OUT_OF_RANGE, derivatives, first_call

# An entry of what the user's functions return: a real or a complex number, as the problem is.
Scalar: TypeAlias = Any

# The one-sided difference of fourth order, which never needs a point outside the span.
ONE_SIDED_STENCIL = np.array([-25.0, 48.0, -36.0, 16.0, -3.0]) / 12
# The difference step aims at this relative change of f, where truncation and rounding are both 1e-12.
IDEAL_SLOPE_CHANGE = 5e-4
# The step is kept from call to call, and changed only when it misses that aim by this factor.
SLOPE_CHANGE_SLACK_FACTOR = 3.0
# A first derivative this small beside the whole change is the stencil's own error: t is stationary.
STATIONARY_DERIVATIVE_SHARE = 1e-4
# The search for the difference step rescales it at most this many times.
MAX_STEP_RESCALINGS = 8
# Each rescaling is by at most this factor, so the search spans 24 decades.
MAX_RESCALING_FACTOR = 1e3


class Differential:
    """The variable t: y' for a first-order equation, and otherwise the state's highest derivative.

    For a complex problem, t is the modulus of that. In each method, f is the derivative of the state y at x.
    """

    def __init__(self, rhs: RightHandSide, jacobian: Jacobian, dfdx: Callable[..., object] | None, component: int):
        problem = self._problem = rhs.problem
        self._rhs = rhs
        self._jacobian = jacobian
        self._dfdx = dfdx
        self.index = len(problem.y0) - len(problem.y0) // problem.order + component  # of t, in f or in the state
        self.has_choice = len(problem.y0) > problem.order  # whether another `component` could be t
        self.by_differences = problem.order == 1 and (dfdx is None or not jacobian.given)  # whether dt/dx needs them
        self._step = IDEAL_SLOPE_CHANGE
        if dfdx is not None:
            _checked_dfdx(first_call("dfdx", dfdx, problem.span.start, problem.y0, problem.args), problem.y0)

    def value(self, y: Array, f: Array) -> float:
        """Return t."""
        t = self._t(y, f)
        return float(abs(t) if self._problem.is_complex else t)

    def rate(self, x: float, y: Array, f: Array) -> Scalar:
        """Return dt/dx along the solution."""
        rate = f[self.index] if self._problem.order > 1 else self.along(x, y, f, f)
        if not self._problem.is_complex:
            return rate
        t = self._t(y, f)
        return (rate * (t / abs(t)).conjugate()).real

    def _t(self, y: Array, f: Array) -> Scalar:
        """Return t before any modulus is taken."""
        return (f if self._problem.order == 1 else y)[self.index]

    def along(self, x: float, y: Array, f: Array, slope: Array) -> Scalar:
        """Return ``f_x + f_y @ slope`` for t's component, with differences for the terms that the user did not give."""
        total: Scalar = 0.0
        if self._dfdx is not None:
            try:
                returned = self._dfdx(x, np.ascontiguousarray(y), *self._problem.args)
            except OUT_OF_RANGE:
                return math.nan
            total += _checked_dfdx(returned, y)[self.index]
        if self._jacobian.given:
            total += np.ravel(self._jacobian.matrix(x, y) @ slope)[self.index]
        if self.by_differences:
            total += self._difference(x, y, f, dx=float(self._dfdx is None), dy=slope * (not self._jacobian.given))
        return total

    def _difference(self, x: float, y: Array, f: Array, dx: float, dy: Array) -> Scalar:
        """Return the derivative of t in the direction (dx, dy), by a difference whose step adapts from call to call."""
        low, high = self._problem.span.bounds
        side = 1.0 if high - x >= x - low else -1.0
        longest = min(high - low, HUGE) / (2 * len(ONE_SIDED_STENCIL))
        for _ in range(MAX_STEP_RESCALINGS):
            step = side * min(self._step, longest)
            representable_step = (x + step) - x
            if representable_step != 0:
                step = representable_step
            ahead = [self._rhs.slope(x + k * step * dx, y + k * step * dy) for k in range(1, len(ONE_SIDED_STENCIL))]
            values = np.array([f, *ahead])[:, self.index]
            moved = abs(step * dy).max() / abs(y).max() if y.any() else 0.0
            change = abs(values - values[0]).max() / (len(ahead) * abs(values[0]) or 1.0)
            rescaling = (
                IDEAL_SLOPE_CHANGE / max(change, min(moved, IDEAL_SLOPE_CHANGE), EPS) if math.isfinite(change) else 0.0
            )
            is_near_ideal = 1 / SLOPE_CHANGE_SLACK_FACTOR < rescaling < SLOPE_CHANGE_SLACK_FACTOR
            is_growth_useless = rescaling > 1 and (self._step >= longest or change == 0)
            if is_near_ideal or is_growth_useless:
                break
            self._step = min(self._step, longest) * min(max(rescaling, 1 / MAX_RESCALING_FACTOR), MAX_RESCALING_FACTOR)
        if not 0 < self._step < math.inf or not math.isfinite(change):
            self._step = IDEAL_SLOPE_CHANGE
        difference = ONE_SIDED_STENCIL @ (values - values[0])
        stationary = abs(difference) < STATIONARY_DERIVATIVE_SHARE * abs(values - values[0]).max()
        return 0 * difference if stationary else difference / step


def _checked_dfdx(returned: Any, y: Array) -> Array:
    """Return what `dfdx` `returned` as an array shaped like y, or raise ValueError."""
    if np.ndim(returned) == 0 and returned is not None:
        return np.full_like(y, returned)
    try:
        return derivatives(returned, y, 1)
    except (TypeError, ValueError):
        raise ValueError(f"`dfdx` returned {returned!r}; it must return shape {y.shape}, like `fun`.") from None
