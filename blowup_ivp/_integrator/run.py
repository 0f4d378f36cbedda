"""A *run*: one transformed integration at one tolerance, of one problem or of a batch.

Each quantity here has one value per problem, and each branch is a `when`, so the loop is written once.
The steppers are ours whichever the user named: DOP853, and Radau while the problem is stiff. Multistep
methods restart too slowly for a new change of variable in each step, and low orders step over weak
singularities.
"""

import math
from typing import Any

import numpy as np

from .._asymptotics.change_of_variable import change_of_variable
from .._asymptotics.fit import NO_FIT, refit
from .._common.arrays import SMALL_SYSTEM, TINY, largest, take
from .._common.each import Each, divide, fmax, fmin, no, some, where
from .._common.members import PerMember, unless, when
from .._output.collector import Output
from .._output.ending import Cause, Ending
from .._problem.jacobian import Jacobian
from .._problem.options import Options, Tolerance
from .._problem.rhs import RightHandSide
from .._problem.span import Point, Position
from .._stepping import dop853, noise, weights
from .._stepping.array_kernel import ArrayKernel, System, starting_components
from .._stepping.kernel import Step
from .._stepping.scalar_kernel import ScalarKernel
from .._stepping.step_size import StepSize, first_step
from .detector import CHECKPOINT_SHARE, Approach, SingularityDetector
from .progress import LAST_X, ProgressMonitor
from .sensitivity import SensitivityMonitor

# So many steps on which `fun` is not finite, with x standing still and no new record slope, mean the
# boundary of its domain.
MAX_FAILURES = 20
# A slope this many times that at the first of them is such a record, and no mere creeping.
NEW_RECORD = 2.0
# A failure this close to overflow is overflow.
NEAR_OVERFLOW = 1e300
# Noise is measured whenever the steps have shrunk by this factor with no singularity to explain it: any
# later, and they would be too short to show a quantisation.
SHRINKAGE_FOR_NOISE = 8.0
# It matters if it takes this share of the allowed error.
NOISE_SHARE = 1e-3
# A slow run also looks for noise over this many steps. Only a slight one counts, below this share of the
# slope, since the solution's own variation would pass for more.
QUANTISATION_STEPS = 100.0
COARSEST_QUANTISATION = 1e-5
# The other stepper takes over when it would have suited this many steps more than not; twice as many
# after each change, so that a problem on the border does not keep changing.
SWITCH_STEPS = 6
# No stiffness is looked for in the first calls, which see most blow-ups through,
CALLS_BEFORE_STIFFNESS = 240
# and none is acted on unless this many explicit steps remain. A dense Jacobian costs n * n calls more.
STEPS_WORTH_SWITCHING = 150
# Errors are no longer held to the motion once that has cost this many calls, with ten times as many to
# go, and holds a component to this share of the tolerance that was asked for.
MOTION_CONTROL_CALLS = 10_000
OVER_RESOLVED = 1e-4
# The end of a solution that is no singularity is located to this many rtol of its distance, or to this.
BOUNDARY_TOLERANCES, FINEST_BOUNDARY = 100.0, 1e-7

RUNNING = int(Cause.RUNNING)


