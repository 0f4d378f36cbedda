"""Return solve_ivp's own answer, unless a transformed run overrules it. `driver.solve` calls this for most options.

`solve_with_reference` holds the stages in order. The function of each stage follows it, with its own helpers below it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from .._common.each import Count
from .._integrator.run import Run
from .._output import messages
from .._output.ending import FINISHED, OVERRULING, Cause, Ending
from .._output.solution import Solution
from .._problem.options import Tolerance
from .._problem.rhs import BudgetSpentError
from . import accuracy, equivalence
from .check import Check, check_finished_reference, with_stepper_error
from .reference import ReferenceSolve
from .refinement import derivative_peak_note, refine, singular_neighbour
from .runs import Finished, Runs
from .unchecked import UncheckableError, require_same_equation, require_same_equation_up_to, unchecked_solution

# A derivative peak narrower than this share of |x - x0| can explain why a stepper was stopped on a regular solution.
OBSTRUCTING_PEAK_WIDTH_SHARE = 1e-2
# Stiffness is named in the message if it has cost the stepper this many calls more than a transformed run.
NAMED_STIFFNESS_CALLS = 30_000

# A check that ends for one of these causes has found that the solution does not go on.
_ENDS_OF_THE_SOLUTION = (*OVERRULING, Cause.NOT_FINITE, Cause.NO_STEP)
# A remedy with a limit on its calls has its pace judged once it has used this share of them.
FIRST_FORECAST_SHARE = 0.2


class Doubt(NamedTuple):
    """The result of the check, when the reference solve has not finished or its answer may be wrong."""

    check: Check | None  # None if the reference solve failed before any check was begun
    # Whether the solution ends so near a singularity, or the edge of the domain, as to deserve the accuracy of an x*.
    ends_near_singularity: bool = False


class TransformedSolution(NamedTuple):
    """The transformed run that is to be refined into the answer."""

    run: Finished
    earlier: Finished | None = None  # a looser run that can serve as its comparison run
    may_tighten: bool = True  # False if a tighter run has been tried, and has stalled


def solve_with_reference(runs: Runs) -> Solution:
    """Make the reference solve and check it. If its answer cannot stand, solve by a transformed run and refine that."""
    reference = ReferenceSolve(runs)
    try:
        # 1. The reference solve. If it pauses, its check begins early.
        early_check = _advance_reference(runs, reference)
        if reference.cause in (Cause.BUDGET, Cause.ENDLESS, Cause.TOO_STIFF):
            return _unfinished_solution(runs, reference, early_check)

        # 2. Its check. Most regular problems end here.
        answer_or_doubt = _check_reference(runs, reference, early_check)
        if isinstance(answer_or_doubt, Solution):
            return answer_or_doubt
        doubt = answer_or_doubt

        # 3. The transformed solution, which may be the check itself.
        transformed = _transformed_solution(runs, reference, doubt)

        # 4. Its refinement, with the error bar of x*.
        refined = refine(runs, transformed.run, transformed.earlier, transformed.may_tighten)

        # 5. The choice between that and the reference solve's answer.
        return _choose_answer(runs, reference, doubt, refined)
    except UncheckableError as error:
        return unchecked_solution(runs, reference, error.reason)


# Stage 1: the reference solve.


def _advance_reference(runs: Runs, reference: ReferenceSolve) -> Check | None:
    """Take solve_ivp's steps until they end or are useless, and return the check that was begun at a pause, if any.

    The reference solve pauses when it closes on a singularity, crawls or seems stiff. The check then looks ahead of it.
    """
    check = None
    try:
        try:
            while reference.advance() == Cause.RUNNING:
                require_same_equation(runs, reference)
                if check is None:
                    # A check that closes on a singularity with no rtol given is only compared with a tighter run.
                    check = Check(runs, keeps_output=runs.options.tolerance_given or not reference.is_closing)
                _look_ahead(runs, reference, check)
                if _is_useless_to_go_on(runs, reference, check.run.ending()):
                    break
        except UncheckableError:
            reference.finish()  # its answer is the only one that there can be
            raise
    except BudgetSpentError:
        reference.cause = Cause.BUDGET
        reference.is_stiff = bool(reference.is_explicit and check is not None and check.run.is_held_back)
    finally:
        reference.close()
    return check


def _look_ahead(runs: Runs, reference: ReferenceSolve, check: Check) -> None:
    """Take the check just past what the paused reference solve closes on, or else as far as it can afford."""
    travelled = float(runs.span.travelled(reference.output.position))
    distance = accuracy.PAST_NEAR_MISS_FACTOR * travelled if reference.is_closing else math.inf
    check.look_ahead(distance, reference.calls)
    reference.is_stiff = bool(reference.is_explicit and check.run.is_held_back)


def _is_useless_to_go_on(runs: Runs, reference: ReferenceSolve, ahead: Ending) -> bool:
    """Return whether what the check has found `ahead` of a paused reference solve makes it useless to resume that."""
    if ahead.cause in _ENDS_OF_THE_SOLUTION or ahead.at_boundary:
        require_same_equation_up_to(runs, ahead.position)
        return True
    if reference.is_closing:  # a narrow miss multiplies an explicit stepper's errors
        return reference.is_explicit and accuracy.has_derivative_peak(ahead, accuracy.SPOILING_PEAK_WIDTH_SHARE)
    if ahead.cause in (Cause.CHATTERS, Cause.TOO_STIFF):
        is_hopeless = reference.is_crawling or runs.request.is_watching or reference.is_captured()
        return is_hopeless and not reference.crawl_will_pass()
    if runs.jacobian.is_wrong and not reference.is_explicit:
        return True
    return runs.options.stepper is None and bool(ahead.was_stiff) and reference.is_worth_replacing_if_stiff


def _unfinished_solution(runs: Runs, reference: ReferenceSolve, check: Check | None) -> Solution:
    """Return the output of a reference solve that ran out of calls, or was too stiff to go on."""
    if check is not None:
        check.close()
    return reference.solution(_checked_to(runs, reference, check), *reference.stiffness_note())


def _checked_to(runs: Runs, reference: ReferenceSolve, check: Check | None) -> float:
    """Return the x up to which both the reference solve and its check have gone."""
    span = runs.span
    end_of_check = span.start if check is None else float(check.run.here.position.x)
    return min(end_of_check, reference.mesh[-1], key=lambda x: span.direction * x)


# Stage 2: its check.


def _check_reference(runs: Runs, reference: ReferenceSolve, check: Check | None) -> Solution | Doubt:
    """Return the reference solve's answer if it stands, and otherwise the doubt about it.

    `check` is the one that was begun at a pause, if any.
    """
    if reference.cause not in FINISHED:
        require_same_equation(runs, reference)
        return Doubt(check)
    if runs.rhs.problem.is_trivial:
        return reference.solution(checked_to=None)
    if not runs.options.check:
        return reference.solution(_checked_to(runs, reference, check))

    try:
        require_same_equation(runs, reference)
        with runs.rhs_lenient():
            is_at_boundary = reference.cause == Cause.EVENT and reference.is_at_boundary()
            check = check_finished_reference(runs, reference, check, should_advance=not is_at_boundary)
        if check.run.cause == Cause.BUDGET:
            return _checked_solution(runs, reference, check, Cause.BUDGET)
        is_suspect = is_at_boundary or _may_overrule(runs, check)
        has_failed_inconclusively = not is_suspect and check.run.cause not in FINISHED
        if equivalence.writes_into_y(runs) or has_failed_inconclusively:
            require_same_equation(runs, reference)  # the check's own calls may have shown what is wrong with `fun`
    except BudgetSpentError:
        return _checked_solution(runs, reference, check, Cause.BUDGET)

    if is_suspect:
        return Doubt(check, ends_near_singularity=is_at_boundary or check.grazes())
    return _checked_solution(runs, reference, check, check.run.cause)


def _may_overrule(runs: Runs, check: Check) -> bool:
    """Return whether the check has met something that the stepper may have passed unawares."""
    checked = check.result()
    ending = checked.ending
    if accuracy.ends_regularly(ending):
        if check.grazes() or ending.at_boundary:
            return True
        return bool(ending.regrows) and singular_neighbour(runs, checked) is not None
    if ending.cause in OVERRULING or ending.cause == Cause.NO_STEP:
        return True
    # Any other end that the stepper got through matters only if an event may be due there.
    return runs.request.is_watching and bool(ending.has_located_end or check.run.trouble == Cause.CHATTERS)


def _checked_solution(runs: Runs, reference: ReferenceSolve, check: Check | None, check_cause: Count) -> Solution:
    """Return the stepper's answer, with how far it is checked, its estimated error and any notes from its check."""
    if check is not None:
        check.close()
    if check is None or check_cause not in FINISHED:
        checked_to = _checked_to(runs, reference, check)
        solution = reference.solution(checked_to, messages.check_ended(check_cause, checked_to, runs.options))
    else:
        ending = check.run.ending()
        reference.is_stiff = _was_slowed_by_stiffness(reference, ending)
        solution = reference.solution(None, *derivative_peak_note(runs, ending), *reference.stiffness_note())
    if check is None:
        return solution
    return with_stepper_error(runs, solution, reference, check.run)


