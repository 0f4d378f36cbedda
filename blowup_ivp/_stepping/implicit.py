"""Step along charts with SciPy's Radau, for stiff problems. One chart, and one stepper, make a leg."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import Radau

from .._asymptotics.chart import Chart
from .._asymptotics.fit import Fit
from .._asymptotics.law import Point
from .._common.arrays import EPS, TINY, Array
from .._common.scipy_private import final_slope, set_atol
from .._driver.accuracy import CHECKPOINT_SHARE
from .._output.interpolants import ChartInterpolant, Interpolant, OffsetInterpolant
from .._problem.jacobian import Jacobian
from .._problem.problem import Position, Problem
from . import step_size as _tolerance
from .explicit import Setbacks, Step, StuckError
from .scipy_stepper import Stepper
from .weights import ErrorWeights

# A chart is used until its predicted x* would be off by this share of the distance left,
CHART_TRUST = 0.3
# but for no less than this many factors of e, since rebuilding a stepper costs about a step.
MIN_CHART_DEPTH = 0.7
# Steps that shrink by this factor on a chart are meeting something that it did not predict.
CHART_COLLAPSE = 0.03
# Newton's method returns to the same three values of u in each iteration, and then to the last.
STAGES_REMEMBERED = 4
# In plain x, a stretch is fitted once some slope has grown by this factor, or after this many steps.
FIT_RISE = 1.5
FIT_EVERY = 20
# A stepper is rebuilt when its step falls to this share of its offset, before digits run out.
RECENTRE = 1e-9
# A stepper that has failed, or shrunk its step that far, has already retried many times itself.
LEG_SETBACK = 10
# It is rebuilt with a step this much shorter.
LEG_CUT = 0.1
# Once Newton's method has converged, the two slopes agree to this share of the tolerance over a step.
SLOPE_MISMATCH = 0.1
# Radau's error estimate is pessimistic: its true error shifts x* by about this share of rtol.
RADAU_ERROR = 0.03


class _Setup(NamedTuple):
    problem: Problem
    jacobian: Jacobian
    gauge: ErrorWeights


class ImplicitStepper:
    """Radau on one chart after another, or in plain x where none fits."""

    explicit = False

    def __init__(self, problem: Problem, jacobian: Jacobian, gauge: ErrorWeights, stretch: float) -> None:
        self._setup = _Setup(problem, jacobian, gauge)
        self.stretch = stretch
        self._leg: _Segment | None = None
        self._setbacks = Setbacks()

    def step(self, point: Point, fit: Fit, room: float) -> Step:
        """`point.slope` is the last one reported, which is current whenever a leg has ended."""
        while True:
            if self._leg is None or self._leg.outdated(fit):
                if self._leg is not None and self._leg.cramped:
                    self._setback(point)
                self.close()
                self._leg = (_ChartSegment if fit.converging else _PlainSegment)(
                    self._setup, point, fit, room, self.stretch
                )
            step = self._leg.step()
            if step is not None:
                if step.slope is not None and not np.isfinite(step.slope).all():
                    raise StuckError(finite=False)
                self.stretch = self._leg.stretch
                return step
            point, fit = self._leg.point(), fit._replace(converging=False)
            self.close()
            self.stretch = max(self.stretch * LEG_CUT, TINY)
            self._setback(point)

    def settle(self) -> None:
        if self._leg is not None:
            self._leg.stepper.settle()

    def close(self) -> None:
        if self._leg is not None:
            self._leg.stepper.close()
            self._leg = None

    def _setback(self, point: Point) -> None:
        self._setup.gauge.measure_rounding(point)
        self._setbacks.note(point, finite=True, weight=LEG_SETBACK)


class _Segment:
    """Radau over a variable u from 0, with a state v. Subclasses say what those mean."""

    stepper: Stepper

    def __init__(self, setup: _Setup, start: Point, stretch: float) -> None:
        self._setup, self._start, self.stretch = setup, start, stretch
        self._place = setup.problem.span.placer(start.position)
        self._lands = self._over = self.cramped = False

    def locate(self, u: Any, v: Array) -> tuple[float, Array, float]:
        """x, the real state, and d(distance)/du."""
        raise NotImplementedError

    def position(self) -> Position:
        raise NotImplementedError

    def step(self) -> Step | None:
        raise NotImplementedError

    def outdated(self, fit: Fit) -> bool:
        return self._over

    def point(self) -> Point:
        """Where the leg has got to.

        In a very stiff component, `fun` magnifies the state's small error into a wrong slope. Radau's
        polynomial does not, so it is used wherever the two disagree.
        """
        stepper, (problem, _, gauge) = self.stepper, self._setup
        if not stepper.t:
            return self._start
        x, y, pace = self.locate(stepper.t, stepper.y)
        slope = problem.flow(x, y)
        smooth = (final_slope(stepper.solver) + self.predicted_speed(stepper.t)) / pace
        wrong = abs(slope - smooth) * self.stretch > SLOPE_MISMATCH * gauge.allowed(abs(y))
        return Point(self.position(), y, np.where(wrong & np.isfinite(slope), smooth, slope))

    def predicted_speed(self, u: float) -> Array | float:
        """The part of dy/du that is not in v."""
        return 0.0

    def _build(self, fun: Any, end: float, v0: Array, atol: Array, unit: float) -> None:
        """`unit` is the distance per unit of u at the start."""
        problem, jacobian, gauge = self._setup
        options = {
            "rtol": gauge.rtol,
            "atol": atol,
            "first_step": max(min(min(self.stretch, gauge.max_step) / unit, end), TINY),
            "max_step": gauge.max_step / unit,
            **jacobian.options_for(Radau, self.locate),
        }
        self.stepper = Stepper(problem, Radau, fun, (0.0, end), v0, None, options)

    def _report(
        self,
        distance: float,
        rise: Array,
        y: Array,
        fitted: bool,
        extent: float,
        piece: Callable[[], Interpolant],
    ) -> Step:
        slope = self.point().slope if fitted else None
        shift = RADAU_ERROR * self._setup.gauge.rtol * distance
        return Step(distance, rise, y, slope, self.stepper.finished and self._lands, extent, piece, shift)


class _PlainSegment(_Segment):
    """u is the distance from the leg's start, and v is y."""

    def __init__(self, setup: _Setup, start: Point, fit: Fit, room: float, stretch: float) -> None:
        super().__init__(setup, start, stretch)
        self._lands = True
        self._slope, self._steps = abs(start.slope), 0
        flow, place = setup.problem.flow, self._place
        self._build(lambda u, v: flow(place(u), v), room, start.y, self._atol(), 1.0)

    def locate(self, u: Any, v: Array) -> tuple[float, Array, float]:
        return float(self._place(u)), v, 1.0

    def position(self) -> Position:
        return self._start.position.moved(self.stepper.t, self._setup.problem.direction)

    def outdated(self, fit: Fit) -> bool:
        return self._over or (fit.converging and not self._steps)

    def step(self) -> Step | None:
        stepper = self.stepper
        first, before, atol = stepper.t, stepper.y, self._atol()
        set_atol(stepper.solver, atol)
        if not stepper.step():
            return None
        last, rise = stepper.t, stepper.y - before
        self.stretch = distance = last - first
        self.cramped = distance < RECENTRE * last and not stepper.finished
        self._over = stepper.finished or self.cramped
        self._steps += 1
        grew = bool((abs(rise) > FIT_RISE * distance * self._slope + atol).any())
        fitted = self._over or grew or self._steps >= FIT_EVERY or not first
        step = self._report(
            distance,
            rise,
            stepper.y,
            fitted,
            distance,
            lambda: OffsetInterpolant(stepper.dense_output(), first, last),
        )
        if step.slope is not None:
            self._slope, self._steps = abs(step.slope), 0
        return step

    def _atol(self) -> Array:
        gauge = self._setup.gauge
        atol = gauge.absolute_for_scipy(self._start.slope, self.stretch)
        return atol + gauge.noise_allowance(self.stretch, 0.0, np.zeros(1))


