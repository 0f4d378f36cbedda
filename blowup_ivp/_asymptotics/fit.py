"""Fit ``slope = C * s ** -power`` to the two ends of a step, where s is the distance to the singularity.

The two slopes and the change of y between them fix s and the power. Nothing here depends on the units
or the origin of x or y, and one formula covers blow-up (power > 1), logarithmic growth (power = 1) and
quenching (power < 1).
"""

import math
from typing import NamedTuple

import numpy as np

from .._common.arrays import TINY, Array, argmax, largest, take
from .._common.each import Count, Each, Mask, divide, expm1, fabs, fmin, log, some, where

# A slope that grew by less than this fraction leaves its curvature to rounding.
MIN_GAIN = 1e-3
# How much more convex than an exponential a slope must be; this admits powers up to about 8,000.
MIN_CONVEXITY = 1e-5
# A slope that diverges more weakly than this is not told apart from one that jumps.
MIN_POWER = 0.01
# A slope that vanishes faster than this power adds nothing worth predicting.
LOWEST_POWER = -2.0
# Slopes with a lower power count as regular: smooth ones show powers this small close to x*.
SINGULAR_POWER = 0.05
# Fits converge while the estimate of x* changes by less than this share of each step.
MAX_CHANGE = 0.75
# No step is planned past half this depth. A fit that is deeper has taken a smooth bend for a very weak singularity.
DEEPEST_FIT = 8.0
# Newton's method converges monotonically and quadratically here, in two to six rounds.
NEWTON_ROUNDS = 12
NEWTON_TOLERANCE = 1e-7
# Keeps the 0/0 in the derivative of log(exprel) at its limit, and costs six digits at most.
REGULARISER = 1e-12


class Fit(NamedTuple):
    """The latest fit of the dominant component, and how it compares with those before it."""

    s: Each  # inf where no singularity is in sight
    power: Each
    depth: Each  # factors of e by which s shrank over the step
    converging: Mask  # whether this fit and the last point at the same place
    s_error: Each  # how far that place may still move
    # Factors of e, summed while converging, by which s shrank, the slope grew and the state changed.
    efolds: Each
    gain: Each
    growth: Each

    @property
    def ahead(self) -> Each:
        """s where the fits converge, and infinity elsewhere."""
        return where(self.converging, self.s, math.inf)


NO_FIT = Fit(math.inf, 0.0, 0.0, False, math.inf, 0.0, 0.0, 0.0)


def refit(last: Fit, distance: Each, depth: Each, power: Each, exponent: Each, deepest: float = DEEPEST_FIT) -> Fit:
    """Compare a step's fit with the last. `exponent` is that of the component that grows most slowly."""
    if not some(depth > 0):
        return NO_FIT
    s = divide(distance, expm1(depth)) + TINY
    change = fabs(last.s - distance - s)
    converging = (change < MAX_CHANGE * distance) & (depth < deepest)
    return Fit(
        s,
        power,
        depth,
        converging,
        where(converging, change * divide(s, distance), math.inf),
        (last.efolds + depth) * converging,
        (last.gain + depth * power) * converging,
        (last.growth + depth * exponent) * converging,
    )


def fit_step(distance: Each, dy: Array, before: Array, after: Array, eligible: Array) -> tuple[Each, Count, Array]:
    """The depth of a step, 0 if no singularity fits; the dominant component; and then each log(after / before).

    The dominant component is the eligible one whose slope grew most, and faster than an exponential.
    """
    ratio = after / before
    if not some(eligible := eligible & (ratio > 1)):
        return 0.0, 0, ratio
    mean, gain = dy / distance / before, np.log(ratio)
    # An exponential slope has mean * gain == ratio - 1; one that diverges ahead lags behind it.
    lag = 1 - mean * gain / (ratio - 1)
    convex = eligible & (gain > MIN_GAIN) & (mean > 1) & (lag > MIN_CONVEXITY * gain * gain)
    dominant = argmax(np.where(convex, gain, 0.0)) if len(gain) > 1 else 0
    valid = take(convex, dominant) > 0
    if not some(valid):
        return 0.0, dominant, gain
    top = take(gain, dominant)
    depth = solve_depth(top, take(mean, dominant), valid)
    return where(valid & (depth > 0) & (top > MIN_POWER * depth), depth, 0.0), dominant, gain


def slowest_exponent(power: Array, dominant_power: Each) -> Each:
    """The least exponent of any component that grows as a power; else the size of the dominant one's."""
    own = fabs(dominant_power - 1)
    if len(power) == 1:
        return own
    return fmin(-largest(np.where(power > 1 + SINGULAR_POWER, 1 - power, -np.inf)), own)


def solve_depth(gain: Each, mean: Each, wanted: Mask = True) -> Each:
    """Solve ``exprel(gain - depth) / exprel(-depth) == mean``.

    Each problem stops on its own, so that its answer does not depend on the others in a batch.
    """
    depth = gain / 2 - 12 * (log(mean) / gain - 0.5)  # exact for a short step
    for _ in range(NEWTON_ROUNDS):
        top, top_rate = _exprel(gain - depth)
        bottom, bottom_rate = _exprel(-depth)
        step = divide(log(divide(top, bottom * mean)), top_rate - bottom_rate)
        depth = where(wanted, depth + step, depth)
        wanted = wanted & (fabs(step) > NEWTON_TOLERANCE * depth)
        if not some(wanted):
            break
    return depth


def _exprel(z: Each) -> tuple[Each, Each]:
    """``expm1(z) / z``, and the derivative of its logarithm."""
    z = z + REGULARISER**4
    grown = expm1(z)
    return grown / z, 1 + (z - grown - REGULARISER / 2) / (z * grown + REGULARISER)