def _was_slowed_by_stiffness(reference: ReferenceSolve, transformed: Ending) -> bool:
    """Return whether stiffness has made the stepper far more expensive than the `transformed` run."""
    is_far_more_expensive = reference.calls > NAMED_STIFFNESS_CALLS + transformed.calls
    return bool(reference.is_explicit and transformed.was_stiff and is_far_more_expensive)


# Stage 3: the transformed solution.


def _transformed_solution(runs: Runs, reference: ReferenceSolve, doubt: Doubt) -> TransformedSolution:
    """Return a transformed run with output: the check if it will do, and otherwise a new run, logged as "solution"."""
    checked = _finish_check(runs, reference, doubt.check or Check(runs, keeps_output=True))
    has_located_end = checked.ending.has_located_end
    if has_located_end:
        runs.cut_back(reference.output, float(checked.ending.position.x))
    _keep_singularity_if_stepper_agrees(runs, reference, checked)

    # An end that is to be located needs a tighter run than the check, unless the user's rtol asks for no more.
    may_tighten = True
    needs_accuracy = has_located_end or doubt.ends_near_singularity
    accurate_rtol = accuracy.first_tolerance(runs.options).rtol
    if needs_accuracy and checked.tolerance.rtol > accurate_rtol:
        tolerance = _accurate_tolerance(runs, checked.tolerance, accurate_rtol)
        if checked.ending.cause == Cause.RUNNING:  # an unfinished check gives no measure of the cost, or of x*
            return TransformedSolution(runs.complete(tolerance))
        accurate = runs.complete(tolerance, float(accuracy.most_calls(checked.ending)))
        if not accuracy.stalled_short_of(accurate.ending, checked.ending, runs.span):
            if accurate.ending.cause == Cause.RUNNING:  # it has passed the check's end, so its cost is no stall
                accurate = runs.complete(tolerance)
            return TransformedSolution(accurate, earlier=checked)
        may_tighten = False

    # Otherwise the check's tolerance serves, and so does the check itself if it has the whole output.
    was_stopped_with_reference = reference.cause in FINISHED and checked.ending.cause == Cause.ARRIVED
    if checked.output is None or was_stopped_with_reference:
        return TransformedSolution(runs.complete(checked.tolerance), may_tighten=may_tighten)
    return TransformedSolution(checked, may_tighten=may_tighten)


