"""Choose the size of each step of a transformed run: the first, the longest, and each next one from the last error.

The controller here works on arrays, for a batch. `scalar_step_size` has the same for one problem.
"""

import math

import numpy as np

from .._asymptotics.criteria import LAPSED_SLOPE_SHARE
from .._asymptotics.decades import NO_DERIVATIVE_PEAK, OUTLASTED_PEAK_WIDTHS, DerivativePeak
from .._asymptotics.fit import Fit
from .._common.arrays import EPS, TINY, Array, largest
from .._common.each import Count, Each, Mask, divide, exp, fabs, fmax, fmin, log, log1p, some, sqrt, where, where_each
from .._common.members import PerMember
from .._problem.span import LAST_X, Span
from .kernel import Report, Step

# The first step changes a component by about this share at `FIRST_STEP_RTOL`; from a zero state it is a guess.
FIRST_STEP_CHANGE = 0.35
FIRST_STEP_RTOL = 1e-6
# A span that holds more of the fastest time scales than this may owe them to a component that is only rounding, as most
# Fourier coefficients are. Steps on the scale of such a component would hide the noise.
SUSPECT_TIME_SCALES = 1e8
# A component counts as only rounding if it is below this share of the largest.
ROUNDING_RESIDUE = 100 * EPS
# A run that gives a verdict takes at least this many steps across a finite span, so that it looks everywhere.
LEAST_STEPS_PER_SPAN = 16
# The length of those steps varies with rtol by up to this share, which changes their error tenfold.
LONGEST_STEP_SCATTER = 0.25
# The fractional parts of multiples of the golden ratio scatter evenly, so that no two nearby ones are alike.
GOLDEN_RATIO_FRACTION = 0.618
# The longest step is lengthened by this factor, so that rounding leaves no sliver of a last step, which would wipe out
# the fit.
LONGEST_STEP_PADDING = 1 + 1e-6
# As is customary, the controller aims a little under the tolerance.
STEP_SAFETY_FACTOR = 0.9
# The error estimate says little about a step that is longer by more than this factor.
MAX_STEP_FACTOR = 10.0
# A step that overflowed or missed by far says little about the right size, so cut it hard.
MIN_STEP_FACTOR = 0.05
# After two rejections the error is plainly not of high order, as at a jump, and the factor is at most this.
LOW_ORDER_STEP_FACTOR = 0.3
# How far the trend of the last two steps may move the next one; approaching a singularity in
# plain x, a controller without it has every other step rejected.
MIN_TREND_FACTOR = 0.5
MAX_TREND_FACTOR = 1.15
# Before there is a trend, the error is assumed to be growing, and this factor stands in for it.
FIRST_TREND_FACTOR = 0.8
# Errors smaller than this share of the tolerance are rounding, and show no trend.
LEAST_ERROR_RATIO = 1e-9
# The error of the prediction grows as exp(log_step); beyond this one step amplifies it too much.
MAX_LOG_STEP = 4.0
# Nor may y grow by more than e ** this: the error is measured at the end of a step, and its
# interpolant must be accurate at the start too.
MAX_LOG_GROWTH = 4.0
# Where the law is exact, steps could skip all the way to x* and miss a pulse, so none is longer than
# this share of |x* - x0|.
MAX_APPROACH_STEP_SHARE = 0.25
# No step is taken to where rounding moves the singular point by this share of s.
COARSEST_ROUND_OFF = 1e-3
# Nor to within this many errors of the fitted point: while the law is turning milder, the true one is nearer, and a
# step across a weak singularity can pass for accurate.
FIT_ERROR_CLEARANCE = 2.0
# Across a jump the error is a fixed share of the step increment, however short the step. So a step shorter than
# this share of |x - x0| is allowed the error of one that long.
SHORT_STEP_SHARE = 1e-3


def fastest_rate(y: Array, slope: Array) -> Each:
    """Return the largest relative rate of change, |slope / y|, of any component that is not zero."""
    return largest(np.where(y != 0, abs(slope / y), 0.0))


def fastest_rate_above_rounding(y: Array, slope: Array) -> Each:
    """Return the largest relative rate of change among the components that are more than the largest one's rounding."""
    return fastest_rate(np.where(abs(y) > ROUNDING_RESIDUE * largest(abs(y)), y, 0.0), slope)


