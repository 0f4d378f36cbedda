"""Fit ``slope = C * (distance left) ** -power`` to the two ends of a stretch of the solution.

The two slopes and the change of y between them fix the distance left and the power. Nothing here
depends on the units or the origin of x or y, and one formula covers blow-up (power > 1),
logarithmic growth (power = 1) and quenching (power < 1).
"""

from typing import NamedTuple

import numpy as np

from .._common.arrays import Array, Each, fmin, largest, some, take, where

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
# Successive fits close in on one point if it moved by less than this share of the way travelled.
MAX_WANDER = 0.75
# Newton's method converges monotonically and quadratically here, in two to six rounds.
NEWTON_ROUNDS = 12
NEWTON_TOLERANCE = 1e-7
# Keeps the 0/0 in the derivative of log(exprel) at its limit, and costs six digits at most.
REGULARISER = 1e-12


class Fit(NamedTuple):
    """The latest fit, and how it compares with those before it."""

    left: Each  # distance to the singular point; inf where none is in sight
    power: Array  # by component
    dominant: Each  # the component whose slope grows fastest, which gave `left`
    depth: Each  # factors of e by which `left` shrank over the stretch
    converging: Each  # whether this fit and the last point at the same place
    left_error: Each  # how far that place may still move
    change: Array  # of `power`, since the last fit
    run: Each  # `depth`, summed while converging
    growth: Each  # factors of e by which the state changed while converging

    @property
    def power_error(self) -> Array:
        """How far each power may still move, if corrections fade like the distance left."""
        error: Array = self.change / np.expm1(self.depth)
        return error


def no_fit(y: Array) -> Fit:
    """The fit of a solution that shows no singularity ahead."""
    flat = np.zeros(y.shape)
    if y.ndim == 1:
        return Fit(np.inf, flat, 0, 0.0, False, np.inf, flat, 0.0, 0.0)
    zero = flat[0]
    return Fit(zero + np.inf, flat, zero.astype(np.intp), zero, zero > 0, zero + np.inf, flat, zero, zero)


def refit(
    last: Fit, distance: Each, rise: Array, before: Array, after: Array, ignored: Array | None = None
) -> Fit:
    """Fit a stretch over which y changed by `rise` and its slope went from `before` to `after`."""
    ratio = after / before
    if ignored is not None:
        ratio[ignored] = 1.0
    gain = np.log(ratio)
    mean = rise / distance / before
    if len(gain) == 1:
        dominant, valid = 0 * last.dominant, _is_convex(ratio[0], gain[0], mean[0])
    else:
        convex = _is_convex(ratio, gain, mean)
        dominant = np.where(convex, gain, 0.0).argmax(axis=0)
        valid = take(convex, dominant)
    if not some(valid):
        return no_fit(rise)

    lead_gain = take(gain, dominant)
    depth = _solve_depth(lead_gain, take(mean, dominant), valid)
    valid = valid & (depth > 0) & (lead_gain > MIN_POWER * depth)
    depth = where(valid, depth, 0.0)
    left = where(valid, distance / np.expm1(depth), np.inf)
    power = (np.minimum(np.maximum(gain, LOWEST_POWER * depth), lead_gain) if len(gain) > 1 else gain) / depth
    power[~np.isfinite(power)] = 0.0

    wander = abs(last.left - distance - left)
    converging = wander < MAX_WANDER * distance
    return Fit(
        left=left,
        power=power,
        dominant=dominant,
        depth=depth,
        converging=converging,
        left_error=where(converging, wander * (left / distance), np.inf),
        change=abs(power - last.power),
        run=where(converging, last.run + depth, 0.0),
        growth=where(converging, last.growth + depth * slowest_exponent(power, dominant), 0.0),
    )


def _is_convex(ratio: Each, gain: Each, mean: Each) -> Each:
    """An exponential slope has ``mean * gain == ratio - 1``; one that diverges ahead lags behind it."""
    lag = 1 - mean * gain / (ratio - 1)
    return (gain > MIN_GAIN) & (mean > 1) & (lag > MIN_CONVEXITY * gain * gain)


def slowest_exponent(power: Array, dominant: Each) -> Each:
    """The least exponent of any component that grows as a power; else the size of the dominant's."""
    own = abs(take(power, dominant) - 1)
    if len(power) == 1:
        return own
    return fmin(-largest(np.where(power > 1 + SINGULAR_POWER, 1 - power, -np.inf)), own)


def _solve_depth(gain: Each, mean: Each, wanted: Each) -> Each:
    """Solve ``exprel(gain - depth) / exprel(-depth) == mean``.

    Each problem stops on its own, so that its answer does not depend on the others in a batch.
    """
    depth = gain / 2 - 12 * (np.log(mean) / gain - 0.5)  # exact for a short stretch
    for _ in range(NEWTON_ROUNDS):
        top, top_rate = _exprel(gain - depth)
        bottom, bottom_rate = _exprel(-depth)
        step = np.log(top / (bottom * mean)) / (top_rate - bottom_rate)
        depth = where(wanted, depth + step, depth)
        wanted = wanted & (abs(step) > NEWTON_TOLERANCE * depth)
        if not some(wanted):
            break
    return depth


def _exprel(z: Each) -> tuple[Each, Each]:
    """``expm1(z) / z``, and the derivative of its logarithm."""
    z = z + REGULARISER**4
    grown = np.expm1(z)
    return grown / z, 1 + (z - grown - REGULARISER / 2) / (z * grown + REGULARISER)
