"""Check the reference solve by a transformed run from the start, which shares neither its steps nor its errors.

`drop_in` begins a check when the reference solve pauses, or has finished. If the stepper's answer stands, its
difference from the check is reported as the result's `y_error`.
"""

import math
from dataclasses import replace

import numpy as np

from .._common.arrays import Array, as_real
from .._integrator.run import Run
from .._output import messages
from .._output.collector import OutputCollector
from .._output.ending import FINISHED, Cause
from .._output.solution import Solution
from .._problem.options import Tolerance
from .._problem.rhs import BudgetSpentError
from . import accuracy
from .judgement import Judgement, judge
from .log import log_transformed_run
from .reference import ReferenceSolve
from .refinement import SingleChecker
from .runs import Finished, Runs

# A check may cost this many calls,
CHECK_BASE_CALLS = 6000
# plus this many for each call of the reference solve.
CHECK_CALLS_PER_REFERENCE_CALL = 4
# A check's stricter error control gives way if it would cost over this share of what is left of that allowance.
STRICT_CONTROL_SHARE = 0.25
# A check that is looser than the stepper vouches for it only if they end within this share of each component's peak.
LOOSE_CHECK_DIFFERENCE_SHARE = 1e-2
# A check that may give up does so once its pace says that it would need this many times the calls that it has left.
HOPELESS_CALLS_FACTOR = 3.0
# That forecast is made again after this many calls.
CALLS_BETWEEN_FORECASTS = 3000
# The message names an error of the stepper that is over this share of its component's largest size,
NAMED_ERROR_SHARE = 0.1
# and over this many times its atol.
NAMED_ERROR_ATOLS = 10.0

# A check that has stopped for one of these causes has run out of calls: its own allowance, or `max_nfev`.
_OUT_OF_CALLS = (Cause.RUNNING, Cause.BUDGET)


