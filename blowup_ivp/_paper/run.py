"""Integrate the paper's system in xi or t, for a given `g` or the differential method.

The steps, and so x* and its accuracy, are the paper's. The verdict is not: these systems can pass
straight through a quench, and stall where the solution is regular. It comes from a *preview* by the
default method.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.integrate import DOP853, OdeSolver, Radau

from .._api.transform import Transformation
from .._asymptotics.fit import SINGULAR_POWER
from .._asymptotics.law import Point, Singularity
from .._common.arrays import EPS, TINY, Array
from .._common.outcome import Outcome
from .._driver.driver import Pass
from .._integrator.progress import LAST_X, PATIENCE, ProgressMonitor
from .._integrator.run import TransformedRun, last_point, start_of
from .._output import messages as _ending
from .._output.collector import OutputCollector
from .._output.interpolants import ParametricInterpolant
from .._output.messages import Ending
from .._problem.options import SolverOptions, is_implicit
from .._problem.problem import Position, Problem
from .._stepping.scipy_stepper import Stepper
from .._stepping.step_size import first_stretch
from .._stepping.weights import ErrorWeights

# The stepper is rebuilt around the current x when its advance per step has shrunk by this factor,
# so that x keeps its relative accuracy beside the distance left.
RECENTRE = 1e-2
# ... and when its own variable is running out of digits, or g has changed enough to matter to max_step.
LEAST_STEP = 1e-9
RATE_SLACK = 2.0
# A step that was longer than max_step is redone this much shorter than would just do.
MAX_STEP_SAFETY = 0.8
# A stepper that fails is rebuilt this many times, with steps this much shorter, before we give up.
MAX_FAILURES = 4
FAILURE_CUT = 0.1
# The count starts again once the way travelled has grown by this factor.
FAILURES_APART = 1.01
# Steps go on until x stops moving; with dense output, or no singularity in sight, for six decades more.
DEEP_STANDSTILL = 1e-6 * EPS
# With events they go on to this size, far from overflow, and the law serves the rest.
EVENT_CEILING = 1e100
# Fixed steps in t or arc length near x* only algebraically, so the default method finishes after
# this many in the last stretch.
MAX_FINAL_STEPS = 10_000
# Where rounding ended the preview's approach, ours stops this many times further out.
GRAIN_MARGIN = 1e5
# The last stretch, as a share of the way. A transformation that gives out within it has done its job.
LAST_STRETCH = 0.1
# There, a slope that falls by this factor has passed through the singularity.
SLOPE_FALL = 0.5
# A transformation that costs this many times the preview's calls is near a point where it breaks down.
MAX_COST = 100
# A fixed step is too long for g if the trapezoidal rule misses its advance in x by this share.
UNRESOLVED = 0.1
# Ending this near x*, as a share of the way, needs no remark, and g's faults there are rounding's.
ARRIVED = 1e-6


def _resolves(mean_pace: float, first_rate: float, last_rate: float) -> bool:
    """Whether a fixed step saw g change smoothly, which it does not across a zero."""
    return bool(abs((1 / first_rate + 1 / last_rate) / 2 - mean_pace) < UNRESOLVED * mean_pace)


class ParametricRun:
    """The stepper's variable u is the size of the change in xi; its state is y, then the distance."""

    def __init__(
        self,
        problem: Problem,
        control: SolverOptions,
        transformation: Transformation,
        recorder: OutputCollector,
        preview: Pass,
    ) -> None:
        self._problem, self._control = problem, control
        self._transformation, self._recorder = transformation, recorder
        self._expected, self._ahead = preview.ending, preview.ending.singularity
        self._goal = self._ahead.position(problem.direction) if self._ahead else preview.recorder.position
        self._limits = self._ahead.limits() if self._ahead else math.nan
        self._kind: type[OdeSolver] = control.stepper or (Radau if problem.was_stiff else DOP853)
        self._sign = transformation.sign(problem)
        start = start_of(problem)
        self._gauge = ErrorWeights(problem, control, start)
        self._gauge.suit(scipy_stepper=True)
        self._pace = ProgressMonitor(
            problem, control, start.position, start.y, may_switch=control.stepper is None
        )
        self._distance = control.first_step or first_stretch(
            start.y, start.slope, problem.room(start.position)
        )
        self._final_steps = self._failures = 0
        self._failed_at, self._lead_slope = 0.0, math.nan
        self._last_rate = math.nan
        self._met_wrong_rate = False  # whether a trial in this leg broke the conditions
        self._bound = math.inf  # on u, for the next leg
        self._cap = control.max_step
        self._landing = False
        unbounded = control.stepper is not None or problem.max_nfev is not None
        self._affordable = math.inf if unbounded else PATIENCE + MAX_COST * problem.calls

    def run(self) -> Ending:
        problem = self._problem
        if not problem.starts_finite:
            return self._expected
        ending = None
        while ending is None:
            here = last_point(problem, self._recorder)
            rate = self._rate(here.position.x, here.y, here.slope)
            if not 0 < rate < math.inf:
                return self._give_out()
            self._met_wrong_rate = False
            stepper = self._open(here, rate)
            try:
                ending = self._leg(stepper, here, rate)
            finally:
                stepper.close()
        return ending

    def _rate(self, x: float, y: Array, slope: Array) -> Any:
        """du/d(distance), which the paper's conditions keep positive."""
        if not np.isfinite(slope).all():
            return math.nan
        problem = self._problem
        f = problem.direction * problem.native(slope)
        self._last_rate = rate = self._sign * self._transformation.rate(x, problem.native(y), f)
        if rate <= 0:
            self._met_wrong_rate = True
        return rate

    def _left(self) -> float:
        """The distance to where the preview ended."""
        return float(self._recorder.position.distance_between(self._goal, self._problem.direction))

    def _in_last_stretch(self) -> bool:
        return self._left() < LAST_STRETCH * self._problem.travelled(self._goal)

    def _open(self, start: Point, rate: float) -> Stepper:
        problem, control = self._problem, self._control
        low, high = sorted(problem.span)

        def place(distance: float) -> Any:
            return min(max(start.position.moved(distance, problem.direction).x, low), high)

        def derivative(u: Any, z: Array) -> Array:
            if not math.isfinite(z[-1]):
                return np.full_like(z, math.nan)
            x, y = place(z[-1]), z[:-1]
            slope = problem.flow(x, y)
            rate = self._rate(x, y, slope)
            scaled: Array = np.append(slope, 1.0) / (rate if 0 < rate < math.inf else math.nan)
            return scaled

        def locate(u: float, z: Array) -> tuple[float, Array, float]:
            return place(z[-1]), z[:-1], derivative(u, z)[-1]

        bound, self._bound = self._bound, math.inf
        options = dict(control.extras)
        if self._cap < math.inf:
            options["max_step"] = self._cap * rate
        if not control.fixed_step:
            # Until the last stretch, short steps mean a jump or a pulse, and x needs no extra digits.
            scale = (
                self._distance
                if self._ahead and self._in_last_stretch()
                else problem.travelled(start.position)
            )
            atol = np.append(self._gauge.absolute_for_scipy(start.slope, self._distance), 0.0)
            atol[-1] = control.rtol * max(self._distance, RECENTRE * scale)
            first_step = min(max(min(self._distance, self._cap) * rate, TINY), bound)
            options.update(rtol=control.rtol, atol=atol, first_step=first_step)
        if is_implicit(self._kind):
            options.update(control.jacobian.options_for(self._kind, locate, with_x=True))
        z0, slope0 = np.append(start.y, 0.0), np.append(start.slope, 1.0) / rate
        return Stepper(problem, self._kind, derivative, (0.0, bound), z0, slope0, options)

    def _leg(self, stepper: Stepper, start: Point, rate: float) -> Ending | None:
        """Step until the pass ends, or (None) until the stepper must be rebuilt."""
        xi0, longest, kind, max_step = self._recorder.xi, 0.0, self._kind, self._control.max_step
        while True:
            first, before, old_rate = stepper.t, stepper.y, self._last_rate
            if not stepper.step() or stepper.y[-1] < before[-1]:
                return self._failed()
            distance, length = stepper.y[-1] - before[-1], stepper.t - first
            if self._control.fixed_step and not _resolves(distance / length, old_rate, self._last_rate):
                return self._give_out()
            if distance > max_step:
                self._cap = min(self._cap, length / rate) * MAX_STEP_SAFETY * max_step / distance
                return None
            position = start.position.moved(stepper.y[-1], self._problem.direction)
            if self._problem.room(position) <= 0:
                return self._land(stepper, first, xi0) if self._ahead is None else self._finish(self._ahead)
            if ending := self._take(stepper, first, before, position, xi0):
                return ending
            longest = max(longest, distance)
            if self._cap < math.inf and length * self._cap > RATE_SLACK * rate * distance * max_step:
                self._cap = max_step
                return None
            cramped = distance < RECENTRE * longest or length < LEAST_STEP * first
            if cramped and self._met_wrong_rate:
                return self._failed()
            if stepper.finished or cramped or kind is not self._kind:
                return None

    def _take(
        self, stepper: Stepper, first: float, before: Array, position: Position, xi0: float
    ) -> Ending | None:
        problem, ahead, y = self._problem, self._ahead, stepper.y[:-1]
        rise, distance = y - before[:-1], stepper.y[-1] - before[-1]
        if ahead is not None and self._has_passed(ahead, before[:-1], y, distance):
            return self._finish(ahead)
        self._gauge.peak = np.maximum(self._gauge.peak, abs(y))
        self._distance = distance or self._distance
        if self._record(stepper, first, stepper.t, position, xi0):
            return _ending.stopped_by_event()
        if self._has_stopped(y, distance):
            return self._give_out()
        if abs(position.x) > LAST_X and math.isinf(problem.span.end):
            return _ending.out_of_floats()
        if problem.calls < self._pace.due or self._final_steps:
            return None
        stepper.settle()
        ending = self._pace.review(position, y, rise, distance, not is_implicit(self._kind))
        if self._pace.wants_implicit:
            self._kind, self._pace.stiff = Radau, False
        if problem.calls > self._affordable and not self._pace.stiff:
            return self._give_out()
        blameless = ending is None or self._pace.stiff or ending.outcome is self._expected.outcome
        return ending if blameless else self._give_out()

    def _record(self, stepper: Stepper, first: float, last: float, position: Position, xi0: float) -> bool:
        y = stepper.y[:-1] if last == stepper.t else stepper.dense_output()(last)[:-1]
        xi = xi0 + self._sign * self._problem.direction * last
        return self._recorder.add(
            position,
            xi,
            self._problem.native(y),
            lambda: ParametricInterpolant(stepper.dense_output(), first, last),
        )

    def _land(self, stepper: Stepper, first: float, xi0: float) -> Ending | None:
        """End on the span's end. Past it `fun` saw x held still, so the step is first redone up to it."""
        problem = self._problem
        piece = ParametricInterpolant(stepper.dense_output(), first, stepper.t)
        last = piece.locate(problem.room(self._recorder.position))
        if not self._landing and last > first:
            self._landing, self._bound = True, last - first
            return None
        if self._record(stepper, first, last, Position(problem.span.end, 0.0), xi0):
            return _ending.stopped_by_event()
        return self._expected if self._expected.outcome is Outcome.COMPLETED else _ending.completed()

    def _has_passed(self, ahead: Singularity, before: Array, y: Array, distance: float) -> bool:
        """Whether a step has gone through the singularity, as it can where y stays finite."""
        previous, self._lead_slope = self._lead_slope, (y - before)[ahead.dominant] / distance
        left, stretch = self._left() - distance, LAST_STRETCH * self._problem.travelled(self._goal)
        if left > stretch:
            return False
        self._final_steps += 1
        crossed = (ahead.law.power > SINGULAR_POWER) & ((y > self._limits) != (before > self._limits))
        fell = np.isfinite(ahead.law.power[ahead.dominant]) and self._lead_slope / previous < SLOPE_FALL
        return bool(crossed.any() or fell or left < -stretch)

    def _has_stopped(self, y: Array, distance: float) -> bool:
        """Whether x has stopped moving, or as nearly as is worth waiting for."""
        ahead, recorder = self._ahead, self._recorder
        travelled = self._problem.travelled(recorder.position)
        if ahead is None or not self._final_steps:
            return distance < DEEP_STANDSTILL * travelled
        if self._final_steps > MAX_FINAL_STEPS or (ahead.grainy and distance < GRAIN_MARGIN * ahead.left):
            return True
        if recorder.watching:
            return not (abs(y).max() < EVENT_CEILING and distance > travelled / EVENT_CEILING)
        return distance < (DEEP_STANDSTILL if recorder.request.dense else EPS) * travelled

    def _failed(self) -> Ending | None:
        travelled = self._problem.travelled(self._recorder.position)
        self._failures = 1 if travelled > FAILURES_APART * self._failed_at else self._failures + 1
        self._failed_at = travelled
        self._distance *= FAILURE_CUT
        return self._give_out() if self._failures > MAX_FAILURES or self._control.fixed_step else None

    def _give_out(self) -> Ending:
        """The transformed system can go no further: because the solution ends, or by its own fault."""
        at_fault = self._met_wrong_rate and not self._has_arrived()
        if self._in_last_stretch() and not at_fault:
            if self._ahead is not None:
                return self._finish(self._ahead)
            if self._expected.outcome in (Outcome.OVERFLOW, Outcome.FAILED):
                return self._expected
        message = self._transformation.breakdown(self._recorder.position.x)
        return _ending.failed(message + " Or shorten `step`." * self._control.fixed_step)

    def _has_arrived(self) -> bool:
        return self._left() < ARRIVED * self._problem.travelled(self._goal)

    def _finish(self, ahead: Singularity) -> Ending:
        """Let the default method find x* from our last point, and serve the output that is left."""
        problem, fork = self._problem, self._recorder.fork()
        fork.keeps_steps, fork.xi = False, math.nan
        here = last_point(problem, fork)
        if not self._has_arrived():
            problem.advice = _ending.handed_over(here.position.x)
        if np.isfinite(here.slope).all():
            control = replace(self._control.unnamed(), first_step=None)
            ending = TransformedRun(problem, control, here, fork).run_until(problem.span.end, self._goal.x)
            if ending is not None and ending.outcome in (ahead.outcome, Outcome.EVENT):
                if ending.singularity is not None and ahead.grainy:
                    ending.singularity.law = ahead.law  # read before rounding blurred it
                self._recorder.join(fork)
                return ending
        return self._expected  # too little was left to judge by
