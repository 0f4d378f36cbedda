"""The error bar of x*, from a second pass, and when a result is too doubtful to return."""

import numpy as np

from .._common.arrays import EPS, Each, where
from .._problem.options import TIGHTEST_RTOL

# With no tolerance given: the one that a singular problem is solved at, and the accuracy promised.
ACCURATE_RTOL = 1e-10
PROMISED_ERROR = 1e-8
# With one given, an error bar above this share of the distance to x* locates nothing.
USELESS_ERROR = 1e-2
# A doubtful pass is repeated this much tighter.
TIGHTER = 1e-3
# A singularity within this many rtol of the way travelled could be on either side of where we stop.
GRAZING = 30.0

# Our own stepper is checked by a pass this much looser, which costs under half as much.
LOOSER = 300.0
# Its error is about `LOOSER` times ours. Errors scatter, so only this much of that is counted on.
ASSUMED_GAIN = 20.0
# Passes that differ by more than this share of the way are not in proportion to their tolerances.
PROPORTIONAL = 1e-3
# The steps' own estimates are several times their true errors; this share of them is the least bar.
LOCAL_SHARE = 0.3
# Errors made in the last tenth of the way move x* little, so a second pass stops there.
CHECKPOINT_SHARE = 0.1
# A state's difference tells the shift of x* only while that is this small beside the distance left.
LINEAR_SHIFT = 0.1
# Covers the error of the tighter pass itself, and the scatter of estimates of the tail.
MARGIN = 2.0


def tighter(rtol: float) -> float | None:
    """The tolerance at which to repeat a doubtful pass; None if there is no tighter one."""
    return max(rtol * TIGHTER, TIGHTEST_RTOL) if rtol > TIGHTEST_RTOL else None


def grazes(left: Each, travelled: Each, rtol: float) -> Each:
    """Whether a pass stopped so near a singularity that its tolerance cannot tell them apart."""
    return left < GRAZING * rtol * travelled


def shift_between(difference: Each, slope: Each, left: Each) -> Each:
    """How far apart in x two passes are, from the dominant's difference at one x; inf if too far to tell."""
    shift = abs(difference / slope)
    return where(shift < LINEAR_SHIFT * left, shift, np.inf)


def from_looser_pass(difference: Each, local: Each, distance: Each) -> Each:
    """The integration error of the tighter of two passes; `local` sums its steps' estimates."""
    scaled = where(difference < PROPORTIONAL * distance, difference / ASSUMED_GAIN, MARGIN * difference)
    return scaled + LOCAL_SHARE * local


def error_bar(integration: Each, tail: Each, x_star: Each, distance: Each) -> Each:
    """The whole error: of the steps, of the way that was not integrated, and of rounding."""
    return integration + MARGIN * tail + EPS * (abs(x_star) + 4 * distance)


def accurate_enough(error: Each, x_star: Each, distance: Each, tolerance_given: bool) -> Each:
    """Whether the bar meets what was promised, as far as a float near x* can."""
    share = USELESS_ERROR if tolerance_given else PROMISED_ERROR
    return error <= share * distance + 2 * EPS * abs(x_star)