class Check:
    """A check that can be taken further each time that the reference solve pauses.

    `keeps_output` says that the check may become the answer. `reach` is the length that its steps must suit, if that
    is not the span's. Unless it is given a `tolerance`, it is as tight as the stepper and as any verdict needs.

    `run` is the current transformed run, which is replaced if a doubt calls for a repeat. With `may_give_up` set, the
    run stops early once it has no hope of finishing within its allowance of calls.
    """

    def __init__(
        self, runs: Runs, keeps_output: bool, reach: float | None = None, tolerance: Tolerance | None = None
    ) -> None:
        self._runs = runs
        self._work = runs.rhs.work
        # If the budget ends, the check's output may be the longest that is left.
        self._keeps_output = keeps_output or (runs.options.max_nfev is not None and reach is None)
        self._logged: Run | None = None
        self._calls_spent = len(runs.rhs.samples)  # the test of `fun` for memory has repeated these
        self.may_give_up = False
        self._begin(replace(tolerance or accuracy.verdict_tolerance(runs.options.tolerance), reach=reach))

    def _begin(self, tolerance: Tolerance) -> None:
        self._output: OutputCollector | None = self._runs.output() if self._keeps_output else None
        self.run = self._runs.new(tolerance, self._output)

    def result(self) -> Finished:
        """Return the run as it stands."""
        return Finished(self.run.ending(), self.run.tolerance, self._output)

    def grazes(self) -> bool:
        """Return whether the run has ended so near a singularity that its errors, or the stepper's, could decide."""
        rtol = max(self._runs.options.tolerance.rtol, self.run.tolerance.rtol)
        # An event at a 0/0 fires a little early or late by the stepper's errors, so the check may end just short of it.
        is_at_zero_over_zero = self._runs.request.is_watching and self.run.zero_over_zero.is_confirmed
        return bool(is_at_zero_over_zero or accuracy.grazes(self.run.ending(), self._runs.span, rtol))

    def close(self) -> None:
        """Log the run, unless that has been done or it has made no call."""
        if self.run is not self._logged and self.run.calls:
            log_transformed_run(self.run, "check")
        self._logged = self.run

    def look_ahead(self, distance: float, reference_calls: float) -> None:
        """Go past |x - x0| = `distance`, if that is affordable, and on for as long as a singularity is closing."""
        run, work = self.run, self._work
        calls_before = work.calls
        call_limit = calls_before + self._calls_left(reference_calls)
        run.crawl.affordable_calls = STRICT_CONTROL_SHARE * (call_limit - calls_before)
        while not run.cause and ((work.calls < call_limit and run.here.travelled < distance) or run.is_closing):
            # The run's own count leaves out the calls for Jacobians, so it is given only half of what is left.
            granted = (call_limit - work.calls) / 2
            if self.may_give_up:
                granted = min(granted, CALLS_BETWEEN_FORECASTS)
            run.advance(float(run.calls + granted), distance)
            if self.may_give_up and run.crawl.calls_to_go > HOPELESS_CALLS_FACTOR * (call_limit - work.calls):
                call_limit = min(call_limit, calls_before + CHECK_BASE_CALLS)
        self._calls_spent += work.calls - calls_before

    def advance_to(self, stop: float, reference_calls: float, by_way_of: float | None = None) -> None:
        """Go to `stop`, and start again for as long as a doubt calls for it. A step ends at `by_way_of`, if given.

        The run's cause is then RUNNING if its allowance of calls was too small, and BUDGET if `max_nfev` was.
        """
        try:
            self._repeat_until_sure(stop, reference_calls, by_way_of)
        except BudgetSpentError:
            self.run.cause = Cause.BUDGET

    def _repeat_until_sure(self, stop: float, reference_calls: float, by_way_of: float | None) -> None:
        doubted: tuple[Run, OutputCollector | None] | None = None  # the run that the current one repeats more tightly
        while True:
            if by_way_of is not None and self._go_to(by_way_of, reference_calls) == Cause.ARRIVED:
                self.run.cause = Cause.RUNNING
            if self._go_to(stop, reference_calls) == Cause.RUNNING and doubted is not None:
                self.close()  # the doubt is too expensive to settle, and the run before saw it all
                self.run, self._output = doubted
                self._logged = self.run
                return

            judged = self._judge_if_regular(reference_calls)
            if judged is None:
                return
            if judged.needs_relative_control:
                doubted = None
                next_tolerance: Tolerance | None = accuracy.with_relative_control(self.run.tolerance)
            else:
                doubted = (self.run, self._output)
                next_tolerance = accuracy.tighter_tolerance(self.run.tolerance) if judged.is_doubtful else None
            if next_tolerance is None:
                return
            self.close()
            self._begin(next_tolerance)

    def _go_to(self, stop: float, reference_calls: float) -> int:
        """Take the run to `stop` if it can afford to go there, and return its cause."""
        run = self.run
        if not run.cause:
            if run.here.position.distance_to(stop, self._runs.span.direction) <= 0:
                run.cause = Cause.ARRIVED
            else:
                run.until(stop)
        self.look_ahead(math.inf, reference_calls)
        return int(run.cause)

    def _judge_if_regular(self, reference_calls: float) -> Judgement | None:
        """Return the judgement of a run that has ended clear of any singularity, and None for any other run."""
        ending = self.run.ending()
        if not accuracy.ends_regularly(ending) or self.grazes():
            return None
        calls_before = self._work.calls
        judged = judge(SingleChecker(self._runs, self._calls_left(reference_calls)), ending, self.run.tolerance)
        self._calls_spent += self._work.calls - calls_before
        return judged

    def _calls_left(self, reference_calls: float) -> float:
        """Return the calls that are left of the allowance, less one step's worth, since the last step is finished."""
        allowance = CHECK_BASE_CALLS + CHECK_CALLS_PER_REFERENCE_CALL * reference_calls
        return allowance - self._calls_spent - accuracy.CALLS_PER_ATTEMPT


