"""Tests that the growth in an approach was seen, and that its law still held, for `SingularityDetector`.

The third test that every singularity passes, that `fun` has no top there, is `probes.find_top`.
"""

import math
from typing import NamedTuple

from .._common.arrays import TINY, Array
from .._common.each import Each, Mask, divide, fabs, fmax, log, no, where, where_each
from .criteria import FINAL_ROUND_OFF, LAPSED_SLOPE_SHARE, SPOILING_ROUND_OFF
from .fit import Fit

# A slope has grown if it is at least this share of its largest size so far,
RECORD_SLOPE_SHARE = 0.5
# or if its logarithm has risen by this much in the approach.
LEAST_LOG_GROWTH = math.log(2)
# The trend of the power is measured between fits that are at least this many factors of e of s apart.
TREND_MARK_LOG_DISTANCE = 3.0
# Over fewer factors of e than this, there is no trend to be told from noise.
LEAST_TREND_LOG_DISTANCE = 1.0
# Rounding moves a fitted power, and s, by about this many times the round-off level.
ROUND_OFF_GAIN = 3.0
# The power is a second difference over the step, so it also moves by this many times that level over log_step ** 2.
SHORT_STEP_ROUND_OFF_GAIN = 20.0
# At worst, the last fits of an approach are off by this many times that usual amount,
WORST_POWER_NOISE_FACTOR = 4.0
# or by this many times the level.
WORST_ROUND_OFF_GAIN = 300.0
# An approach that noise ends, with no pole of `fun` in sight, must have lasted for this many factors of e, or have gone
# on to the final round-off level. In single precision, the fold of a relaxation oscillation lasts for about 7.
LONG_APPROACH_LOG_DISTANCE = 16.0
# A power p that falls at the rate r leaves the slope p ** 2 / r factors of e to grow. That is exactly 1 for a slope
# that diverges as a logarithm, and less for the bounded slope at a cusp.
LEAST_GROWTH_TO_COME = 0.8
# Without noise, the errors of the steps move the power by up to this much. Late in an approach the prediction is so
# good that this hardly depends on the tolerance.
STEP_ERROR_IN_POWER = 1e-5
# A departure from the law is growing if it is this many times as fast as over the stretch before.
GROWING_DEPARTURE_RATIO = 2.0
# The rounding of the first steps makes a departure of up to this size.
ROUNDING_DEPARTURE = 1e-14


class PowerMark(NamedTuple):
    """The power of the dominant slope at one point of an approach, and the fit's `log_distance_fitted` there."""

    power: Each
    log_distance_fitted: Each


NO_MARK = PowerMark(math.nan, math.nan)


class PowerTrend(NamedTuple):
    """Three marks of an approach, oldest first, from which the recent changes of its power can be told."""

    older: PowerMark = NO_MARK
    old: PowerMark = NO_MARK
    recent: PowerMark = NO_MARK

    def including(self, fit: Fit) -> "PowerTrend":
        """Return the marks once the approach has got to this fit."""
        is_due = no(fit.log_distance_fitted < self.recent.log_distance_fitted + TREND_MARK_LOG_DISTANCE)
        latest = PowerMark(fit.power, fit.log_distance_fitted)
        return PowerTrend(
            older=where_each(is_due, self.old, self.older),
            old=where_each(is_due, self.recent, self.old),
            recent=where_each(is_due, latest, self.recent),
        )


NO_TREND = PowerTrend()


def starting_trend(fit: Fit) -> PowerTrend:
    """Return the marks of an approach that is first examined at this fit."""
    mark = PowerMark(fit.power, fit.log_distance_fitted)
    return PowerTrend(NO_MARK, mark, mark)


def power_noise(fit: Fit, round_off: Each) -> Each:
    """Return about how far noise at this round-off level has moved the power of a fit."""
    return round_off * fmax(divide(SHORT_STEP_ROUND_OFF_GAIN, fit.log_step * fit.log_step + TINY), ROUND_OFF_GAIN)


def slope_has_grown(slope_size: Each, top_speed: Each, log_growth: Each) -> Mask:
    """Return whether a slope that is said to diverge was seen to grow, by `log_growth` factors of e or to a record."""
    return (log_growth >= LEAST_LOG_GROWTH) | (slope_size >= RECORD_SLOPE_SHARE * top_speed)


def has_vanished(y: Array, slope: Array, peak: Array, top_speed: Array) -> Array:
    """Return which components cannot be said to diverge, since both they and their slopes have fallen far.

    `peak` and `top_speed` are the largest sizes so far of each component and of its slope.
    """
    vanished: Array = (abs(y) < LAPSED_SLOPE_SHARE * peak) & (abs(slope) < LAPSED_SLOPE_SHARE * top_speed)
    return vanished


def outweighs_noise(fit: Fit, round_off: Each, is_stiff: Mask) -> Mask:
    """Return whether an approach is evidence enough by itself, where nothing shows what lies beyond its noise."""
    is_swamped = (round_off >= FINAL_ROUND_OFF) & no(is_stiff)  # noise in a stiff slope hardly disturbs the state
    return (round_off < SPOILING_ROUND_OFF) | (fit.log_distance_fitted >= LONG_APPROACH_LOG_DISTANCE) | is_swamped


def levels_off(fit: Fit, trend: PowerTrend, round_off: Each) -> Mask:
    """Return whether the power of an approach falls so fast, beyond its noise, that the slope will stay bounded."""
    log_interval = fit.log_distance_fitted - trend.old.log_distance_fitted
    fall = trend.old.power - fit.power - ROUND_OFF_GAIN * round_off * fit.power
    return (log_interval > LEAST_TREND_LOG_DISTANCE) & (
        LEAST_GROWTH_TO_COME * fall > fit.power * trend.old.power * log_interval
    )


def growing_departure(fit: Fit, trend: PowerTrend, round_off: Each) -> Each:
    """Return the latest change of the power if it is clear of the noise and gathers pace, and otherwise zero.

    So clean fits show a term that is still small but gains on the law, as the gas in a collapsing bubble does.
    """
    older, old, _ = trend
    change = fabs(fit.power - old.power)
    log_interval = fit.log_distance_fitted - old.log_distance_fitted
    earlier_pace = divide(fabs(old.power - older.power), old.log_distance_fitted - older.log_distance_fitted)
    noise_share = fmax(WORST_ROUND_OFF_GAIN * round_off, WORST_POWER_NOISE_FACTOR * power_noise(fit, round_off))
    noise = noise_share * fit.power + STEP_ERROR_IN_POWER
    gathers_pace = change > GROWING_DEPARTURE_RATIO * earlier_pace * log_interval
    return where((change > noise) & gathers_pace, change, 0.0)


def is_amplified_rounding(departure: Each, growth_rate: Each, log_distance: Each) -> Mask:
    """Return whether rounding explains a departure, on a path whose disturbances grow at this rate in ln(1/s)."""
    return log(departure) < math.log(ROUNDING_DEPARTURE) + growth_rate * log_distance