def _finish_check(runs: Runs, reference: ReferenceSolve, check: Check) -> Finished:
    """Take the check to its end. If it passes where the stepper stopped, make it again in the stepper's steps."""
    if reference.cause not in FINISHED or check.result().output is not None:
        check.run.finish()
    check.close()
    checked = check.result()
    if not (reference.has_met_obstacle and _has_passed_unawares(runs, reference, checked.ending)):
        return checked

    runs.disputed_mesh = reference.mesh
    again = runs.complete(checked.tolerance, purpose="check, in the stepper's steps")
    if again.ending.has_located_end and accuracy.has_passed(checked.ending, again.ending, runs.span):
        return again  # the first check had stepped over that end, so later runs too must follow the mesh
    runs.disputed_mesh = ()
    return checked


def _has_passed_unawares(runs: Runs, reference: ReferenceSolve, ending: Ending) -> bool:
    """Return whether a run has gone by the place where the stepper stopped, with no sign of what stopped it."""
    has_passed = accuracy.has_passed(ending, reference.ending(), runs.span, accuracy.PAST_NEAR_MISS_FACTOR)
    return has_passed and not accuracy.has_derivative_peak(ending, OBSTRUCTING_PEAK_WIDTH_SHARE)


def _keep_singularity_if_stepper_agrees(runs: Runs, reference: ReferenceSolve, checked: Finished) -> None:
    """Keep the check's singularity for the case that the budget ends, if the stepper was stopped at the same place."""
    if runs.options.max_nfev is None or not reference.has_met_obstacle:
        return
    x_star = accuracy.x_star_of(checked.ending, runs.span)
    distance = float(accuracy.distance_apart(x_star, reference.output.position, runs.span))
    mesh = reference.mesh
    last_step = abs(mesh[-1] - mesh[-2]) if len(mesh) > 1 else 0.0
    runs.keep_as_provisional(checked, distance + last_step)


