"""The arithmetic of `fit` for one problem, in plain floats."""

import math

from .._common.arrays import TINY
from .._common.each import INF, new
from .change_of_variable import ALMOST_ZERO
from .fit import MAX_CHANGE, NEWTON_ROUNDS, NEWTON_TOLERANCE, NO_FIT, REGULARISER, Fit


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


def refit(last: Fit, distance: float, depth: float, power: float, exponent: float) -> Fit:
    """See `fit.refit`."""
    if not depth > 0:
        return NO_FIT
    s = distance / math.expm1(min(depth, 700.0)) + TINY
    change = abs(float(last[0]) - distance - s)
    if not change < MAX_CHANGE * distance:
        return new(Fit, (s, power, depth, False, INF, 0.0, 0.0, 0.0))
    efolds, gain, growth = last[5], last[6], last[7]
    return new(
        Fit,
        (
            s,
            power,
            depth,
            True,
            change * (s / distance),
            efolds + depth,
            gain + depth * power,
            growth + depth * exponent,
        ),
    )
