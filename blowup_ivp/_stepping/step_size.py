"""The step-size controller, on arrays. `scalar_step_size` has the same for one problem."""

import math

import numpy as np

from .._asymptotics.criteria import LAPSED
from .._asymptotics.decades import NO_SPIKE, OUTLASTING, Spike
from .._asymptotics.fit import Fit
from .._common.arrays import TINY, Array, largest
from .._common.each import Count, Each, Mask, divide, exp, fabs, fmax, fmin, log, log1p, some, sqrt, where, where_each
from .._common.members import PerMember
from .._problem.span import LAST_X, Span
from .kernel import Report, Step

# The first step changes a component by about this share at rtol = 1e-6; from a zero state it is a guess.
FIRST_CHANGE = 0.35
FIRST_RTOL = 1e-6
# A run that gives a verdict takes at least this many steps across a finite span, so that it looks everywhere.
LEAST_STEPS = 16
# Their length varies with rtol by this share, which changes their error tenfold; by the golden ratio of it a decade.
STEPS_SCATTER, GOLDEN = 0.25, 0.618
# The customary controller: aim a little under the tolerance, and grow at most tenfold.
SAFETY = 0.9
MAX_GROWTH = 10.0
# A step that overflowed or missed by far says little about the right size, so cut it hard.
MAX_CUT = 0.05
# After two rejections the error is plainly not of high order, as at a jump, and the cut is at least this.
LOW_ORDER_CUT = 0.3
# How far the trend of the last two steps may move the next one; approaching a singularity in
# plain x, a controller without it has every other step rejected.
MIN_TREND, MAX_TREND = 0.5, 1.15
# Before there is a trend, growth is assumed.
NO_TREND = 0.8
# Errors smaller than this share of the tolerance are rounding, and show no trend.
ERROR_FLOOR = 1e-9
# The error of the prediction grows as exp(depth); beyond this one step amplifies it too much.
MAX_DEPTH = 4.0
# Nor may y grow by more than e ** this: the error is measured at the end of a step, and its
# interpolant must be accurate at the start too.
MAX_LOG_GROWTH = 4.0
# Where the law is exact, steps could skip all the way to x* and miss a pulse, so none is longer than
# this share of |x* - x0|.
MAX_SHARE = 0.25
# No step is taken to where rounding moves the singular point by this share of s.
COARSEST_ROUND_OFF = 1e-3
# Nor to within this many errors of the fitted point: while the law is turning milder, the true one is nearer, and a
# step across a weak singularity can pass for accurate.
FIT_MARGIN = 2.0
# Across a jump the error is a fixed share of the motion, however short the step. So a step shorter than
# this share of |x - x0| is allowed the error of one that long.
SHORTEST_SHARE = 1e-3


def fastest_rate(y: Array, slope: Array) -> Each:
    """The largest relative rate of change."""
    return largest(np.where(y != 0, abs(slope / y), 0.0))


def first_step(rate: Each, remaining: Each, rtol: float) -> Each:
    """From the fastest rate. It depends on rtol, so that no check shares it."""
    scale = fmin(where(rate > 0, 1 / (rate + TINY) + TINY, 1.0), remaining)
    return FIRST_CHANGE * math.pow(rtol / FIRST_RTOL, 0.125) * scale


def longest_step(span: Span, rtol: float, reach: float | None = None) -> float:
    """This too depends on rtol, or a run and its check would make the same errors where it binds."""
    share = (1 - STEPS_SCATTER * (GOLDEN * math.log10(FIRST_RTOL / rtol) % 1)) / LEAST_STEPS
    return (abs(share * span.end - share * span.start) if reach is None else share * reach) or math.inf


def _ideal_factor(ratio: Each) -> Each:
    """By how much the step could have been longer and just met the tolerance."""
    return 1 / sqrt(sqrt(sqrt(ratio + ERROR_FLOOR)))