def _accurate_tolerance(runs: Runs, check_tolerance: Tolerance, accurate_rtol: float) -> Tolerance:
    """Return a tolerance of at most `accurate_rtol`, and tight enough for the check to be its comparison run."""
    rtol = min(accurate_rtol, accuracy.REFINEMENT_RTOL_FACTOR * check_tolerance.rtol)
    tolerance = runs.options.tolerance.at(max(rtol, accuracy.TIGHTEST_RTOL))
    return replace(tolerance, has_adaptive_atol=check_tolerance.has_adaptive_atol, reach=check_tolerance.reach)


# Stage 4 is `refinement.refine`. Stage 5: the choice between the two answers.


def _choose_answer(runs: Runs, reference: ReferenceSolve, doubt: Doubt, refined: Solution) -> Solution:
    """Return the `refined` solution, unless the stepper has finished and refinement has dispelled the doubt."""
    require_same_equation(runs, reference)
    require_same_equation_up_to(runs, refined.ending.position)
    refined = _with_advice_on_the_stepper(runs, reference, refined)
    cause = refined.ending.cause
    if reference.cause not in FINISHED or doubt.ends_near_singularity or refined.ending.at_boundary:
        return refined
    if cause in OVERRULING or cause == Cause.EXPLAINED:
        return refined  # the stepper has passed the end of the solution, or may have
    if cause not in FINISHED:
        return _checked_solution(runs, reference, doubt.check, cause)  # our own runs failed where the stepper did not
    if doubt.check is not None and doubt.check.run.cause == Cause.SINGULAR:
        return refined  # a miss so narrow that it misled the check has spoilt the stepper's answer too
    return reference.solution(None, *refined.notes)


def _with_advice_on_the_stepper(runs: Runs, reference: ReferenceSolve, refined: Solution) -> Solution:
    """Return the `refined` solution with notes on why the stepper failed on it, or was slow."""
    options, ending = runs.options, refined.ending
    has_stepper_failed = reference.cause != Cause.RUNNING and reference.cause not in FINISHED
    is_regular = accuracy.ends_regularly(ending) and ending.ahead == math.inf
    if has_stepper_failed and is_regular and options.tolerance_given and refined.rtol < options.tolerance.rtol:
        refined = refined.noting(messages.SPOILT)
    reference.is_stiff = options.stepper is not None and _was_slowed_by_stiffness(reference, ending)
    return refined.noting(*reference.stiffness_note())


# The reference solve as a remedy, in a solve that began without one.


def solve_as_remedy(runs: Runs, stalled: Run, most_calls: float = math.inf) -> Solution | None:
    """Return RK45's answer in place of a transformed run that has stalled, or None if it takes over `most_calls`."""
    reference = ReferenceSolve(runs)
    try:
        while reference.advance(most_calls * FIRST_FORECAST_SHARE) == Cause.RUNNING:
            if reference.calls > most_calls * _share_of_span(runs, reference):  # at this pace it cannot finish
                break
            if reference.is_crawling and not reference.crawl_will_pass():
                break
    finally:
        reference.close()
    if reference.cause not in FINISHED:
        return None
    if stalled.cause == Cause.RUNNING:  # it only crawls, so this answer is checked like any other of the stepper's
        try:
            verdict = _check_reference(runs, reference, None)
        except UncheckableError as error:  # `fun` has only now proved impure
            return unchecked_solution(runs, reference, error.reason)
        return verdict if isinstance(verdict, Solution) else None
    checked_to = float(stalled.here.position.x)  # the stalled run has gone as far as a check could
    return reference.solution(checked_to, messages.check_ended(stalled.cause, checked_to, runs.options))


def _share_of_span(runs: Runs, reference: ReferenceSolve) -> float:
    """Return the share of the span that the reference solve has covered, or 1 if the span is infinite."""
    length = abs(runs.span.end - runs.span.start)
    return float(runs.span.travelled(reference.output.position)) / length if length < math.inf else 1.0
