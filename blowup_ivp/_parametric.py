"""Integrate the paper's system in xi or t, for a given `g` or the differential method.

The steps, and so x* and its accuracy, are the paper's. The verdict is not: a scout gives it, by
the same rules as for the default method.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.integrate import DOP853, OdeSolver, Radau

from . import _ending
from ._arrays import EPS, TINY, Array
from ._chase import Chase, last_point, start_of
from ._control import Control, is_implicit
from ._ending import Ending
from ._gauge import Gauge
from ._law import Point, Singularity
from ._outcome import Outcome
from ._pace import LAST_X, Pace
from ._pieces import ParametricPiece
from ._problem import Position, Problem
from ._recorder import Recorder
from ._steppers import Stepper
from ._tolerance import first_stretch
from ._transform import Transformation
from ._watch import Watch

# The stepper is rebuilt around the current x when its advance per step has shrunk by this factor,
# so that x keeps its relative accuracy beside the distance left.
RECENTRE = 1e-2
# ... and when its own variable is running out of digits, or g has changed enough to matter to max_step.
LEAST_STEP = 1e-9
RATE_SLACK = 2.0
# A stepper that fails is rebuilt this many times, with steps this much shorter, before we give up.
MAX_FAILURES = 4
FAILURE_CUT = 0.1
# Steps go on until x stops moving; with dense output, for six decades more.
DENSE_STANDSTILL = 1e-6 * EPS
# With events they go on to this size, far from overflow, and the law serves the rest.
EVENT_CEILING = 1e100
# Fixed steps in t or arc length near x* only algebraically, so a scout finishes after this many.
MAX_FINAL_STEPS = 10_000
# Where rounding ended the scout's approach, ours stops this many times further out.
GRAIN_MARGIN = 1e5
# A singularity this near, as a share of the way travelled, has been passed if its slope falls.
NEAR = 0.1


class ParametricPass:
    """The stepper's variable u is the size of the change in xi; its state is y, then the distance."""

    def __init__(
        self, problem: Problem, control: Control, transformation: Transformation, recorder: Recorder
    ):
        self._problem, self._control = problem, control
        self._transformation, self._recorder = transformation, recorder
        self._kind: type[OdeSolver] = control.stepper or DOP853
        self._sign = transformation.sign(problem)
        start = start_of(problem)
        self._gauge = Gauge(problem, control, start)
        self._gauge.suit(scipy_stepper=True)
        self._watch = Watch(start.slope, control.atol)
        self._pace = Pace(problem, control, start.position, start.y, may_switch=control.stepper is None)
        self._distance = control.first_step or first_stretch(
            start.y, start.slope, problem.room(start.position)
        )
        self._ahead: Singularity | None = None  # what a scout has seen
        self._beyond = math.inf  # from the span's end to a singularity that a scout saw past it
        self._final_steps = self._failures = 0
        self._lead_slope = 0.0
        self._bound = math.inf  # on u, for the next leg
        self._cap = control.max_step
        self._landing = False

    def run(self) -> Ending:
        ending = None
        while ending is None:
            here = self._here()
            rate = self._rate(here.position.x, here.y, here.slope)
            if not 0 < rate < math.inf:
                return self._finish(here) if self._problem.travelled(here.position) else self._broken(here)
            stepper = self._open(here, rate)
            try:
                ending = self._leg(stepper, here, rate)
            finally:
                stepper.close()
        return ending

    def _here(self) -> Point:
        return last_point(self._problem, self._recorder)

    def _rate(self, x: float, y: Array, slope: Array) -> Any:
        """du/d(distance), which the paper's conditions keep positive."""
        problem, transformation = self._problem, self._transformation
        f = problem.direction * problem.native(slope)
        return self._sign * transformation.rate(x, problem.native(y), f)

    def _open(self, start: Point, rate: float) -> Stepper:
        problem, control = self._problem, self._control
        place = problem.span.placer(start.position)

        def derivative(u: Any, z: Array) -> Array:
            x, y = place(z[-1]), z[:-1]
            slope = problem.flow(x, y)
            rate = self._rate(x, y, slope)
            return np.append(slope, 1.0) / (rate if 0 < rate < math.inf else math.nan)

        def locate(u: float, z: Array) -> tuple[float, Array, float]:
            return float(place(z[-1])), z[:-1], derivative(u, z)[-1]

        bound, self._bound = self._bound, math.inf
        options = dict(control.extras)
        if self._cap < math.inf:
            options["max_step"] = self._cap * rate
        if not control.fixed_step:
            atol = np.maximum(
                self._gauge.absolute(), EPS * control.rtol * EPS * (self._gauge.peak.max() or 1.0)
            )
            options["rtol"], options["atol"] = control.rtol, np.append(atol, control.rtol * self._distance)
            options["first_step"] = max(min(self._distance, self._cap) * rate, TINY)
            options["first_step"] = min(options["first_step"], bound)
        if is_implicit(self._kind):
            options.update(control.jacobian.options_for(self._kind, locate, with_x=True))
        z0, slope0 = np.append(start.y, 0.0), np.append(start.slope, 1.0) / rate
        return Stepper(problem, self._kind, derivative, (0.0, bound), z0, slope0, options)

    def _leg(self, stepper: Stepper, start: Point, rate: float) -> Ending | None:
        """Step until the pass ends, or (None) until the stepper must be rebuilt."""
        xi0, longest = self._recorder.xi, 0.0
        while True:
            first, before = stepper.t, stepper.y
            if not stepper.step() or stepper.y[-1] < before[-1]:
                return self._failed()
            distance = stepper.y[-1] - before[-1]
            if distance > self._control.max_step:
                self._cap *= self._control.max_step / distance / RATE_SLACK**0.25
                return None
            position = start.position.moved(stepper.y[-1], self._problem.direction)
            if self._problem.room(position) <= 0 and self._ahead is None:
                return self._land(stepper, first, xi0)
            if ending := self._take(stepper, first, before, position, xi0):
                return ending
            longest, length = max(longest, distance), stepper.t - first
            faster = self._cap < math.inf and length > RATE_SLACK * rate * distance
            if faster:
                self._cap = self._control.max_step
            switched = not isinstance(stepper.solver, self._kind)
            if (
                stepper.finished
                or faster
                or switched
                or distance < RECENTRE * longest
                or length < LEAST_STEP * first
            ):
                return None

    def _take(
        self, stepper: Stepper, first: float, before: Array, position: Position, xi0: float
    ) -> Ending | None:
        problem, y = self._problem, stepper.y[:-1]
        rise, distance = y - before[:-1], stepper.y[-1] - before[-1]
        travelled = problem.travelled(position)
        if self._ahead is None and distance and self._watch.alarmed(rise / distance, travelled, distance):
            self._scout(position.x)
        if self._ahead is not None and self._has_passed(self._ahead, rise, distance, travelled):
            return self._finish(self._here())
        self._gauge.peak = np.maximum(self._gauge.peak, abs(y))
        self._distance = distance or self._distance
        if self._record(stepper, first, stepper.t, position, xi0):
            return _ending.stopped_by_event(self._left())
        if self._has_arrived(y, distance, travelled):
            return self._finish(self._here())
        if abs(position.x) > LAST_X and math.isinf(problem.span.end):
            return _ending.out_of_floats()
        if problem.calls < self._pace.due or self._ahead is not None:
            return None
        stepper.settle()
        ending = self._pace.review(position, y, rise, distance, not is_implicit(self._kind))
        if self._pace.wants_implicit:
            self._kind, self._pace.stiff, problem.was_stiff = Radau, False, True
        return ending

    def _record(self, stepper: Stepper, first: float, last: float, position: Position, xi0: float) -> bool:
        y = stepper.y[:-1] if last == stepper.t else stepper.dense_output()(last)[:-1]
        xi = xi0 + self._sign * self._problem.direction * last
        return self._recorder.add(
            position,
            xi,
            self._problem.native(y),
            lambda: ParametricPiece(stepper.dense_output(), first, last),
        )

    def _land(self, stepper: Stepper, first: float, xi0: float) -> Ending | None:
        """End on the span's end. Past it `fun` saw x held still, so the step is first redone up to it."""
        problem = self._problem
        piece = ParametricPiece(stepper.dense_output(), first, stepper.t)
        last = piece.locate(problem.room(self._recorder.position))
        if not self._landing and last > first:
            self._landing, self._bound = True, last - first
            return None
        if self._record(stepper, first, last, Position(problem.span.end, 0.0), xi0):
            return _ending.stopped_by_event()
        return _ending.completed(self._beyond)

    def _left(self) -> float:
        """The distance to the singularity that a scout has seen."""
        if self._ahead is None:
            return math.inf
        x_star = self._ahead.position(self._problem.direction)
        return float(self._recorder.position.distance_to(x_star.x, self._problem.direction))

    def _has_passed(self, ahead: Singularity, rise: Array, distance: float, travelled: float) -> bool:
        """Whether a step has gone through the singularity, as it can where y stays finite."""
        self._final_steps += 1
        previous, self._lead_slope = self._lead_slope, rise[ahead.lead] / distance
        if self._problem.room(self._recorder.position) < distance:
            return True
        steady = np.isfinite(ahead.law.power[ahead.lead])
        return bool(
            steady and self._left() < NEAR * travelled and previous and self._lead_slope / previous < 0.5
        )

    def _has_arrived(self, y: Array, distance: float, travelled: float) -> bool:
        ahead, recorder = self._ahead, self._recorder
        if ahead is None:
            return distance < EPS * EPS**0.25 * travelled
        if self._final_steps > MAX_FINAL_STEPS or (ahead.grainy and distance < GRAIN_MARGIN * ahead.left):
            return True
        if recorder.watching:
            return not (abs(y).max() < EVENT_CEILING and distance > travelled / EVENT_CEILING)
        return distance < (DENSE_STANDSTILL if recorder.request.dense else EPS) * travelled

    def _chase(self, start: Point, recorder: Recorder | None) -> Chase:
        control = replace(self._control, stepper=None, first_step=None)
        return Chase(self._problem, control, start, recorder)

    def _scout(self, past: float) -> None:
        chase = self._chase(self._here(), None)
        ending = chase.run_until(self._problem.span.end, calm_after=past)
        self._ahead = ending.singularity if ending else None
        self._beyond = ending.left if ending else math.inf
        self._watch.stand_down(chase.top_slope, self._problem.travelled(chase.point.position))

    def _failed(self) -> Ending | None:
        self._failures += 1
        self._distance *= FAILURE_CUT
        if self._failures > MAX_FAILURES or self._control.fixed_step:
            return self._finish(self._here())
        return None

    def _finish(self, here: Point) -> Ending:
        """The transformed system can go no further: let a scout say why, and serve what is left."""
        if not np.isfinite(here.slope).all():
            return _ending.not_finite(here.position.x)
        fork = self._recorder.fork()
        fork.keeps_steps, fork.xi = False, math.nan
        chase = self._chase(here, fork)
        ending = chase.run_until(self._problem.span.end, None if self._ahead else here.position.x)
        if ending is None or (ending.outcome is Outcome.COMPLETED and self._ahead is None):
            return self._broken(here)
        if self._ahead is not None and ending.outcome in (Outcome.FAILED, Outcome.OVERFLOW):
            return Ending(self._ahead.outcome, singularity=self._ahead)  # too little was left to judge by
        self._recorder.join(fork)
        if ending.singularity is not None:
            ending.singularity.checkpoint = None
        return ending

    def _broken(self, here: Point) -> Ending:
        rate = self._sign * self._rate(here.position.x, here.y, here.slope)
        return _ending.failed(self._transformation.breakdown(here.position.x, rate))
