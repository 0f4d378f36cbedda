"""Step along charts with any `OdeSolver`, rebuilt for each chart."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import OdeSolver

from . import _tolerance
from ._arrays import EPS, TINY, Array, largest
from ._chart import Chart
from ._control import Control, is_implicit
from ._fit import Fit
from ._gauge import Gauge
from ._law import Point
from ._pieces import ChartPiece, OffsetPiece
from ._problem import Position, Problem
from ._steppers import Stepper
from ._walker import Setbacks, Step, StuckError

# A chart is used until its predicted x* would be off by this share of the distance left.
CHART_TRUST = 0.3
# ... but for no less than this many factors of e, since rebuilding a stepper costs about a step.
MIN_CHART_DEPTH = 0.7
# A stepper's tolerance is fixed when it is built, so a chart ends before y outgrows it by e ** this.
MAX_CHART_SWELL = 4.0
# Steps that shrink by this factor on a chart are meeting something that it did not predict.
CHART_COLLAPSE = 0.03
# In plain x, a stretch is fitted once some slope has grown by this factor, or after this many steps.
FIT_RISE = 1.5
FIT_EVERY = 20
# A stepper is rebuilt when its step falls to this share of its offset, before digits run out,
# or when the absolute tolerance that is wanted has moved by this factor.
RECENTRE = 1e-9
RETOLERATE = 1e3
# A rebuilt stepper costs far more than a rejected step, and has retried many times itself.
LEG_SETBACK = 5
# A stepper that failed is rebuilt with steps this much shorter, for this many of them.
LEG_CUT = 0.1
CUT_STEPS = 10


class LegWalker:
    """An `OdeSolver` on one chart after another, or in plain x where none fits. Each run is a leg."""

    def __init__(
        self, problem: Problem, control: Control, gauge: Gauge, kind: type[OdeSolver], stretch: float
    ):
        self._problem, self._control, self._gauge, self._kind = problem, control, gauge, kind
        self.explicit = not is_implicit(kind)
        self.stretch = stretch
        self._leg: _Leg | None = None
        self._cap = math.inf
        self._setbacks = Setbacks()
        gauge.patient = False  # a leg's tolerance is fixed, so it cannot be relative to a zero

    def step(self, point: Point, fit: Fit, room: float) -> Step:
        """`point.slope` is the last one reported, which is current whenever a leg begins."""
        while True:
            if self._leg is None or self._leg.outdated(fit):
                self.close()
                self._leg = self._open(point, fit, room)
            step = self._leg.step()
            if step is not None and step.slope is not None and not np.isfinite(step.slope).all():
                raise StuckError(finite=False)
            if step is not None:
                self.stretch = self._leg.stretch
                return step
            point, finite = self._leg.point(), self._leg.stepper.finite
            self.close()
            self._cap = self.stretch = max(self.stretch * LEG_CUT, TINY)
            self._setbacks.note(point, finite, LEG_SETBACK)
            self._gauge.measure_noise(point)
            fit = fit._replace(closing=False)

    def settle(self) -> None:
        if self._leg is not None:
            self._leg.stepper.settle()

    def close(self) -> None:
        if self._leg is not None:
            self._leg.stepper.close()
            self._leg = None

    def _open(self, point: Point, fit: Fit, room: float) -> "_Leg":
        cap, self._cap = min(self._cap, self._gauge.max_step), math.inf
        setup = _Setup(self._problem, self._control, self._gauge, self._kind, min(self.stretch, cap), cap)
        if fit.closing:
            return _ChartLeg(setup, point, fit, room)
        return _PlainLeg(setup, point, fit, room, room if cap == self._gauge.max_step else CUT_STEPS * cap)


class _Setup(NamedTuple):
    problem: Problem
    control: Control
    gauge: Gauge
    kind: type[OdeSolver]
    first_step: float
    max_step: float


class _Leg:
    """A stepper over a variable u from 0, with a state v. Subclasses say what those mean."""

    stepper: Stepper

    def __init__(self, setup: _Setup, start: Point) -> None:
        self._setup, self._start = setup, start
        self._place = setup.problem.span.placer(start.position)
        self._lands = self._over = False
        self.stretch = setup.first_step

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
        x, y, _ = self.locate(self.stepper.t, self.stepper.y)
        slope = self._setup.problem.flow(x, y) if self.stepper.t else self._start.slope
        return Point(self.position(), y, slope)

    def _build(self, fun: Any, end: float, v0: Array, slope0: Array, atol: Array, unit: float) -> None:
        """`unit` is the distance per unit of u at the start."""
        problem, control, _, kind, first_step, max_step = self._setup
        options = {
            **control.extras,
            "rtol": control.rtol,
            "atol": atol,
            "first_step": max(min(first_step / unit, end), TINY),
            "max_step": max_step / unit,
        }
        if is_implicit(kind):
            options.update(control.jacobian.options_for(kind, self.locate))
        self.stepper = Stepper(problem, kind, fun, (0.0, end), v0, slope0, options)


class _PlainLeg(_Leg):
    """u is the distance from the leg's start, and v is y."""

    def __init__(self, setup: _Setup, start: Point, fit: Fit, room: float, length: float) -> None:
        super().__init__(setup, start)
        self._lands, self._fit = length >= room, fit
        self._atol = self._wanted_atol()
        self._slope, self._steps = abs(start.slope), 0
        flow, place = setup.problem.flow, self._place
        self._build(lambda u, v: flow(place(u), v), min(length, room), start.y, start.slope, self._atol, 1.0)

    def locate(self, u: Any, v: Array) -> tuple[float, Array, float]:
        return float(self._place(u)), v, 1.0

    def position(self) -> Position:
        return self._start.position.moved(self.stepper.t, self._setup.problem.direction)

    def outdated(self, fit: Fit) -> bool:
        return self._over or (fit.closing and not self._steps)

    def step(self) -> Step | None:
        stepper = self.stepper
        first, before = stepper.t, stepper.y
        if not stepper.step():
            return None
        last, rise = stepper.t, stepper.y - before
        self.stretch = distance = last - first
        self._steps += 1
        self._over = stepper.finished or distance < RECENTRE * last
        slope = None
        grew = (abs(rise) > FIT_RISE * distance * self._slope + self._atol).any()
        if self._over or grew or self._steps >= FIT_EVERY or not first:
            point = self.point()
            slope, self._slope = point.slope, abs(point.slope)
            self._over = self._over or self._needs_new_tolerance(point)
            self._steps = 0
        lands = stepper.finished and self._lands
        return Step(
            distance,
            rise,
            stepper.y,
            slope,
            lands,
            distance,
            lambda: OffsetPiece(stepper.dense_output(), first, last),
        )

    def _wanted_atol(self) -> Array:
        gauge = self._setup.gauge
        atol = gauge.allowed_on_chart(np.zeros(1), self._fit, self._start.slope, self.stretch, 0.0)
        # With atol=0 and a component at zero, SciPy's steppers would divide by zero.
        return np.where(atol > 2 * TINY, atol, EPS * gauge.rtol * (largest(gauge.peak) or 1.0))

    def _needs_new_tolerance(self, point: Point) -> bool:
        gauge = self._setup.gauge
        if self._steps >= FIT_EVERY:
            gauge.measure_noise(point)
        relative = gauge.rtol * abs(point.y)
        change = (self._wanted_atol() + relative) / (self._atol + relative)
        return bool(change.max() > RETOLERATE or change.min() < 1 / RETOLERATE)


