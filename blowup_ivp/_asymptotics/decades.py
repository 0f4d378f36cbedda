"""Gather evidence of a singularity that follows no steady law, from where the slope crosses its decades.

A *crossing* is a point at which the steepest slope has grown by a fixed factor since the last one. If the gaps
between crossings shrink geometrically, their sum is finite however the solution oscillates, and Aitken's
extrapolation gives the distance to its limit. The detector turns to this where the fits of single steps do not
converge.
"""

import math
from typing import NamedTuple

import numpy as np

from .._common.arrays import Array, argmax, take
from .._common.each import Each, Mask, divide, expm1, fabs, fmin, log, where, where_each
from .._common.members import PerMember
from .fit import NO_FIT, fit_step, refit

# The slope grows by this factor from one crossing to the next, which averages over an oscillation.
CROSSING_SLOPE_RATIO = 1e4
# Two gaps in a ratio nearer to one than this may be an exponential that oscillates.
MAX_GAP_RATIO = 0.9
# An extrapolated s is good to within this factor.
EXTRAPOLATED_S_FACTOR = 10.0
# A derivative peak is over once the run has gone this many times the width of its last doubling without another.
OUTLASTED_PEAK_WIDTHS = 2.0
# A component is still growing if its largest size rose by this factor over two crossings. Near the horizon, a bounded
# component's has stopped rising, and a logarithm's has not.
GROWING_PEAK_RATIO = 1.02
# A component that nears its limit as a low power of s is still rising too, but by under this share of its rise before.
SLOWING_RISE_SHARE = 0.25
# Unlike one in the lull of a slow oscillation, it also moves by under this share of its rise while ln s falls by one.
SPENT_CHANGE_SHARE = 0.02
# A solution that overflows has ln |y| fitted between these levels and its end.
OVERFLOW_LOG_LEVELS = (100.0, 250.0)
# The two fits must agree on x* to this share of s.
LOG_FIT_CHANGE_SHARE = 0.05


class DerivativePeak(NamedTuple):
    """The last doubling of the steepest slope so far, which the step size control keeps track of.

    At a jump, the slope cannot double twice within a short distance, as it does on the way to a singularity.
    """

    travelled: Each  # |x - x0| at the last doubling
    width: Each  # the distance that this doubling took
    since: Each  # the distance that the run has gone since


NO_DERIVATIVE_PEAK = DerivativePeak(0.0, math.inf, 0.0)


class LogSize(NamedTuple):
    """A point of ln |y| for the largest component, taken as a solution in its own right."""

    travelled: Each  # |x - x0|
    value: Each  # ln |y|
    slope: Each  # its derivative along the direction of travel


NO_LEVELS = (LogSize(math.nan, -math.inf, math.nan),) * len(OVERFLOW_LOG_LEVELS)


def log_size(travelled: Each, y: Array, slope: Array) -> LogSize:
    """Return the `LogSize` of a point of the solution."""
    component = argmax(abs(y))
    value = take(y, component)
    return LogSize(travelled, log(fabs(value)), divide(take(slope, component), value))


class DecadeCrossings(PerMember):
    """The recent crossings of a run, and the singular point that they extrapolate to.

    `s` is the distance to that point from the last crossing. `log_distance_fitted` and `growth` are as in a `Fit`,
    but summed over crossings. In the arguments, `steepest` is the size of the steepest slope, and `peak` holds each
    component's largest size so far.
    """

    def __init__(self, steepest: Each, peak: Array) -> None:
        self.next_slope: Each = CROSSING_SLOPE_RATIO * steepest  # the size of the slope at the next crossing
        self.gap: Each = 0.0  # the distance since the last crossing
        self.s: Each = math.inf
        self.log_distance_fitted: Each = 0.0
        self.growth: Each = 0.0
        self._rise: Each = math.nan  # of log |slope| over the last gap
        self._gap_per_rise: Each = math.nan
        self._peaks = (peak, peak, peak)  # the components' largest sizes at the last three crossings
        self._levels = NO_LEVELS

    @property
    def is_closing(self) -> Mask:
        """Whether the gaps are shrinking, and the run has not gone well past the point that they foretold."""
        return (self.log_distance_fitted > 0) & (self.gap < EXTRAPOLATED_S_FACTOR * self.s)

    def advance(self, distance: Each) -> None:
        """Note that the run has gone this much further."""
        self.gap = self.gap + distance

    def cross(self, steepest: Each, peak: Array) -> None:
        """Note that the slope has passed `next_slope`, and extrapolate anew."""
        rise = log(CROSSING_SLOPE_RATIO * divide(steepest, self.next_slope))
        gap_per_rise = self.gap / rise
        shrinking = gap_per_rise < MAX_GAP_RATIO * self._gap_per_rise
        # The fall of ln s over the last gap. The second factor allows for unequal rises over the last two.
        log_step = log(divide(self._gap_per_rise, gap_per_rise)) * (2 * rise / (rise + self._rise))
        # One crossing earns at most its own rise, so that a sudden drop of time scale earns little.
        earned = fmin(log_step, rise)
        self.log_distance_fitted = where(shrinking, self.log_distance_fitted + earned, 0.0)
        self.growth = where(shrinking, self.growth + fmin(fabs(rise - log_step), rise), 0.0)
        self.s = where(shrinking, divide(self.gap, expm1(log_step)), math.inf)

        self.next_slope = CROSSING_SLOPE_RATIO * steepest
        self.gap = 0.0
        self._rise = rise
        self._gap_per_rise = gap_per_rise
        self._peaks = (*self._peaks[1:], peak)

    def note_size(self, size: LogSize) -> None:
        """Keep this size as the last one below each of the `OVERFLOW_LOG_LEVELS` that it has not reached."""
        levels = []
        for level, kept in zip(OVERFLOW_LOG_LEVELS, self._levels, strict=True):
            levels.append(where_each(size.value < level, size, kept))
        self._levels = tuple(levels)

    def still_growing(self, peak: Array, change: Array) -> Array:
        """Return which components set new records over the last two crossings, at a pace that is not dying away.

        `change` is |slope| times s.
        """
        oldest_peak, old_peak, _ = self._peaks
        rise = peak - old_peak
        is_slowing = rise <= SLOWING_RISE_SHARE * (old_peak - oldest_peak)
        dies_away = is_slowing & (change < SPENT_CHANGE_SHARE * rise)
        growing: Array = (peak > GROWING_PEAK_RATIO * old_peak) & ~dies_away
        return growing

    def beyond_overflow(self, end: LogSize) -> tuple[Each, Each]:
        """Return s and its error for a run that has overflowed at `end`.

        s is finite only if ln |y| is itself heading for a singularity.
        """
        fit = NO_FIT
        for first, last in zip(self._levels, (*self._levels[1:], end), strict=True):
            distance = last.travelled - first.travelled
            # Each of the three becomes a state with one component.
            rows = np.broadcast_arrays(last.value - first.value, first.slope, last.slope)
            rise, before, after = np.array(rows)[:, None]
            log_step, _, _ = fit_step(distance, rise, before, after, eligible=rise > 0)
            # These intervals span many steps, so their log steps have no limit.
            fit = refit(fit, distance, log_step, power=0.0, exponent=0.0, max_log_step=math.inf)
        x_star_change = fit.s_error * expm1(fit.log_step)
        fits_agree = fit.converging & (x_star_change < LOG_FIT_CHANGE_SHARE * fit.s)
        return where(fits_agree, fit.s, math.inf), 2 * x_star_change
