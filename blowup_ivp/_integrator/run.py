"""A *run*: one transformed integration at one tolerance, of one problem or of a batch.

Each quantity here has one value per problem, and each branch is a `when`, so the loop is written once.
The steppers are ours whichever the user named: DOP853, and Radau while the problem is stiff. Multistep
methods restart too slowly for a new change of variable in each step, and low orders step over weak
singularities.
"""

import math

from .._asymptotics.change_of_variable import change_of_variable
from .._asymptotics.criteria import CHECKPOINT_SHARE, LAPSED
from .._asymptotics.decades import LAPSE, OUTLASTING
from .._asymptotics.fit import NO_FIT, refit
from .._common.arrays import SMALL_SYSTEM, TINY, any_of, largest
from .._common.each import Count, Each, Mask, divide, fmin, new, no, some, where, where_each
from .._common.members import PerMember, unless, when
from .._output.collector import Output, boundary_accuracy
from .._output.ending import Cause, Ending
from .._problem.jacobian import Jacobian
from .._problem.options import Options, Tolerance, is_implicit
from .._problem.rhs import MAX_FLOATS, RightHandSide
from .._problem.span import LAST_X, Point, Position
from .._stepping import dop853, jumps, noise
from .._stepping.array_kernel import ArrayKernel, starting_components
from .._stepping.kernel import NO_REPORT, Controller, Kernel, Step, System
from .._stepping.scalar_kernel import ScalarKernel
from .._stepping.scalar_step_size import ScalarStepSize
from .._stepping.step_size import StepSize, first_step, longest_step
from .detector import Approach, SingularityDetector
from .progress import ProgressMonitor, only_jitters
from .round_off import QUANTISATION_STEPS, SHRINKAGE, RoundOff
from .sensitivity import SensitivityMonitor
from .single_steps import Levels, SingleSteps
from .stepper_choice import StepperChoice

# So many steps on which `fun` is not finite, with x standing still, mean the boundary of its domain.
MAX_FAILURES = 20
# A failure this close to overflow is overflow.
NEAR_OVERFLOW = 1e300
# Errors are no longer held to the motion once that has cost this many calls, with ten times as many to
# go, and holds a component to this share of the tolerance that was asked for.
MOTION_CONTROL_CALLS = 10_000
OVER_RESOLVED = 1e-4
# An end is poorly located if some component's errors add up to this share of the accuracy that is wanted.
UNRESOLVED = 0.1

# A run that is in no trouble calls `fun` only within this share of each component's largest size.
NEARBY = 1e-2

RUNNING = int(Cause.RUNNING)


