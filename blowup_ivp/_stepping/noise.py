"""Measure the noise in `fun`, so that no step is rejected for an error that only rounding makes.

One measurement serves every source: the rounding of x or y near a singular value, cancellation, and
single precision. The slope is sampled in a *window*, a short segment of the predicted
path, and what no smooth curve explains is noise. `_integrator.noise_estimate` decides when to measure.
"""

import numpy as np
from scipy.linalg import null_space

from .._asymptotics.change_of_variable import ChangeOfVariable
from .._common.arrays import TINY, Array, Slopes, any_of, largest, leading, transform
from .._common.each import Each, Mask, fabs, fmax, no, some
from .._problem.span import Position, Span

# The samples span this share of a step: enough to straddle the coarsest quantisation that is followed,
# and so little that a smooth slope is a quartic to within rounding.
WINDOW_STEP_SHARE = 2e-2
# The positions of the samples in the window, in ratios that no quantisation shares.
_SAMPLE_POSITIONS = np.sqrt([0.0, 2.0, 7.0, 13.0, 23.0, 34.0, 47.0, 61.0]) ** 1.5 / 61**0.75
CALLS_PER_WINDOW = len(_SAMPLE_POSITIONS)
# The rows of this matrix take from the samples the parts that no quartic explains.
_ROUGH_PARTS = null_space(np.vander(_SAMPLE_POSITIONS, 5).T).T
# Those parts show a third of the quantisation on average, and by luck much less, so they are multiplied by this.
NOISE_UNDERESTIMATE = 4.0
# Noise is what stays as the window shrinks, so a second window, of this share of the first, is sampled just after it.
SECOND_WINDOW_SHARE = 0.25
# The two windows must agree to within this factor. A jump in `fun`, or a steep layer at the start, shows in one of
# them only, and what is left of a smooth curve is a thousand times less in the shorter.
WINDOW_AGREEMENT_FACTOR = 10.0
# A window of fewer ulps of x or y than this may miss their rounding.
LEAST_WINDOW_ULPS = 20.0
# Two ulps of x in a row must then change the slope alike, to this share, which they do not at a jump or before a pole.
EVEN_STAIRS_SHARE = 1e-2
# The significant bits of each kind of float.
SINGLE_PRECISION_BITS = 24
DOUBLE_PRECISION_BITS = 53
# The rounding of y is sampled at this many neighbouring floats.
ULP_SAMPLES = 6
# Round numbers, up to 1e9, have at most this many bits; most values in single precision have more.
ROUND_NUMBER_BITS = 21
# A ripple is sampled at points this share of the window apart, which finds one with up to a million periods or so.
RIPPLE_SPACING = 1e-8
# Between those points its slope must bend by less than this share.
RIPPLE_BEND = 0.1
# Roughness of this share of a slope is no noise on it, but a feature of `fun`, or else all that there is of that slope.
MOSTLY_NOISE_SHARE = 0.1


def measure(
    rhs: Slopes, span: Span, position: Position, change: ChangeOfVariable, negligible: Array, x_share: Each = 1.0
) -> Array:
    """Return the noise in each slope, or zeros for a problem in which all of it is `negligible`.

    It is NaN where the windows lie on a few stairs of a quantised slope, and so cannot tell. While y moves along the
    predicted path, x moves by only `x_share` of its way.
    """
    noise, is_flat = _roughness(rhs, span, position, change, x_share, 0.0, WINDOW_STEP_SHARE)
    matters = any_of(noise > negligible)
    if not some(matters):
        return np.where(is_flat, np.nan, 0.0)
    second_noise, is_flat = _roughness(
        rhs, span, position, change, x_share, WINDOW_STEP_SHARE, SECOND_WINDOW_SHARE * WINDOW_STEP_SHARE
    )
    noise, smaller_noise = np.maximum(noise, second_noise), np.minimum(noise, second_noise)
    agrees = noise < WINDOW_AGREEMENT_FACTOR * smaller_noise
    size = abs(change.speed) + TINY
    # Of many components that are equally noisy, some disagree by chance.
    noise_share = largest(np.where(agrees & (noise * change.h < MOSTLY_NOISE_SHARE * size), noise / size, 0.0))
    is_like_the_others = (noise < noise_share * size) & (noise < WINDOW_AGREEMENT_FACTOR * largest(noise * agrees))
    noise = noise * (agrees | is_like_the_others)
    return np.where(is_flat & ~(noise * matters > 0), np.nan, noise * matters)


