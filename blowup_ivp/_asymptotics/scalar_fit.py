"""The arithmetic of `fit` for one problem, in plain floats."""

import math

from .._common.arrays import TINY
from .._common.each import INF, new
from .change_of_variable import ALMOST_ZERO
from .fit import DEEPEST_FIT, MAX_CHANGE, NEWTON_ROUNDS, NEWTON_TOLERANCE, NO_FIT, REGULARISER, Fit


def solve_depth(gain: float, mean: float) -> float:
    """See `fit.solve_depth`; 0 if there is no positive solution."""
    depth = gain / 2 - 12 * (math.log(mean) / gain - 0.5)
    for _ in range(NEWTON_ROUNDS):
        a, b = gain - depth + ALMOST_ZERO, ALMOST_ZERO - depth
        if not (a < 700 and b < 700):
            return 0.0
        top, bottom = math.expm1(a), math.expm1(b)
        rate = (a - top - REGULARISER / 2) / (a * top + REGULARISER) - (b - bottom - REGULARISER / 2) / (
            b * bottom + REGULARISER
        )
        ratio = top / a / (bottom / b * mean)
        if not (rate != 0 and ratio > 0):
            return 0.0
        step = math.log(ratio) / rate
        depth += step
        if not abs(step) > NEWTON_TOLERANCE * depth:
            break
    return depth if depth > 0 else 0.0


class ScalarFit:
    """A `Fit` that is changed in place, since to make a tuple in each step would cost more than the fit."""

    def __init__(self) -> None:
        self._clear()

    def _clear(self) -> None:
        self.s, self.power, self.depth, self.converging, self.s_error = INF, 0.0, 0.0, False, INF
        self.efolds, self.gain, self.growth = 0.0, 0.0, 0.0

    def refit(self, last: "ScalarFit", distance: float, depth: float, power: float, exponent: float) -> None:
        """Become the fit that follows `last`; see `fit.refit`."""
        self._clear()
        if not depth > 0:
            return
        self.s, self.power, self.depth = distance / math.expm1(min(depth, 700.0)) + TINY, power, depth
        change = abs(last.s - distance - self.s)
        if change < MAX_CHANGE * distance and depth < DEEPEST_FIT:
            self.converging, self.s_error = True, change * (self.s / distance)
            self.efolds, self.gain = last.efolds + depth, last.gain + depth * power
            self.growth = last.growth + depth * exponent

    def frozen(self) -> Fit:
        if not self.depth > 0:
            return NO_FIT
        return new(
            Fit, (self.s, self.power, self.depth, self.converging, self.s_error, self.efolds, self.gain, self.growth)
        )
