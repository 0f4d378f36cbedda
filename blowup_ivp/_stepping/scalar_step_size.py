"""The controller of `step_size` for one problem, in plain floats. The tests hold the two together."""

import math

from .._asymptotics.criteria import LAPSED
from .._asymptotics.decades import OUTLASTING, Spike
from .._asymptotics.scalar_fit import ScalarFit
from .._common.arrays import TINY
from .._common.each import INF, Each, new
from .._problem.span import LAST_X
from .kernel import Step
from .scalar_records import ScalarReport, ScalarStep
from .step_size import (
    COARSEST_ROUND_OFF,
    ERROR_FLOOR,
    FIT_MARGIN,
    LOW_ORDER_CUT,
    MAX_CUT,
    MAX_DEPTH,
    MAX_GROWTH,
    MAX_LOG_GROWTH,
    MAX_SHARE,
    MAX_TREND,
    MIN_TREND,
    NO_TREND,
    SAFETY,
    SHORTEST_SHARE,
)


class ScalarStepSize:
    """See `StepSize`. Each plan overwrites `step`, which is the one that is then accepted or rejected."""

    def __init__(self, h: float, max_step: float) -> None:
        self.h = self.longest = self._first = float(h)
        self.step = ScalarStep()
        self._max_step, self._ideal, self.rejections = min(max_step, 2 * LAST_X), 0.0, 0
        self._barrier, self._width, self._is_barred, self.crossings = INF, INF, False, 0
        self._spike_at, self._spike_width, self._since, self._next_slope, self._is_active = 0.0, INF, 0.0, 0.0, True

    def plan(self, fit: ScalarFit, travelled: float, remaining: float, round_off: float, exemption: float) -> None:
        remaining = remaining if remaining > TINY else TINY
        longest = remaining if remaining < self._max_step else self._max_step
        longest = landing = self._barrier if self._barrier < longest else longest
        h, s = self.h, INF
        if fit.converging:
            s, share = fit.s, MAX_SHARE * (1 + travelled / fit.s)
            blur = max(round_off / COARSEST_ROUND_OFF, FIT_MARGIN * (fit.s_error / s))
            deepest = min(max(-math.log(blur + TINY), 1.0), MAX_DEPTH)
            if share < 1:
                deepest = min(deepest, -math.log1p(-share))
            exponent = abs(fit.power - 1)
            if deepest * exponent > MAX_LOG_GROWTH:
                deepest = MAX_LOG_GROWTH / exponent
            h = h if h < deepest * s else deepest * s
            landing = -math.log1p(-longest / s) * s if longest < s else INF
        lands = landing <= h
        h, self._is_barred = landing if lands else h, lands and longest == self._barrier
        exemption = INF if self._is_barred and self._width == INF else exemption
        shortest, depth = SHORTEST_SHARE * (travelled if travelled > self._first else self._first), h / s
        is_rising = self._spike_width + self._since < shortest and self._is_active and self.rejections < 2
        is_rising = is_rising and self._since < OUTLASTING * self._spike_width
        step = self.step
        step.h, step.depth, step.s_end = h, depth, s * math.exp(-depth)
        step.stretch, step.is_rising = shortest / h if shortest > h > 0 else 1.0, is_rising
        step.exemption, step.lands = exemption, lands and longest == remaining

    @property
    def spike(self) -> Spike:
        return new(Spike, (self._spike_at, self._spike_width, self._since))

    def accept(self, ratio: float, report: ScalarReport, travelled: float) -> None:
        self._since, self._first = self._since + report.distance, min(self._first, travelled / SHORTEST_SHARE)
        steepest, self._is_active = report.steepest, report.activity > LAPSED
        if steepest > self._next_slope:
            self._spike_at, self._spike_width, self._since, self._next_slope = travelled, self._since, 0.0, 2 * steepest
        h, depth = self.step.h, self.step.depth
        ideal, shrink, trend = 1 / math.sqrt(math.sqrt(math.sqrt(ratio + ERROR_FLOOR))), math.exp(-depth), NO_TREND
        if self._ideal:
            trend = ideal * h / self._ideal
            trend = MIN_TREND if trend < MIN_TREND else MAX_TREND if trend > MAX_TREND else trend
        factor, most = SAFETY * ideal * trend, 1.0 if self.rejections else MAX_GROWTH
        if self._is_barred:
            self.h, self._ideal, self._barrier, self._width = self.h * shrink, 0.0, self._width, INF
        else:
            self.h, self._ideal = h * shrink * (factor if factor < most else most) + TINY, ideal * h * shrink + TINY
            self._barrier, self.crossings = INF, 0
        self.rejections, self.longest = 0, self.h if depth > 0 else h if h > self.longest else self.longest

    def reject(self, ratio: float) -> None:
        self.rejections += 1
        factor = math.exp(math.log(MAX_CUT) * self.rejections)
        if ratio < INF:
            factor = max(SAFETY / math.sqrt(math.sqrt(math.sqrt(ratio + ERROR_FLOOR))), MAX_CUT)
            factor = min(factor, LOW_ORDER_CUT if self.rejections > 2 else 1.0)
        self.h, self._barrier = self.step.h * factor, INF

    def cross(self, step: Step, distance: Each, width: Each) -> None:
        distance, width = float(distance), float(width)
        self._barrier, self._width = (distance - width, 3 * width) if distance > width else (3 * width, INF)
        self.h, self.rejections = max(float(step.h), self.longest / MAX_GROWTH), 0
        self.crossings += 1

    def forget_longest(self) -> None:
        self.longest = self.h

    def forget_trend(self) -> None:
        self._ideal = 0.0
