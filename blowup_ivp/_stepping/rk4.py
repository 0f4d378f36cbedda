"""The classical Runge-Kutta method with a fixed step, exported as `RK4` to reproduce the paper's tables."""

import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.integrate import DenseOutput, OdeSolver

from .._common.arrays import Array

# A last step shorter than this share of the others is only the rounding of their sum.
NEGLIGIBLE_LAST_STEP_SHARE = 1e-9


class RK4(OdeSolver):
    """The classical fourth-order Runge-Kutta method with a fixed step, and no error control.

    Parameters
    ----------
    fun, t0, y0, t_bound, vectorized
        As for any ``scipy.integrate.OdeSolver``; ``y0`` has shape (n,) and may be complex.
    step : float
        The length of each step, in the variable that is integrated over: xi or t when
        `solve_blowup_ivp` is given a ``g`` or ``method="differential"``, and x otherwise. It has no default.
    max_step : float, optional
        A cap on `step`. By default there is none.

    Examples
    --------
    >>> from blowup_ivp import RK4, solve_blowup_ivp
    >>> result = solve_blowup_ivp(lambda x, y: y**2, (0, 2), [1.0], g="f/y", solver=RK4, step=0.2)
    >>> print(result.xi[:3], round(result.x_star, 3))
    [0.  0.2 0.4] 1.0
    """

    _t0: float
    _h: float
    _count: int
    _slope: Array
    _old_slope: Array
    _old_y: Array

    def __init__(
        self,
        fun: Callable[[float, Array], ArrayLike],
        t0: float,
        y0: ArrayLike,
        t_bound: float,
        step: float | None = None,
        max_step: float = math.inf,
        vectorized: bool = False,
        **extraneous: object,
    ) -> None:
        if not (isinstance(step, numbers.Real) and 0 < step < math.inf):
            raise ValueError(f"RK4 needs a positive, finite `step`, such as step=0.01, but got {step!r}.")
        if not max_step > 0:
            raise ValueError(f"`max_step` must be positive, but is {max_step!r}.")
        if extraneous:
            warnings.warn(f"RK4 has no use for {', '.join(f'`{name}`' for name in extraneous)}.", stacklevel=2)
        start: Any = y0  # SciPy's stubs accept fewer array-likes than SciPy does
        super().__init__(fun, t0, start, t_bound, vectorized, support_complex=True)
        self._t0 = t0
        self._h = self.direction * min(float(step), max_step)
        self._count = 0
        self._slope = self._old_slope = self.fun(self.t, self.y)
        self._old_y = self.y

    def _step_impl(self) -> tuple[bool, str | None]:
        self._count += 1
        t = self.t
        y = self.y
        end = self._t0 + self._count * self._h
        if (self.t_bound - end) / self._h < NEGLIGIBLE_LAST_STEP_SHARE:
            end = self.t_bound
        h = end - t
        if h == 0:
            return False, self.TOO_SMALL_STEP
        k1 = self._slope
        k2 = self.fun(t + h / 2, y + h / 2 * k1)
        k3 = self.fun(t + h / 2, y + h / 2 * k2)
        k4 = self.fun(end, y + h * k3)
        self._old_y = y
        self._old_slope = k1
        self.t = end
        self.y = y + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        self._slope = self.fun(self.t, self.y)
        return True, None

    def _dense_output_impl(self) -> DenseOutput:
        assert self.t_old is not None
        return _Hermite(self.t_old, self.t, self._old_y, self.y, self._old_slope, self._slope)


class _Hermite(DenseOutput):
    """The cubic through both ends of a step with both slopes, accurate to the method's own order."""

    def __init__(self, t_old: float, t: float, y0: Array, y1: Array, slope0: Array, slope1: Array) -> None:
        super().__init__(t_old, t)
        self._start = t_old
        self._h = t - t_old
        self._y0 = y0
        self._y1 = y1
        # How far the tangent at each end departs from the chord over the step.
        self._bow0 = self._h * slope0 - (y1 - y0)
        self._bow1 = self._h * slope1 - (y1 - y0)

    def _call_impl(self, t: Array) -> Array:
        s = ((t - self._start) / self._h)[..., None]
        y: Array = (1 - s) * self._y0 + s * self._y1 + s * (1 - s) * ((1 - s) * self._bow0 - s * self._bow1)
        return y.T
