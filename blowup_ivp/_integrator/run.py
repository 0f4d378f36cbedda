"""A *run*: one transformed integration at one tolerance, of one problem or of a batch.

The driver makes runs for single solves, and `_batch` for many problems at once. Each quantity here has one value per
problem (see `_common/each.py`), and each branch is a `when` (see `_common/members.py`), so every decision is written
once for both. The steppers are ours whichever the user named: DOP853, and Radau while the problem is stiff. Multistep
methods restart too slowly for a new change of variable in each step, and low orders step over weak singularities.

The class reads in the order in which things happen::

    attempt a step: `attempt` for a batch, `_attempt_single` for one problem
        accepted: `_track` keeps the records, and then `_observe` acts on them
        rejected: `_reject` looks for the reason
    until `cause` is no longer RUNNING; then `ending` says what the run has learned

To add a condition that ends a run:

1. In `_output/ending.py`, append a `Cause`, and give it a message in `_output/messages.py`. Its outcome is then
   "failed", and a member of a batch that ends so is solved again by the fallback solver. To have the arrays report it
   themselves, put it before `Cause.ENDLESS` and list it in `OUTCOMES`, even if it is a failure. List it in `FINISHED`
   if the run has done all that was asked, or in `Ending.has_located_end` if the place is to be refined like an x*.
2. Test it in `_observe`, or in `_reject` if it concerns failed steps. This serves single solves and batches at once,
   provided that the condition is built with ``&``, ``|`` and `no`, and attributes are rebound, never changed in place::

       self.cause = where(running & condition, Cause.NEW, self.cause)
       running = running & (self.cause == RUNNING)

   There x is ``self.here.position.x`` and y is ``self.kernel.state()``; `largest` reduces over its components. Only
   the ends of steps are seen, and a singular run stops well short of x*. To cover the rest, test the limits
   ``self._detector.singular.law.limit`` in `_end_at_singularity`, before the tail is added. The run's position is then
   still that of its last step, so the message can name no x. To locate a crossing, use an event instead.

   The condition holds in every run, also in those of `_continuation`, `_gradient` and `_starts`, which report a failed
   run in their own words. So test a solve through a pole too.
3. For one problem, the typed loop shows `Run` only the steps that fire a trigger, so without one the condition is
   noticed late or never. In `triggers.py`, add a method that is true whenever the condition may hold, list it in
   `fires_on_acceptance` or `fires_on_rejection`, and declare it in `triggers.pxd`. A trigger that needs y must be
   passed the kernel, so call it from `SingleSteps._advance` instead, beside `fires_on_stiffness_test`. Set any
   threshold in `_attempt_single`. A condition that is rarely watched for can instead be added to
   `triggers.every_step` there, which is always correct but slow.
4. With the default options the answer is that of the reference solve, which is not a run. Add the cause to
   `OVERRULING`, in `_output/ending.py`, if a check that ends so is to replace that answer. Only the check's steps are
   tested, so ``check=False`` can skip the condition. Test both routes: with no options, and with ``rtol=1e-8``. The
   paper's methods, in `_paper`, have a loop of their own.
5. Add it to the table of endings in ``docs/settings.md``, and to ``docs/outcomes.md``.
"""

import math

from .._asymptotics.change_of_variable import change_of_variable
from .._asymptotics.criteria import LAPSED_SLOPE_SHARE
from .._asymptotics.decades import EXTRAPOLATED_S_FACTOR, OUTLASTED_PEAK_WIDTHS
from .._asymptotics.fit import NO_FIT, SINGULAR_POWER, refit
from .._common.arrays import SMALL_SYSTEM, TINY, argmax, is_component, largest, take
from .._common.each import Count, Each, Mask, divide, fabs, fmax, fmin, no, some, where, where_each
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
from .._stepping.step_size import SUSPECT_TIME_SCALES, StepSize, fastest_rate_above_rounding, first_step, longest_step
from .detector import Approach, SingularityDetector
from .progress import CrawlMonitor, ProgressMonitor, is_chattering
from .round_off import RoundOff
from .sensitivity import SensitivityMonitor
from .single_steps import SingleSteps
from .stepper_choice import StepperChoice
from .triggers import has_step_collapsed, has_step_shrunk, is_within_checkpoint_share
from .zero_over_zero import SUSPICIOUS_STEP_SHARE, ZeroOverZeroMonitor