class _ChartLeg(_Leg):
    """u is a chart's variable, and v the deviation from its prediction plus a bias.

    The bias makes the stepper's own ``rtol * |v|`` the error that we allow, and gives its difference
    Jacobian a sensible scale.
    """

    def __init__(self, setup: _Setup, start: Point, fit: Fit, room: float) -> None:
        super().__init__(setup, start)
        problem, gauge = setup.problem, setup.gauge
        _, y, slope = start
        trusted = math.log(CHART_TRUST * fit.left / (fit.left_error + EPS * fit.left))
        depth = min(max(trusted, MIN_CHART_DEPTH), MAX_CHART_SWELL / max(fit.power[fit.lead] - 1, 1.0))
        travelled = problem.travelled(start.position)
        stretch, depth, self._lands = _tolerance.plan(depth * fit.left, fit, travelled, room, gauge.grain)
        self._chart = chart = Chart(y, slope, stretch, depth, fit.power)
        allowed = gauge.allowed_on_chart(
            abs(y), fit, slope * np.exp(np.minimum(fit.power, 1) * depth), stretch, depth
        )
        self._bias = np.maximum(allowed, EPS * abs(y)) / gauge.rtol
        self._rise, self._longest = np.zeros_like(y), 0.0

        def deviation_rate(u: Any, v: Array) -> Array:
            rise, speed = chart.prediction(u)
            rate: Array = problem.flow(self._place(chart.distance(u)), y + (rise + (v - self._bias)))
            return rate * chart.pace(u) - speed  # type: ignore[no-any-return]

        self._build(deviation_rate, 1.0, self._bias, np.zeros_like(y), allowed * EPS**0.25 + TINY, stretch)

    def locate(self, u: Any, v: Array) -> tuple[float, Array, float]:
        chart = self._chart
        return float(self._place(chart.distance(u))), chart.y + self._risen(u, v), chart.pace(u)

    def position(self) -> Position:
        return self._start.position.moved(self._chart.distance(self.stepper.t), self._setup.problem.direction)

    def step(self) -> Step | None:
        stepper, chart, bias = self.stepper, self._chart, self._bias
        first, before = stepper.t, self._rise
        if not stepper.step():
            return None
        last = stepper.t
        self._rise = self._risen(last, stepper.y)
        self._longest = max(self._longest, last - first)
        self.stretch = self._longest * chart.pace(last)
        self._over = stepper.finished or last - first < CHART_COLLAPSE * self._longest
        return Step(
            chart.distance(last) - chart.distance(first),
            self._rise - before,
            chart.y + self._rise,
            self.point().slope if self._over else None,
            stepper.finished and self._lands,
            (last - first) * chart.pace(first),
            lambda: ChartPiece(chart, stepper.dense_output(), first, last, bias),
        )

    def _risen(self, u: float, v: Array) -> Array:
        rise: Array = self._chart.prediction(u)[0] + (v - self._bias)
        return rise