def first_step(rate: Each, remaining: Each, rtol: float) -> Each:
    """Return the size of a run's first step, from the fastest relative `rate` of change and the `remaining` distance.

    The size depends on rtol, so that a comparison run does not share it.
    """
    scale = fmin(where(rate > 0, 1 / (rate + TINY) + TINY, 1.0), remaining)
    return FIRST_STEP_CHANGE * math.pow(rtol / FIRST_STEP_RTOL, 0.125) * scale


def longest_step(span: Span, rtol: float, reach: float | None = None) -> float:
    """Return the longest step that a run may take across the `span`, or across the distance `reach` if that is given.

    The length depends on rtol, or a run and its comparison run would make the same errors where the limit binds.
    """
    share = (
        (1 - LONGEST_STEP_SCATTER * (GOLDEN_RATIO_FRACTION * math.log10(FIRST_STEP_RTOL / rtol) % 1))
        / LEAST_STEPS_PER_SPAN
        * LONGEST_STEP_PADDING
    )
    # Each end is scaled first, since the length of the span may overflow.
    longest = abs(share * span.end - share * span.start) if reach is None else share * reach
    return longest if longest != 0 else math.inf


def _ideal_factor(ratio: Each) -> Each:
    """Return the factor by which a step with this error ratio could have been longer and just met the tolerance."""
    return 1 / sqrt(sqrt(sqrt(ratio + LEAST_ERROR_RATIO)))


def _max_log_step(fit: Fit, s: Each, travelled: Each, round_off: Each) -> Each:
    """Return the largest log step that may be taken toward the singularity of `fit`, which lies `s` ahead."""
    by_length = -log1p(-MAX_APPROACH_STEP_SHARE * (1 + travelled / s))  # NaN, which fmin ignores, if it does not bind
    by_growth = divide(MAX_LOG_GROWTH, fabs(fit.power - 1))
    uncertainty = fmax(round_off / COARSEST_ROUND_OFF, FIT_ERROR_CLEARANCE * divide(fit.s_error, s))
    by_uncertainty = fmin(fmax(-log(uncertainty + TINY), 1.0), MAX_LOG_STEP)
    return fmin(fmin(by_length, by_growth), by_uncertainty)


