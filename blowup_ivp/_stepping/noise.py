"""Measure the noise in `fun`, so that no step is rejected for an error that only rounding makes.

One measurement serves every source: the rounding of x or y near a singular value, cancellation, and
single precision. The slope is sampled along a short piece of the predicted path, and what no smooth
curve explains is noise.
"""

import numpy as np
from scipy.linalg import null_space

from .._asymptotics.change_of_variable import ChangeOfVariable
from .._common.arrays import TINY, Array, Slopes, any_of, largest, leading, transform
from .._common.each import Each, fabs, some
from .._problem.span import Position, Span

# The samples span this share of a step: enough to straddle the coarsest quantisation that is followed,
# and so little that a smooth slope is a quartic to within rounding.
WINDOW = 2e-2
# Their places, in ratios that no quantisation shares, and what is left of them without that quartic.
_PLACES = np.sqrt([0.0, 2.0, 7.0, 13.0, 23.0, 34.0, 47.0, 61.0]) ** 1.5 / 61**0.75
CALLS = len(_PLACES)
_ROUGH_PARTS = null_space(np.vander(_PLACES, 5).T).T
# They show a third of the quantisation on average, and by luck much less.
SHORTFALL = 4.0
# Noise is what stays as the window shrinks: one this much shorter, just before it, must agree to within this factor.
# A jump in `fun` shows in one of them only, and what is left of a smooth curve is a thousand times less in the shorter.
SHORTER = 0.25
AGREEMENT = 10.0
# A window of fewer ulps of x may miss their rounding. Two ulps in a row must then change the slope alike, to
# this share, which they do not at a jump or just before a pole.
LEAST_ULPS, EVEN_STAIRS = 20.0, 1e-2
# What is this share of a slope is no noise on it, but a feature of `fun`, or else all that there is of that slope.
MOSTLY_NOISE = 0.1


def measure(rhs: Slopes, span: Span, position: Position, change: ChangeOfVariable, negligible: Array) -> Array:
    """The noise in each slope, or zeros for a problem in which all of it is `negligible`.

    It is NaN where the windows lie on a few stairs of a quantised slope, and so cannot tell.
    """
    noise, is_flat = _roughness(rhs, span, position, change, SHORTER * WINDOW, WINDOW)
    matters = any_of(noise > negligible)
    if not some(matters):
        return np.where(is_flat, np.nan, 0.0)
    second, is_flat = _roughness(rhs, span, position, change, 0.0, SHORTER * WINDOW)
    noise, least = np.maximum(noise, second), np.minimum(noise, second)
    agrees, size = noise < AGREEMENT * least, abs(change.speed) + TINY
    # Of many components that are equally noisy, some disagree by chance.
    share = largest(np.where(agrees & (noise * change.h < MOSTLY_NOISE * size), noise / size, 0.0))
    noise = noise * (agrees | (noise < share * size))
    return np.where(is_flat & ~(noise * matters > 0), np.nan, noise * matters)


def of_x(rhs: Slopes, span: Span, position: Position, y: Array, length: Each) -> Each:
    """What the rounding of x does to each slope, if windows of this `length` are too short to show it."""
    ulp = np.spacing(fabs(position.x))
    if not some(is_short := SHORTER * WINDOW * length < LEAST_ULPS * ulp):
        return 0.0
    here, next_, last = (rhs(span.place(Position(position.x, 0.0), k * ulp), y) for k in range(3))
    stair = abs(next_ - here)
    return np.where(is_short & (abs(last - 2 * next_ + here) < EVEN_STAIRS * stair), stair, 0.0)


def inherited(rhs: Slopes, x: Each, y: Array, disturbance: Array) -> Array:
    """What a disturbance of the state, as noise makes inside a step, does to each slope."""
    change = abs(rhs(x, y + disturbance) - rhs(x, y))
    return np.where(np.isfinite(change), change, 0.0)


def _roughness(
    rhs: Slopes, span: Span, position: Position, change: ChangeOfVariable, start: float, width: float
) -> tuple[Array, Array]:
    """And whether two samples in a row are the same."""
    us = leading(start + width * _PLACES, change.y)
    dy, speed = change.prediction(us)
    xs = np.asarray(span.place(position, change.distance(us[:, 0])))
    slopes = np.array([*map(rhs, xs, change.y + dy)])
    samples, is_flat = slopes - speed / change.rate(us), np.logical_or.reduce(slopes[1:] == slopes[:-1])
    noise = SHORTFALL * np.maximum.reduce(abs(transform(_ROUGH_PARTS, samples)))
    return np.where(np.isfinite(noise), noise, 0.0), is_flat