class Run(PerMember):
    """Integrates from `start` until `cause` says why it has ended. `output` is given each step."""

    def __init__(
        self,
        rhs: System,
        jacobian: Jacobian | None,
        options: Options,
        tolerance: Tolerance,
        start: Point,
        output: Output | None = None,
        dense: bool = False,
    ) -> None:
        span = self._span = rhs.span
        self._tolerance, self._jacobian, self.output, self._n = tolerance, jacobian, output, len(start.y)
        self.kernel: Any
        if isinstance(rhs, RightHandSide) and self._n <= SMALL_SYSTEM:
            self.kernel = ScalarKernel(rhs, rhs, tolerance, start.y, start.slope)
        else:
            self.kernel = ArrayKernel(rhs, tolerance, starting_components(start), jacobian)
        travelled, remaining = span.travelled(start.position), span.remaining(start.position)
        self.here = Approach(start.position, travelled, remaining, NO_FIT, 0.0)
        h = options.first_step or first_step(start.y, start.slope, remaining, tolerance.rtol)
        self._step_size = StepSize(h, options.max_step)
        self._detector = SingularityDetector(start, tolerance.rtol, options.max_step, dense)
        self._progress = ProgressMonitor(tolerance, travelled, options.max_nfev is not None)
        self.sensitivity = SensitivityMonitor(tolerance)
        self.cause: Each = RUNNING
        self.stop: Each = span.end
        self.may_probe = True
        self.calls: Each = 0
        self.report: Any = None  # of the last accepted step
        self._shift: Each = 0.0
        self._exemption: Each = 0.0
        self._noisy: Each = False
        self._failures: Each = 0
        self._failed_x: Each = math.nan
        self._failed_size: Each = 0.0
        self._votes: Each = 0  # for the other stepper
        self._votes_needed: Each = SWITCH_STEPS
        self._is_stiff: Each = False  # with no implicit stepper to go to
        self.was_stiff: Each = False
        self._at_boundary: Each = False

    def until(self, stop: Each) -> None:
        """Pause exactly at `stop`, with the cause ARRIVED; the run can then be told to go further."""
        self.stop, self.may_probe, self.cause = stop, not some(stop != self._span.end), RUNNING

    def finish(self) -> Ending:
        """For one problem."""
        while not self.cause:
            self.attempt()
        return self.ending()

    def ending(self) -> Ending:
        position, _, _, fit, _ = self.here
        ahead, detector = fit.ahead, self._detector
        if self.output is not None and some(self.cause == Cause.EVENT):
            stopped = self.cause == Cause.EVENT
            ahead = where(
                detector.proved,
                0.0,
                ahead
                + where(stopped, self.output.position.distance_between(position, self._span.direction), 0.0),
            )
            position = Position(
                *(where(stopped, a, b) for a, b in zip(self.output.position, position, strict=True))
            )
        sensitivity = self.sensitivity
        return Ending(
            self.cause,
            position,
            detector.singular,
            ahead,
            self._shift,
            detector.checkpoint,
            sensitivity.near_miss,
            sensitivity.regrows,
            self.calls,
            self._at_boundary,
        )

    @property
    def trouble(self) -> Each:
        """The kind of stall that the run is in, if any."""
        return self._progress.trouble

    def forget_step(self) -> None:
        """Let go of what only the last step needed, so that it is not copied when members leave."""
        self.kernel.forget_trial()
        self._detector.singular = self.report = None

    def attempt(self) -> None:
        """Try one step for every problem."""
        position, travelled, remaining, fit, round_off = self.here
        if self.may_probe:  # a singularity on the span's very end is followed past it
            room = where(self._detector.in_span, math.inf, remaining)
        else:
            room = position.distance_to(self.stop, self._span.direction)
        room = fmin(fmax(room, TINY), 2 * LAST_X)
        step = self._step_size.plan(fit, travelled, room, round_off, self._exemption)
        ratio = self.kernel.attempt(position, step)
        self.calls = self.calls + self.kernel.calls
        accepted = ratio <= 1
        rejected = no(accepted)
        if some(accepted):
            retried = self._step_size.rejections > 0
            unless(rejected, Run._accept, self, step, ratio)
            self._observe(accepted, step, fit.ahead, retried & (self.here.travelled == travelled), position)
        when(rejected, Run._reject, self, step, ratio)

    def _accept(self, step: Step, ratio: Each) -> None:
        """Move to the end of the step. This calls no function of the user's."""
        span, before = self._span, self.here
        position, travelled, _, last, round_off = before
        report = self.report = self.kernel.accept(step, travelled)
        position = position.moved(report.distance, span.direction)
        if some(step.lands):
            position = Position(
                where(step.lands, self.stop, position.x), where(step.lands, 0.0, position.beyond)
            )
        fit = refit(last, report.distance, report.depth, report.power, report.exponent)
        travelled = span.travelled(position)
        self.here = here = Approach(
            position, travelled, span.remaining(position), fit, round_off * fit.converging
        )
        self._shift = self._shift + report.shift
        self._step_size.accept(step, ratio)
        self._detector.track(here, before, report)
        self.sensitivity.track(report, fit, travelled, self.calls, step.lands)

    def _observe(self, accepted: Each, step: Step, s: Each, retried_in_place: Each, start: Position) -> None:
        """Do what the accepted steps call for. The first ending that is found holds."""
        here, report, detector = self.here, self.report, self._detector
        if self.output is not None:
            when(accepted & (abs(here.position.x) < math.inf), Run._record, self, step, s)
            accepted = accepted & (self.cause == RUNNING)
        when(accepted & self.sensitivity.test_due, Run._test_sunk, self)
        when(
            accepted & (report.steepest > detector.decades.next_slope),
            SingularityDetector.cross_decades,
            detector,
            self.kernel,
            here,
            report.steepest,
        )
        if some(here.fit.converging):
            near = accepted & here.fit.converging & (here.fit.s < CHECKPOINT_SHARE * here.travelled)
            when(near & (self._noisy | report.rounded), Run._measure_noise, self)
            when(near, SingularityDetector.examine, detector, self.kernel, self.here, self.may_probe)
        when(accepted & detector.is_lost, SingularityDetector.prove_from_best, detector, self.kernel, here)
        when(detector.proved & (self.cause == RUNNING), Run._end_at_singularity, self)

        if some(step.lands | retried_in_place) or self._span.end in (math.inf, -math.inf):
            running = accepted & (self.cause == RUNNING)
            out_of_floats = (abs(here.position.x) > LAST_X) & math.isinf(self._span.end)
            self.cause = where(
                running & out_of_floats,
                Cause.OUT_OF_FLOATS,
                where(running & step.lands, Cause.ARRIVED, self.cause),
            )
            unmoved = retried_in_place & (here.position.beyond == start.beyond) & (report.shift == 0)
            when(accepted & (self.cause == RUNNING) & unmoved, Run._end_stuck, self, Cause.NO_STEP)
        if some(self.calls > CALLS_BEFORE_STIFFNESS):
            running = accepted & (self.cause == RUNNING)
            when(running & (self.calls > CALLS_BEFORE_STIFFNESS), Run._choose_stepper, self)
            when(
                running & (SHRINKAGE_FOR_NOISE**2 * self._step_size.h < self._step_size.longest),
                Run._measure_noise,
                self,
            )
            when(running & (self.calls >= self._progress.due), Run._review, self)

    def _record(self, step: Step, s: Each) -> None:
        assert self.output is not None
        self.cause = where(
            self.output.add_step(self.here.position, step.h, s, self.kernel), Cause.EVENT, self.cause
        )

    def _test_sunk(self) -> None:
        self.sensitivity.test(self.kernel.rhs, self.kernel, self.here.position.x, self.here.travelled)

    def _reject(self, step: Step, ratio: Each) -> None:
        self._step_size.reject(step, ratio)
        finite = ratio < math.inf
        suspect = self._noisy | (SHRINKAGE_FOR_NOISE * self._step_size.h < self._step_size.longest)
        when(
            finite & (suspect | (self.here.fit.ahead < CHECKPOINT_SHARE**2 * self.here.travelled)),
            Run._measure_noise,
            self,
        )
        when(no(finite), Run._count_failure, self)
        stuck = (self.cause == RUNNING) & no(self._step_size.h >= TINY)
        when(stuck, Run._end_stuck, self, where(finite, Cause.NO_STEP, Cause.NOT_FINITE))

    def _count_failure(self) -> None:
        x, size = self.here.position.x, self.kernel.largest_value()
        afresh = (x != self._failed_x) | (size > NEW_RECORD * self._failed_size)
        self._failures = where(afresh, 1, self._failures + 1)
        self._failed_x, self._failed_size = x, where(afresh, size, self._failed_size)
        when((self._failures > MAX_FAILURES) | (size > NEAR_OVERFLOW), Run._end_stuck, self, Cause.NOT_FINITE)

    def _measure_noise(self) -> None:
        fit, step_size = self.here.fit, self._step_size
        h = where(fit.converging, fit.s, fmin(step_size.longest, SHRINKAGE_FOR_NOISE * step_size.h))
        step_size.forget_longest()
        self._measure_noise_over(h, 1.0 * fit.converging, math.inf)

    def _measure_quantisation(self) -> None:
        """Steps that each meet one stair of a quantised `fun` are too short to show it as noise."""
        self._measure_noise_over(
            QUANTISATION_STEPS / noise.WINDOW * self.report.distance, 0.0, COARSEST_QUANTISATION
        )

    def _measure_noise_over(self, h: Each, depth: Each, largest_share: float) -> None:
        state, (position, _, _, fit, round_off) = self.kernel.components(), self.here
        change = change_of_variable(state.y, state.slope, h, depth, state.power)
        negligible = NOISE_SHARE * state.allowed / (weights.NOISE_GAIN * fmin(h, self._step_size.h) + TINY)
        found = noise.measure(self.kernel.rhs, self._span, position, change, negligible)
        level = self.kernel.allow_for(np.where(found > largest_share * abs(state.slope), 0.0, found), h)
        blur = divide(take(level, state.dominant), abs(take(state.slope, state.dominant)) * fit.power)
        self.here = self.here._replace(round_off=where(fit.converging, fmax(blur, round_off), 0.0))
        if some(fit.converging) and self._n > 1:  # what blurs x* shakes every singular component
            self.kernel.allow_for(np.maximum(level, self.here.round_off * abs(state.slope) * state.power), h)
        self._noisy, self.calls = largest(level > negligible), self.calls + noise.CALLS

    def _choose_stepper(self) -> None:
        kernel = self.kernel
        suits = kernel.suits_other_stepper()
        if some(suits | (self._votes > 0)):
            self._votes = where(suits, self._votes + 1, self._votes - 1 * (self._votes > 0))
            when(self._votes >= self._votes_needed, Run._switch, self)

    def _switch(self) -> None:
        jacobian, n, (position, travelled, remaining, fit, _) = self._jacobian, self._n, self.here
        dense = jacobian is None or not jacobian.is_sparse
        steps = (
            fmin(fmin(remaining, fit.ahead), position.distance_to(self.stop, self._span.direction))
            / self._step_size.h
        )
        worth_it = self.kernel.implicit | (steps > STEPS_WORTH_SWITCHING + dense * n * n / dop853.CALLS)
        self._votes = 0
        if n <= SMALL_SYSTEM or (jacobian is not None and jacobian.affordable):
            when(worth_it, Run._change_stepper, self)
        else:
            self._is_stiff = True

    def _change_stepper(self) -> None:
        if isinstance(self.kernel, ScalarKernel):
            self.kernel = ArrayKernel(
                self.kernel.rhs, self._tolerance, self.kernel.components(), self._jacobian
            )
        self.kernel.switch(self.here.position)
        self._step_size.forget_trend()
        self.was_stiff = True
        self._votes_needed = where(self.kernel.implicit, self._votes_needed, 2 * self._votes_needed)

    def _review(self) -> None:
        progress, state, tolerance = self._progress, self.kernel.components(), self._tolerance
        was_healthy = progress.trouble == RUNNING
        progress.measure(self.calls, self.here.travelled, self.here.remaining)
        progress.diagnose(
            self.kernel.rhs, self.here.position.x, state.y, state.slope, self.report.distance, self._is_stiff
        )
        if self.output is not None:
            when(was_healthy & (progress.trouble != RUNNING), Run._fire_vanishing_events, self)
        self.cause = where(self.cause == RUNNING, progress.verdict, self.cause)

        when(progress.calls_to_go > MOTION_CONTROL_CALLS, Run._measure_quantisation, self)
        costly = (self.calls > MOTION_CONTROL_CALLS) & (progress.calls_to_go > 10 * MOTION_CONTROL_CALLS)
        over_resolved = (state.allowed < OVER_RESOLVED * (tolerance.atol + tolerance.rtol * abs(state.y))) & (
            state.slope != 0
        )
        self._exemption = where(costly & largest(over_resolved), math.inf, self._exemption)

    def _end_at_singularity(self) -> None:
        stopped = self.output is not None and self.output.add_tail(self._detector.singular)
        self.cause = where(stopped, Cause.EVENT, Cause.SINGULAR)

    def _end_stuck(self, cause: Each) -> None:
        self.cause = self._detector.last_word(self.kernel, self.here, cause)
        when(self._detector.proved, Run._end_at_singularity, self)
        if self.output is not None:
            when(
                (self.cause == Cause.NOT_FINITE) | (self.cause == Cause.NO_STEP),
                Run._fire_vanishing_events,
                self,
            )

    def _fire_vanishing_events(self) -> None:
        assert self.output is not None
        accuracy = max(BOUNDARY_TOLERANCES * self._tolerance.rtol, FINEST_BOUNDARY) * self.here.travelled
        self._at_boundary = self.output.end_at_boundary(accuracy)
        self.cause = where(self._at_boundary, Cause.EVENT, self.cause)
