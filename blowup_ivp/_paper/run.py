"""Integrate the paper's system in xi or t, for a given `g` or the differential method. `driver` makes these runs.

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
from .._common.each import Each
from .._driver import accuracy
from .._driver.runs import Runs
from .._integrator.progress import REVIEW_CALLS, STALL_CALLS, ProgressMonitor, is_chattering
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
# accuracy beside s.
RESTART_ADVANCE_RATIO = 1e-2
# A segment also ends when g has changed by this factor, which is enough to matter to max_step.
RESTART_RATE_RATIO = 2.0
# A step that was longer than max_step is redone this much shorter than would just do.
MAX_STEP_SAFETY_FACTOR = 0.8
# A stepper that fails is restarted this many times before we give up.
MAX_STEPPER_FAILURES = 4
# Each such restart shortens the step by this factor.
FAILURE_STEP_FACTOR = 0.1
# The count of failures starts again once |x - x0| has grown by this factor.
FAILURE_RESET_DISTANCE_RATIO = 1.01
# Steps go on until x stops moving; with dense output, or no singularity in sight, for six decades more.
DEEP_STANDSTILL_SHARE = 1e-6 * EPS
# With events, steps go on to this size, far from overflow, and the law serves the rest.
LARGEST_STATE_FOR_EVENTS = 1e100
# Fixed steps in t or arc length near x* only algebraically, so the default method finishes after
# this many in the last stretch.
MAX_FINAL_STEPS = 10_000
# Where rounding ended the approach of the preview, ours stops this many times further out.
PARAMETRIC_ROUND_OFF_DISTANCE_FACTOR = 1e5
# The last stretch, as a share of |x* - x0|. A transformation that breaks down within it has done its job.
LAST_STRETCH_SHARE = 0.1
# A transformation that costs this many times the calls of the preview's last run is near a point where it breaks down.
MAX_PREVIEW_COST_RATIO = 300
# A fixed step is too long for g if the trapezoidal rule misses its advance in x by this share.
UNRESOLVED_ADVANCE_SHARE = 0.1
# Ending this near x*, as a share of its distance, needs no remark, and g's faults there are rounding's.
ARRIVAL_DISTANCE_SHARE = 1e-6
# Solving a linear system leaves about this share of its largest value in every other.
LINEAR_SOLVE_ROUNDING = 100 * EPS

_FINISHED_BY_DEFAULT = "The transformation's own steps, and `t`, end at x = {:.10g}; the default method did the rest."
_STEP_TOO_LONG = (
    "The fixed `step` is too long for the transformation, whose rate changes too much within one step near "
    "x = {:.10g}. Shorten `step`; if that does not help, use a stepper that adapts."
)

ParametricStepper = ScipyStepper | FloatStepper


def _resolves_rate(mean: float, first_rate: float, last_rate: float) -> bool:
    """Return whether a fixed step saw g change smoothly, which it does not across a zero.

    `mean` is the step's mean of dx/du, and the rates are du/dx at its two ends.
    """
    if not first_rate * last_rate > 0:
        return False
    trapezoidal = (1 / first_rate + 1 / last_rate) / 2
    return bool(abs(trapezoidal - mean) < UNRESOLVED_ADVANCE_SHARE * mean)


def _finite_limits(singularity: SingularPoint | None) -> list[tuple[int, float]]:
    """Return the index and limit of each singular component that stays finite, since a step could pass that limit."""
    if singularity is None:
        return []
    law = singularity.law
    return [(int(i), law.limit[i]) for i in np.flatnonzero((law.power > SINGULAR_POWER) & np.isfinite(law.limit))]


class ParametricRun:
    """One integration of the paper's system, towards the *goal*, where the `preview` ended.

    `runs` has the user's options, and `default` those for the default method, which finishes the approach.
    """

    def __init__(
        self, runs: Runs, default: Runs, tolerance: Tolerance, transformation: Transformation, preview: Solution
    ) -> None:
        options, start = runs.options, runs.start
        self._runs = runs
        self._default = default
        self._span = runs.span
        self._tolerance = tolerance
        self._transformation = transformation
        self.output = OutputCollector(runs.rhs.problem, runs.request, transformation.xi0)
        self._system = ParametricSystem(runs.rhs, transformation)
        self.has_broken_down = False  # whether the transformed system could not be followed to the solution's end
        self._notes: tuple[str, ...] = ()

        # What the preview found.
        self._preview = preview
        singularity = preview.ending.singular if preview.ending.cause == Cause.SINGULAR else None
        self._singularity = singularity
        self._goal = singularity.position(self._span.direction) if singularity else preview.ending.position
        self._last_stretch = LAST_STRETCH_SHARE * self._span.travelled(self._goal)
        self._limits = _finite_limits(singularity)

        # What the next segment's stepper is made from. An advance is the distance in x that one step covers.
        self._stepper_class: type[OdeSolver] | None = options.stepper or (Radau if preview.ending.was_stiff else None)
        self._fixed_step = options.fixed_step
        self._peak = abs(start.y)  # the largest size that each component has had at a restart
        self._last_advance = options.first_step or first_step(
            fastest_rate(start.y, start.slope), self._span.remaining(start.position), tolerance.rtol
        )
        self._max_advance = options.max_step
        self._next_bound = math.inf  # on u
        self._is_landing = False  # whether a step is being redone to end on the span's end

        # When to give up.
        self._progress = ProgressMonitor(0.0, options.max_nfev is not None)
        self._final_steps = 0  # those taken within the last stretch
        self._failures = 0
        self._failed_at = 0.0  # |x - x0| at the last failure
        self._calls_before = runs.rhs.work.calls
        is_unbounded = options.stepper is not None or options.max_nfev is not None
        allowance = math.inf if is_unbounded else STALL_CALLS + MAX_PREVIEW_COST_RATIO * preview.ending.calls
        self._call_limit = self._calls_before + allowance

    def run(self) -> Solution:
        """Integrate segment by segment, and return the solution."""
        ended = None
        while ended is None:
            here = self._here(self.output)
            self._system.restart(here.position)
            rate = self._system.rate(float(here.position.x), here.y, here.slope)
            if math.isnan(rate):
                return self._end_at_breakdown()
            stepper = self._new_stepper(here, rate)
            try:
                ended = self._run_segment(stepper, here.position, rate)
            finally:
                stepper.close()
        return ended

    def _here(self, output: OutputCollector) -> Point:
        """Return the last point of the `output`, with its slope."""
        y = as_real(output.y)
        return Point(output.position, y, self._runs.rhs(output.position.x, y))

    def _ended(self, cause: Cause, *notes: str) -> Solution:
        """Return the solution so far, as ended by this `cause`."""
        return Solution(Ending(cause, self.output.position), self.output, notes=(*notes, *self._notes))

    def _as_previewed(self) -> Solution:
        """Return this run's output with the preview's ending."""
        return replace(self._preview, output=self.output, notes=(*self._preview.notes, *self._notes), stepper=None)

    def _to_goal(self) -> float:
        """Return the distance to where the preview ended."""
        return float(self.output.position.distance_between(self._goal, self._span.direction))

    def _new_stepper(self, start: Point, rate: float) -> ParametricStepper:
        """Return the stepper for a segment from `start`, where du/dx is `rate`."""
        runs, stepper_class = self._runs, self._stepper_class
        bound = self._next_bound
        self._next_bound = math.inf
        options = runs.options.steppers_own
        if self._max_advance < math.inf:
            options["max_step"] = self._max_advance * rate
        if not self._fixed_step:
            self._peak = np.maximum(self._peak, abs(start.y))
            options["atol"] = self._segment_atol(start)
            options["rtol"] = self._tolerance.rtol
            options["first_step"] = min(max(min(self._last_advance, self._max_advance) * rate, 2 * TINY), bound)
        if stepper_class is not None and is_implicit(stepper_class):
            options.update(jacobian_options(runs.jacobian, stepper_class, self._system, runs.rhs.problem))
        z0 = np.append(start.y, 0.0)
        slope0 = np.append(start.slope, 1.0) / rate
        if stepper_class is None and len(z0) <= MAX_FLOATS:
            return FloatStepper(self._system, bound, z0, slope0, options)
        return ScipyStepper(stepper_class or DOP853, self._system, (0.0, bound), z0, slope0, options, runs.rhs.work)

    def _segment_atol(self, start: Point) -> Array:
        """Return the absolute tolerances of y and of the distance, for a segment from `start`."""
        rtol, peak = self._tolerance.rtol, self._peak
        # atol must not hide a component that has never been larger than it.
        scale = np.where(peak > 0, peak, abs(start.slope) * self._last_advance)
        rounding = LINEAR_SOLVE_ROUNDING * (peak.max() or 1.0)
        allows_for_rounding = (scale == 0) | is_implicit(self._stepper_class)
        atol = np.minimum(self._tolerance.atol, np.maximum(rtol * scale, rounding * allows_for_rounding))
        length = self._last_advance
        # Until the last stretch, short steps mean a jump or a pulse, and x needs no extra digits.
        if not (self._singularity and self._to_goal() < self._last_stretch):
            length = max(length, RESTART_ADVANCE_RATIO * self._span.travelled(start.position))
        return np.append(np.where(atol > 0, atol, rtol * rounding), rtol * length)

    def _run_segment(self, stepper: ParametricStepper, origin: Position, rate: float) -> Solution | None:
        """Step from `origin`. Return the solution if the run ends, or None when the stepper must be restarted."""
        system, span, xi0 = self._system, self._span, self.output.xi
        max_step = self._runs.options.max_step
        reached = 0.0  # the distance from `origin`
        longest_advance = 0.0
        while True:
            first, before = stepper.t, stepper.y
            rate_before = system.last_rate
            if not stepper.step():
                return self._after_failure()
            advance = stepper.y.item(-1) - reached
            if advance < 0:
                return self._after_failure()
            reached = stepper.y.item(-1)
            u_step = stepper.t - first
            if self._fixed_step and not _resolves_rate(advance / u_step, rate_before, system.last_rate):
                return self._end_at_breakdown()
            if advance > max_step:
                self._max_advance = min(self._max_advance, u_step / rate) * MAX_STEP_SAFETY_FACTOR * max_step / advance
                return None

            position = origin.moved(reached, span.direction)
            if span.remaining(position) <= 0:
                if self._singularity is None:
                    return self._land_on_span_end(stepper, first, xi0)
                return self._finish_by_default(self._singularity)
            ended = self._accept_step(stepper, first, before, position, advance, xi0)
            if ended is not None:
                return ended

            longest_advance = max(longest_advance, advance)
            is_limited = self._max_advance < math.inf
            if is_limited and u_step * self._max_advance > RESTART_RATE_RATIO * rate * advance * max_step:
                self._max_advance = max_step  # g has grown, so the limit on u holds the steps back needlessly
                return None
            has_slowed = advance < RESTART_ADVANCE_RATIO * longest_advance
            if has_slowed and system.met_wrong_rate:
                return self._after_failure()
            if stepper.finished or has_slowed:
                return None

    def _accept_step(
        self, stepper: ParametricStepper, first: float, before: Array, position: Position, advance: float, xi0: float
    ) -> Solution | None:
        """Record the step from u = `first` and the state `before`, and return the solution if the run ends with it."""
        z, singularity = stepper.y, self._singularity
        if singularity is not None:
            to_goal = self._to_goal() - advance
            if to_goal < self._last_stretch:
                self._final_steps += 1
                # Where y stays finite, a step can go through the singularity.
                if to_goal < -self._last_stretch or (self._limits and self._passes_a_limit(before, z)):
                    return self._finish_by_default(singularity)
        self._last_advance = advance or self._last_advance
        if self._record(stepper, first, stepper.t, z, position, xi0):
            return self._ended(Cause.EVENT)
        if self._has_stopped(z, advance):
            return self._end_at_breakdown()
        if abs(float(position.x)) > LAST_X and math.isinf(self._span.end):
            return self._ended(Cause.OUT_OF_FLOATS)
        if self._final_steps or self._runs.rhs.work.calls - self._calls_before < self._progress.due:
            return None
        return self._review_progress(z[:-1], advance)

    def _passes_a_limit(self, before: Array, after: Array) -> bool:
        """Return whether a component went through its limit at the singularity, between these two states."""
        return any((after[i] > limit) != (before[i] > limit) for i, limit in self._limits)

    def _review_progress(self, y: Array, advance: float) -> Solution | None:
        """Look for a stall, and return the solution if the run should end for one."""
        runs, position, progress = self._runs, self.output.position, self._progress
        calls = runs.rhs.work.calls - self._calls_before
        slope = runs.rhs(position.x, y)
        progress.measure(calls, self._span.travelled(position), self._span.remaining(position))
        is_explicit = not (is_implicit(self._stepper_class) or self._fixed_step)
        stiff = is_explicit and progress.is_crawling and self._preview.ending.was_stiff
        chatters = progress.may_chatter(False) and is_chattering(
            runs.rhs, position.x, y, slope, advance, self._tolerance
        )
        progress.diagnose(abs(slope).max(), chatters, stiff)
        if stiff:
            self._notes = (messages.STIFF,)
        elif runs.rhs.work.calls > self._call_limit:
            return self._end_at_breakdown()
        if not progress.verdict:
            return None
        agrees_with_preview = Ending(progress.verdict, position).outcome is self._preview.ending.outcome
        return self._ended(Cause(int(progress.verdict))) if stiff or agrees_with_preview else self._end_at_breakdown()

    def _record(
        self, stepper: ParametricStepper, first: float, last: float, z: Array, position: Position, xi0: float
    ) -> bool:
        """Add the step from u = `first` to `last` to the output, and return whether a terminal event ended it."""
        xi = xi0 + self._transformation.sign * self._span.direction * last

        def interpolate(frame: Frame) -> Interpolant:
            return Interpolant(ParametricCurve(stepper.dense_output(), first, stepper.t), first, last, frame)

        return self.output.add(position, xi, self._runs.rhs.problem.native(z[:-1]), interpolate)

    def _land_on_span_end(self, stepper: ParametricStepper, first: float, xi0: float) -> Solution | None:
        """End on the span's end, and return the solution.

        Past that end `fun` saw x held still, so the first call returns None, to have the step redone up to it.
        """
        curve = ParametricCurve(stepper.dense_output(), first, stepper.t)
        last = curve.locate(curve.distance(first) + self._span.remaining(self.output.position))
        if not self._is_landing and last > first:
            self._is_landing = True
            self._next_bound = float(last - first)
            return None
        if self._record(stepper, first, float(last), curve.interpolant(last), Position(self._span.end, 0.0), xi0):
            return self._ended(Cause.EVENT)
        if self._preview.ending.cause in (Cause.EXPLAINED, Cause.ARRIVED):
            return self._as_previewed()
        return self._ended(Cause.ARRIVED)

    def _has_stopped(self, z: Array, advance: float) -> bool:
        """Return whether x has stopped moving, or as nearly as is worth waiting for."""
        output = self.output
        travelled = self._span.travelled(output.position)
        if not self._final_steps:
            return bool(advance < DEEP_STANDSTILL_SHARE * travelled)
        if self._final_steps > MAX_FINAL_STEPS or self._runs.rhs.work.calls > self._call_limit:
            return True
        if (
            self._singularity
            and self._singularity.is_round_off_limited
            and advance < PARAMETRIC_ROUND_OFF_DISTANCE_FACTOR * self._singularity.s
        ):
            return True
        if output.watching:
            return not (abs(z).max() < LARGEST_STATE_FOR_EVENTS and advance > travelled / LARGEST_STATE_FOR_EVENTS)
        return bool(advance < (DEEP_STANDSTILL_SHARE if output.request.dense else EPS) * travelled)

    def _after_failure(self) -> Solution | None:
        """Count a failure of the stepper. Return None to restart it with a shorter step, or the solution to give up."""
        travelled = self._span.travelled(self.output.position)
        self._failures = 1 if travelled > FAILURE_RESET_DISTANCE_RATIO * self._failed_at else self._failures + 1
        self._failed_at = float(travelled)
        self._last_advance *= FAILURE_STEP_FACTOR
        return self._end_at_breakdown() if self._failures > MAX_STEPPER_FAILURES or self._fixed_step else None

    def _end_at_breakdown(self) -> Solution:
        """Return the solution when the steps can go no further, because it ends or the transformation is at fault."""
        at_fault = self._system.met_wrong_rate and not self._has_arrived()
        if self._to_goal() <= self._last_stretch and not at_fault:
            if self._singularity is not None:
                return self._finish_by_default(self._singularity)
            if self._preview.ending.at_boundary:  # the event that tends to zero there is the preview's
                return self._finish_by_default(None)
            if self._preview.ending.cause >= Cause.OVERFLOW and self._preview.ending.cause != Cause.ENDLESS:
                return self._as_previewed()
        self.has_broken_down = True
        x = float(self.output.position.x)
        return self._ended(
            Cause.EXPLAINED, _STEP_TOO_LONG.format(x) if self._fixed_step else self._transformation.breakdown(x)
        )

    def _has_arrived(self) -> bool:
        """Return whether the run is so near the goal that stopping short needs no remark."""
        return bool(self._to_goal() < ARRIVAL_DISTANCE_SHARE * self._span.travelled(self._goal))

    def _finish_by_default(self, singularity: SingularPoint | None) -> Solution:
        """Let the default method find the end from our last point, and serve the output that is left."""
        output, preview = self.output.without_xi(), self._preview
        here = self._here(output)
        if not self._has_arrived():
            self._notes += (_FINISHED_BY_DEFAULT.format(here.position.x),)
        if not np.isfinite(here.slope).all():
            return self._as_previewed()
        ending = self._run_default_method(here, output, expects_singularity=singularity is not None)
        if ending.cause == Cause.EVENT:
            return Solution(ending, output, notes=self._notes)
        if singularity is None or ending.singular is None or ending.outcome is not preview.ending.outcome:
            return self._as_previewed()  # too little was left to judge by
        # That run only locates x*. It begins too near to see which components grow, and those that have
        # decayed hold nothing but the stepper's error. The preview saw the whole approach.
        found = ending.singular._replace(law=singularity.law, dominant=singularity.dominant)
        difference = float(accuracy.distance_apart(self._goal, found.position(self._span.direction), self._span))
        error = accuracy.ERROR_BAR_MARGIN * difference + preview.error
        return Solution(ending._replace(singular=found), output, error, self._notes)

    def _run_default_method(self, start: Point, output: OutputCollector, expects_singularity: bool) -> Ending:
        """Run the default method from `start` until it ends or has plainly missed the end that the preview found."""
        tolerance = accuracy.verdict_tolerance(self._tolerance)
        atol = tolerance.atol.copy()
        for i, limit in self._limits:  # what is left of the way to a limit may be far below atol
            atol[i] = min(atol[i], tolerance.rtol * abs(start.y[i] - limit))
        run = self._default.new(replace(tolerance, atol=atol), output, start, first_step=float(self._last_advance))
        furthest = self._span.travelled(self._goal) + self._last_stretch
        most_calls: Each = math.inf
        if expects_singularity:  # from so near, the run can step over it and chatter there
            most_calls = REVIEW_CALLS + accuracy.ERROR_BAR_MARGIN * self._preview.ending.calls
        while not run.cause:
            if not (run.here.fit.converging or (run.here.travelled <= furthest and run.calls < most_calls)):
                break
            run.attempt()
        return run.ending()
