"""The rules that decide where an event may occur, beyond solve_ivp's change of sign over a step.

They are stated once, for one problem (`event_log`) and for the members of a batch (`_batch.output`). So each takes
floats, or arrays with one value for each member.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._asymptotics.law import SingularPoint
from .._common.arrays import Array, leading
from .._common.each import Each, Mask, divide, fabs, fmax, fmin, log, where

# Rounding in `fun` stops an approach a few thousand ulps short of a finite limit. So the limit is known to about this
# share of itself.
LIMIT_ROUNDING = 1e-12
# The law carries a component from the last point to its limit. That change has a relative error of up to this many
# times that of the distance to x*,
LIMIT_ERROR_GAIN = 10.0
# but of no more than this, which is twice the largest seen in touchdowns.
LARGEST_LIMIT_ERROR = 0.25
# An event's trend into the end of a solution is measured over this many times the accuracy of that end.
TREND_BASE = 10.0
# An event that may recur is sampled at distances from the start that grow by this factor, which separates the first
# three of any evenly spaced zeros.
SAMPLE_RATIO = 1.4
# In the first step, the samples begin at this share of it.
FIRST_SAMPLE = 1e-2
# A missed reset changes all that follows, so a step is searched for a pair of zeros if the event would reach zero in
# it at this many times its recent rate. An event that is convex there needs no more than that rate.
GRAZING_RATE = 3.0
# An accurate step is too short for an event to turn twice within one of this many equal parts of it.
PARTS_OF_STEP = 4
# If a step begins on an event's zero and returns to it, a point between the two is sought at these shares of the step.
SHARES_OF_STEP = (0.25 ** np.arange(0.5, 26)).tolist()


class Sample(NamedTuple):
    """The value of an event at one x of the solution."""

    x: Each
    value: Each


NO_SAMPLE = Sample(math.nan, math.nan)


def sample_count(near: Each, far: Each) -> Each:
    """Return into how many parts the samples divide a step that goes from `near` to `far` past the run's start."""
    ratio = fmax(divide(far, fmax(near, FIRST_SAMPLE * far)), 1.0)
    return np.ceil(log(ratio) / math.log(SAMPLE_RATIO))


def sample_distance(near: Each, far: Each, share: Each) -> Each:
    """Return how far past `near` the sample lies that has this share of those parts after it."""
    lowest = fmax(near, FIRST_SAMPLE * far)
    distance: Each = far * (lowest / far) ** share - near
    return distance


def may_have_dipped(older: Sample, old: Sample, new: Sample) -> Mask:
    """Return whether an event that has one sign at both ends of a step may have the other sign between them.

    The step goes from `old` to `new`. The one before it began at `older`, which is `NO_SAMPLE` if there was none.
    """
    keeps_sign = ((old.value > 0) & (new.value > 0)) | ((old.value < 0) & (new.value < 0))
    step_ratio = where(old.x != older.x, fabs(divide(new.x - old.x, old.x - older.x)), 1.0)
    likely_change = fmax(step_ratio * fabs(old.value - older.value), fabs(new.value - old.value))
    is_first_step = older.x != older.x
    return keeps_sign & (is_first_step | (fabs(old.value) < GRAZING_RATE * likely_change))


def may_reach_zero_between(heights: Array) -> Mask:
    """Return whether a smooth function may be negative between evenly spaced samples, which run along the first axis.

    It dips below the least of them by less than their second differences.
    """
    curvature = abs(np.diff(heights, 2, axis=0)).max(axis=0)
    may_reach: Mask = (heights.min(axis=0) < curvature) & (curvature < math.inf)
    return may_reach


def tends_to_zero(old: Sample, new: Sample, last_occurrence: Each, accuracy: Each, direction: float) -> Mask:
    """Return whether the trend of an event reaches zero within `accuracy` of the end of the solution, at `new`.

    A zero that has just been recorded, at the x of `last_occurrence`, does not count again.
    """
    is_near = fabs(new.value) * fabs(new.x - old.x) < accuracy * (fabs(old.value) - fabs(new.value))
    is_fresh = fabs(new.x - last_occurrence) > TREND_BASE * accuracy
    return is_near & is_fresh & (old.value * direction <= 0)


class LimitValue(NamedTuple):
    """The value of an event at the singular point, and how much the errors of x* and ``y_star`` could change it.

    An event that reaches zero only at the singular point is recorded at x*, and does not change the outcome. There
    are two ways for it to do so. Both methods take the event's `last` value before x*, and its `direction`.
    """

    value: Each
    error: Each

    def is_zero(self, last: Each, direction: float) -> Mask:
        """Return whether the limit is the event's zero to within its error, as in a touchdown.

        Whether the tail then crosses that zero or stops just short of it is an effect of that error alone.
        """
        vanishes = (self.value == 0) | ((fabs(self.value) <= self.error) & (self.error < math.inf))
        return vanishes & (fabs(last) > 0) & (direction * last <= 0)

    def is_past_zero(self, last: Each, direction: float) -> Mask:
        """Return whether the event changes sign after the last point of the tail that floats can hold.

        So it is with the threshold 1e6 for y = -ln(x* - x), which is still under 700 at that point.
        """
        has_other_sign = ((last < 0) & (self.value > self.error)) | ((last > 0) & (self.value < -self.error))
        return has_other_sign & (direction * last <= 0)


def value_at_limit(evaluate: Callable[[Each, Array], Each], singular: SingularPoint, direction: float) -> LimitValue:
    """Evaluate an event at the singular point, and around it. `evaluate` takes x and a real state."""
    x_star, limit, uncertainty = singular.position(direction).x, singular.law.limit, _limit_error(singular)
    value = evaluate(x_star, limit)
    # The components are moved alike and then unevenly, since either move may cancel in a difference of two of them.
    uneven = uncertainty * leading(np.cos(np.arange(len(limit)) ** 2.0), limit[0])
    # An event of x alone is known no better than x* is. It is sampled before x*, since it may have no value beyond.
    x_error = singular.s_error + LIMIT_ROUNDING * fabs(x_star)
    error: Each = fmax(fabs(evaluate(x_star - direction * x_error, limit) - value), 0.0)
    for move in (uncertainty, -uncertainty, uneven, -uneven) if uncertainty.any() else ():
        error = fmax(error, fabs(evaluate(x_star, limit + move) - value))
    return LimitValue(value, error)


def _limit_error(singular: SingularPoint) -> Array:
    """Return the error of each real component of ``y_star``. A limit of zero or infinity has none."""
    limit = singular.law.limit
    share = fmin(LIMIT_ERROR_GAIN * divide(singular.s_error, singular.s), LARGEST_LIMIT_ERROR)
    error = LIMIT_ROUNDING * abs(limit) + share * abs(limit - singular.point.y)
    return np.where(np.isfinite(limit) & (limit != 0), error, 0.0)