class StepSize(PerMember):
    def __init__(self, h: Each, max_step: float) -> None:
        self.h, self._first, self._max_step = h, h, max_step
        self.rejections: Count = 0  # in a row
        self.crossings: Count = 0  # of jumps, since the last ordinary step
        self.spike = NO_SPIKE
        self._next_slope: Each = 0.0  # twice the steepest at that spike
        self._is_active: Mask = True
        self.longest = h  # since it was last forgotten, outside an approach
        self._ideal: Each = math.nan  # the last step that would just have met the tolerance
        self._barrier: Each = math.inf  # the distance to the next of the two sides of a jump
        self._width: Each = math.inf  # from there to the other
        self._is_barred: Mask = False  # whether the planned step ends there

    def plan(self, fit: Fit, travelled: Each, remaining: Each, round_off: Each, exemption: Each) -> Step:
        """The next step, which goes no further than `remaining`."""
        remaining = fmax(remaining, TINY)
        longest = fmin(fmin(remaining, self._barrier), min(self._max_step, 2 * LAST_X))
        shortest = SHORTEST_SHARE * fmax(travelled, self._first)
        is_rising = (self.spike.width + self.spike.since < shortest) & self._is_active & (self.rejections < 2)
        is_rising = is_rising & (self.spike.since < OUTLASTING * self.spike.width)
        h, landing = self.h, longest
        s: Each = math.inf
        if some(fit.converging):
            s = fit.ahead
            deepest = fmin(-log1p(-MAX_SHARE * (1 + travelled / s)), divide(MAX_LOG_GROWTH, fabs(fit.power - 1)))
            blur = fmax(round_off / COARSEST_ROUND_OFF, FIT_MARGIN * divide(fit.s_error, s))
            limit = fmin(fmax(-log(blur + TINY), 1.0), MAX_DEPTH)
            h = fmin(fmin(deepest, limit) * s, h)
            landing = where(fit.converging, -log1p(-longest / s) * s, longest)
        lands = landing <= h
        h = where(lands, landing, h)
        depth, self._is_barred = h / s, lands & (longest == self._barrier)
        if some(self._is_barred):  # the error of a step across a jump is a fixed share of its motion
            exemption = where(self._is_barred & (self._width == math.inf), math.inf, exemption)
        return Step(
            h,
            depth,
            s * exp(-depth),
            fmax(divide(shortest, h), 1.0),
            is_rising,
            exemption,
            lands & (longest == remaining),
        )

    def accept(self, step: Step, ratio: Each, report: Report, travelled: Each) -> None:
        at, width, since = self.spike
        self.spike, self._is_active = Spike(at, width, since := since + report.distance), report.activity > LAPSED
        if some(doubled := report.steepest > self._next_slope):
            self.spike = where_each(doubled, Spike(travelled, since, 0.0), self.spike)
            self._next_slope = where(doubled, 2 * report.steepest, self._next_slope)
        self._first = fmin(self._first, travelled / SHORTEST_SHARE)  # it was only a guess
        ideal, shrink = _ideal_factor(ratio), exp(-step.depth)
        trend = ideal * step.h / self._ideal
        trend = where(trend == trend, fmin(fmax(trend, MIN_TREND), MAX_TREND), NO_TREND)
        factor = fmin(SAFETY * ideal * trend, where(self.rejections > 0, 1.0, MAX_GROWTH))
        h, self._ideal = step.h * shrink * factor + TINY, ideal * step.h * shrink + TINY
        if some(is_barred := self._is_barred):
            h, self._ideal = where(is_barred, self.h * shrink, h), where(is_barred, math.nan, self._ideal)
        self.crossings = where(is_barred, self.crossings, 0)
        self.h, self._barrier, self._width = h, where(is_barred, self._width, math.inf), math.inf
        self.rejections, self.longest = 0, where(step.depth > 0, self.h, fmax(self.longest, step.h))

    def reject(self, step: Step, ratio: Each) -> None:
        """Each failure in a row to get a finite step cuts harder, since a first step is only a guess."""
        self.rejections = self.rejections + 1
        cut = exp(math.log(MAX_CUT) * self.rejections)
        factor = fmin(fmax(SAFETY * _ideal_factor(ratio), MAX_CUT), where(self.rejections > 2, LOW_ORDER_CUT, 1.0))
        self.h, self._barrier = step.h * where(ratio < math.inf, factor, cut), math.inf

    def cross(self, step: Step, distance: Each, width: Each) -> None:
        """The rejected step held a jump. Step up to it, over it, and on as before."""
        is_ahead = distance > width
        self._barrier, self._width = where(is_ahead, distance - width, 3 * width), where(is_ahead, 3 * width, math.inf)
        self.h, self.rejections, self.crossings = fmax(step.h, self.longest / MAX_GROWTH), 0, self.crossings + 1

    def forget_longest(self) -> None:
        self.longest = self.h

    def forget_trend(self) -> None:
        """The next step is of another kind."""
        self._ideal = math.nan