class _ChartSegment(_Segment):
    """u is a chart's variable, and v the deviation from its prediction plus a bias.

    The bias makes Radau's own ``rtol * |v|`` the error that we allow, and gives its difference
    Jacobian a sensible scale.
    """

    def __init__(self, setup: _Setup, start: Point, fit: Fit, room: float, stretch: float) -> None:
        super().__init__(setup, start, stretch)
        problem, _, gauge = setup
        _, y, slope = start
        travelled = problem.travelled(start.position)
        unit, depth, self._lands = _tolerance.plan(
            _trusted_depth(fit, travelled) * fit.left, fit, travelled, room, gauge.grain
        )
        self._chart = chart = Chart(y, slope, unit, depth, fit.power)
        allowed = gauge.allowed_on_chart(
            abs(y), fit, slope * np.exp(np.minimum(fit.power, 1) * depth), unit, depth
        )
        self._bias = bias = np.maximum(allowed, EPS * abs(y)) / gauge.rtol
        self._rise, self._longest = np.zeros_like(y), 0.0
        # The allowance of a component that grows as a power grows with it.
        self._growing = gauge.rtol * np.clip(_tolerance.LEAD_ALLOWANCE * (fit.power - 1), 0.0, 1.0)
        place = self._place

        @functools.lru_cache(maxsize=STAGES_REMEMBERED)
        def along(u: float) -> tuple[Any, Array, float, Array]:
            rise, speed = chart.prediction(u)
            return place(chart.distance(u)), y + rise, chart.pace(u), speed

        def deviation_rate(u: float, v: Array) -> Array:
            x, predicted, pace, speed = along(u)
            rate: Array = problem.flow(x, predicted + (v - bias)) * pace - speed
            return rate

        self._build(deviation_rate, 1.0, bias, EPS * bias + TINY, unit)

    def locate(self, u: Any, v: Array) -> tuple[float, Array, float]:
        chart = self._chart
        return float(self._place(chart.distance(u))), chart.y + self._risen(u, v), chart.pace(u)

    def position(self) -> Position:
        return self._start.position.moved(self._chart.distance(self.stepper.t), self._setup.problem.direction)

    def step(self) -> Step | None:
        stepper, chart, bias = self.stepper, self._chart, self._bias
        first, before = stepper.t, self._rise
        set_atol(stepper.solver, EPS * bias + TINY + self._growing * abs(before))
        if not stepper.step():
            return None
        last = stepper.t
        self._rise = self._risen(last, stepper.y)
        self._longest = max(self._longest, last - first)
        self.stretch = self._longest * chart.pace(last)
        self._over = stepper.finished or last - first < CHART_COLLAPSE * self._longest
        return self._report(
            chart.distance(last) - chart.distance(first),
            self._rise - before,
            chart.y + self._rise,
            self._over,
            (last - first) * chart.pace(first),
            lambda: ChartInterpolant(chart, stepper.dense_output(), first, last, bias),
        )

    def predicted_speed(self, u: float) -> Array:
        return self._chart.prediction(u)[1]

    def _risen(self, u: float, v: Array) -> Array:
        rise: Array = self._chart.prediction(u)[0] + (v - self._bias)
        return rise


def _trusted_depth(fit: Fit, travelled: float) -> float:
    """For how many factors of e to use one chart."""
    depth = math.log(CHART_TRUST * fit.left / (fit.left_error + EPS * fit.left))
    if fit.left > CHECKPOINT_SHARE * travelled:  # end just past the checkpoint, to keep a second pass short
        depth = min(depth, math.log1p(fit.left / (CHECKPOINT_SHARE * travelled + TINY)))
    return max(depth, MIN_CHART_DEPTH)
