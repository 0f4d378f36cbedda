"""Evidence of a singularity that follows no steady law, from where the slope crosses its decades.

If the gaps between crossings shrink geometrically, their sum is finite however the solution
oscillates, and Aitken's extrapolation gives the distance to its limit.
"""

import math
from typing import NamedTuple

import numpy as np

from .._common.arrays import Array, argmax, take
from .._common.each import Each, Mask, divide, expm1, fabs, fmin, log, where
from .._common.members import PerMember
from .fit import NO_FIT, fit_step, refit

# Crossings are this far apart in the slope, which averages over an oscillation.
CROSSING_RISE = 1e4
# Two gaps in a ratio nearer to one than this may be an exponential that oscillates.
MAX_GAP_RATIO = 0.9
# An extrapolated s is good to this factor.
LAPSE = 10.0
# A rise is over once the run has gone this many times the width of its last doubling without another.
OUTLASTING = 2.0
# Over two crossings near the horizon a bounded component's peak has stopped rising; a logarithm's has not.
STILL_GROWING = 1.02
# One that nears its limit as a low power of s is still rising too, but by under the first of these shares of its rise
# before. Unlike one in the lull of a slow oscillation, it also moves by under the second of that for a factor of e.
SLOWING, SPENT = 0.25, 0.02
# A solution that overflows has log |y| fitted between these levels and its end,
LOG_LEVELS = (100.0, 250.0)
# and the two fits must agree to this share of s.
LOG_FIT_AGREEMENT = 0.05


class Spike(NamedTuple):
    """Where the steepest slope so far last doubled, over what distance, and how far the run has gone since.

    It cannot double twice within a short distance at a jump, as it does on the way to a singularity.
    """

    travelled: Each
    width: Each
    since: Each


NO_SPIKE = Spike(0.0, math.inf, 0.0)


class LogSize(NamedTuple):
    """log |y| of the largest component, as a solution in its own right."""

    travelled: Each
    value: Each
    slope: Each


def log_size(travelled: Each, y: Array, slope: Array) -> LogSize:
    component = argmax(abs(y))
    value = take(y, component)
    return LogSize(travelled, log(fabs(value)), divide(take(slope, component), value))


class DecadeCrossings(PerMember):
    """`s`, `efolds` and `growth` mean what they do in a `Fit`."""

    def __init__(self, steepest: Each, peak: Array) -> None:
        self.next_slope: Each = CROSSING_RISE * steepest
        self.gap: Each = 0.0  # the distance since the last crossing
        self.s: Each = math.inf
        self.efolds: Each = 0.0
        self.growth: Each = 0.0
        self._rise: Each = math.nan  # of log |slope| over the last gap
        self._gap_per_rise: Each = math.nan
        self._peaks = (peak, peak, peak)  # at the last three crossings
        self._levels = (LogSize(math.nan, -math.inf, math.nan),) * len(LOG_LEVELS)

    @property
    def is_closing(self) -> Mask:
        """Evidence lapses once the run has gone well past the point that it foretold."""
        return (self.efolds > 0) & (self.gap < LAPSE * self.s)

    def advance(self, distance: Each) -> None:
        self.gap = self.gap + distance

    def cross(self, steepest: Each, peak: Array) -> None:
        """Note that the slope has passed `next_slope`; `peak` is each component's largest size so far."""
        rise = log(CROSSING_RISE * divide(steepest, self.next_slope))
        gap_per_rise = self.gap / rise
        shrinking = gap_per_rise < MAX_GAP_RATIO * self._gap_per_rise
        depth = log(divide(self._gap_per_rise, gap_per_rise)) * (2 * rise / (rise + self._rise))
        # One crossing earns at most its own rise, so that a sudden drop of time scale earns little.
        earned = fmin(depth, rise)
        self.efolds = where(shrinking, self.efolds + earned, 0.0)
        self.growth = where(shrinking, self.growth + fmin(fabs(rise - depth), rise), 0.0)
        self.s = where(shrinking, divide(self.gap, expm1(depth)), math.inf)
        self.next_slope, self.gap = CROSSING_RISE * steepest, 0.0
        self._rise, self._gap_per_rise, self._peaks = rise, gap_per_rise, (*self._peaks[1:], peak)

    def note_size(self, size: LogSize) -> None:
        """Keep the last crossing below each of the `LOG_LEVELS`."""
        self._levels = tuple(
            LogSize(*(where(size.value < level, new, old) for new, old in zip(size, kept, strict=True)))
            for level, kept in zip(LOG_LEVELS, self._levels, strict=True)
        )

    def still_growing(self, peak: Array, change: Array) -> Array:
        """Which components have set new records over the last two crossings, at a pace that is not dying away.

        `change` is |slope| times s.
        """
        earlier, then, _ = self._peaks
        dies_away = (peak - then <= SLOWING * (then - earlier)) & (change < SPENT * (peak - then))
        growing: Array = (peak > STILL_GROWING * then) & ~dies_away
        return growing

    def beyond_overflow(self, end: LogSize) -> tuple[Each, Each]:
        """s and its error, if log |y| itself is heading for a singularity; otherwise s is infinite."""
        fit = NO_FIT
        for first, last in zip(self._levels, (*self._levels[1:], end), strict=True):
            distance = last.travelled - first.travelled
            rows = np.array(np.broadcast_arrays(last.value - first.value, first.slope, last.slope))[:, None]
            depth, _, _ = fit_step(distance, rows[0], rows[1], rows[2], rows[0] > 0)
            fit = refit(fit, distance, depth, 0.0, 0.0, math.inf)  # these span many steps
        change = fit.s_error * expm1(fit.depth)
        return where(fit.converging & (change < LOG_FIT_AGREEMENT * fit.s), fit.s, math.inf), 2 * change
