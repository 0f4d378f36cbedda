"""Fit the steps of one problem in plain floats: the arithmetic of `fit`, for the compiled step loops.

The scalar kernel and `_integrator.single_steps` use this form. Its C types are in scalar_fit.pxd.
"""

import math

from .._common.arrays import TINY
from .._common.each import INF, new
from .change_of_variable import ALMOST_ZERO
from .fit import (
    EXPREL_REGULARISER,
    FIT_NEWTON_ITERATIONS,
    FIT_NEWTON_RTOL,
    MAX_FITTED_LOG_STEP,
    MAX_X_STAR_CHANGE_SHARE,
    NO_FIT,
    Fit,
)

# `math.expm1` raises a little above this argument, where NumPy would give infinity.
MAX_EXPM1_ARGUMENT = 700.0


def solve_log_step(gain: float, mean: float) -> float:
    """Return the log step of a power law with this rise of ln |slope| and this `mean` slope, or 0 if there is none.

    The equation and its solution are those of `fit.solve_log_step`.
    """
    log_step = gain / 2 - 12 * (math.log(mean) / gain - 0.5)
    for _ in range(FIT_NEWTON_ITERATIONS):
        # The equation is exprel(a) / exprel(b) == mean.
        a = gain - log_step + ALMOST_ZERO
        b = ALMOST_ZERO - log_step
        if not (a < MAX_EXPM1_ARGUMENT and b < MAX_EXPM1_ARGUMENT):
            return 0.0
        expm1_a = math.expm1(a)
        expm1_b = math.expm1(b)
        rate_a = (a - expm1_a - EXPREL_REGULARISER / 2) / (a * expm1_a + EXPREL_REGULARISER)
        rate_b = (b - expm1_b - EXPREL_REGULARISER / 2) / (b * expm1_b + EXPREL_REGULARISER)
        rate = rate_a - rate_b
        ratio = expm1_a / a / (expm1_b / b * mean)
        if not (rate != 0 and ratio > 0):
            return 0.0
        correction = math.log(ratio) / rate
        log_step += correction
        if not abs(correction) > FIT_NEWTON_RTOL * log_step:
            break
    return log_step if log_step > 0 else 0.0


class ScalarFit:
    """A `Fit` that is changed in place, since to make a tuple in each step would cost more than the fit."""

    def __init__(self) -> None:
        self._clear()

    def _clear(self) -> None:
        """Take the values of `NO_FIT`."""
        self.s = INF
        self.power = 0.0
        self.log_step = 0.0
        self.converging = False
        self.s_error = INF
        self.log_distance_fitted = 0.0
        self.gain = 0.0
        self.growth = 0.0

    def refit(self, last: "ScalarFit", distance: float, log_step: float, power: float, exponent: float) -> None:
        """Become the fit that follows `last` after a step of this `distance`, as `fit.refit` would return it."""
        self._clear()
        if not log_step > 0:
            return
        self.s = distance / math.expm1(min(log_step, MAX_EXPM1_ARGUMENT)) + TINY
        self.power = power
        self.log_step = log_step
        x_star_change = abs(last.s - distance - self.s)
        if x_star_change < MAX_X_STAR_CHANGE_SHARE * distance and log_step < MAX_FITTED_LOG_STEP:
            self.converging = True
            self.s_error = x_star_change * (self.s / distance)
            self.log_distance_fitted = last.log_distance_fitted + log_step
            self.gain = last.gain + log_step * power
            self.growth = last.growth + log_step * exponent

    def frozen(self) -> Fit:
        """Return the present values as an immutable `Fit`."""
        if not self.log_step > 0:
            return NO_FIT
        return new(
            Fit,
            (
                self.s,
                self.power,
                self.log_step,
                self.converging,
                self.s_error,
                self.log_distance_fitted,
                self.gain,
                self.growth,
            ),
        )