def check_finished_reference(runs: Runs, reference: ReferenceSolve, begun: Check | None, should_advance: bool) -> Check:
    """Return the check of a reference solve that has finished, taken to the same place if it `should_advance`.

    A check that was `begun` at a pause goes on. Otherwise a stepper that is tighter than any verdict needs gets a
    looser check first, and one as tight as itself only if that leaves a doubt.
    """
    span = runs.span
    stop = span.end if reference.cause == Cause.OUT_OF_FLOATS else float(reference.output.position.x)
    reach = abs(stop - span.start)
    loose_tolerance = None if begun else accuracy.loose_check_tolerance(runs.options.tolerance)
    if loose_tolerance is None or not should_advance:
        check = begun or Check(runs, keeps_output=False, reach=reach)
        if should_advance:
            check.advance_to(stop, reference.calls)
        return check

    loose = Check(runs, keeps_output=False, reach=reach, tolerance=loose_tolerance)
    loose.may_give_up = True
    # Whatever shortened the stepper's steps most may be too slight for the looser check to come upon by itself.
    loose.advance_to(stop, reference.calls, by_way_of=reference.narrowest_place())
    if loose.run.cause in _OUT_OF_CALLS:
        return loose
    is_loose_regular = loose.run.cause in FINISHED and not loose.grazes()
    if is_loose_regular and _ends_alike(loose.run, reference):
        return loose
    loose.close()

    tight = Check(runs, keeps_output=False, reach=reach)
    tight.may_give_up = is_loose_regular  # the loose check can then be fallen back on
    tight.advance_to(stop, reference.calls)
    if is_loose_regular and tight.run.cause in _OUT_OF_CALLS:
        tight.close()
        return loose
    return tight


def _ends_alike(loose_run: Run, reference: ReferenceSolve) -> bool:
    """Return whether a loose check and the reference solve have ended in about the same state."""
    difference = abs(loose_run.kernel.state() - as_real(reference.output.y))
    allowed = LOOSE_CHECK_DIFFERENCE_SHARE * loose_run.kernel.peak() + loose_run.tolerance.atol
    return bool(np.all(difference <= allowed))


# The error of the stepper's answer.


def with_stepper_error(runs: Runs, solution: Solution, reference: ReferenceSolve, check_run: Run) -> Solution:
    """Return the stepper's `solution` with its error at the x to which it is checked, if the check was tighter.

    An error that is a large share of its component is also named in the message.
    """
    asked, problem = runs.options.tolerance, runs.rhs.problem
    x = solution.checked_to
    if x is None or x == reference.mesh[-1]:
        x = float(reference.output.position.x)  # a terminal event ends the output within the last step
    is_check_tighter = check_run.tolerance.rtol < asked.rtol
    if not is_check_tighter or x == runs.span.start or reference.cause == Cause.OUT_OF_FLOATS:
        return solution
    try:
        check_state = _state_of_check(runs, check_run, x)
        stepper_state = reference.state_at(x)
    except BudgetSpentError:
        return solution
    if check_state is None or stepper_state is None:
        return solution

    error = abs(problem.native(check_state) - stepper_state)
    solution = replace(solution, y_error=error)
    is_large = error > NAMED_ERROR_ATOLS * asked.atol[:: problem.parts]
    if np.count_nonzero(is_large):
        is_large &= error > NAMED_ERROR_SHARE * abs(problem.native(check_run.kernel.peak()))
    if not np.count_nonzero(is_large):
        return solution
    component = int((error * is_large).argmax())
    return solution.noting(messages.far_off(component, float(error[component]), x, runs.options))


def _state_of_check(runs: Runs, check_run: Run, x: float) -> Array | None:
    """Return the check's real state at x, or None if it cannot be had. A check that went past x is made again."""
    if check_run.here.position.x == x:
        return check_run.kernel.state()
    most_calls = accuracy.most_calls(check_run.ending())
    again = runs.new(check_run.tolerance)
    if runs.finish(again, "check, to the stepper's end", most_calls, stop=x).cause != Cause.ARRIVED:
        return None
    return again.kernel.state()
