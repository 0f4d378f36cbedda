"""One derivative of x*, with its error, from solves at ever shorter steps on each side.

The sides are kept apart because x* often has a corner or an end nearby: where another component diverges first, or
where an input leaves the domain of `fun`. Then the other side still gives the derivative.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

# The steps are these shares of an input's scale. Where noise swamps them all, as in single precision, the long ones
# are tried.
SHRINK = 10.0
STEPS, LONG_STEPS = ([first / SHRINK**k for k in range(count)] for first, count in ((1e-3, 8), (3e-2, 3)))
# That is so if the error is this many times what was wanted.
SWAMPED = 500.0
# Two estimates that are further apart than this many times their errors are of different things.
DISAGREEMENT = 5.0


class Estimate(NamedTuple):
    value: float
    error: float
    has_corner: bool = False  # whether each side has a derivative, and they differ


UNKNOWN = Estimate(math.nan, math.inf)


def derivative(shift: Callable[[float], float], noise: float, wanted: float) -> Estimate:
    """Of a function that is 0 at 0 and has this `noise`. It stops once the error is as small as is `wanted`."""
    short = _both_sides(shift, STEPS, noise, wanted)
    if short.has_corner or short.error <= SWAMPED * wanted:
        return short
    return min(short, _both_sides(shift, LONG_STEPS, noise, wanted), key=lambda estimate: estimate.error)


def _both_sides(shift: Callable[[float], float], steps: list[float], noise: float, wanted: float) -> Estimate:
    sides = [_one_sided(shift, [sign * step for step in steps], noise, wanted) for sign in (1, -1)]
    best, other = sorted(sides, key=lambda side: side.error)
    gap = abs(best.value - other.value)
    if other.error <= max(wanted, DISAGREEMENT * best.error) and gap > DISAGREEMENT * max(other.error, wanted):
        return Estimate(math.nan, gap, has_corner=True)
    return best


def _one_sided(shift: Callable[[float], float], steps: list[float], noise: float, wanted: float) -> Estimate:
    """Richardson's extrapolation removes the error of first order. What is left shows from one step to the next."""
    best, quotient, extrapolated = UNKNOWN, math.nan, math.nan
    for step in steps:
        if best.error <= max(wanted, noise / abs(step)):
            break
        longer, quotient = quotient, shift(step) / step
        earlier, extrapolated = extrapolated, quotient + (quotient - longer) / (SHRINK - 1)
        if (error := abs(extrapolated - earlier) + noise / abs(step)) < best.error:
            best = Estimate(extrapolated, error)
    return best
