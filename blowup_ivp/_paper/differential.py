"""The differential transformation's variable t, and its rate dt/dx."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._common.arrays import EPS, HUGE, Array
from .._problem.jacobian import Jacobian
from .._problem.rhs import RightHandSide
from .._problem.user_functions import OUT_OF_RANGE, derivatives, first_call

# The one-sided difference of fourth order, which never needs a point outside the span.
STENCIL = np.array([-25.0, 48.0, -36.0, 16.0, -3.0]) / 12
# The difference step aims at this relative change of f, where truncation and rounding are both 1e-12.
IDEAL_CHANGE = 5e-4
# The step is kept from call to call, and changed only when it misses that aim by this factor.
CHANGE_SLACK = 3.0
# A first derivative this small beside the whole change is the stencil's own error: t is stationary.
STATIONARY = 1e-4
# Bounds on the search for that step, which together span 24 decades.
MAX_RESCALINGS = 8
MAX_RESCALING = 1e3


class Differential:
    """t is y' for a first-order equation and the state's highest derivative otherwise, or its modulus."""

    def __init__(self, rhs: RightHandSide, jacobian: Jacobian, dfdx: Callable[..., object] | None, component: int):
        problem = self._problem = rhs.problem
        self._rhs, self._jacobian, self._dfdx = rhs, jacobian, dfdx
        self.index = len(problem.y0) - len(problem.y0) // problem.order + component
        self.has_choice = len(problem.y0) > problem.order
        self.by_differences = problem.order == 1 and (dfdx is None or not jacobian.given)
        self._step = IDEAL_CHANGE
        if dfdx is not None:
            _check_dfdx(first_call("dfdx", dfdx, problem.span.start, problem.y0, problem.args), problem.y0)

    def value(self, y: Array, f: Array) -> float:
        t = self._t(y, f)
        return float(abs(t) if self._problem.is_complex else t)

    def rate(self, x: float, y: Array, f: Array) -> Any:
        rate = f[self.index] if self._problem.order > 1 else self.along(x, y, f, f)
        if not self._problem.is_complex:
            return rate
        t = self._t(y, f)
        return (rate * (t / abs(t)).conjugate()).real

    def _t(self, y: Array, f: Array) -> Any:
        return (f if self._problem.order == 1 else y)[self.index]

    def along(self, x: float, y: Array, f: Array, slope: Array) -> Any:
        """f_x + f_y . slope: each term from the user where it is given, and from differences where not."""
        total: Any = 0.0
        if self._dfdx is not None:
            try:
                returned = self._dfdx(x, np.ascontiguousarray(y), *self._problem.args)
            except OUT_OF_RANGE:
                return math.nan
            total += _check_dfdx(returned, y)[self.index]
        if self._jacobian.given:
            total += np.ravel(self._jacobian.matrix(x, y) @ slope)[self.index]
        if self.by_differences:
            total += self._difference(x, y, f, float(self._dfdx is None), slope * (not self._jacobian.given))
        return total

    def _difference(self, x: float, y: Array, f: Array, dx: float, dy: Array) -> Any:
        """The derivative of t in the direction (dx, dy)."""
        low, high = self._problem.span.bounds
        side = 1.0 if high - x >= x - low else -1.0
        longest = min(high - low, HUGE) / (2 * len(STENCIL))
        for _ in range(MAX_RESCALINGS):
            step = side * min(self._step, longest)
            step = (x + step) - x or step  # a step that x can represent, where there is one
            ahead = [self._rhs.slope(x + k * step * dx, y + k * step * dy) for k in range(1, len(STENCIL))]
            values = np.array([f, *ahead])[:, self.index]
            moved = abs(step * dy).max() / abs(y).max() if y.any() else 0.0
            change = abs(values - values[0]).max() / (len(ahead) * abs(values[0]) or 1.0)
            miss = IDEAL_CHANGE / max(change, min(moved, IDEAL_CHANGE), EPS) if math.isfinite(change) else 0.0
            if 1 / CHANGE_SLACK < miss < CHANGE_SLACK or (miss > 1 and (self._step >= longest or not change)):
                break
            self._step = min(self._step, longest) * min(max(miss, 1 / MAX_RESCALING), MAX_RESCALING)
        if not 0 < self._step < math.inf or not math.isfinite(change):
            self._step = IDEAL_CHANGE
        difference = STENCIL @ (values - values[0])
        stationary = abs(difference) < STATIONARY * abs(values - values[0]).max()
        return 0 * difference if stationary else difference / step


def _check_dfdx(returned: Any, y: Array) -> Array:
    if np.ndim(returned) == 0 and returned is not None:
        return np.full_like(y, returned)
    try:
        return derivatives(returned, y, 1)
    except (TypeError, ValueError):
        raise ValueError(f"`dfdx` returned {returned!r}; it must return shape {y.shape}, like `fun`.") from None
