"""Step along charts with our own DOP853, and what every way of stepping reports."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._asymptotics.chart import Chart
from .._asymptotics.fit import Fit
from .._asymptotics.law import Point
from .._common.arrays import TINY, Array, largest
from .._output.interpolants import ChartInterpolant, Interpolant
from .._problem.problem import Problem
from . import dop853 as _dop853
from . import step_size as _tolerance
from .weights import ErrorWeights

# So many setbacks in a row, with x standing still and no new record slope, mean a wall.
MAX_SETBACKS = 40
# A slope this many times that at the first of them is such a record, and no mere creeping.
NEW_RECORD = 2.0
# A setback this close to overflow is overflow.
NEAR_OVERFLOW = 1e300


class Step(NamedTuple):
    """An accepted step."""

    distance: float
    rise: Array
    y: Array
    slope: Array | None  # None while the stretch since the last slope is too short to fit
    lands: bool  # whether it ends exactly at the limit that was set
    extent: float  # its length in the chart's variable, in units of x at the chart's start
    piece: Callable[[], Interpolant]
    shift: float  # its error, as a shift in x


class StuckError(Exception):
    """No step can be taken. `finite` says whether `fun` was finite in the last attempt."""

    def __init__(self, finite: bool) -> None:
        self.finite = finite


class Setbacks:
    """Counts failed attempts that bring no progress."""

    def __init__(self) -> None:
        self._count, self._x, self._slope = 0, math.nan, 0.0

    def note(self, point: Point, finite: bool, weight: int = 1) -> None:
        slope = largest(abs(point.slope))
        if point.position.x != self._x or slope > NEW_RECORD * self._slope:
            self._count, self._x, self._slope = 0, point.position.x, slope
        self._count += weight
        if self._count > MAX_SETBACKS or max(slope, largest(abs(point.y))) > NEAR_OVERFLOW:
            raise StuckError(finite)


class ExplicitStepper:
    """DOP853 with a new chart for every step."""

    explicit = True

    def __init__(self, problem: Problem, gauge: ErrorWeights, stretch: float) -> None:
        self._problem, self._gauge = problem, gauge
        self.stretch = stretch
        self._ideal = math.nan  # the last step that would just have met the tolerance
        self._rejections = 0
        self._suspect = 0.0  # the distance ahead within which f may jump
        self._setbacks = Setbacks()

    def step(self, point: Point, fit: Fit, room: float) -> Step:
        problem, gauge = self._problem, self._gauge
        position, y, slope = point
        place, travelled = problem.span.placer(position), problem.travelled(position)
        longest, rejected = min(room, gauge.max_step), False
        if fit.run == fit.depth > 0:
            self.stretch, self._ideal = self.stretch * _dop853.CHART_BOOST, math.nan
        while True:
            stretch, depth, lands = _tolerance.plan(self.stretch, fit, travelled, longest, gauge.grain)
            chart = Chart(y, slope, stretch, depth, fit.power)
            trial = _dop853.attempt(problem.flow, chart, place)
            size = np.maximum(abs(y), abs(trial.y))
            allowed = gauge.allowed_on_chart(size, fit, trial.slope, stretch, depth)
            ratio, bound = _dop853.error_ratio(trial, allowed, self._suspect > 0)
            if ratio <= 1:
                break
            self._retry(point, stretch, ratio, first=not rejected)
            if _dop853.hints_at_jump(ratio, travelled):
                self._suspect = max(trial.distance, self._suspect)
            rejected = True
        if rejected and position.moved(trial.distance, 1.0) == position and np.array_equal(trial.y, y):
            raise StuckError(finite=True)

        self._suspect -= trial.distance
        ideal, shrink = _dop853.ideal_factor(ratio), math.exp(-depth)
        trend = ideal * stretch / self._ideal
        self._ideal = ideal * stretch * shrink
        self.stretch = stretch * shrink * _dop853.next_factor(ideal, trend, rejected)

        def piece() -> Interpolant:
            return ChartInterpolant(chart, _dop853.interpolant(problem.flow, chart, place, trial), 0.0, 1.0)

        shift = _tolerance.time_shift(bound, allowed, size, trial.rise, trial.distance)
        return Step(
            trial.distance, trial.rise, trial.y, trial.slope, lands and longest == room, stretch, piece, shift
        )

    def settle(self) -> None:
        """Every call has been counted already."""

    def close(self) -> None:
        """There is nothing to release."""

    def _retry(self, point: Point, stretch: float, ratio: float, first: bool) -> None:
        self.stretch = stretch * _dop853.retry_factor(ratio)
        self._rejections += 1
        self._gauge.patient = self._rejections < _tolerance.PATIENCE
        if not math.isfinite(ratio):
            self._setbacks.note(point, finite=False)
            if not self._problem.travelled(point.position):  # the first step was only a guess
                self.stretch *= _dop853.MAX_CUT**self._rejections
        elif first and not self._gauge.patient:
            self._gauge.measure_rounding(point)
        if self.stretch < TINY:
            raise StuckError(math.isfinite(ratio))