# So many steps on which `fun` is not finite, with x standing still, mean the boundary of its domain.
MAX_NOT_FINITE_STEPS = 20
# x stands still while it moves by less than this share of |x - x0|, or in an approach by its root times s.
CREEP_SHARE = 1e-10
# A step that is not finite, from a state larger than this, has overflowed.
NEAR_OVERFLOW_SIZE = 1e300
# The same, for a `fun` that computes in single precision.
NEAR_OVERFLOW_SIZE_IN_SINGLE_PRECISION = 1e38
# A jump of `fun` that has been located explains this many of the surprising rejections.
REJECTIONS_PER_JUMP = 2
# Where a run crawls, its stricter error control gives way if solve_ivp's weights accept a step this many times longer.
GIVING_WAY_STEP_FACTOR = 4.0
# A singularity is in sight once converging fits have seen the slope grow by this many factors of e; noise gives less.
LEAST_GAIN_IN_SIGHT = 0.02
# An end is poorly located if some component's errors add up to this share of the accuracy that is wanted.
POORLY_LOCATED_ERROR_SHARE = 0.1

RUNNING = int(Cause.RUNNING)


class Run(PerMember):
    """Integrates from `start` until `cause` says why it has ended, and gives each step to `output`.

    `dense` asks for a law that is accurate all along the tail, from the last step to the singularity.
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
        span = rhs.span
        size = len(start.y)
        self._span = span
        self._size = size
        self._jacobian = jacobian
        self.tolerance = tolerance
        self.output = output

        # The kernel holds the state, and does the arithmetic of a step.
        self.kernel: Kernel
        if isinstance(rhs, RightHandSide) and size <= MAX_FLOATS:
            self.kernel = ScalarKernel(rhs, rhs, tolerance, start.y, start.slope, jacobian)
        else:
            self.kernel = ArrayKernel(rhs, tolerance, starting_components(start, tolerance.atol), jacobian)
        travelled, remaining = span.travelled(start.position), span.remaining(start.position)
        self.here = Approach(start.position, travelled, remaining, NO_FIT)

        # The monitors each watch for one thing.
        self._detector = SingularityDetector(self.kernel, tolerance.rtol, options.max_step, dense)
        work = rhs.work if isinstance(rhs, RightHandSide) else None
        self._progress = ProgressMonitor(travelled, options.max_nfev is not None, work)
        self._round_off = RoundOff(tolerance)
        self._stepper_choice = StepperChoice(size, jacobian)
        self.zero_over_zero = ZeroOverZeroMonitor(size, tolerance.rtol)
        self.crawl = CrawlMonitor(travelled)
        self.sensitivity = SensitivityMonitor(tolerance)

        # The step-size controller, and for one problem the typed loop.
        longest = min(options.max_step, longest_step(span, tolerance.rtol, tolerance.reach))
        rate = self.kernel.fastest_rate()
        may_be_rounding = rate * remaining > SUSPECT_TIME_SCALES
        if some(may_be_rounding):
            rate = where(may_be_rounding, fastest_rate_above_rounding(start.y, start.slope), rate)
        h = options.first_step or first_step(rate, remaining, tolerance.rtol)
        self._typed_loop: SingleSteps | None = None
        self._step_size: Controller
        if start.y.ndim == 1:
            self._step_size = ScalarStepSize(float(h), longest)
            self._typed_loop = SingleSteps(span, start.position, self._step_size, self._detector, output)
        else:
            self._step_size = StepSize(h, longest)

        self.cause: Count = RUNNING
        self.stop: Each = span.end  # the x at which the run is to pause or end
        self._goes_to_end = True  # whether that is the end of the span, for every problem
        self.calls: Count = 0  # of `fun`, without those for Jacobians
        self.report = NO_REPORT  # of the last accepted step
        self._surprising_rejections: Count = 0
        # This is 0 while the error is also held to a share of the step increment, and infinite otherwise.
        self._exemption: Each = 0.0 if tolerance.limits_error_by_increment else math.inf
        self._not_finite_steps: Count = 0  # how many steps were not finite while x stood still
        self._not_finite_x: Each = math.nan  # where it stood
        self._at_boundary: Mask = False  # see `Ending`
        self._ran_out: Mask = False  # see `Ending`
        self._chatters: Mask = False  # whether the last review found chatter
        self._is_approach_lost: Mask = False  # whether noise has ended an approach in the last step

        if size > SMALL_SYSTEM and jacobian is not None and not jacobian.is_expensive and is_implicit(options.stepper):
            self._stepper_choice.start_implicit()
            self._change_stepper()

    # Driving the run.

    def until(self, stop: Each) -> None:
        """Make the run pause exactly at `stop`, with the cause ARRIVED. It can then be told to go further."""
        self.stop = stop
        self._goes_to_end = not some(stop != self._span.end)
        self.cause = RUNNING

    def finish(self, most_calls: float = math.inf) -> Ending:
        """Take one problem's run to its end. The cause is still RUNNING if that needs more than `most_calls`."""
        while not self.cause and self.calls < most_calls:
            self._attempt_single(most_calls, math.inf)
        return self.ending()

    def advance(self, most_calls: float, travelled: float) -> None:
        """Attempt a step of one problem, and go on until the run has made `most_calls` or is `travelled` from x0."""
        self._attempt_single(most_calls, travelled)
        while not self.cause and self.calls < most_calls and self.here.travelled < travelled:
            self._attempt_single(most_calls, travelled)

    # Attempting a step.

    def attempt(self) -> None:
        """Attempt one step for every problem."""
        if self._typed_loop is not None:
            self._attempt_single(0, 0.0)
            return
        before = self.here
        step = self._plan_batch_step()
        error_ratio = self.kernel.attempt(before.position, step)
        self.calls = self.calls + self.kernel.calls
        accepted = error_ratio <= 1
        is_retry = self._step_size.rejections > 0
        if some(accepted):
            unless(no(accepted), Run._accept_batch_step, self, step, error_ratio)
            if self.output is not None:
                when(accepted, Run._record_batch_step, self, step.h, step.log_step)
            self._observe(accepted & (self.cause == RUNNING), step, before, is_retry)
        when(no(accepted), Run._reject, self, step, error_ratio)

    def _plan_batch_step(self) -> Step:
        """Return the next step of a batch. A singularity on the span's very end is followed past that end."""
        step_size, round_off = self._step_size, self._round_off.level
        assert isinstance(step_size, StepSize)
        position, travelled, remaining, fit = self.here
        room = remaining if self._goes_to_end else position.distance_to(self.stop, self._span.direction)
        step = step_size.plan(fit, travelled, room, round_off, self._exemption)
        if some(step.lands) and self._goes_to_end:
            room = where(self.here.in_span, math.inf, room)
            step = step_size.plan(fit, travelled, room, round_off, self._exemption)
        return step

    def _accept_batch_step(self, step: Step, error_ratio: Each) -> None:
        """Move a batch to the end of the step. This calls no function of the user's."""
        span, before = self._span, self.here
        report = self.report = self.kernel.accept(step, before.travelled)
        position = before.position.moved(report.distance, span.direction)
        if some(step.lands):
            position = where_each(step.lands, Position(self.stop, 0.0), position)
        fit = refit(before.fit, report.distance, report.log_step, report.power, report.exponent)
        self.here = Approach(position, span.travelled(position), span.remaining(position), fit)
        assert isinstance(self._step_size, StepSize)
        self._step_size.accept(step, error_ratio, report, self.here.travelled)
        self._track(step, before)

    def _record_batch_step(self, h: Each, log_step: Each) -> None:
        """Give the accepted step to the output, and end the members in which it finds a terminal event."""
        assert self.output is not None
        is_stopped = self.output.add_step(self.here.position, h, log_step, self.kernel)
        if some(is_stopped):
            self.cause = where(is_stopped, Cause.EVENT, self.cause)

    def _attempt_single(self, most_calls: float, most_travelled: float) -> None:
        """Let the typed loop take one problem's quiet steps, and then judge the attempt at which it stopped."""
        loop, choice, round_off = self._typed_loop, self._stepper_choice, self._round_off
        assert loop is not None
        triggers = loop.triggers
        triggers.every_step = bool(
            round_off.is_noisy or round_off.level > 0 or choice.is_voting or self.zero_over_zero.is_suspicious
        )
        triggers.calls_due = float(min(most_calls, self._progress.due, self.crawl.due))
        triggers.travelled_due = most_travelled
        triggers.stiffness_test_calls = float(choice.due)
        self._detector.set_triggers(triggers)
        self.sensitivity.set_triggers(triggers)

        try:
            loop.advance(self.kernel, int(self.calls), float(self.stop), float(round_off.level), float(self._exemption))
            self.here = loop.here()
        except BaseException:  # from a function of the user's, or because the budget is spent
            self.here = loop.before()
            raise
        finally:
            self.calls = loop.calls
            self._surprising_rejections = self._surprising_rejections + loop.surprising_rejections
        if loop.quiet_distance:
            choice.due = int(triggers.stiffness_test_calls)
            self.report = loop.last_quiet_report()
            self.sensitivity.note_quiet_steps(self.report, triggers.least_activity)

        step = loop.step()
        if loop.error_ratio <= 1:
            before = loop.before()
            self.report = loop.report()
            self._track(step, before)
            if loop.is_stopped_by_event:
                self.cause = Cause.EVENT
            self._observe(not loop.is_stopped_by_event, step, before, loop.is_retry)
        else:
            self._reject(step, loop.error_ratio)

    # After an accepted step.

    def _track(self, step: Step, before: Approach) -> None:
        """Tell the monitors of an accepted step, which began at `before`. This calls no function of the user's."""
        here, round_off = self.here, self._round_off
        self._detector.track(here, self.report)
        self._is_approach_lost = False
        if some(round_off.level > 0):
            self._is_approach_lost = self._detector.is_lost(here, before, round_off.level)
            round_off.end_approach(no(here.fit.converging))
        self.sensitivity.track(self.report, before.fit, here.fit, here.travelled, self.calls, step.lands)

    def _observe(self, running: Mask, step: Step, before: Approach, is_retry: Mask) -> None:
        """Do what an accepted step calls for, which may be to end the run. The first ending that is found holds.

        `running` marks the problems whose step was accepted and that have not ended. `is_retry` marks those whose
        attempt before was rejected. Each ``if some(...)`` only saves time in the usual case that nothing is to be done.
        """
        here, report, detector = self.here, self.report, self._detector

        # Is there a singularity?
        crosses_decade = report.steepest > detector.decades.next_slope
        is_examined = here.fit.converging & is_within_checkpoint_share(here.fit.s, here.travelled)
        is_stability_test_due = self.sensitivity.is_stability_test_due
        if some(crosses_decade | is_examined | is_stability_test_due | self._is_approach_lost):
            kernel = self.kernel
            when(running & is_stability_test_due, Run._test_components_below_tolerance, self)
            when(running & crosses_decade, SingularityDetector.cross_decades, detector, kernel, here, report.steepest)
            when(running & is_examined, Run._examine, self)
            if some(detector.detected | self._is_approach_lost):
                when(running & self._is_approach_lost, SingularityDetector.admit_interrupted, detector, kernel, here)
                when(detector.detected & (self.cause == RUNNING), Run._end_at_singularity, self)
                running = running & (self.cause == RUNNING)

        # Has the run arrived, or can it go no further?
        is_past_last_x = here.travelled > LAST_X
        if some(step.lands | is_retry | is_past_last_x):
            is_out_of_floats = is_past_last_x & math.isinf(self._span.end)
            cause = where(step.lands, Cause.ARRIVED, Cause.OUT_OF_FLOATS)
            self.cause = where(running & (is_out_of_floats | step.lands), cause, self.cause)
            running = running & (self.cause == RUNNING)
            has_same_x = (here.position.x == before.position.x) & (here.position.beyond == before.position.beyond)
            is_stuck = is_retry & has_same_x & no(report.moved) & (report.activity > LAPSED_SLOPE_SHARE)
            when(running & is_stuck, Run._end_stuck, self, Cause.NO_STEP)

        # Has it reached a suspected 0/0 of `fun`?
        is_suspicious = self.zero_over_zero.is_suspicious
        if some(is_suspicious):
            when(running & (self.cause == RUNNING) & is_suspicious, Run._look_for_zero_over_zero, self)
            running = running & (self.cause == RUNNING)

        # Is the noise that is being allowed for still there? `_examine` has measured it already.
        if some(self._round_off.is_noisy):
            is_measurement_due = self._round_off.is_due(self.calls, self._step_size.h)
            when(running & no(is_examined) & is_measurement_due, Run._measure_noise, self)

        # Is it too slow?
        calls = self.calls
        is_pace_due = (calls >= self._stepper_choice.due) | (calls >= self._progress.due) | (calls >= self.crawl.due)
        if some(is_pace_due):
            when(running & (self.cause == RUNNING) & is_pace_due, Run._look_at_pace, self)

    def _test_components_below_tolerance(self) -> None:
        self.sensitivity.test_stability(self.kernel, self.here.position.x, self.here.travelled)

    def _examine(self) -> None:
        """Have the detector examine the approach, with a fresh measurement of any noise."""
        when(self._round_off.is_noisy | self.report.rounded, Run._measure_noise, self)
        self._detector.examine(self.kernel, self.here, self.report.exponent, self._round_off.level, self._goes_to_end)

    # After a rejected step.

    def _reject(self, step: Step, error_ratio: Each) -> None:
        """Look for the reason of a rejection: noise, a 0/0, a jump, or the boundary of the domain of `fun`."""
        step_size, here = self._step_size, self.here
        if isinstance(step_size, StepSize):  # the typed loop has told the controller of one problem already
            step_size.reject(step, error_ratio)
        is_finite = error_ratio < math.inf
        is_surprising = (error_ratio > jumps.SURPRISING_ERROR_RATIO) & (here.travelled > 0)
        self._surprising_rejections = self._surprising_rejections + is_surprising

        has_shrunk = has_step_shrunk(step_size.h, step_size.longest)
        when(is_finite & (self._round_off.is_noisy | has_shrunk | here.is_near), Run._measure_noise, self, True)
        when(is_finite & has_shrunk, Run._suspect_zero_over_zero, self)

        is_rough = is_surprising & is_finite & ((error_ratio > jumps.JUMP_ERROR_RATIO) | (step_size.rejections > 1))
        may_jump = is_rough & no(self._round_off.is_noisy) & (step_size.crossings < jumps.MAX_CROSSINGS)
        when(may_jump, Run._look_for_jump, self, step)
        if some(self._round_off.level > 0):
            self._detector.note_noise(self.kernel, here, self._round_off.level)

        when(no(is_finite), Run._count_not_finite_step, self)
        is_stuck = (self.cause == RUNNING) & no(step_size.h >= TINY)
        if some(is_stuck):
            when(is_stuck, Run._end_stuck, self, where(is_finite, Cause.NO_STEP, Cause.NOT_FINITE))

    def _look_for_jump(self, step: Step) -> None:
        """Search the rejected step for a discontinuity of `fun`, and have the controller cross any that is found."""
        kernel, rtol = self.kernel, self.tolerance.rtol
        state = kernel.components()
        change = change_of_variable(state.y, state.slope, step.h, step.log_step, state.power)
        scale = state.allowed + rtol * abs(change.speed) + TINY
        distance, width, calls = jumps.locate(kernel.rhs, self._span, self.here.position, change, scale, rtol)
        self.calls = self.calls + calls

        is_found = distance < math.inf
        rejections = self._surprising_rejections
        unexplained = where(rejections > REJECTIONS_PER_JUMP, rejections - REJECTIONS_PER_JUMP, 0)
        self._surprising_rejections = where(is_found, unexplained, rejections)
        when(is_found, type(self._step_size).cross, self._step_size, step, distance, width)

    def _count_not_finite_step(self) -> None:
        """End the run if `fun` keeps failing to be finite at one x, or has overflowed."""
        x = self.here.position.x
        # Against a wall in y, steps that are too short to change y still succeed, and x creeps on.
        creep = CREEP_SHARE * fmin(self.here.travelled, self._detector.decades.s / CREEP_SHARE**0.5)
        stands_still = fabs(x - self._not_finite_x) <= creep
        self._not_finite_steps = where(stands_still, self._not_finite_steps + 1, 1)
        self._not_finite_x = where(stands_still, self._not_finite_x, x)

        is_single_precision = self._round_off.is_single_precision
        overflow_size = where(is_single_precision, NEAR_OVERFLOW_SIZE_IN_SINGLE_PRECISION, NEAR_OVERFLOW_SIZE)
        has_overflowed = self.kernel.largest_value() > overflow_size
        when((self._not_finite_steps > MAX_NOT_FINITE_STEPS) | has_overflowed, Run._end_stuck, self, Cause.NOT_FINITE)

    # Why have the steps shrunk? This is asked after steps of either kind.

    def _measure_noise(self, is_retry: bool = False) -> None:
        """Measure the noise in `fun`, and allow for it. `is_retry` says that steps have just failed or shrunk."""
        step_size = self._step_size
        self._round_off.measure(self.kernel, self.here, self.calls, step_size.h, step_size.longest, is_retry)
        step_size.forget_longest()
        self.calls = self.calls + noise.CALLS_PER_WINDOW

    def _suspect_zero_over_zero(self) -> None:
        """See whether a 0/0 ahead explains why the steps have shrunk, if nothing else does."""
        monitor, here = self.zero_over_zero, self.here
        is_unexplained = no(monitor.is_suspicious | self._round_off.is_noisy | (here.fit.gain > LEAST_GAIN_IN_SIGHT))
        when(is_unexplained & monitor.is_affordable & (here.travelled > 0), Run._look_for_zero_over_zero, self)

    def _look_for_zero_over_zero(self) -> None:
        """Update the suspicion of a 0/0, keep the next step short of it, and end the run if it is reached."""
        monitor = self.zero_over_zero
        monitor.look(self.kernel, self.here, self._step_size.h)
        self.calls = self.calls + monitor.calls
        self._step_size.limit_next(SUSPICIOUS_STEP_SHARE * monitor.distance)
        when(monitor.is_reached(self.here), Run._end_at_zero_over_zero, self)

    # Every so many calls: the pace.

    def _look_at_pace(self) -> None:
        """Find out whether stiffness, noise or a stall is holding the run back, and act on that."""
        kernel, step_size = self.kernel, self._step_size
        distance_to_go = self.here.position.distance_to(self.stop, self._span.direction)
        _, doubling_width, since_doubling = step_size.derivative_peak
        is_still_doubling = since_doubling < OUTLASTED_PEAK_WIDTHS * doubling_width  # such a slope is near its end
        distance_to_go = where(
            is_still_doubling, fmin(distance_to_go, EXTRAPOLATED_S_FACTOR * doubling_width), distance_to_go
        )

        steps_to_go = divide(distance_to_go, step_size.h)
        had_changed = self._stepper_choice.has_changed
        changes = self._stepper_choice.vote(kernel.suits_other_stepper(), kernel.implicit, self.calls, steps_to_go)
        when(changes, Run._change_stepper, self)
        if self.tolerance.limits_error_by_increment and some(changes):
            # If the stricter control gave way before the first change, it was the explicit stepper that crawled.
            self._exemption = where(changes & no(had_changed), 0.0, self._exemption)

        has_collapsed = has_step_collapsed(step_size.h, step_size.longest)
        when(has_collapsed, Run._measure_noise, self, True)
        when(has_collapsed, Run._suspect_zero_over_zero, self)

        when(self.calls >= self._progress.due, Run._review_progress, self)
        when((self.cause == RUNNING) & (self.calls >= self.crawl.due), Run._relieve_crawl, self, distance_to_go)

    def _change_stepper(self) -> None:
        """Go over from the explicit stepper to the implicit one, or back."""
        if isinstance(self.kernel, ScalarKernel) and not self.kernel.has_radau:
            self.kernel = ArrayKernel(self.kernel.rhs, self.tolerance, self.kernel.components(), self._jacobian)
        self.kernel.switch(self.here.position)
        self._step_size.forget_trend()

    def _review_progress(self) -> None:
        """Have the progress monitor diagnose any stall, and end the run if that has gone on for too long."""
        progress, here = self._progress, self.here
        is_too_stiff = self._stepper_choice.is_stuck
        was_healthy = progress.trouble == RUNNING
        progress.measure(self.calls, here.travelled, here.remaining)
        self._chatters = False
        when(progress.may_chatter(is_too_stiff), Run._test_chatter, self)
        progress.diagnose(self.report.steepest, self._chatters, is_too_stiff)
        if self.output is not None:
            when(was_healthy & (progress.trouble != RUNNING), Run._fire_vanishing_events, self)
        self.cause = where(self.cause == RUNNING, progress.verdict, self.cause)

    def _test_chatter(self) -> None:
        state = self.kernel.components()
        usual_step = dop853.CALLS_PER_STEP * self._progress.pace
        x = self.here.position.x
        self._chatters = is_chattering(self.kernel.rhs, x, state.y, state.slope, usual_step, self.tolerance)

    def _relieve_crawl(self, distance_to_go: Each) -> None:
        """Look for noise that holds the steps back, and failing that, test whether our stricter error control does."""
        crawl = self.crawl
        crawl.judge(self.calls, self.here.travelled, distance_to_go)
        when(crawl.is_slow & no(self.is_closing), Run._search_for_noise, self)
        when(crawl.stays_too_slow & (self._exemption == 0) & no(self.is_closing), Run._try_giving_way, self)

    def _search_for_noise(self) -> None:
        # The last step may have been cut short by a stair.
        usual_step = fmax(self._step_size.h, dop853.CALLS_PER_STEP * self.crawl.pace)
        self._round_off.search_widely(self.kernel, self.here, self.calls, usual_step)
        self.calls = self.calls + 2 * noise.CALLS_PER_WINDOW

    def _try_giving_way(self) -> None:
        """Keep to solve_ivp's error weights from here on, if a trial step shows that they allow far longer steps."""
        length = fmin(GIVING_WAY_STEP_FACTOR * self._step_size.h, self.here.remaining)
        trial = Step(
            length, log_step=0.0, s_end=math.inf, stretch=1.0, is_rising=False, exemption=math.inf, lands=False
        )
        error_ratio = self.kernel.attempt(self.here.position, trial)
        self.calls = self.calls + self.kernel.calls
        self._exemption = where(error_ratio <= 1, math.inf, self._exemption)

    # Ending the run.

    def _end_at_singularity(self) -> None:
        """End at the detected singularity, or at a terminal event between the last step and it."""
        assert self._detector.singular is not None
        is_stopped = self.output is not None and self.output.add_tail(self._detector.singular)
        self.cause = where(is_stopped, Cause.EVENT, Cause.SINGULAR)

    def _end_at_zero_over_zero(self) -> None:
        self.cause = Cause.ZERO_OVER_ZERO
        if self.output is not None:
            self._fire_vanishing_events()

    def _end_stuck(self, cause: Count) -> None:
        """End a run that can take no step, with `cause` unless a singularity, overflow or an event explains it."""
        self.cause = self._detector.examine_dead_end(self.kernel, self.here, cause)
        when(self._detector.detected, Run._end_at_singularity, self)
        when(self.cause == Cause.NOT_FINITE, Run._note_running_out, self)
        if self.output is not None:
            when((self.cause == Cause.NOT_FINITE) | (self.cause == Cause.NO_STEP), Run._fire_vanishing_events, self)

    def _fire_vanishing_events(self) -> None:
        """End at a terminal event whose function reaches zero where the run cannot go on, and so never changes sign."""
        assert self.output is not None
        accuracy = boundary_accuracy(self.tolerance.rtol) * self.here.travelled
        self._at_boundary = self.output.end_at_boundary(accuracy)
        self.cause = where(self._at_boundary, Cause.EVENT, self.cause)
        when(self._at_boundary, Run._note_running_out, self)

    def _note_running_out(self) -> None:
        """Note whether the end is poorly located because a component fell below tolerance on the way to it."""
        accuracy = boundary_accuracy(self.tolerance.rtol) * self.here.travelled
        is_poorly_located = largest(self.kernel.components().x_error) > POORLY_LOCATED_ERROR_SHARE * accuracy
        self._ran_out = self.sensitivity.was_below_tolerance & is_poorly_located

    # What the run has learned.

    def ending(self) -> Ending:
        """Return why and where the run has ended, and what the driver needs to judge its accuracy."""
        detector, sensitivity = self._detector, self.sensitivity
        position, fit = self.here.position, self.here.fit
        ahead = where(fit.gain > LEAST_GAIN_IN_SIGHT, fit.ahead, math.inf)
        if self.output is not None:
            is_stopped = self.cause == Cause.EVENT
            if some(is_stopped):  # the run ends at the event, and not where its last step did
                ahead = ahead + is_stopped * self.output.position.distance_between(position, self._span.direction)
                ahead = where(detector.detected, 0.0, ahead)
                position = where_each(is_stopped, self.output.position, position)
        was_stiff = self._stepper_choice.has_changed
        is_ruled_by_noise = 2 * self._round_off.calls_ruled_by_noise > self.calls
        # A loose run may have had no reason to measure any noise.
        has_few_digits = noise.has_single_precision_digits(self.report.dominant_slope)
        return Ending(
            self.cause,
            position,
            detector.singular,
            ahead,
            self._local_error_in_x(),
            detector.checkpoint,
            sensitivity.near_miss,
            self._step_size.derivative_peak,
            sensitivity.regrows,
            self.calls,
            self._surprising_rejections,
            self._at_boundary,
            self._ran_out,
            was_stiff,
            is_ruled_by_noise,
            self._round_off.is_single_precision | has_few_digits,
        )

    def _local_error_in_x(self) -> Each:
        """Return the sum of the steps' local errors in x, for the component that keeps the time.

        That is the dominant one, except in a field. There a mode that rose out of the rounding may end up dominant,
        though it only follows the largest, so the steepest of the singular components counts.
        """
        if self._size <= SMALL_SYSTEM:
            return self.kernel.x_error()
        state = self.kernel.components()
        is_singular = (state.power > SINGULAR_POWER) | is_component(state.dominant, state.y)
        return take(state.x_error, argmax(abs(state.slope) * is_singular))

    @property
    def trouble(self) -> Count:
        """The `Cause` for the kind of stall that the run is in, or RUNNING if it is in none."""
        return self._progress.trouble

    @property
    def widest_step(self) -> float:
        """The longest distance that a step has covered, in the run of one problem."""
        assert self._typed_loop is not None
        return self._typed_loop.widest_step

    @property
    def calls_to_go(self) -> Each:
        """The calls of `fun` that the rest of the span would take, at the pace between the last two reviews."""
        return self._progress.calls_to_go

    @property
    def has_been_implicit(self) -> Mask:
        """Whether the run has used its implicit stepper."""
        return self._stepper_choice.has_changed

    @property
    def is_held_back(self) -> Mask:
        """Whether stiffness has made the run change its stepper, or would have if the system were smaller."""
        return self._stepper_choice.has_changed | self._stepper_choice.is_stuck

    @property
    def is_closing(self) -> Mask:
        """Whether the steps are on their way to a singularity in the span, by a law or without one."""
        return (self.here.in_span & self.here.is_near) | self._detector.decades.is_closing

    def forget_step(self) -> None:
        """Let go of what only the last step needed, so that it is not copied when members leave a batch."""
        assert isinstance(self.kernel, ArrayKernel)
        self.kernel.forget_trial()
        self._detector.forget_detections()
        self.report = NO_REPORT
