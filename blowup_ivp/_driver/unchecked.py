"""Give the answer of a solve in which no transformed run would solve the same equation as the stepper does.

That is so if `fun` has memory or writes into y, or if an option of the stepper changes the equation; `equivalence`
holds the tests. Any stage of `drop_in.solve_with_reference` may find it out, and then raises `UncheckableError`.
"""

from dataclasses import replace

import numpy as np
from scipy.integrate import DOP853

from .._output import messages
from .._output.ending import FINISHED, Cause
from .._output.solution import Solution
from .._problem.options import Request, Tolerance
from .._problem.rhs import BudgetSpentError
from .._problem.span import Position
from . import accuracy, equivalence
from .reference import ReferenceSolve
from .refinement import refine
from .runs import Runs


class UncheckableError(Exception):
    """Transformed runs would solve another equation than the stepper does. `reason` says why, as a sentence."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


def require_same_equation(runs: Runs, reference: ReferenceSolve) -> None:
    """Raise `UncheckableError` unless `fun` is pure, and the stepper follows it at the start and where it now is."""
    impurity = equivalence.impurity(runs)
    if impurity:
        raise UncheckableError(impurity)
    if not equivalence.holds_at(runs, float(reference.output.position.x), reference.output.y):
        raise UncheckableError(messages.OTHER_EQUATION)


def require_same_equation_up_to(runs: Runs, end: Position) -> None:
    """Raise `UncheckableError` unless the stepper follows `fun` all along our own solution."""
    if not equivalence.holds_up_to(runs, end):
        raise UncheckableError(messages.OTHER_EQUATION)


def unchecked_solution(runs: Runs, reference: ReferenceSolve, reason: str) -> Solution:
    """Return the stepper's answer with the `reason` why it is unchecked, or a singularity found on copies of y."""
    if reference.cause == Cause.RUNNING:  # it was given up for a check that has turned out to be worthless
        reference = ReferenceSolve(runs)
        reference.finish()
        reference.close()

    has_stepper_failed = reference.cause not in (*FINISHED, Cause.BUDGET, Cause.ENDLESS)
    if reason is messages.WRITES and has_stepper_failed:
        try:
            on_copies = _singularity_on_copies(runs, reference)
            if on_copies is not None:
                return on_copies
        except BudgetSpentError:
            reference.cause = Cause.BUDGET

    solution = reference.solution(checked_to=runs.span.start)
    if reference.cause == Cause.NO_STEP:
        solution = solution.undecided(Cause.UNCONFIRMED, float(solution.ending.position.x))
    solution = solution.noting(reason)
    if reason is messages.HAS_MEMORY and reference.is_disturbed:
        return solution.noting(messages.DISTURBED)
    return solution


def _singularity_on_copies(runs: Runs, stopped: ReferenceSolve) -> Solution | None:
    """Return the singularity that transformed runs find, if the stepper too is stopped there.

    Our runs give `fun` copies of y, so what it writes is lost to them, while it moves the stepper's state. A boundary
    value or a wrapped angle makes no difference, but a clamp may. So the stepper is run again as tightly as we are,
    and its distance from our x* goes into the error bar.
    """
    tolerance = accuracy.first_tolerance(runs.options)
    refined = refine(runs, runs.complete(tolerance, float(accuracy.most_calls(stopped.ending()))))
    if refined.ending.cause != Cause.SINGULAR:
        return None
    stepper_end = _end_of_accurate_stepper(runs, stopped, tolerance, float(accuracy.most_calls(refined.ending)))

    x_star = accuracy.x_star_of(refined.ending, runs.span)
    difference = float(accuracy.distance_apart(x_star, stepper_end, runs.span))
    error = max(refined.error, accuracy.ERROR_BAR_MARGIN * difference)
    if not accuracy.accurate_enough(error, x_star.x, runs.span.travelled(x_star), tolerance_given=True):
        return None
    return replace(refined, error=error).noting(messages.SOLVED_ON_COPIES)


def _end_of_accurate_stepper(runs: Runs, stopped: ReferenceSolve, tolerance: Tolerance, most_calls: float) -> Position:
    """Return where a reference solve ends at this tight `tolerance`. DOP853 stands in for any explicit stepper."""
    stepper = DOP853 if stopped.is_explicit or runs.options.fixed_step else stopped.stepper_class
    # The user's other settings are for the user's own stepper.
    kept_settings = (
        runs.options.for_stepper if stepper is stopped.stepper_class else {"max_step": runs.options.max_step}
    )
    settings = {**kept_settings, "rtol": tolerance.rtol, "atol": tolerance.atol[:: runs.rhs.problem.parts]}
    options = replace(runs.options, stepper=stepper, tolerance=tolerance, for_stepper=settings)
    no_output = Request(t_eval=np.empty(0))
    accurate = ReferenceSolve(Runs(runs.rhs, runs.jacobian, options, no_output))
    accurate.finish(most_calls)
    accurate.close()
    return accurate.output.position