def of_x(rhs: Slopes, span: Span, position: Position, y: Array, length: Each) -> Each:
    """Return what the rounding of x does to each slope, if the windows in a step of this `length` would miss it."""
    ulp = np.spacing(fabs(position.x))
    is_short = SECOND_WINDOW_SHARE * WINDOW_STEP_SHARE * length < LEAST_WINDOW_ULPS * ulp
    if not some(is_short):
        return 0.0
    first, second, third = (rhs(span.place(Position(position.x, 0.0), k * ulp), y) for k in range(3))
    stair = abs(second - first)
    return np.where(is_short & (abs(third - 2 * second + first) < EVEN_STAIRS_SHARE * stair), stair, 0.0)


def is_ripple(rhs: Slopes, span: Span, position: Position, y: Array, length: Each, roughness: Array) -> Array:
    """Return which slopes owe their `roughness`, in a window of this `length`, to a fast but smooth forcing.

    Seen from very close, such a slope is a straight line, and far steeper than its trend across the window.
    """
    window = WINDOW_STEP_SHARE * length
    spacing = fmax(RIPPLE_SPACING * window, LEAST_WINDOW_ULPS**2 * np.spacing(fabs(position.x)))

    def slope_at(distance: Each) -> Array:
        return rhs(span.place(position, distance), y)

    trend = slope_at(window) - slope_at(0.0)
    is_ripple = np.zeros(y.shape, bool)
    for place in _SAMPLE_POSITIONS[2:5].tolist():  # at any one of them, a ripple may be at its crest
        first, second, third = (slope_at(place * window + k * spacing) for k in range(3))
        rise = second - first
        is_straight = (abs(third - second - rise) < RIPPLE_BEND * abs(rise)) & (abs(rise) < RIPPLE_BEND * roughness)
        is_ripple |= is_straight & (abs(rise * (window / spacing) - trend) > roughness + abs(trend))
        if not rise.any():  # `fun` does not depend on x, or only in stairs
            break
    return is_ripple


def of_y(rhs: Slopes, x: Each, y: Array, slope: Array, length: Each) -> Each:
    """Return what the rounding of y does to each slope, if windows of this `length` are too short to show it.

    The components that would hardly move are moved by a few ulps at a time, which also makes `fun` round afresh.
    """
    ulp = np.spacing(abs(y))
    hardly_moves = (slope != 0) & (
        SECOND_WINDOW_SHARE * WINDOW_STEP_SHARE * length * abs(slope) < LEAST_WINDOW_ULPS * ulp
    )
    if not some(any_of(hardly_moves)):
        return 0.0
    push = np.where(hardly_moves, np.copysign(ulp, slope), 0.0)
    changes = abs(np.diff([rhs(x, y + k * push) for k in range(ULP_SAMPLES)], axis=0))
    # The largest change may be a jump of `fun`, or the flank of a pole.
    second_largest: Array = np.sort(np.where(np.isfinite(changes), changes, 0.0), axis=0)[-2]
    return second_largest


def has_single_precision_digits(value: Each) -> Mask:
    """Return whether a value of `fun` has the digits of single precision, and is no round number."""
    return _fits_in_bits(value, SINGLE_PRECISION_BITS) & no(_fits_in_bits(value, ROUND_NUMBER_BITS))


def _fits_in_bits(value: Each, bits: int) -> Mask:
    """Return whether a value has no more than this many significant bits, by Veltkamp's splitting."""
    scaled = value * (2.0 ** (DOUBLE_PRECISION_BITS - bits) + 1)
    return scaled - (scaled - value) == value


def inherited(rhs: Slopes, x: Each, y: Array, disturbance: Array) -> Array:
    """Return how much a `disturbance` of the state, such as noise makes inside a step, changes each slope."""
    change = abs(rhs(x, y + disturbance) - rhs(x, y))
    return np.where(np.isfinite(change), change, 0.0)


def _roughness(
    rhs: Slopes, span: Span, position: Position, change: ChangeOfVariable, x_share: Each, start: float, width: float
) -> tuple[Array, Array]:
    """Return the noise from u = `start` to `start + width`, and whether two samples in a row are equal."""
    us = leading(start + width * _SAMPLE_POSITIONS, change.y)
    dy, speed = change.prediction(us)
    xs = np.asarray(span.place(position, x_share * change.distance(us[:, 0])))
    slopes = np.array(list(map(rhs, xs, change.y + dy)))
    departures = slopes - speed / change.rate(us)
    is_flat = np.logical_or.reduce(slopes[1:] == slopes[:-1])
    noise = NOISE_UNDERESTIMATE * np.maximum.reduce(abs(transform(_ROUGH_PARTS, departures)))
    return np.where(np.isfinite(noise), noise, 0.0), is_flat
