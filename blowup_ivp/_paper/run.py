"""Integrate the paper's system in xi or t, for a given `g` or the differential method.

The steps, and so x* and its accuracy, are the paper's. The verdict is not: these systems can pass
straight through a quench, and stall where the solution is regular. It comes from a *preview* by the
default method. The stepper is restarted from time to time, and each start begins a *segment*.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.integrate import DOP853, OdeSolver, Radau

from .._asymptotics.fit import SINGULAR_POWER
from .._asymptotics.law import SingularPoint
from .._common.arrays import EPS, TINY, Array, as_real
from .._driver import accuracy
from .._driver.runs import Runs
from .._integrator.progress import REVIEW_CALLS, STALL_CALLS, ProgressMonitor, only_jitters
from .._output import messages
from .._output.collector import OutputCollector
from .._output.ending import Cause, Ending
from .._output.interpolants import Frame, Interpolant
from .._output.solution import Solution
from .._problem.options import Tolerance, is_implicit
from .._problem.rhs import MAX_FLOATS
from .._problem.span import LAST_X, Point, Position
from .._stepping.scipy_stepper import ScipyStepper
from .._stepping.step_size import fastest_rate, first_step
from .steppers import FloatStepper, ParametricCurve, jacobian_options
from .system import ParametricSystem
from .transformation import Transformation

# A segment ends when its advance per step has shrunk by this factor, so that x keeps its relative
# accuracy beside s,
RECENTRE = 1e-2
# and when g has changed enough to matter to max_step.
RATE_SLACK = 2.0
# A step that was longer than max_step is redone this much shorter than would just do.
MAX_STEP_SAFETY = 0.8
# A stepper that fails is restarted this many times, with steps this much shorter, before we give up.
MAX_FAILURES = 4
FAILURE_CUT = 0.1
# The count starts again once |x - x0| has grown by this factor.
FAILURES_APART = 1.01
# Steps go on until x stops moving; with dense output, or no singularity in sight, for six decades more.
DEEP_STANDSTILL = 1e-6 * EPS
# With events they go on to this size, far from overflow, and the law serves the rest.
EVENT_CEILING = 1e100
# Fixed steps in t or arc length near x* only algebraically, so the default method finishes after
# this many in the last stretch.
MAX_FINAL_STEPS = 10_000
# Where rounding ended the approach of the preview, ours stops this many times further out.
BLURRED_MARGIN = 1e5
# The last stretch, as a share of |x* - x0|. A transformation that gives out within it has done its job.
LAST_STRETCH = 0.1
# A transformation that costs this many times the calls of the preview's last run is near a point where it breaks down.
MAX_COST = 300
# A fixed step is too long for g if the trapezoidal rule misses its advance in x by this share.
UNRESOLVED = 0.1
# Ending this near x*, as a share of its distance, needs no remark, and g's faults there are rounding's.
ARRIVED = 1e-6
# Solving a linear system leaves about this share of its largest value in every other.
ALGEBRA_ROUNDING = 100 * EPS

_FINISHED_BY_DEFAULT = "The transformation's own steps, and `t`, end at x = {:.10g}; the default method did the rest."

Stepper = ScipyStepper | FloatStepper


def _resolves(mean: float, first_rate: float, last_rate: float) -> bool:
    """Whether a fixed step saw g change smoothly, which it does not across a zero."""
    return bool(first_rate * last_rate > 0 and abs((1 / first_rate + 1 / last_rate) / 2 - mean) < UNRESOLVED * mean)


class ParametricRun:
    """`runs` has the user's options, and `default` those for the default method."""

    def __init__(
        self, runs: Runs, default: Runs, tolerance: Tolerance, transformation: Transformation, preview: Solution
    ) -> None:
        self._runs, self._default, self._span, options = runs, default, runs.span, runs.options
        self._tolerance, self._transformation, self._preview = tolerance, transformation, preview
        self.output = OutputCollector(runs.rhs.problem, runs.request, transformation.xi0)
        self._system = ParametricSystem(runs.rhs, transformation)
        ahead = self._ahead = preview.ending.singular if preview.ending.cause == Cause.SINGULAR else None
        self._goal = ahead.position(self._span.direction) if ahead else preview.ending.position
        self._last_stretch = LAST_STRETCH * self._span.travelled(self._goal)
        # The limits that a step could pass through.
        self._limits = (
            []
            if ahead is None
            else [
                (i, ahead.law.limit[i])
                for i in np.flatnonzero((ahead.law.power > SINGULAR_POWER) & np.isfinite(ahead.law.limit))
            ]
        )
        self._kind: type[OdeSolver] | None = options.stepper or (Radau if preview.ending.was_stiff else None)
        self._fixed_step = options.fixed_step
        start = runs.start
        self._progress = ProgressMonitor(0.0, options.max_nfev is not None)
        self._calls_before, self._peak = runs.rhs.work.calls, abs(start.y)
        self._distance = options.first_step or first_step(
            fastest_rate(start.y, start.slope), self._span.remaining(start.position), tolerance.rtol
        )
        self._final_steps = self._failures = 0
        self._failed_at = 0.0
        self._bound = math.inf  # on u, for the next segment
        self._cap = options.max_step
        self._landing = False
        self._notes: tuple[str, ...] = ()
        unbounded = options.stepper is not None or options.max_nfev is not None
        self._affordable = math.inf if unbounded else STALL_CALLS + MAX_COST * preview.ending.calls

    def run(self) -> Solution:
        ended = None
        while ended is None:
            here = self._here(self.output)
            self._system.restart(here.position)
            rate = self._system.rate(float(here.position.x), here.y, here.slope)
            if rate != rate:
                return self._give_out()
            stepper = self._open(here, rate)
            try:
                ended = self._segment(stepper, here.position, rate)
            finally:
                stepper.close()
        return ended

    def _here(self, output: OutputCollector) -> Point:
        y = as_real(output.y)
        return Point(output.position, y, self._runs.rhs(output.position.x, y))

    def _ended(self, cause: Cause, *notes: str) -> Solution:
        return Solution(Ending(cause, self.output.position), self.output, notes=(*notes, *self._notes))

    def _as_previewed(self) -> Solution:
        return replace(self._preview, output=self.output, notes=(*self._preview.notes, *self._notes), stepper=None)

    def _to_goal(self) -> float:
        """The distance to where the preview ended."""
        return float(self.output.position.distance_between(self._goal, self._span.direction))

    def _open(self, start: Point, rate: float) -> Stepper:
        runs, kind, (rtol, atol) = self._runs, self._kind, (self._tolerance.rtol, self._tolerance.atol)
        bound, self._bound = self._bound, math.inf
        options = runs.options.steppers_own
        if self._cap < math.inf:
            options["max_step"] = self._cap * rate
        if not self._fixed_step:
            # atol must not hide a component that has never been larger than it.
            self._peak = peak = np.maximum(self._peak, abs(start.y))
            scale = np.where(peak > 0, peak, abs(start.slope) * self._distance)
            rounding = ALGEBRA_ROUNDING * (peak.max() or 1.0)
            atol = np.minimum(atol, np.maximum(rtol * scale, rounding * ((scale == 0) | is_implicit(kind))))
            # Until the last stretch, short steps mean a jump or a pulse, and x needs no extra digits.
            near = self._ahead and self._to_goal() < self._last_stretch
            length = self._distance if near else max(self._distance, RECENTRE * self._span.travelled(start.position))
            options["atol"] = np.append(np.where(atol > 0, atol, rtol * rounding), rtol * length)
            options.update(rtol=rtol, first_step=min(max(min(self._distance, self._cap) * rate, 2 * TINY), bound))
        if kind is not None and is_implicit(kind):
            options.update(jacobian_options(runs.jacobian, kind, self._system, runs.rhs.problem))
        z0, slope0 = np.append(start.y, 0.0), np.append(start.slope, 1.0) / rate
        if kind is None and len(z0) <= MAX_FLOATS:
            return FloatStepper(self._system, bound, z0, slope0, options)
        return ScipyStepper(kind or DOP853, self._system, (0.0, bound), z0, slope0, options, runs.rhs.work)

    def _segment(self, stepper: Stepper, origin: Position, rate: float) -> Solution | None:
        """Step until the run ends, or (None) until the stepper must be restarted."""
        system, span, xi0 = self._system, self._span, self.output.xi
        kind, max_step = self._kind, self._runs.options.max_step
        longest = reached = 0.0
        while True:
            first, before, old_rate = stepper.t, stepper.y, system.last_rate
            if not stepper.step() or (distance := stepper.y.item(-1) - reached) < 0:
                return self._failed()
            reached, length = stepper.y.item(-1), stepper.t - first
            if self._fixed_step and not _resolves(distance / length, old_rate, system.last_rate):
                return self._give_out()
            if distance > max_step:
                self._cap = min(self._cap, length / rate) * MAX_STEP_SAFETY * max_step / distance
                return None
            position = origin.moved(reached, span.direction)
            if span.remaining(position) <= 0:
                return self._land(stepper, first, xi0) if self._ahead is None else self._finish(self._ahead)
            if ended := self._take(stepper, first, before, position, distance, xi0):
                return ended
            longest = max(longest, distance)
            if self._cap < math.inf and length * self._cap > RATE_SLACK * rate * distance * max_step:
                self._cap = max_step
                return None
            too_small = distance < RECENTRE * longest
            if too_small and system.met_wrong_rate:
                return self._failed()
            if stepper.finished or too_small or kind is not self._kind:
                return None

    def _take(
        self, stepper: Stepper, first: float, before: Array, position: Position, distance: float, xi0: float
    ) -> Solution | None:
        z, ahead = stepper.y, self._ahead
        if ahead is not None and (to_goal := self._to_goal() - distance) < self._last_stretch:
            self._final_steps += 1
            # Where y stays finite, a step can go through the singularity.
            if to_goal < -self._last_stretch or (
                self._limits and any((z[i] > limit) != (before[i] > limit) for i, limit in self._limits)
            ):
                return self._finish(ahead)
        self._distance = distance or self._distance
        if self._record(stepper, first, stepper.t, z, position, xi0):
            return self._ended(Cause.EVENT)
        if self._has_stopped(z, distance):
            return self._give_out()
        if abs(float(position.x)) > LAST_X and math.isinf(self._span.end):
            return self._ended(Cause.OUT_OF_FLOATS)
        if self._final_steps or self._runs.rhs.work.calls - self._calls_before < self._progress.due:
            return None
        return self._review(z[:-1], distance)

    def _review(self, y: Array, distance: float) -> Solution | None:
        runs, position, progress = self._runs, self.output.position, self._progress
        calls, slope = runs.rhs.work.calls - self._calls_before, runs.rhs(position.x, y)
        progress.measure(calls, self._span.travelled(position), self._span.remaining(position))
        is_explicit = not (is_implicit(self._kind) or self._fixed_step)
        stiff = is_explicit and progress.is_crawling and self._preview.ending.was_stiff
        chatters = progress.may_chatter(False) and only_jitters(
            runs.rhs, position.x, y, slope, distance, self._tolerance
        )
        progress.diagnose(abs(slope).max(), chatters, stiff)
        if stiff:
            self._notes = (messages.STIFF,)
        elif runs.rhs.work.calls > self._affordable:
            return self._give_out()
        if not progress.verdict:
            return None
        blameless = stiff or Ending(progress.verdict, position).outcome is self._preview.ending.outcome
        return self._ended(Cause(int(progress.verdict))) if blameless else self._give_out()

    def _record(self, stepper: Stepper, first: float, last: float, z: Array, position: Position, xi0: float) -> bool:
        xi = xi0 + self._transformation.sign * self._span.direction * last

        def interpolate(frame: Frame) -> Interpolant:
            return Interpolant(ParametricCurve(stepper.dense_output(), first, stepper.t), first, last, frame)

        return self.output.add(position, xi, self._runs.rhs.problem.native(z[:-1]), interpolate)

    def _land(self, stepper: Stepper, first: float, xi0: float) -> Solution | None:
        """End on the span's end. Past it `fun` saw x held still, so the step is first redone up to it."""
        curve = ParametricCurve(stepper.dense_output(), first, stepper.t)
        last = curve.locate(curve.distance(first) + self._span.remaining(self.output.position))
        if not self._landing and last > first:
            self._landing, self._bound = True, float(last - first)
            return None
        if self._record(stepper, first, float(last), curve.interpolant(last), Position(self._span.end, 0.0), xi0):
            return self._ended(Cause.EVENT)
        undecided = self._preview.ending.cause == Cause.EXPLAINED
        return (
            self._as_previewed()
            if undecided or self._preview.ending.cause == Cause.ARRIVED
            else self._ended(Cause.ARRIVED)
        )

    def _has_stopped(self, z: Array, distance: float) -> bool:
        """Whether x has stopped moving, or as nearly as is worth waiting for."""
        output = self.output
        travelled = self._span.travelled(output.position)
        if not self._final_steps:
            return bool(distance < DEEP_STANDSTILL * travelled)
        if self._final_steps > MAX_FINAL_STEPS or self._runs.rhs.work.calls > self._affordable:
            return True
        if self._ahead and self._ahead.blurred and distance < BLURRED_MARGIN * self._ahead.s:
            return True
        if output.watching:
            return not (abs(z).max() < EVENT_CEILING and distance > travelled / EVENT_CEILING)
        return bool(distance < (DEEP_STANDSTILL if output.request.dense else EPS) * travelled)

    def _failed(self) -> Solution | None:
        travelled = self._span.travelled(self.output.position)
        self._failures = 1 if travelled > FAILURES_APART * self._failed_at else self._failures + 1
        self._failed_at = float(travelled)
        self._distance *= FAILURE_CUT
        return self._give_out() if self._failures > MAX_FAILURES or self._fixed_step else None

    def _give_out(self) -> Solution:
        """The transformed system can go no further: because the solution ends, or by its own fault."""
        at_fault = self._system.met_wrong_rate and not self._has_arrived()
        if self._to_goal() <= self._last_stretch and not at_fault:
            if self._ahead is not None:
                return self._finish(self._ahead)
            if self._preview.ending.at_boundary:  # the event that tends to zero there is the preview's
                return self._finish(None)
            if self._preview.ending.cause >= Cause.OVERFLOW and self._preview.ending.cause != Cause.ENDLESS:
                return self._as_previewed()
        return self._ended(
            Cause.EXPLAINED,
            self._transformation.breakdown(float(self.output.position.x)) + " Or shorten `step`." * self._fixed_step,
        )

    def _has_arrived(self) -> bool:
        return bool(self._to_goal() < ARRIVED * self._span.travelled(self._goal))

    def _finish(self, ahead: SingularPoint | None) -> Solution:
        """Let the default method find the end from our last point, and serve the output that is left."""
        output, preview = self.output.without_xi(), self._preview
        here = self._here(output)
        if not self._has_arrived():
            self._notes += (_FINISHED_BY_DEFAULT.format(here.position.x),)
        if np.isfinite(here.slope).all():
            tolerance = accuracy.loosest(self._tolerance)
            atol = tolerance.atol.copy()
            for i, limit in self._limits:  # what is left of its motion may be far below atol
                atol[i] = min(atol[i], tolerance.rtol * abs(here.y[i] - limit))
            run = self._default.new(replace(tolerance, atol=atol), output, here, first_step=float(self._distance))
            beyond = self._span.travelled(self._goal) + self._last_stretch
            # From so near, it can step over the singularity and chatter there.
            most_calls = math.inf if ahead is None else REVIEW_CALLS + accuracy.MARGIN * preview.ending.calls
            while not run.cause and (
                run.here.fit.converging or (run.here.travelled <= beyond and run.calls < most_calls)
            ):
                run.attempt()
            ending = run.ending()
            if ending.cause == Cause.EVENT:
                return Solution(ending, output, notes=self._notes)
            if ahead is not None and ending.singular is not None and ending.outcome is preview.ending.outcome:
                found = (
                    ending.singular._replace(law=ahead.law) if ahead.blurred else ending.singular
                )  # read before rounding blurred it
                difference = float(accuracy.apart(self._goal, found.position(self._span.direction), self._span))
                return Solution(
                    ending._replace(singular=found), output, accuracy.MARGIN * difference + preview.error, self._notes
                )
        return self._as_previewed()  # too little was left to judge by
