"""The step-size controller of `step_size` for one problem, on plain floats, which the compiled step loops use.

It has the same constants and reasons as `StepSize`, and the tests hold the two together.
"""

import math

from .._asymptotics.criteria import LAPSED_SLOPE_SHARE
from .._asymptotics.decades import OUTLASTED_PEAK_WIDTHS, DerivativePeak
from .._asymptotics.scalar_fit import ScalarFit
from .._common.arrays import TINY
from .._common.each import INF, Each, new
from .._problem.span import LAST_X
from .kernel import Step
from .scalar_records import ScalarReport, ScalarStep
from .step_size import (
    COARSEST_ROUND_OFF,
    FIRST_TREND_FACTOR,
    FIT_ERROR_CLEARANCE,
    LEAST_ERROR_RATIO,
    LOW_ORDER_STEP_FACTOR,
    MAX_APPROACH_STEP_SHARE,
    MAX_LOG_GROWTH,
    MAX_LOG_STEP,
    MAX_STEP_FACTOR,
    MAX_TREND_FACTOR,
    MIN_STEP_FACTOR,
    MIN_TREND_FACTOR,
    SHORT_STEP_SHARE,
    STEP_SAFETY_FACTOR,
)

# In a stiff component, Radau's estimate inherits the error of the slope that the last step left, so it lags behind the
# step size. A trend that may lengthen the steps then overshoots, and every third step is rejected.
MAX_IMPLICIT_TREND_FACTOR = 1.0


class ScalarStepSize:
    """Chooses the steps of one problem. `StepSize` documents the attributes and methods that both controllers have.

    Each plan overwrites `step`, which is the one that is then accepted or rejected.
    """

    def __init__(self, h: float, max_step: float) -> None:
        self.h = self.longest = self._first_step = float(h)
        self.step = ScalarStep()
        self._max_trend = MAX_TREND_FACTOR
        self._max_step = min(max_step, 2 * LAST_X)
        self._last_ideal_step = 0.0  # which stands for no trend
        self.rejections = 0
        self._jump_edge = INF
        self._jump_width = INF
        self._ends_at_jump = False
        self.crossings = 0
        # The fields of the `DerivativePeak`.
        self._peak_at = 0.0
        self._peak_width = INF
        self._since_peak = 0.0
        self._next_peak_slope = 0.0
        self._is_active = True

    def plan(self, fit: ScalarFit, travelled: float, remaining: float, round_off: float, exemption: float) -> None:
        """Set `step` to the next step, which goes no further than `remaining`."""
        remaining = max(TINY, remaining)
        longest = min(self._max_step, remaining, self._jump_edge)
        h = self.h
        s = INF
        landing_h = longest  # the h of a step that covers exactly that distance
        if fit.converging:
            s = fit.s
            h = min(self._max_log_step(fit, travelled, round_off) * s, h)
            landing_h = -math.log1p(-longest / s) * s if longest < s else INF
        lands = landing_h <= h
        if lands:
            h = landing_h
        self._ends_at_jump = lands and longest == self._jump_edge
        crosses_jump = self._ends_at_jump and self._jump_width == INF

        short_step = SHORT_STEP_SHARE * max(self._first_step, travelled)
        doubled_twice = self._peak_width + self._since_peak < short_step
        is_peak_recent = self._since_peak < OUTLASTED_PEAK_WIDTHS * self._peak_width

        step = self.step
        step.h = h
        step.log_step = h / s
        step.s_end = s * math.exp(-step.log_step)
        step.stretch = short_step / h if short_step > h > 0 else 1.0
        step.is_rising = doubled_twice and is_peak_recent and self._is_active and self.rejections < 2
        step.exemption = INF if crosses_jump else exemption
        step.lands = lands and longest == remaining

    def _max_log_step(self, fit: ScalarFit, travelled: float, round_off: float) -> float:
        """Return the largest log step that may be taken toward the singularity of a converging `fit`."""
        uncertainty = max(round_off / COARSEST_ROUND_OFF, FIT_ERROR_CLEARANCE * (fit.s_error / fit.s))
        max_log_step = min(max(-math.log(uncertainty + TINY), 1.0), MAX_LOG_STEP)
        share_of_s = MAX_APPROACH_STEP_SHARE * (1 + travelled / fit.s)
        if share_of_s < 1:
            max_log_step = min(max_log_step, -math.log1p(-share_of_s))
        exponent = abs(fit.power - 1)
        if max_log_step * exponent > MAX_LOG_GROWTH:
            max_log_step = MAX_LOG_GROWTH / exponent
        return max_log_step

    @property
    def derivative_peak(self) -> DerivativePeak:
        return new(DerivativePeak, (self._peak_at, self._peak_width, self._since_peak))

    def accept(self, ratio: float, report: ScalarReport, travelled: float) -> None:
        self._is_active = report.activity > LAPSED_SLOPE_SHARE
        self._since_peak += report.distance
        if report.steepest > self._next_peak_slope:
            self._peak_at = travelled
            self._peak_width = self._since_peak
            self._since_peak = 0.0
            self._next_peak_slope = 2 * report.steepest
        self._first_step = min(self._first_step, travelled / SHORT_STEP_SHARE)

        h = self.step.h
        shrink = math.exp(-self.step.log_step)
        if self._ends_at_jump:
            self.h *= shrink
            self._last_ideal_step = 0.0
            self._jump_edge = self._jump_width
            self._jump_width = INF
        else:
            ideal = 1 / math.sqrt(math.sqrt(math.sqrt(ratio + LEAST_ERROR_RATIO)))
            trend = FIRST_TREND_FACTOR
            if self._last_ideal_step != 0:
                trend = min(max(ideal * h / self._last_ideal_step, MIN_TREND_FACTOR), self._max_trend)
            max_factor = 1.0 if self.rejections else MAX_STEP_FACTOR
            self.h = h * shrink * min(max_factor, STEP_SAFETY_FACTOR * ideal * trend) + TINY
            self._last_ideal_step = ideal * h * shrink + TINY
            self._jump_edge = INF
            self.crossings = 0
        self.rejections = 0
        self.longest = self.h if self.step.log_step > 0 else max(self.longest, h)

    def reject(self, ratio: float) -> None:
        self.rejections += 1
        factor = math.exp(math.log(MIN_STEP_FACTOR) * self.rejections)
        if ratio < INF:
            factor = max(
                STEP_SAFETY_FACTOR / math.sqrt(math.sqrt(math.sqrt(ratio + LEAST_ERROR_RATIO))), MIN_STEP_FACTOR
            )
            factor = min(factor, LOW_ORDER_STEP_FACTOR if self.rejections > 2 else 1.0)
        self.h = self.step.h * factor
        self._jump_edge = INF

    def cross(self, step: Step, distance: Each, width: Each) -> None:
        distance = float(distance)
        width = float(width)
        if distance > width:  # step up to the jump first
            self._jump_edge = distance - width
            self._jump_width = 3 * width
        else:
            self._jump_edge = 3 * width
            self._jump_width = INF
        self.h = max(float(step.h), self.longest / MAX_STEP_FACTOR)
        self.rejections = 0
        self.crossings += 1

    def suit_stepper(self, is_implicit: bool) -> None:
        """Set how far the trend may lengthen the steps of this stepper."""
        self._max_trend = MAX_IMPLICIT_TREND_FACTOR if is_implicit else MAX_TREND_FACTOR

    def limit_next(self, h: Each) -> None:
        self.h = min(self.h, float(h))

    def forget_longest(self) -> None:
        self.longest = self.h

    def forget_trend(self) -> None:
        self._last_ideal_step = 0.0
