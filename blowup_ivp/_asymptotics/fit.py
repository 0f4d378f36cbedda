"""Fit ``slope = C * s ** -power`` to the two ends of a step, where s is the distance to the singularity.

The two slopes and the change of y between them fix s and the power. Nothing here depends on the units
or the origin of x or y, and one formula covers blow-up (power > 1), logarithmic growth (power = 1) and
quenching (power < 1).

A transformed run fits every step. The fit plans the next step, and tells the detector when to examine an approach.
"""

import math
from typing import NamedTuple

import numpy as np

from .._common.arrays import TINY, Array, argmax, largest, take
from .._common.each import Count, Each, Mask, divide, expm1, fabs, fmin, log, some, where

# A slope that grew by less than this fraction leaves its curvature to rounding.
MIN_SLOPE_GAIN = 1e-3
# How much more convex than an exponential a slope must be; this admits powers up to about 8,000.
MIN_CONVEXITY = 1e-5
# A slope that diverges more weakly than this is not told apart from one that jumps.
MIN_POWER = 0.01
# A slope that vanishes faster than this power adds nothing worth predicting.
LOWEST_POWER = -2.0
# Slopes with a lower power count as regular: smooth ones show powers this small close to x*.
SINGULAR_POWER = 0.05
# Fits converge while the estimate of x* changes by less than this share of each step.
MAX_X_STAR_CHANGE_SHARE = 0.75
# No step is planned with more than half this log step. A fit that shows a larger one has taken a smooth bend for a very
# weak singularity.
MAX_FITTED_LOG_STEP = 8.0
# Newton's method converges monotonically and quadratically here, in two to six iterations.
FIT_NEWTON_ITERATIONS = 12
# It stops at a correction of this relative size, which leaves an error of about its square.
FIT_NEWTON_RTOL = 1e-7
# Keeps the 0/0 in the derivative of log(exprel) at its limit, and costs six digits at most.
EXPREL_REGULARISER = 1e-12


class Fit(NamedTuple):
    """The latest fit of the dominant component, and how it compares with those before it."""

    s: Each  # the distance from the step's end to x*; inf where no singularity is in sight
    power: Each  # the slope varies as s ** -power
    log_step: Each  # the fall of ln s over the step
    converging: Mask  # whether this fit and the one before agree on x*
    s_error: Each  # how far x* may still move
    # The last three are sums over the steps for which the fits have been converging.
    log_distance_fitted: Each  # the fall of ln s
    gain: Each  # the rise of ln |slope|
    growth: Each  # the change of ln |y|, or of ln |y - limit|, in the component that changes most slowly

    @property
    def ahead(self) -> Each:
        """The distance s where the fits converge, and infinity elsewhere."""
        return where(self.converging, self.s, math.inf)


NO_FIT = Fit(
    s=math.inf,
    power=0.0,
    log_step=0.0,
    converging=False,
    s_error=math.inf,
    log_distance_fitted=0.0,
    gain=0.0,
    growth=0.0,
)


def refit(
    last: Fit, distance: Each, log_step: Each, power: Each, exponent: Each, max_log_step: float = MAX_FITTED_LOG_STEP
) -> Fit:
    """Return the fit after a step of this `distance`, by comparing the x* that it gives with that of the `last` fit.

    `log_step` and `power` come from `fit_step`, and `exponent` from `slowest_exponent`.
    """
    if not some(log_step > 0):
        return NO_FIT
    s = divide(distance, expm1(log_step)) + TINY
    x_star_change = fabs(last.s - distance - s)
    converging = (x_star_change < MAX_X_STAR_CHANGE_SHARE * distance) & (log_step < max_log_step)
    s_error = where(converging, x_star_change * divide(s, distance), math.inf)
    # The product with the mask restarts each sum where the fits do not converge.
    log_distance_fitted = (last.log_distance_fitted + log_step) * converging
    gain = (last.gain + log_step * power) * converging
    growth = (last.growth + log_step * exponent) * converging
    return Fit(s, power, log_step, converging, s_error, log_distance_fitted, gain, growth)


def fit_step(distance: Each, dy: Array, before: Array, after: Array, eligible: Array) -> tuple[Each, Count, Array]:
    """Fit a step over which y changed by `dy`, and its slope went from `before` to `after`.

    Return the log step, which is 0 if no singularity fits; the dominant component; and ln(after / before) for each
    component, which is meaningful only if a singularity fits. The dominant component is the `eligible` one whose
    slope grew most, among those that grew faster than an exponential.
    """
    ratio = after / before
    eligible = eligible & (ratio > 1)
    if not some(eligible):
        return 0.0, 0, ratio
    mean = dy / distance / before  # the mean slope, in units of the first
    gain = np.log(ratio)
    # An exponential slope has mean * gain == ratio - 1; one that diverges ahead lags behind it.
    lag = 1 - mean * gain / (ratio - 1)
    convex = eligible & (gain > MIN_SLOPE_GAIN) & (mean > 1) & (lag > MIN_CONVEXITY * gain * gain)
    dominant = argmax(np.where(convex, gain, 0.0)) if len(gain) > 1 else 0
    valid = take(convex, dominant) > 0
    if not some(valid):
        return 0.0, dominant, gain
    dominant_gain = take(gain, dominant)
    log_step = solve_log_step(dominant_gain, take(mean, dominant), valid)
    is_singular = valid & (log_step > 0) & (dominant_gain > MIN_POWER * log_step)
    return where(is_singular, log_step, 0.0), dominant, gain


def slowest_exponent(power: Array, dominant_power: Each) -> Each:
    """Return the least size of an exponent, power - 1, among the dominant component and those that grow as a power."""
    dominant_exponent = fabs(dominant_power - 1)
    if len(power) == 1:
        return dominant_exponent
    least_exponent = -largest(np.where(power > 1 + SINGULAR_POWER, 1 - power, -np.inf))
    return fmin(least_exponent, dominant_exponent)


def solve_log_step(gain: Each, mean: Each, wanted: Mask = True) -> Each:
    """Solve ``exprel(gain - log_step) / exprel(-log_step) == mean`` by Newton's method, in the `wanted` problems.

    The left side is the mean over a step, in units of its first value, of a slope that follows a power of s and
    whose logarithm rises by `gain`. Each problem stops on its own, so that its answer does not depend on the others
    in a batch.
    """
    log_step = gain / 2 - 12 * (log(mean) / gain - 0.5)  # exact for a short step
    is_iterating = wanted
    for _ in range(FIT_NEWTON_ITERATIONS):
        numerator, numerator_rate = _exprel(gain - log_step)
        denominator, denominator_rate = _exprel(-log_step)
        correction = divide(log(divide(numerator, denominator * mean)), numerator_rate - denominator_rate)
        log_step = where(is_iterating, log_step + correction, log_step)
        is_iterating = is_iterating & (fabs(correction) > FIT_NEWTON_RTOL * log_step)
        if not some(is_iterating):
            break
    return log_step


def _exprel(z: Each) -> tuple[Each, Each]:
    """Return exprel(z), which is ``expm1(z) / z``, and the derivative of its logarithm."""
    z = z + EXPREL_REGULARISER**4
    expm1_z = expm1(z)
    return expm1_z / z, 1 + (z - expm1_z - EXPREL_REGULARISER / 2) / (z * expm1_z + EXPREL_REGULARISER)