class StepSize(PerMember):
    """Chooses the steps of each member of a batch. `Controller` documents the attributes that a run reads.

    It is the customary controller for a method of order 8, with a factor for the trend of the last two steps. It also
    limits the log step in an approach, and lands exactly on the end of the run and on both sides of a located jump.
    """

    def __init__(self, h: Each, max_step: float) -> None:
        self.h = h
        self._first_step = h
        self._max_step = max_step
        self.rejections: Count = 0  # in a row
        self.crossings: Count = 0  # of jumps, since the last ordinary step
        self.derivative_peak = NO_DERIVATIVE_PEAK
        self._next_peak_slope: Each = 0.0  # the slope that makes the next derivative peak
        self._is_active: Mask = True  # whether any component still moves at a fair share of its top speed
        self.longest = h  # since it was last forgotten, outside an approach
        self._last_ideal_step: Each = math.nan  # the last step that would just have met the tolerance
        self._jump_edge: Each = math.inf  # the distance to the next edge of the bracket of a located jump
        self._jump_width: Each = math.inf  # from there to the far edge; infinite once the near one is reached
        self._ends_at_jump: Mask = False  # whether the planned step ends at that edge

    def plan(self, fit: Fit, travelled: Each, remaining: Each, round_off: Each, exemption: Each) -> Step:
        """Return the next step, which starts `travelled` from x0 and goes no further than `remaining`.

        `round_off` is the share of s by which rounding moves the singular point, and `exemption` is as in `Step`.
        """
        remaining = fmax(remaining, TINY)
        longest = fmin(fmin(remaining, self._jump_edge), min(self._max_step, 2 * LAST_X))
        h = self.h
        s: Each = math.inf
        landing_h = longest  # the h of a step that covers exactly that distance
        if some(fit.converging):
            s = fit.ahead
            h = fmin(_max_log_step(fit, s, travelled, round_off) * s, h)
            landing_h = where(fit.converging, -log1p(-longest / s) * s, longest)
        lands = landing_h <= h
        h = where(lands, landing_h, h)
        self._ends_at_jump = lands & (longest == self._jump_edge)
        if some(self._ends_at_jump):  # the error of a step across a jump is a fixed share of its increment
            crosses_jump = self._ends_at_jump & (self._jump_width == math.inf)
            exemption = where(crosses_jump, math.inf, exemption)

        short_step = SHORT_STEP_SHARE * fmax(travelled, self._first_step)
        peak = self.derivative_peak
        doubled_twice = peak.width + peak.since < short_step
        is_peak_recent = peak.since < OUTLASTED_PEAK_WIDTHS * peak.width
        log_step = h / s
        return Step(
            h=h,
            log_step=log_step,
            s_end=s * exp(-log_step),
            stretch=fmax(divide(short_step, h), 1.0),
            is_rising=doubled_twice & is_peak_recent & self._is_active & (self.rejections < 2),
            exemption=exemption,
            lands=lands & (longest == remaining),
        )

    def accept(self, step: Step, ratio: Each, report: Report, travelled: Each) -> None:
        """Choose the next size after a `step` that passed with this error `ratio` and ended `travelled` from x0."""
        self._track_derivative_peak(report, travelled)
        self._first_step = fmin(self._first_step, travelled / SHORT_STEP_SHARE)  # the first step was only a guess

        ideal = _ideal_factor(ratio)
        trend = ideal * step.h / self._last_ideal_step
        has_trend = trend == trend  # which is false for NaN
        trend = where(has_trend, fmin(fmax(trend, MIN_TREND_FACTOR), MAX_TREND_FACTOR), FIRST_TREND_FACTOR)
        factor = fmin(STEP_SAFETY_FACTOR * ideal * trend, where(self.rejections > 0, 1.0, MAX_STEP_FACTOR))
        shrink = exp(-step.log_step)  # in an approach, steps shrink with s
        h = step.h * shrink * factor + TINY
        self._last_ideal_step = ideal * step.h * shrink + TINY

        ends_at_jump = self._ends_at_jump
        if some(ends_at_jump):  # a step that was cut short says nothing about the right size
            h = where(ends_at_jump, self.h * shrink, h)
            self._last_ideal_step = where(ends_at_jump, math.nan, self._last_ideal_step)
        self.crossings = where(ends_at_jump, self.crossings, 0)
        self._jump_edge = where(ends_at_jump, self._jump_width, math.inf)
        self._jump_width = math.inf

        self.h = h
        self.rejections = 0
        self.longest = where(step.log_step > 0, h, fmax(self.longest, step.h))

    def _track_derivative_peak(self, report: Report, travelled: Each) -> None:
        """Update the derivative peak after a step, and start a new one where the steepest slope has doubled."""
        self._is_active = report.activity > LAPSED_SLOPE_SHARE
        peak_at, width, since = self.derivative_peak
        since = since + report.distance
        self.derivative_peak = DerivativePeak(peak_at, width, since)
        doubled = report.steepest > self._next_peak_slope
        if some(doubled):
            self.derivative_peak = where_each(doubled, DerivativePeak(travelled, since, 0.0), self.derivative_peak)
            self._next_peak_slope = where(doubled, 2 * report.steepest, self._next_peak_slope)

    def reject(self, step: Step, ratio: Each) -> None:
        """Shorten the next attempt after a `step` whose error `ratio` was above 1, or NaN.

        Each failure in a row to get a finite step cuts harder, since a first step is only a guess.
        """
        self.rejections = self.rejections + 1
        factor_if_not_finite = exp(math.log(MIN_STEP_FACTOR) * self.rejections)
        factor = fmin(
            fmax(STEP_SAFETY_FACTOR * _ideal_factor(ratio), MIN_STEP_FACTOR),
            where(self.rejections > 2, LOW_ORDER_STEP_FACTOR, 1.0),
        )
        self.h = step.h * where(ratio < math.inf, factor, factor_if_not_finite)
        self._jump_edge = math.inf

    def cross(self, step: Step, distance: Each, width: Each) -> None:
        """Plan to step up to a jump that lies `distance` into the rejected `step`, over it, and on as before."""
        is_ahead = distance > width
        self._jump_edge = where(is_ahead, distance - width, 3 * width)
        self._jump_width = where(is_ahead, 3 * width, math.inf)
        self.h = fmax(step.h, self.longest / MAX_STEP_FACTOR)
        self.rejections = 0
        self.crossings = self.crossings + 1

    def limit_next(self, h: Each) -> None:
        """Keep the size of the next step to at most `h`."""
        self.h = fmin(self.h, h)

    def forget_longest(self) -> None:
        self.longest = self.h

    def forget_trend(self) -> None:
        """Discard the trend of the step sizes, because the next step is of another kind."""
        self._last_ideal_step = math.nan