class Run(PerMember):
    """Integrates from `start` until `cause` says why it has ended. `output` is given each step.

    `dense` asks for a law that is accurate all along the tail.
    """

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
        span, n, is_single = rhs.span, len(start.y), start.y.ndim == 1
        self._span, self.tolerance, self._jacobian, self.output = span, tolerance, jacobian, output
        self.kernel: Kernel
        if isinstance(rhs, RightHandSide) and n <= MAX_FLOATS:
            self.kernel = ScalarKernel(rhs, rhs, tolerance, start.y, start.slope)
        else:
            self.kernel = ArrayKernel(rhs, tolerance, starting_components(start, tolerance.atol), jacobian)
        travelled, remaining = span.travelled(start.position), span.remaining(start.position)
        self.here = Approach(start.position, travelled, remaining, NO_FIT)
        longest = min(options.max_step, longest_step(span, tolerance.rtol, tolerance.reach))
        h = options.first_step or first_step(self.kernel.fastest_rate(), remaining, tolerance.rtol)
        self._detector = SingularityDetector(self.kernel, tolerance.rtol, options.max_step, dense)
        self._single: SingleSteps | None = None
        self._step_size: Controller
        if is_single:
            self._step_size = scalar = ScalarStepSize(float(h), longest)
            self._single = SingleSteps(span, start.position, scalar, self._detector, output)
        else:
            self._step_size = StepSize(h, longest)
        self._progress = ProgressMonitor(
            travelled, options.max_nfev is not None, rhs.work if isinstance(rhs, RightHandSide) else None
        )
        self._round_off, self._choice = RoundOff(tolerance), StepperChoice(n, jacobian)
        self.sensitivity = SensitivityMonitor(tolerance)
        self.cause: Count = RUNNING
        self.stop: Each = span.end
        self._goes_to_end = True
        self.calls: Count = 0  # without those for Jacobians
        self.report = NO_REPORT  # of the last accepted step
        self._rejections: Count = 0
        self._exemption: Each = 0.0 if tolerance.holds_motion else math.inf
        self._failures: Count = 0
        self._failed_x: Each = math.nan
        self._at_boundary: Mask = False
        self._ran_out: Mask = False
        self._chatters: Mask = False
        if n > SMALL_SYSTEM and jacobian is not None and not jacobian.is_dear and is_implicit(options.stepper):
            self._choice.start_implicit()
            self._change_stepper()

    def until(self, stop: Each) -> None:
        """Pause exactly at `stop`, with the cause ARRIVED; the run can then be told to go further."""
        self.stop, self._goes_to_end, self.cause = stop, not some(stop != self._span.end), RUNNING

    def finish(self, most_calls: float = math.inf) -> Ending:
        """For one problem. The cause is still RUNNING if it would take more calls."""
        while not self.cause and self.calls < most_calls:
            self._attempt_single(most_calls, math.inf)
        return self.ending()

    def advance(self, most_calls: float, travelled: float) -> None:
        """For one problem: one attempt, and more until it has made these calls or is this far from x0."""
        self._attempt_single(most_calls, travelled)
        while not self.cause and self.calls < most_calls and self.here.travelled < travelled:
            self._attempt_single(most_calls, travelled)

    def ending(self) -> Ending:
        position, ahead = self.here.position, self.here.fit.ahead
        detector, sensitivity = self._detector, self.sensitivity
        if self.output is not None and some(stopped := self.cause == Cause.EVENT):
            ahead = ahead + stopped * self.output.position.distance_between(position, self._span.direction)
            ahead, position = where(detector.proved, 0.0, ahead), where_each(stopped, self.output.position, position)
        learned = (
            self.kernel.shift(),
            detector.checkpoint,
            sensitivity.near_miss,
            self._step_size.spike,
            sensitivity.regrows,
        )
        counted = self.calls, self._rejections, self._at_boundary, self._ran_out, self._choice.has_changed
        return Ending(self.cause, position, detector.singular, ahead, *learned, *counted)

    @property
    def trouble(self) -> Count:
        """The kind of stall that the run is in, if any."""
        return self._progress.trouble

    @property
    def widest_step(self) -> float:
        """Of one problem."""
        assert self._single is not None
        return self._single.widest

    @property
    def calls_to_go(self) -> Each:
        return self._progress.calls_to_go

    @property
    def has_been_implicit(self) -> Mask:
        return self._choice.has_changed

    @property
    def is_held_back(self) -> Mask:
        """Whether stiffness has made it change its stepper, or would have."""
        return self._choice.has_changed | self._choice.is_stuck

    @property
    def is_closing(self) -> Mask:
        """Whether the steps are on their way to a singularity in the span, by a law or without one."""
        return (self.here.in_span & self.here.is_near) | self._detector.decades.is_closing

    def forget_step(self) -> None:
        """Let go of what only the last step needed, so that it is not copied when members leave."""
        assert isinstance(self.kernel, ArrayKernel)
        self.kernel.forget_trial()
        self._detector.forget_proofs()
        self.report = NO_REPORT

    def attempt(self) -> None:
        """Try one step for every problem."""
        if self._single is not None:
            self._attempt_single(0, 0.0)
            return
        before, step_size, level = self.here, self._step_size, self._round_off.level
        assert isinstance(step_size, StepSize)
        position, travelled, remaining, fit = before
        room = remaining if self._goes_to_end else position.distance_to(self.stop, self._span.direction)
        step = step_size.plan(fit, travelled, room, level, self._exemption)
        if some(step.lands) and self._goes_to_end:  # a singularity on the span's very end is followed past it
            step = step_size.plan(fit, travelled, where(before.in_span, math.inf, room), level, self._exemption)
        ratio = self.kernel.attempt(position, step)
        self.calls = self.calls + self.kernel.calls
        accepted, retried = ratio <= 1, step_size.rejections > 0
        if some(accepted):
            unless(no(accepted), Run._accept, self, step, ratio)
            if self.output is not None:
                when(accepted, Run._record, self, step.h, step.depth)
            self._observe(accepted & (self.cause == RUNNING), step, before, retried)
        when(no(accepted), Run._reject, self, step, ratio)

    def _attempt_single(self, most_calls: float, most_travelled: float) -> None:
        """Take the quiet steps that come next, and then try one more."""
        steps, detector, choice, round_off = self._single, self._detector, self._choice, self._round_off
        assert steps is not None
        due, *waiting = self.sensitivity.levels()
        is_alert = round_off.is_noisy or round_off.level > 0 or choice.is_voting
        calls = 0 if is_alert else min(most_calls, self._progress.due)
        levels = new(Levels, (calls, min(due, most_travelled), *detector.levels(), *waiting, choice.due))
        try:
            steps.advance(
                self.kernel, int(self.calls), float(self.stop), float(round_off.level), float(self._exemption), levels
            )
            self.here = steps.here()
        except BaseException:
            self.here = steps.before()
            raise
        finally:
            self.calls, self._rejections = steps.calls, self._rejections + steps.surprises
        if steps.distance:
            choice.due, self.report = int(steps.look), steps.last_quiet()
            self.sensitivity.skip(self.report, steps.pause)
        if steps.ratio <= 1:
            self.report, step, before = steps.report(), steps.step(), steps.before()
            self._track(step, before)
            self.cause = Cause.EVENT if steps.is_stopped else self.cause
            self._observe(not steps.is_stopped, step, before, steps.is_retry)
        else:
            self._reject(steps.step(), steps.ratio)

    def _accept(self, step: Step, ratio: Each) -> None:
        """Move a batch to the end of the step. This calls no function of the user's."""
        span, before = self._span, self.here
        report = self.report = self.kernel.accept(step, before.travelled)
        position = before.position.moved(report.distance, span.direction)
        if some(step.lands):
            position = where_each(step.lands, Position(self.stop, 0.0), position)
        fit = refit(before.fit, report.distance, report.depth, report.power, report.exponent)
        self.here = Approach(position, span.travelled(position), span.remaining(position), fit)
        assert isinstance(self._step_size, StepSize)
        self._step_size.accept(step, ratio, report, self.here.travelled)
        self._track(step, before)

    def _track(self, step: Step, before: Approach) -> None:
        here, round_off = self.here, self._round_off
        self._detector.track(here, before, self.report, round_off.level)
        if some(round_off.level > 0):
            round_off.end_approach(no(here.fit.converging))
        self.sensitivity.track(self.report, before.fit, here.fit, here.travelled, self.calls, step.lands)

    def _observe(self, accepted: Mask, step: Step, before: Approach, retried: Mask) -> None:
        """Do what the accepted steps call for. The first ending that is found holds."""
        here, report, detector = self.here, self.report, self._detector
        crosses = report.steepest > detector.decades.next_slope
        near = here.fit.converging & (here.fit.s < CHECKPOINT_SHARE * here.travelled)
        if some(crosses | near | self.sensitivity.test_due | detector.is_lost):
            when(accepted & self.sensitivity.test_due, Run._test_sunk, self)
            when(accepted & crosses, SingularityDetector.cross_decades, detector, self.kernel, here, report.steepest)
            when(accepted & near, Run._examine, self)
            if some(detector.proved | detector.is_lost):
                when(accepted & detector.is_lost, SingularityDetector.prove_from_best, detector, self.kernel, here)
                when(detector.proved & (self.cause == RUNNING), Run._end_at_singularity, self)
                accepted = accepted & (self.cause == RUNNING)
        if some(step.lands | retried | (here.travelled > LAST_X)):
            out_of_floats = (here.travelled > LAST_X) & math.isinf(self._span.end)
            self.cause = where(
                accepted & (out_of_floats | step.lands),
                where(step.lands, Cause.ARRIVED, Cause.OUT_OF_FLOATS),
                self.cause,
            )
            accepted = accepted & (self.cause == RUNNING)
            unmoved = (here.position.x == before.position.x) & (here.position.beyond == before.position.beyond)
            is_stuck = retried & unmoved & no(report.moved) & (report.activity > LAPSED)
            when(accepted & is_stuck, Run._end_stuck, self, Cause.NO_STEP)
        if some(self._round_off.is_noisy):
            when(accepted & no(near) & self._round_off.is_due(self.calls, self._step_size.h), Run._measure_noise, self)
        if some(is_due := (self.calls >= self._choice.due) | (self.calls >= self._progress.due)):
            when(accepted & (self.cause == RUNNING) & is_due, Run._look_at_pace, self)

    def _record(self, h: Each, depth: Each) -> None:
        assert self.output is not None
        if some(stopped := self.output.add_step(self.here.position, h, depth, self.kernel)):
            self.cause = where(stopped, Cause.EVENT, self.cause)

    def _test_sunk(self) -> None:
        self.sensitivity.test(self.kernel, self.here.position.x, self.here.travelled)

    def _examine(self) -> None:
        when(self._round_off.is_noisy | self.report.rounded, Run._measure_noise, self)
        self._detector.examine(self.kernel, self.here, self.report.exponent, self._round_off.level, self._goes_to_end)

    def _measure_noise(self, is_retry: bool = False) -> None:
        step_size = self._step_size
        self._round_off.measure(self.kernel, self.here, self.calls, step_size.h, step_size.longest, is_retry)
        step_size.forget_longest()
        self.calls = self.calls + noise.CALLS

    def _reject(self, step: Step, ratio: Each) -> None:
        step_size, here, finite = self._step_size, self.here, ratio < math.inf
        if isinstance(step_size, StepSize):  # that of one problem has been told
            step_size.reject(step, ratio)
        is_surprising = (ratio > jumps.SURPRISING_RATIO) & (here.travelled > 0)
        self._rejections = self._rejections + is_surprising
        suspect = self._round_off.is_noisy | (SHRINKAGE * step_size.h < step_size.longest)
        when(finite & (suspect | here.is_near), Run._measure_noise, self, True)
        is_rough = is_surprising & finite & ((ratio > jumps.LEAST_RATIO) | (step_size.rejections > 1))
        may_jump = is_rough & no(self._round_off.is_noisy) & (step_size.crossings < jumps.MAX_CROSSINGS)
        when(may_jump, Run._look_for_jump, self, step)
        if some(self._round_off.level > 0):
            self._detector.note_noise(self.kernel, here, self._round_off.level)
        when(no(finite), Run._count_failure, self)
        if some(stuck := (self.cause == RUNNING) & no(step_size.h >= TINY)):
            when(stuck, Run._end_stuck, self, where(finite, Cause.NO_STEP, Cause.NOT_FINITE))

    def _look_for_jump(self, step: Step) -> None:
        kernel, state = self.kernel, self.kernel.components()
        change = change_of_variable(state.y, state.slope, step.h, step.depth, state.power)
        scale = state.allowed + self.tolerance.rtol * abs(change.speed) + TINY
        distance, width, calls = jumps.locate(
            kernel.rhs, self._span, self.here.position, change, scale, self.tolerance.rtol
        )
        is_found = distance < math.inf
        self.calls, self._rejections = (
            self.calls + calls,
            where(is_found, where(self._rejections > 2, self._rejections - 2, 0), self._rejections),
        )
        when(is_found, type(self._step_size).cross, self._step_size, step, distance, width)

    def _count_failure(self) -> None:
        x, size = self.here.position.x, self.kernel.largest_value()
        self._failures, self._failed_x = where(x != self._failed_x, 1, self._failures + 1), x
        when((self._failures > MAX_FAILURES) | (size > NEAR_OVERFLOW), Run._end_stuck, self, Cause.NOT_FINITE)

    def _look_at_pace(self) -> None:
        """Whether stiffness, noise or a stall is holding the run back."""
        kernel, step_size, here = self.kernel, self._step_size, self.here
        to_go = here.position.distance_to(self.stop, self._span.direction)
        _, width, since = step_size.spike  # a slope that keeps doubling is near its end
        to_go = where(since < OUTLASTING * width, fmin(to_go, LAPSE * width), to_go)
        changes = self._choice.vote(
            kernel.suits_other_stepper(), kernel.implicit, self.calls, divide(to_go, step_size.h)
        )
        when(changes, Run._change_stepper, self)
        when(SHRINKAGE**2 * step_size.h < step_size.longest, Run._measure_noise, self, True)
        when(self.calls >= self._progress.due, Run._review, self)

    def _change_stepper(self) -> None:
        if not isinstance(self.kernel, ArrayKernel):
            self.kernel = ArrayKernel(self.kernel.rhs, self.tolerance, self.kernel.components(), self._jacobian)
        self.kernel.switch(self.here.position)
        self._step_size.forget_trend()

    def _review(self) -> None:
        progress, kernel, here, h = self._progress, self.kernel, self.here, self.report.distance
        state, was_healthy = kernel.components(), progress.trouble == RUNNING
        progress.measure(self.calls, here.travelled, here.remaining)
        self._chatters = False
        when(progress.may_chatter(self._choice.is_stuck), Run._test_chatter, self)
        progress.diagnose(self.report.steepest, self._chatters, self._choice.is_stuck)
        if self.output is not None:
            when(was_healthy & (progress.trouble != RUNNING), Run._fire_vanishing_events, self)
        self.cause = where(self.cause == RUNNING, progress.verdict, self.cause)

        strays = any_of(QUANTISATION_STEPS * h * abs(state.slope) > NEARBY * state.peak)
        slow = (progress.calls_to_go > MOTION_CONTROL_CALLS) & no(strays)
        when(slow, RoundOff.measure_quantisation, self._round_off, kernel, here, h)
        costly = (self.calls > MOTION_CONTROL_CALLS) & (progress.calls_to_go > 10 * MOTION_CONTROL_CALLS)
        asked = self.tolerance.atol + self.tolerance.rtol * abs(state.y)
        over_resolved = any_of((state.allowed < OVER_RESOLVED * asked) & (state.slope != 0))
        self._exemption = where(costly & over_resolved & no(self.is_closing), math.inf, self._exemption)

    def _test_chatter(self) -> None:
        kernel, state, step = self.kernel, self.kernel.components(), dop853.CALLS * self._progress.pace
        self._chatters = only_jitters(kernel.rhs, self.here.position.x, state.y, state.slope, step, self.tolerance)

    def _end_at_singularity(self) -> None:
        assert self._detector.singular is not None
        stopped = self.output is not None and self.output.add_tail(self._detector.singular)
        self.cause = where(stopped, Cause.EVENT, Cause.SINGULAR)

    def _end_stuck(self, cause: Count) -> None:
        self.cause = self._detector.last_word(self.kernel, self.here, cause)
        when(self._detector.proved, Run._end_at_singularity, self)
        when(self.cause == Cause.NOT_FINITE, Run._note_running_out, self)
        if self.output is not None:
            when((self.cause == Cause.NOT_FINITE) | (self.cause == Cause.NO_STEP), Run._fire_vanishing_events, self)

    def _fire_vanishing_events(self) -> None:
        assert self.output is not None
        accuracy = boundary_accuracy(self.tolerance.rtol) * self.here.travelled
        self._at_boundary = self.output.end_at_boundary(accuracy)
        self.cause = where(self._at_boundary, Cause.EVENT, self.cause)
        when(self._at_boundary, Run._note_running_out, self)

    def _note_running_out(self) -> None:
        accuracy = boundary_accuracy(self.tolerance.rtol) * self.here.travelled
        self._ran_out = self.sensitivity.has_sunk & (largest(self.kernel.components().shift) > UNRESOLVED * accuracy)
